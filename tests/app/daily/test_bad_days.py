"""Receipts, refusals and warnings: what an operator hears from a daily job."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from daily_rig import (
    HISTORY,
    date,
    files_of,
    forecasts,
    history,
    labels,
    last_call,
    logged,
    news,
    started,
)
from live_rig import send
from polars.testing import assert_frame_equal

import driftline
from driftline.engine.log import folder as folders

TODAY = HISTORY + 3
BOUNDS = ["calibrated_lower", "calibrated_upper"]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    return started(tmp_path_factory.mktemp("job") / "run", days=3)


@pytest.fixture
def job(template, tmp_path):
    return Path(shutil.copytree(template, tmp_path / "run"))


@pytest.fixture
def call(cli, job):
    def as_a_command(tables, *options):
        for number, table in enumerate(tables):
            table.write_csv(f"{number}.csv")
        return cli("calibrate", *(f"{number}.csv" for number in range(len(tables))), "--out", "run", *options)

    return as_a_command


def shifted(table, by):
    return table.with_columns(pl.col(pl.Date).dt.offset_by(by))


def test_a_normal_day_takes_a_few_lines_that_agree_with_the_log(call, job):
    said = call(news(TODAY)).err.splitlines()
    sets = driftline.open_run(job).sets().filter(target_time=date(TODAY))
    assert "Call 5. Forecasts: 12 new. Labels: 6 new. Awaiting a label: 18." in said
    assert f"Coverage on the new labels: {sets['covered'].mean():.1%} of 12 (auto, target 90%)." in said
    assert len(said) <= 5
    calls = driftline.open_run(job).calls()
    assert calls["call", "forecasts_new"].rows() == [(1, 12 * HISTORY), (2, 12), (3, 12), (4, 12), (5, 12)]
    assert calls["coverage", "time", "overdue"].row(-1) == (sets["covered"].mean(), str(date(TODAY)), 0)
    assert calls["warnings"].list.len().sum() == 0


def test_a_receipt_counts_each_kind_of_row_and_names_the_series(job):
    revised = labels(TODAY - 1).with_columns(pl.col("y") + (pl.col("unique_id") == "shop-0"))
    given = pl.concat([revised, labels(TODAY).with_columns(pl.col("unique_id").replace("shop-1", "depot"))])
    renamed = forecasts(TODAY).with_columns(pl.col("unique_id").replace("shop-2", "shop-9"))
    driftline.calibrate([given, pl.concat([forecasts(TODAY - 1), renamed])], out=job)
    receipt = last_call(job)
    assert (receipt.forecasts_new, receipt.forecasts_repeated) == (12, 12)
    assert (receipt.labels_new, receipt.labels_revised, receipt.labels_repeated, receipt.labels_unmatched) == (
        5,
        1,
        5,
        1,
    )
    assert (receipt.new_series, receipt.quiet_series, receipt.unlabelled_series) == (["shop-9"], ["shop-2"], ["shop-1"])
    assert receipt.overdue == 2


@pytest.mark.parametrize("lag", [0, 3])
def test_labels_are_overdue_only_when_later_than_usual(lag, tmp_path):
    driftline.calibrate(history().with_columns(y=pl.when(pl.col("ds") < date(HISTORY - lag)).then("y")), out=tmp_path)
    for day in range(HISTORY, HISTORY + 3):
        driftline.calibrate([labels(day - lag), forecasts(day)], out=tmp_path)
    driftline.calibrate(forecasts(HISTORY + 3), out=tmp_path)
    assert driftline.open_run(tmp_path).calls()["overdue"].to_list() == [0, 0, 0, 0, 12]


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda y, f: [y.with_columns(pl.col("unique_id").str.to_uppercase()), f], "'SHOP-0' at 2024-02-13; the near"),
        (lambda y, f: [y.with_columns(pl.col("ds").dt.combine(pl.time(23, 59))), f], "at 2024-02-13 23:59:00; the"),
        (lambda y, f: [shifted(y, "-1y"), f], "6 of 6 labels match no forecast"),
        (lambda y, f: [y.with_columns(y=0.0), f], "100% of the labels are zero, where 0% usually are"),
        (lambda y, f: [y.with_columns(pl.col("y") * 1000), f], "The labels are about"),
        (lambda y, f: [y, f.with_columns(pl.col("M") / 100)], "The forecasts are about 1/100 of their usual size"),
        (lambda y, f: [y, f.head(4)], "4 new forecasts, far fewer than the usual 12"),
        (lambda y, f: [y.head(2), f], "2 new labels, far fewer than the usual 6"),
        (lambda y, f: [y, f.with_columns(pl.col("unique_id") + "x")], "If they were renamed"),
        (lambda y, f: [y, shifted(f, "12d")], "a leap from 2024-02-12"),
        (lambda y, f: [y, f.with_columns(pl.col("ds").dt.offset_by("1y"))], "and the run's longest was 2"),
    ],
)
def test_a_suspicious_day_gets_its_sets_and_one_warning(spoil, said, call, job):
    result = call(spoil(*news(TODAY)))
    (warning,) = last_call(job).warnings
    assert (result.code, said in warning, f"Warning: {warning}" in result.err) == (0, True, True), warning
    assert last_call(job).forecasts_new == len(result.out.splitlines()) - 1 > 0


def test_a_true_shift_is_taken_and_soon_becomes_usual(job):
    for day in range(TODAY, TODAY + 12):
        driftline.calibrate([labels(day).with_columns(pl.col("y") * 10), forecasts(day)], out=job)
    warned = driftline.open_run(job).calls()["warnings"].list.len()[4:]
    assert (warned[0], warned[-1]) == (1, 0)


def test_a_label_that_never_matched_is_unmatched_only_once(job):
    stray = labels(TODAY).head(1).with_columns(ds=date(-5))
    for day, expected in ((TODAY, 1), (TODAY + 1, 0)):
        driftline.calibrate([pl.concat([stray, labels(day)]), forecasts(day)], out=job)
        assert last_call(job).labels_unmatched == expected


@pytest.mark.parametrize(
    ("by", "cause"), [("18y", "year may be"), ("1y", "year may be"), ("8mo", "month may be"), ("26d", "month may be")]
)
@pytest.mark.parametrize("rows", [12, 1])
def test_a_leap_in_time_is_refused_and_nothing_is_taken(by, cause, rows, call, job):
    before, today = files_of(job), forecasts(TODAY)
    tables = [labels(TODAY), pl.concat([today.head(12 - rows), shifted(today.tail(rows), by)])]
    result = call(tables)
    assert (result.code, result.out, files_of(job)) == (2, "", before)
    assert all(each in result.err for each in (f"1.csv, row {14 - rows}", cause, "--accept"))
    assert call(tables, "--accept").code == 0
    assert last_call(job).accepted


def test_forecasts_that_come_too_late_for_a_set_are_a_warning(job):
    driftline.calibrate([labels(TODAY), shifted(forecasts(TODAY), "-1y")], out=job)
    assert "12 of 12 forecasts get no set" in last_call(job).warnings[0]


def test_forecasts_that_only_the_log_still_has_are_told_from_changed_and_missed_ones(tmp_path, monkeypatch):
    monkeypatch.setattr("driftline.live.state._MOST_LOGGED", 20)
    is_chosen = (pl.col("cutoff") == date(25)) & (pl.col("unique_id") == "shop-1")
    first = driftline.calibrate(history().filter(~is_chosen), out=tmp_path)
    assert_frame_equal(driftline.calibrate(history(), out=tmp_path), first)
    assert (last_call(tmp_path).forecasts_repeated, last_call(tmp_path).forecasts_left_out) == (12 * HISTORY - 2, 2)
    with pytest.raises(driftline.InputError, match="has changed"):
        driftline.calibrate(history().with_columns(pl.col("M") + (pl.col("cutoff") == date(26))), out=tmp_path)


def test_giving_up_on_forecasts_is_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("driftline.live.state.MOST_PENDING", 20)
    started(tmp_path, most_pending=20)
    driftline.calibrate(forecasts(HISTORY), out=tmp_path)
    assert "the oldest 10 now count as missing" in last_call(tmp_path).warnings[0]


def test_future_labels_that_were_filled_in_are_a_warning(job):
    driftline.calibrate(history(TODAY + 1).fill_null(0), out=job)
    assert "Every new forecast came with a label" in last_call(job).warnings[0]


def test_a_call_with_no_run_names_the_labels_that_match_nothing(caplog):
    driftline.calibrate(forecasts(0), labels=labels(1).with_columns(pl.col("unique_id").str.to_uppercase()))
    assert "Labels that match no forecast: 6." in caplog.text


def test_a_job_that_was_down_is_not_refused_if_its_labels_come_too(job):
    driftline.calibrate([pl.concat(map(labels, range(TODAY, TODAY + 61))), forecasts(TODAY + 60)], out=job)
    assert not any("leap" in each for each in last_call(job).warnings)


def test_a_dry_run_gives_the_receipt_and_the_sets_and_changes_nothing(call, job):
    before = files_of(job)
    dry = call(news(TODAY), "--dry-run")
    assert files_of(job) == before
    real = call(news(TODAY))
    assert (dry.code, dry.out) == (0, real.out)
    assert dry.err.startswith(real.err)


def test_a_dry_first_call_makes_no_folder(tmp_path):
    sets = driftline.calibrate(history(), out=tmp_path / "run", dry_run=True)
    assert_frame_equal(sets, driftline.calibrate(history()))
    assert not (tmp_path / "run").exists()


def test_two_labels_for_one_day_are_refused_as_a_replay_refuses_them(call, job):
    before, day = logged(job), labels(TODAY)
    result = call([pl.concat([day, day.head(1).with_columns(y=41.0)])])
    assert (result.code, "row 8" in result.err, "row 2" in result.err, logged(job)) == (2, True, True, before)


def test_an_empty_forecast_that_is_filled_in_gets_the_set_that_it_would_have_had(job, template, tmp_path):
    other = shutil.copytree(template, tmp_path / "other")
    blank = forecasts(TODAY).with_columns(M=pl.when(pl.col("unique_id") <= "shop-2").then("M"))
    assert driftline.calibrate([labels(TODAY), blank], out=job)["calibrated_lower"].null_count() == 6
    for day in (TODAY, TODAY, TODAY + 1, TODAY + 2):
        assert_frame_equal(driftline.calibrate(news(day), out=job), driftline.calibrate(news(day), out=other))


def test_the_page_in_the_folder_says_once_that_it_is_out_of_date(job):
    page = driftline.open_run(job).html(job / "report.html")
    (job / "mine.html").write_text("<title>Mine</title><body>")
    assert "out of date:" not in page.read_text(encoding="utf-8")
    for day in (TODAY, TODAY + 1):
        driftline.calibrate(news(day), out=job)
    assert page.read_text(encoding="utf-8").partition("<body")[2].count("out of date:") == 1
    assert (job / "mine.html").read_text() == "<title>Mine</title><body>"


def test_live_lines_get_the_same_counts(job, template, tmp_path):
    other = shutil.copytree(template, tmp_path / "other")
    given = pl.concat([labels(TODAY).tail(5), labels(TODAY - 1).head(1).with_columns(y=1.0), labels(TODAY + 9).head(2)])
    tables = [given, forecasts(TODAY).head(10)]
    driftline.calibrate(tables, out=other)
    send(job, [line for table in tables for line in table.cast({pl.Date: pl.String}).to_dicts()])
    live, daily = (driftline.open_run(each).calls().drop("kind", "at", "warnings") for each in (job, other))
    assert_frame_equal(live, daily)
    assert live["labels_new", "labels_revised", "labels_unmatched", "series_quiet"].row(-1) == (5, 1, 2, 1)


def test_coverage_in_a_receipt_of_classes_is_the_logs(tmp_path):
    random = np.random.default_rng(0)
    chances = random.dirichlet(np.ones(11), 200)
    table = pl.DataFrame(chances, [f"p_{number}" for number in range(11)], orient="row")
    table = table.with_columns(y=pl.Series([str(random.choice(11, p=each)) for each in chances]))
    driftline.calibrate(table, out=tmp_path, probabilities="p_", alphas=0.3)
    assert last_call(tmp_path).coverage == pytest.approx(driftline.open_run(tmp_path).sets()["covered"].mean())


def test_a_full_disk_exits_1_names_the_file_and_loses_nothing(call, job, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = logged(job)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        result = call(news(TODAY))
    assert (result.code, ".parquet" in result.err, logged(job)) == (1, True, before)
    assert call(news(TODAY)).code == 0


@pytest.mark.parametrize("moves", [1, 3, 1000])
def test_a_call_that_was_killed_while_overwriting_works_again_and_leaves_nothing(moves, job):
    before, aside = logged(job), job / ".replaced"
    for path in folders.names.run_files(job)[:moves]:
        (aside / path.relative_to(job)).parent.mkdir(parents=True, exist_ok=True)
        path.rename(aside / path.relative_to(job))
    with pytest.raises(driftline.InputError, match="infinite"):
        driftline.calibrate(history().with_columns(y=np.inf), out=job, overwrite=True)
    assert logged(job) == before
    driftline.calibrate(history(20), out=job, overwrite=True)
    assert (len(driftline.open_run(job).calls()), aside.exists()) == (1, False)


def test_a_pattern_cannot_make_a_run_overwrite_its_own_input(job):
    before = files_of(job)
    for start in (driftline.run, driftline.calibrate):
        with pytest.raises(driftline.InputError, match="both an input"):
            start(str(job / "sets" / "*.parquet"), out=job, overwrite=True)
    assert files_of(job) == before
