"""However a history is cut into daily calls and live stretches, the sets are those of one replay."""

import shutil
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from faults import crash_images
from live_rig import Killed, send
from polars.testing import assert_frame_equal

import driftline
from driftline.engine.log import recorder
from driftline.engine.log.reading import Log

DAYS = 36
KEYS = ["series", "time", "horizon"]
SETTINGS = [
    {"calibrators": ["auto"]},
    {"calibrators": ["aci", "fixed"], "learn_from": "latest", "alphas": [0.2, 0.4]},
    {"calibrators": ["pid"], "pool": True, "two_sided": True},
    {"calibrators": ["aci"], "side": "upper", "floor": -50, "groups": ["kind"]},
]


@dataclass
class History:
    """`releases` has a row for each label and revision, known from the morning of the day `known_at`."""

    forecasts: pl.DataFrame
    releases: pl.DataFrame

    @classmethod
    def drawn(cls, random, has_targets=True, has_gaps=True):
        rows, releases = [], []
        for day in range(DAYS):
            for name in "abc"[: 2 + (day > 8)]:
                for horizon in (1, 2) if random.random() < 0.95 or not has_gaps else ():
                    kind = "xy"[int(random.integers(2))]
                    rows.append((name, day, horizon, day + horizon, round(random.normal(), 3), kind))
                known_at = day + 1 + int(random.integers(4)) * int(random.random() < 0.4)
                while random.random() < (0.95 if not releases or releases[-1][:2] != (name, day + 1) else 0.25):
                    releases.append((name, day + 1, float(random.integers(-4, 5)), known_at))
                    known_at += int(random.integers(1, 5))
        forecasts = pl.DataFrame(rows, [*KEYS, "target_time", "forecast", "kind"], orient="row")
        labels = pl.DataFrame(releases, ["series", "target_time", "y", "known_at"], orient="row")
        labels = labels.filter(pl.col("known_at") < DAYS).join(forecasts, on=labels.columns[:2], how="semi")
        if has_targets:
            return cls(forecasts, labels)
        labels = forecasts.join(labels, on=["series", "target_time"], maintain_order="left")
        return cls(forecasts.drop("target_time"), labels.select(*KEYS, "y", "known_at"))

    @property
    def key(self):
        return self.releases.columns[:-2]

    def table(self, today, since=0, says_when=True):
        """The rows that are new or have news since then, as they stand today."""
        known = self.releases.filter(pl.col("known_at") <= today).sort("known_at", maintain_order=True)
        known = known if says_when else known.unique(self.key, keep="last", maintain_order=True)
        rows = self.forecasts.filter(pl.col("time") <= today).join(
            known, on=self.key, how="left", maintain_order="left"
        )
        rows = rows.filter((pl.col("time") >= since) | (pl.col("known_at") >= since))
        return rows if says_when else rows.drop("known_at")

    def apart(self, today, since=0):
        forecasts = self.forecasts.filter(pl.col("time").is_between(since, today))
        return forecasts, self.releases.filter(pl.col("known_at").is_between(since, today))

    def lines(self, today, since):
        days = (self.apart(day, day) for day in range(since, today + 1))
        return [line for forecasts, labels in days for line in (*labels.to_dicts(), *forecasts.to_dicts())]

    def replayed(self, settings):
        return driftline.run(self.forecasts, labels=self.releases, **settings)


def sets_of(folder):
    columns = [*KEYS, "calibrator", "alpha"]
    return Log(folder).scan("sets").select(*columns, "forecast", "lower", "upper").sort(columns).collect()


def labels_of(folder):
    log = Log(folder)
    keys = log.scan("sets").select("forecast_id", *KEYS).unique()
    labels = keys.join(log.scan("labels"), on="forecast_id").select(*KEYS, "revision", "label", "delay")
    return labels.sort(*KEYS, "revision").collect()


def assert_same_log(folder, expected):
    assert len(sets_of(expected)) > 50 and labels_of(expected)["revision"].max() > 0
    assert_frame_equal(sets_of(folder), sets_of(expected), check_exact=True)
    assert_frame_equal(labels_of(folder), labels_of(expected), check_exact=True)


