"""The index by key and horizon, against a plain search."""

import numpy as np
import pytest

from driftline.engine.events import ANY_HORIZON
from driftline.engine.ordering.index import HorizonIndex


@pytest.mark.parametrize("horizons", [[1, 2, 3], [ANY_HORIZON], [1, 2, ANY_HORIZON]])
@pytest.mark.parametrize("asked", [[1, 2], [ANY_HORIZON], [2, ANY_HORIZON]])
def test_it_finds_what_a_plain_search_finds_as_it_grows_shrinks_and_is_saved(horizons, asked):
    random, index, held = np.random.default_rng(0), HorizonIndex([("horizon", np.int64)]), []

    def draw(choices):
        return random.integers(0, 3, 20), random.integers(0, 4, 20), random.choice(choices, 20)

    for step in range(6):
        index.add_at(*(added := draw(horizons)))
        held += zip(*added, strict=True)
        if step == 2:
            index.keep(kept := random.random(len(held)) < 0.5)
            held = [each for each, is_kept in zip(held, kept, strict=True) if is_kept]
        if step == 4:
            saved, index = index.save(), HorizonIndex([("more", np.int32), ("horizon", np.int64)])
            index.load(saved)
        wanted = draw(asked)
        assert list(zip(*index.agreeing(*wanted), strict=True)) == [
            (row, place)
            for row, (*key, horizon) in enumerate(zip(*wanted, strict=True))
            for place, (*other, theirs) in enumerate(held)
            if key == other and (horizon == theirs or ANY_HORIZON in (horizon, theirs))
        ]
