"""A hub's levels may be saved a file each."""

import polars as pl
import pytest

import driftline


def hub_rows(level):
    week = pl.date(2023, 1, 7) + pl.duration(weeks=pl.int_range(20))
    return pl.select(
        reference_date=week,
        target=pl.lit("cases"),
        horizon=1,
        target_end_date=week + pl.duration(weeks=1),
        location=pl.lit("US"),
        output_type=pl.lit("quantile"),
        output_type_id=level,
        value=pl.int_range(20) + 100 * level,
    )


def test_the_levels_of_a_forecast_are_united_and_a_repeat_is_refused(tmp_path):
    paths = [tmp_path / name for name in ("low.csv", "high.csv", "again.csv")]
    for path, level in zip(paths, (0.05, 0.95, 0.95), strict=True):
        hub_rows(level).write_csv(path)
    labels = hub_rows(0.5).select("location", "value", date="target_end_date")
    sets = driftline.run(paths[:2], labels=labels, calibrators="raw").sets()
    assert sets["lower", "upper"].rows() == [(week + 5, week + 95) for week in range(20)]
    with pytest.raises(driftline.InputError):
        driftline.run(paths, labels=labels, calibrators="raw")