def assert_has_the_replays_sets(result, expected):
    """For runs of one calibrator and alpha."""
    if "calibrated_lower" in result:
        rows = result.join(sets_of(expected), on=KEYS, how="left")
        assert rows.select("calibrated_lower", "calibrated_upper").rows() == rows.select("lower", "upper").rows()


@pytest.mark.parametrize("seed", range(12))
def test_any_split_into_calls_and_live_stretches_equals_one_replay(seed, tmp_path):
    random, settings, out = np.random.default_rng(seed), SETTINGS[seed % 4] | {"warmup": 3}, tmp_path / "run"
    history = History.drawn(random, has_targets=seed % 3 > 0)
    expected = history.replayed(settings).folder
    ends = sorted({*random.integers(1, DAYS, 7).tolist(), DAYS - 1})
    for since, today in zip([0, *(end + 1 for end in ends)], ends, strict=False):
        way, start = random.integers(3), int(random.choice([0, max(since - 2, 0), since]))
        block_size = int(random.choice([4, 1000]))
        if way == 0 or not len(history.apart(today, start)[0]):
            stop = Killed if random.random() < 0.5 and today < DAYS - 1 else None
            assert send(out, history.lines(today, since), stop=stop, **settings).warnings == []
            continue
        table, labels = (history.table(today, start), None) if way == 1 else history.apart(today, start)
        result = driftline.calibrate(table, labels=labels, out=out, block_size=block_size, **settings)
        assert_has_the_replays_sets(result, expected)
        unanswered = table.join(history.apart(today)[1], on=history.key, how="anti")
        assert result.select(KEYS).rows() == unanswered.select(KEYS).rows()
    assert_same_log(out, expected)


@pytest.mark.parametrize("seed", range(4))
def test_labels_that_are_filled_in_count_from_the_call_that_brings_them(seed, tmp_path):
    random, settings = np.random.default_rng(100 + seed), SETTINGS[seed % 4] | {"warmup": 3}
    # With no target times a label waits for as many forecasts as its horizon, so a gap would hold it back.
    history = History.drawn(random, has_targets=seed % 2 == 0, has_gaps=seed % 2 == 0)
    expected = history.replayed(settings).folder
    for today in range(DAYS):
        table = history.table(today, int(random.choice([0, today])), says_when=False)
        assert_has_the_replays_sets(driftline.calibrate(table, out=tmp_path / "run", **settings), expected)
    assert_same_log(tmp_path / "run", expected)


@pytest.mark.parametrize("seed", range(4))
def test_a_call_with_no_run_gives_the_sets_of_a_replay(seed):
    history, settings = History.drawn(np.random.default_rng(seed), seed % 2 == 0), SETTINGS[0] | {"warmup": 3}
    result = driftline.calibrate(history.table(DAYS), **settings)
    assert result["calibrated_lower"].count() > 5
    assert_has_the_replays_sets(result, history.replayed(settings).folder)
    apart = driftline.calibrate(history.forecasts, labels=history.releases, **settings)
    assert_frame_equal(apart, result.drop("y", "known_at"))


@pytest.mark.parametrize("first_day", [0, 25])
def test_a_crash_at_any_point_loses_nothing(first_day, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_FEWEST_ROWS_AHEAD", 100)
    random, out, settings = np.random.default_rng(7), tmp_path / "run", {"calibrator": "aci", "warmup": 3}
    history = History.drawn(random)
    expected = history.replayed(settings).folder
    if first_day:
        driftline.calibrate(history.table(first_day - 1), out=out, **settings)
    table = history.table(DAYS, first_day)
    with crash_images(out, tmp_path, random) as images:
        result = driftline.calibrate(table, out=out, block_size=16, commit_rows=50, **settings)
    assert len(images) > 10
    for image in images:
        assert_frame_equal(driftline.calibrate(table, out=image, **settings), result)
        assert_same_log(image, expected)
        shutil.rmtree(image)
