"""A run's settings, checked and resolved."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from driftline.engine.errors import InputError, suggestion
from driftline.engine.totals.spec import parse_total
from driftline.feeds.databases import Query, databases_among, is_url, queried
from driftline.feeds.layouts.roles import Named
from driftline.feeds.tables import ReadOptions
from driftline.settings.declared import JobSettings
from driftline.settings.declaring import as_list
from driftline.settings.values import alpha_of_level

IN_MEMORY = "<in memory>"
MOST_COLUMNS = 2_000  # calibrators times alphas and quantiles

_SETTINGS = JobSettings.settings
_BY_FLAG = {each.flags[-1][2:].replace("-", "_"): name for name, each in _SETTINGS.items() if each.flags}
_NOT_RECORDED = {"out", "overwrite", "queue_size", "levels", "workers", "dask"}


class Experiment(JobSettings):
    """Make one with `of`."""

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        given = {name: value for name, value in canonical(settings).items() if value is not None}
        experiment = cls()
        for name, setting in _SETTINGS.items():
            setattr(experiment, name, setting.checked(given[name]) if name in given else copy.copy(setting.default))
        experiment._check_job()
        if "alphas" not in given:
            experiment._fit_alpha_to_quantiles()
        experiment._resolve_cost("alphas" in given)
        experiment._resolve_databases()
        experiment._resolve()
        return experiment

    def changed(self, **settings: Any) -> Self:
        """A copy with these values, which are not checked."""
        other = copy.copy(self)
        vars(other).update(settings)
        return other

    @property
    def read_options(self) -> ReadOptions:
        return ReadOptions(**{each.name: getattr(self, each.name) for each in dataclasses.fields(ReadOptions)})

    @property
    def named(self) -> Named:
        return Named(**{each.name: getattr(self, each.name) for each in dataclasses.fields(Named)})

    @property
    def row_columns(self) -> dict[str, Literal["number", "auto"]]:
        """The columns that settings take a value from for each row, which every way in must carry."""
        totals = list(map(parse_total, self.total))
        numbers = [self.floor, self.ceiling, self.chance_above, *(self.cost or {}).values(), self.weight]
        numbers += [spec.lead_column for spec in totals]
        columns: dict[str, Literal["number", "auto"]] = {name: "auto" for spec in totals for name in spec.by}
        return columns | {name: "number" for name in numbers if isinstance(name, str)}

    def option_naming(self, column: str) -> str:
        """The flag that asks for one of `row_columns`."""
        named = {name: [getattr(self, name)] for name in ("floor", "ceiling", "chance_above", "weight")}
        named["cost"] = list((self.cost or {}).values())
        return _SETTINGS[next((name for name, columns in named.items() if column in columns), "total")].flags[-1]

    def recorded(self) -> dict[str, Any]:
        """For the manifest: what this job takes, with paths made absolute, and objects by name."""
        names = [name for name, each in _SETTINGS.items() if self.job in each.jobs and name not in _NOT_RECORDED]
        settings = {name: getattr(self, name) for name in names}
        for name in settings.keys() & {"data", "labels"}:
            settings[name] = [_source_name(each) for each in settings[name]]
        settings["calibrators"] = [_by_name(each) for each in self.calibrators]
        return settings | {name: _by_name(settings[name]) for name in settings.keys() & {"score", "forecaster"}}

    def _check_job(self) -> None:
        for name, setting in _SETTINGS.items():
            if self.job not in setting.jobs and getattr(self, name) != setting.default:
                jobs = ", ".join(setting.jobs)
                raise InputError(f"'{name}' does not apply to the job '{self.job}', only to: {jobs}.")
        if self.job in ("replay", "volatility") and not self.data:
            raise InputError(f"The job '{self.job}' needs data: a file, a frame, or a list of them.")

    def _fit_alpha_to_quantiles(self) -> None:
        """A grid that stops short of the usual band, as deciles do, gets its own widest, which `raw` then has too."""
        tail = min((level for level in self.quantiles if round(1 - level, 12) in self.quantiles), default=0.5)
        if self.alphas[0] < (alpha := tail * (1 if self.side else 2)) <= 0.5 > tail:
            self.alphas = [alpha]

    def _resolve_cost(self, has_alphas: bool) -> None:
        """The bound that costs least is the quantile at under / (under + over)."""
        if not self.cost:
            return
        self.side, under, over = self.side or "upper", self.cost["under"], self.cost["over"]
        alphas = _SETTINGS["alphas"].default  # With a column, each row has a level of its own.
        if isinstance(under, float) and isinstance(over, float):
            alphas = _SETTINGS["alphas"].checked(round((over if self.side == "upper" else under) / (under + over), 12))
        if has_alphas and self.alphas != alphas:
            raise InputError("--cost sets the level of the bound. Leave out --alpha and --level.")
        self.alphas = alphas

    def _resolve_databases(self) -> None:
        labels = self.labels or (databases_among(self.data)[:1] if self.labels_query else [])
        self.data = queried(self.data, self.query, "--query")
        self.labels = queried(labels, self.labels_query, "--labels-query")

    def _resolve(self) -> None:
        is_papers = self.job in ("volatility", "demo", "election")
        self.quantile = self.quantile or ("empirical" if is_papers else "conformal")
        if self.warmup is None and is_papers:
            self.warmup = 500 if self.job == "election" else 100
        if self.job in ("volatility", "demo"):
            self.score = self.score or "normalized"
        for end in ("lower", "upper"):
            if len(columns := getattr(self, end)) == len(self.alphas):
                by_alpha = dict(zip(self.alphas, columns, strict=True))
                setattr(self, end, [by_alpha[alpha] for alpha in sorted(by_alpha)])
        self.alphas = sorted(set(self.alphas))
        self.total = list(dict.fromkeys(parse_total(spec).text for spec in self.total))
        if len(self.calibrators) * (len(self.alphas) + len(self.quantiles)) > MOST_COLUMNS:
            raise InputError(f"Calibrators times alphas is past the limit of {MOST_COLUMNS:,}. Split the run.")


def canonical(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Keys as the settings spell them, and levels as alphas. An option's spelling is accepted too."""
    renamed: dict[str, Any] = {}
    for key, value in settings.items():
        name = key.replace("-", "_")
        name = _BY_FLAG.get(name, name)
        if name not in _SETTINGS:
            raise InputError(f"There is no setting '{key}'. {suggestion(name, _SETTINGS)}")
        if name in renamed:
            raise InputError(f"The setting '{name}' is given twice.")
        renamed[name] = value
    if (levels := renamed.pop("levels", None)) is not None:
        alphas = [] if renamed.get("alphas") is None else as_list(renamed["alphas"])
        renamed["alphas"] = [*alphas, *map(alpha_of_level, as_list(levels))]
    return renamed


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def names_a_feed(text: str) -> bool:
    """Whether it is `module:Class` rather than a file."""
    module, _, attribute = text.partition(":")
    is_spec = attribute.partition(":")[0].isidentifier() and all(map(str.isidentifier, module.split(".")))
    return is_spec and not Path(text).exists()


def absolute(path: str | os.PathLike[str]) -> Path:
    return Path(path).expanduser().absolute()


def _source_name(source: Any) -> str:
    if isinstance(source, Query):
        return source.display_name if is_url(source.address) else str(absolute(source.address))
    if isinstance(source, str) and names_a_feed(source):
        return source
    return str(absolute(source)) if is_path(source) else IN_MEMORY


def _by_name(choice: Any) -> str | None:
    if choice is None or isinstance(choice, str):
        return choice
    return f"{IN_MEMORY} {getattr(choice, '__name__', type(choice).__name__)}"
