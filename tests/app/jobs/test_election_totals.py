"""Election night's totals, on a simulated country."""

import json
import xml.etree.ElementTree as ElementTree

import numpy as np
import polars as pl
import pytest

import driftline
from driftline.feeds.election.simulated_country import simulated_country
from driftline.jobs.election import Night
from driftline.settings.experiment import Experiment

COUNTRY = simulated_country().gather_every(10).drop("dem_2024")
SETTINGS = {"job": "election", "warmup": 50, "calibrators": "fixed", "order": "random"}
TOTALS = ["by=state", "all"]
TONIGHT = ("election", "night.csv", "--warmup", 50, "--total", "by=state", "--total", "all", "--save", "now.csv")


def night_of(table, **settings):
    return Night(Experiment.of(SETTINGS | {"data": table, "total": TOTALS} | settings))


def in_order(night):
    return night.units.table[night.units.places].with_columns(
        time=night.schema.clock.times(night.units.observations.known_at)
    )


def blanked(rows):
    return COUNTRY.with_columns(dem_2020=pl.when(~rows).then("dem_2020"))


@pytest.fixture(scope="module")
def run():
    return driftline.run(COUNTRY, total=TOTALS, **SETTINGS)


def test_the_units_and_their_verdict_are_as_without_totals(run):
    alone = driftline.run(COUNTRY, **SETTINGS)
    assert run.sets().filter(total="parts").drop("total").equals(alone.sets())
    assert run.summary().drop("total").equals(alone.summary())
    assert run.verdict().endswith(alone.verdict())


def test_each_incomplete_total_has_an_interval_at_each_tenth_above_the_votes_counted(run):
    units, sets = in_order(night_of(COUNTRY)), run.sets().filter(pl.col("total") != "parts")
    expected = {}
    for time in units["time"][60::30]:
        for state in [*units["state"].unique(), "all"]:
            own = units if state == "all" else units.filter(state=state)
            if (own["time"] >= time).any():
                expected[time, state] = own.filter(pl.col("time") < time)["dem_2020"].sum(), own["dem_2020"].sum()
    assert sorted(sets["time", "series"].rows()) == sorted(expected)
    for row in sets.to_dicts():
        counted, final = expected[row["time"], row["series"]]
        assert counted <= row["lower"] < row["forecast"] < row["upper"] and row["label"] == final
        assert (row["calibrator"], row["state"] or "all", row["unit"]) == ("raw", row["series"], None)


def test_the_report_counts_and_draws_them_and_says_that_nothing_is_guaranteed(run, tmp_path):
    sets = run.sets().filter(pl.col("total") != "parts")
    shown = {row["spec"]: row["coverage"] for row in json.loads(run.to_json())["election_totals"]}
    assert shown == pytest.approx(dict(sets.group_by("total").agg(pl.mean("covered")).rows()))
    page = run.html(tmp_path / "page.html").read_text()
    assert "carry no guarantee" in page and "Closing on the total: by=state" in page
    drawn = set(ElementTree.parse(run.save_chart("election_totals", tmp_path / "chart.svg")).getroot().itertext())
    assert drawn > set(COUNTRY["state"])


@pytest.mark.parametrize(("arrival", "late"), [("as given", 0), ("delay=25", 25)])
def test_a_result_changes_no_interval_before_it_has_arrived(arrival, late):
    night = night_of(COUNTRY)
    units = in_order(night)
    before, moment = night.totals.rows(arrival)["sets"], pl.col("time") <= units["time"][150]
    for first, is_heard in ((150 - late, False), (149 - late, True)):
        changed = pl.when(pl.col("unit").is_in(units["unit"][first:].implode())).then(2 * pl.col("dem_2020"))
        after = night_of(COUNTRY.with_columns(dem_2020=changed.otherwise("dem_2020"))).totals.rows(arrival)["sets"]
        assert after.filter(moment).equals(before.filter(moment)) != is_heard


