"""What every event must satisfy, whichever feed or forecaster it comes from."""

from collections.abc import Callable

import numpy as np

from driftline.engine.errors import InputError
from driftline.engine.events import Flags, Floats, ForecastRows, Forecasts, Labels
from driftline.engine.ordering.clock import NEVER

Where = Callable[[int], str]

LONGEST_HORIZON = 10**9
SUM_TOLERANCE = 0.02 + 1e-9  # for probabilities that were rounded
OUT_OF_ORDER = "it is earlier than the event before it. A feed must be in order of known time."


def check_block(block: ForecastRows | Labels, where: Where, not_before: int = -NEVER) -> None:
    def at(index: int) -> str:
        return where(int(block.row[index]))

    refuse(block.known_at == NEVER, at, "it has no time. Fill it in or remove the row.")
    refuse(block.known_at[:1] < not_before, at, OUT_OF_ORDER)
    if len(block) > 1:
        refuse(block.known_at[1:] < block.known_at[:-1], lambda index: at(index + 1), OUT_OF_ORDER)
    if block.target is not None:
        refuse(block.target == NEVER, at, "it has no target time. Fill it in or remove the row.")
    label = block.value if isinstance(block, Labels) else block.label
    if label is not None:
        refuse(np.isinf(label), at, "the label is infinite. Correct it, or leave it empty.")
    if isinstance(block, ForecastRows):
        refuse(np.abs(block.horizon) > LONGEST_HORIZON, at, f"the horizon is past the limit of {LONGEST_HORIZON:,}.")
    if isinstance(block, Forecasts):
        if block.probabilities is not None:
            check_probabilities(block.probabilities, at)
        check_forecasts(block.value, block.bands, block.scale, at)


def check_forecasts(value: Floats, bands: Floats | None, scale: Floats | None, at: Where) -> None:
    is_made = ~np.isnan(value)
    if bands is not None:
        refuse(np.isinf(bands).any(axis=(1, 2)), at, "the band is infinite. Correct it, or leave it empty.")
        refuse(np.isnan(bands).any(axis=(1, 2)) & is_made, at, "the band lacks an end. Give all ends, or none.")
    refuse(np.isinf(value), at, "the forecast is infinite. Correct it, or leave it empty.")
    if scale is not None:
        is_positive = (scale > 0) & (scale < np.inf)
        refuse(is_made & ~is_positive, at, "the scale must be a number above zero, since errors are divided by it.")


def check_probabilities(probabilities: Floats, at: Where) -> None:
    """A row that is all empty is a step with no forecast."""
    is_empty = np.isnan(probabilities)
    refuse(is_empty.any(axis=1) != is_empty.all(axis=1), at, "a probability is empty. Give every class one, or none.")
    problem = "a probability is below 0 or above 1. Turn logits or percentages into probabilities."
    refuse(((probabilities < 0) | (probabilities > 1 + 1e-6)).any(axis=1), at, problem)
    sums = probabilities.sum(axis=1)
    if (is_off := np.abs(sums - 1) > SUM_TOLERANCE).any():
        problem = f"the probabilities add up to {sums[is_off][0]:.4g}, not 1. Give one for every class, and no others."
        refuse(is_off, at, problem)


def refuse(is_bad: Flags | np.bool_, at: Where, problem: str) -> None:
    if np.count_nonzero(is_bad):  # quicker than any() on a block of one
        raise InputError(f"{at(int(is_bad.argmax()))}: {problem}")
