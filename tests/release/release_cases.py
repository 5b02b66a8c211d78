"""How each stored thing is carried on: by the release that made it, for the record, and by today's code, as the test.

Only public names and the command line may be used here, so that this file runs under every release.
"""

import gzip
import io
import json
import shutil
from pathlib import Path

import polars as pl

import driftline

# Manifests hold absolute paths. In the stored ones this stands for the case's own folder.
STORED_AT = "/data/example"
RELEASES = sorted(Path(__file__).parent.glob("format-*"))


def checked(cli):
    """Turns the `cli` fixture into a `command`, which must succeed and returns its output."""

    def command(*arguments):
        result = cli(*arguments)
        assert result.code == 0, result.err
        return result.out

    return command


def rewrite_paths(folder, old, new):
    for path in folder.rglob("*.json*"):
        old_text, new_text = (json.dumps(str(each))[1:-1].encode() for each in (old, new))
        path.write_bytes(path.read_bytes().replace(old_text, new_text))


def unpack(case, to):
    """A working copy of a stored case, whose manifests name the copied inputs. Checkpoints are stored gzipped."""
    shutil.copytree(case, to)
    for packed in list(to.rglob("*.gz")):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    rewrite_paths(to, STORED_AT, to)
    return to


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def carry_on_live(command, folder):
    """The answers to the lines that the run has not read yet, and then all of its sets."""
    answers = json_lines(command("live", folder / "events.jsonl", "--out", folder / "run", "--finish"))
    return answers, driftline.open_run(folder / "run").sets()


def carry_on_replay(command, folder):
    command("resume", folder / "run")
    return driftline.open_run(folder / "run").sets()


def call_daily(command, folder, name):
    """The results of the days whose files have that name. The last day's labels come in a call of their own."""
    days, results = sorted(folder.glob(f"{name}-*-forecasts.csv")), []
    for forecasts in days:
        tables = [forecasts.with_name(forecasts.name.replace("forecasts", "labels")), forecasts]
        if forecasts == days[-1]:
            command("calibrate", tables.pop(0), "--out", folder / "run")
        result = command("calibrate", *tables, "--out", folder / "run")
        results.append(pl.read_csv(io.StringIO(result), schema_overrides={"unique_id": pl.String}))
    return pl.concat(results, how="vertical_relaxed")


def carry_on_sweep(folder):
    return driftline.sweep(folder / "sweep.toml", out=folder / "run", workers=1)


def feed(calibrator, rows, pending, delay=5):
    """Predicts each row, and gives each label `delay` rows later. `pending` holds the [id, label] pairs yet to give."""
    issued = []
    for row in rows:
        answer = calibrator.predict(**row["predict"])
        issued.append([answer.id, answer.lower, answer.upper, answer.alpha_t, answer.warming_up])
        issued[-1] += getattr(answer, "classes", None) or []
        pending.append([answer.id, row["y"]])
        if len(pending) > delay:
            calibrator.update(*pending.pop(0))
    return issued


def calibrator_sets(folder, settings):
    sets = driftline.run(folder / "forecasts.csv", **settings).sets()
    columns = sets.select("calibrator", "alpha", "series", "horizon", "time", "lower", "upper", "alpha_t")
    return columns.sort(pl.col("calibrator").cast(pl.String), "alpha", "series", "horizon", "time")