def test_states_are_covered_about_as_often_as_stated():
    covered = []
    for seed in range(4):
        logged = night_of(simulated_country(seed).gather_every(4), seed=seed).totals.rows("as given")
        sets = logged["sets"].join(logged["labels"], on="forecast_id").filter(total="by=state")
        covered += sets.select(pl.col("label").is_between("lower", "upper")).to_series().to_list()
    assert 0.87 < np.mean(covered) < 0.99


def test_a_total_that_lacks_a_unit_or_its_result_is_named():
    table = blanked(pl.col("unit") == "simulated-0001")
    night = night_of(table.with_columns(dem_2016=pl.when(pl.col("unit") != "simulated-2991").then("dem_2016")))
    logged, notes = night.totals.rows("as given"), " ".join(night.totals.notes())
    unlabelled = logged["sets"].join(logged["labels"], on="forecast_id", how="anti")
    assert set(unlabelled["series"]) == {"Simulated East 1", "all"}
    assert "lack the units left out: Simulated West 2." in notes and "has none: Simulated East 1." in notes
    assert "No total has an interval" in night_of(COUNTRY, warmup=271).totals.notes()[0]


def test_the_votes_counted_within_units_hold_a_total_up():
    table = COUNTRY.with_columns(so_far=pl.col("dem_2020") - 1)
    sets = driftline.run(table, total="all", floor="so_far", **SETTINGS).sets()
    assert sets.filter(total="all")["lower"].min() >= table["so_far"].sum()
    assert (sets.filter(total="parts")["lower"] >= sets.filter(total="parts")["so_far"]).all()


def test_on_the_night_the_file_has_the_units_that_are_out_and_every_total(cli):
    table = blanked((pl.int_range(pl.len()) % 2 == 0) & (pl.col("state") != "Simulated East 3"))
    table.write_csv("night.csv")
    done = cli(*TONIGHT)
    assert done.code == 0 and "no guarantee" in " ".join(done.out.split())
    saved = pl.read_csv("now.csv", infer_schema_length=None)
    units, states = saved.filter(calibrated_total="parts"), saved.filter(calibrated_total="by=state")
    assert units[table.columns].drop("dem_2020").equals(table.filter(pl.col("dem_2020").is_null()).drop("dem_2020"))
    truth = units.join(COUNTRY, on="unit")["dem_2020_right"]
    assert 0.75 < truth.is_between(units["calibrated_lower"], units["calibrated_upper"]).mean() < 1
    assert dict(states["state", "calibrated_counted"].rows()) == dict(
        table.group_by("state").agg(pl.sum("dem_2020")).rows()
    )
    complete = states.filter(state="Simulated East 3").row(0, named=True)
    assert complete["calibrated_lower"] == complete["calibrated_upper"] == complete["calibrated_counted"]
    (nation,) = saved.filter(calibrated_total="all").to_dicts()
    assert (
        nation["calibrated_counted"]
        < nation["calibrated_lower"]
        < COUNTRY["dem_2020"].sum()
        < nation["calibrated_upper"]
    )
    assert nation["calibrated_estimate"] == pytest.approx(states["calibrated_estimate"].sum())


@pytest.mark.parametrize(
    ("out", "more", "message"),
    [
        (0, (), "No unit in night.csv is still out"),
        (260, (), "Too few results are in: 40 "),
        (300, (), "Too few results are in: 0 "),
        (100, ("--total", "horizons=2"), "an election has none"),
        (100, ("--total", "by=stat"), "Did you mean 'state'"),
        (100, ("--arrival", "delay=3"), "Leave out --arrival"),
        (100, ("--save", "night.csv"), "night.csv"),
    ],
)
def test_what_cannot_be_saved_is_refused_before_the_run(cli, tmp_path, out, more, message):
    blanked(pl.int_range(pl.len()) < out).write_csv("night.csv")
    done = cli(*TONIGHT, *more)
    assert done.code == 2 and message in " ".join(done.err.split())
    assert [each.name for each in tmp_path.iterdir()] == ["night.csv"]
