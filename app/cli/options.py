"""A command's options, made from the settings' declarations. None leaves a setting at its default."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from driftline.settings.declared import Settings
from driftline.settings.declaring import Setting

Command = Callable[..., None]


def option(kind: Any, flags: str, metavar: str | None, text: str) -> Any:
    return Annotated[kind | None, typer.Option(*flags.split(), metavar=metavar, help=text, show_default=False)]


SPEED = {
    "speed": option(
        str, "--speed", "X", "Watch it against the clock: 600 for 600 times real time, or 30d for 30 days a second."
    ),
}
ALLOW_IMPORT = Annotated[
    bool, typer.Option("--allow-import", help="Import the module:Class agents that the run's manifest names.")
]


def takes(*wanted: str | Mapping[str, Any], **reworded: str | None) -> Callable[[Command], Command]:
    """Gives a command that ends in `**settings` the options of the settings that all the `wanted` jobs take.

    A mapping among those adds options that are no settings. `reworded` adds settings by name, with this help, or
    with None leaves them out.
    """
    jobs = {each for each in wanted if isinstance(each, str)}
    options = {
        name: _option_of(setting, reworded.get(name))
        for name, setting in Settings.settings.items()
        if setting.flags and (reworded[name] if name in reworded else jobs <= set(setting.jobs))
    }
    options |= {name: each for group in wanted if not isinstance(group, str) for name, each in group.items()}

    def add(command: Command) -> Command:
        own = {name: each for name, each in inspect.signature(command).parameters.items() if name != "settings"}
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in options.items()
            if name not in own
        ]
        command.__signature__ = inspect.Signature([*own.values(), *added])  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in (*own.values(), *added)}
        return command

    return add


def given(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None and value is not False}


def _option_of(setting: Setting[Any, Any], text: str | None) -> Any:
    return option(setting.option_type, " ".join(setting.flags), setting.metavar, text or setting.described)
