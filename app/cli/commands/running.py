"""The commands that start or carry on a run."""

from pathlib import Path
from typing import Annotated, Any

import typer

from driftline.cli.messages import say
from driftline.cli.options import ALLOW_IMPORT, SPEED, Command, given, takes

_LATE_DEMO = "driftline demo --arrival delay=0 --arrival delay=60,batch=20"


def start(settings: dict[str, Any], **more: Any) -> None:
    from driftline.cli.launching import launch

    chosen = given(settings | more)
    speed = chosen.pop("speed", None)
    launch(chosen, speed)


@takes("demo", SPEED)
def demo(**settings: Any) -> None:
    """See it work, on the S&P 500's volatility. Needs no files."""
    start(settings, job="demo")
    say(f"\nNext, see what late labels do: {_LATE_DEMO}\nThen bring your own forecasts: driftline replay FILE")


@takes("volatility", SPEED)
def volatility(
    prices: Annotated[list[Path], typer.Argument(metavar="PRICES", help="One file per series.")], **settings: Any
) -> None:
    """Intervals for squared returns, around a GARCH model."""
    start(settings, job="volatility", data=prices)


@takes("election", SPEED)
def election(
    counties: Annotated[Path | None, typer.Argument(help="One row per unit. Default: a simulated country.")] = None,
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="On the night: write the units still out, and the totals, as .csv or .parquet."
        ),
    ] = None,
    **settings: Any,
) -> None:
    """Intervals for each county's votes, and for their totals, as election night goes on."""
    if save is None:
        return start(settings, job="election", data=counties)
    from driftline.cli.night_file import saving_night

    chosen = given(settings | {"job": "election", "data": counties, "still_out": True})
    with saving_night(chosen, save) as more:
        start(chosen, **more)


@takes("simulate", SPEED)
def simulate(
    process: Annotated[
        str, typer.Argument(help="markov, changepoints, drift, bursts or iid; with parameters, markov:stay=0.999.")
    ] = "markov",
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the data, as .csv or .parquet.")] = None,
    **settings: Any,
) -> None:
    """Run on simulated data whose truth is known."""
    if save:
        from driftline.cli.launching import save_simulation
        from driftline.settings.experiment import Experiment

        asked = Experiment.of(given(settings | {"job": "simulate", "process": process, "speed": None}))
        save_simulation(save, process, asked.steps, asked.seed, asked.streams, asked.overwrite)
    start(settings, job="simulate", process=process)


@takes("replay", "live", SPEED)
def run(experiment: Annotated[Path, typer.Argument(metavar="EXPERIMENT.toml")], **settings: Any) -> None:
    """Run an experiment from a file. Options override the file."""
    from driftline.settings.experiment_file import from_file, read_toml

    start(from_file(read_toml(experiment), experiment) | given(settings))


def resume(folder: Annotated[Path, typer.Argument(metavar="RUN")], allow_import: ALLOW_IMPORT = False) -> None:
    """Finish a run that was stopped."""
    from driftline.cli.resuming import relaunch

    relaunch(folder, allow_import)


COMMANDS: list[Command] = [demo, volatility, election, simulate, run, resume]
