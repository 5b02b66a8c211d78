"""The order of --help: commands and options by purpose, the common ones first."""

from collections.abc import Mapping
from typing import Any

from typer.core import TyperCommand, TyperGroup

from driftline.settings.declared import OTHER, RUN, TOPICS, Settings

# "*" stands for all that no section names.
_COMMANDS = {
    "Commands": "demo replay calibrate inspect *",
    "Reading a run": "report check export undo",
    "Long and large runs": "live resume run sweep",
    "The paper's experiments": "volatility election simulate data",
    "Setting up": "sample calibrators compile",
}
_OPTIONS = {
    topic: " ".join(name for name, each in Settings.settings.items() if each.topic == topic) for topic in TOPICS
}
_OPTIONS[RUN] = f"save {_OPTIONS[RUN]} * help"
_OPTIONS[OTHER] += " speed allow_import"
_FEW_OPTIONS = 12


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows: dict[str, dict[str, tuple[str, str]]] = {"argument": {}, "option": {}}
        for each in self.get_params(ctx):
            if row := each.get_help_record(ctx):
                # Typer would show an argument's Python type.
                shown = (each.metavar or str(each.name).upper()) if each.param_type_name == "argument" else row[0]
                rows[each.param_type_name][str(each.name)] = (shown, row[1])
        _write(formatter, {"Arguments": "*"}, rows["argument"])
        _write(formatter, _OPTIONS if len(rows["option"]) > _FEW_OPTIONS else {"Options": "*"}, rows["option"])


class Program(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        rows = {name: (name, each.get_short_help_str(200)) for name, each in self.commands.items() if not each.hidden}
        _write(formatter, _COMMANDS, rows)


def _write(formatter: Any, sections: Mapping[str, str], rows: Mapping[str, tuple[str, str]]) -> None:
    placed = " ".join(sections.values()).split()
    others = " ".join(name for name in rows if name not in placed)
    for title, names in sections.items():
        if listed := [rows[name] for name in names.replace("*", others).split() if name in rows]:
            with formatter.section(title):
                formatter.write_dl(listed)
