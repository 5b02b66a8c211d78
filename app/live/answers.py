"""The JSON line that answers a forecast. It is put together by hand, since `json.dumps` would take most of the time."""

import json
import math
from collections.abc import Sequence
from json.encoder import encode_basestring_ascii
from typing import Any

import numpy as np

from driftline.engine.calibration.calibrators import Answers, is_empty
from driftline.engine.pipeline import Outcome
from driftline.engine.schema import ID, Schema
from driftline.feeds.records.parser import Record
from driftline.live.memory import ISSUED, NO_FORECAST, STATUSES, WARM_UP, Sets
from driftline.running.assembly import Assembly
from driftline.running.shapes import distribution_for

_ENDINGS = [f', "status": "{status}", "sets": [' for status in STATUSES]
_encode = json.JSONEncoder(allow_nan=False).encode


class Wording:
    def __init__(self, schema: Schema, assembly: Assembly) -> None:
        self._schema, experiment, scenarios = schema, assembly.experiment, assembly.pipeline.scenarios
        self._class_names = schema.classes.names if schema.classes else []
        self._heads = [
            json.dumps({"calibrator": chosen.spec, "alpha": alpha} | arrival)[:-1]
            for scenario in scenarios
            for arrival in [{"arrival": scenario.name} if experiment.arrivals else {}]
            for chosen in assembly.chosen_rules
            for alpha in experiment.alphas
        ]
        self._shape = len(scenarios), len(assembly.chosen_rules), len(experiment.alphas)
        self._distribution = distribution_for(experiment)
        self._no_more = [""] * len(self._heads)

    def issued(self, records: Sequence[Record], times: Sequence[int], outcomes: Sequence[Outcome]) -> list[str]:
        """For forecasts that have just been taken, none of them hindsight."""
        if self._class_names or len(outcomes) > 1:
            return self.answers(records, times, Sets.of([outcomes], len(self._class_names)))
        answers, values = [], outcomes[0].numbered.value.tolist()
        for record, time, value, each in zip(records, times, values, self.intervals(outcomes[0].answers), strict=True):
            status = ISSUED if each else NO_FORECAST if math.isnan(value) else WARM_UP
            answers.append(f"{self._identity(record, time)}{_ENDINGS[status]}{each}]}}")
        return answers

    def answers(self, records: Sequence[Record], times: Sequence[int], sets: Sets) -> list[str]:
        worded = self._class_sets(sets) if self._class_names else self.intervals(sets)
        return [
            f"{self._identity(record, time)}{_ENDINGS[status]}{each}]}}"
            for record, time, status, each in zip(records, times, sets.status.tolist(), worded, strict=True)
        ]

    def intervals(self, sets: Sets | Answers) -> list[str]:
        """The inside of each row's list of sets."""
        columns, more = (sets.lower, sets.upper, sets.level), [self._no_more] * len(sets.lower)
        if sets.lower.shape[1] > len(self._heads):
            scenarios, rules, alphas = self._shape
            own = np.arange(sets.lower.shape[1]).reshape(scenarios, -1)[:, : rules * alphas].ravel()
            columns, more = (sets.lower[:, own], sets.upper[:, own], sets.level[:, own]), self._distributions(sets)
        worded, inf = [], math.inf
        for row in zip(columns[0].tolist(), columns[1].tolist(), columns[2].tolist(), more, strict=True):
            each = []
            for head, lower, upper, level, rest in zip(self._heads, *row, strict=True):
                if -inf < lower <= upper < inf:
                    bounds = f'"lower": {lower!r}, "upper": {upper!r}, "empty": false'
                elif math.isnan(lower):
                    continue
                elif is_empty(lower, upper):
                    bounds = '"lower": null, "upper": null, "empty": true'
                else:
                    bounds = f'"lower": {_finite(lower)}, "upper": {_finite(upper)}, "empty": false'
                each.append(f'{head}, {bounds}, "alpha_t": {repr(level) if -inf < level < inf else "null"}{rest}}}')
            worded.append(", ".join(each))
        return worded

    def _distributions(self, sets: Sets | Answers) -> list[list[str]]:
        """By row and set: the quantiles and the chance, which go with each calibrator's set of the largest alpha."""
        assert self._distribution
        (scenarios, rules, alphas), levels = self._shape, self._distribution.levels
        quantiles, chances = self._distribution.answers(sets.upper.reshape(len(sets.upper) * scenarios, -1), rules)
        texts = np.full((len(sets.upper) * scenarios * rules, alphas), "", object)
        for place, values in enumerate(quantiles.reshape(len(texts), -1).tolist() if levels else ()):
            pairs = (f'"{level}": {_finite(value)}' for level, value in zip(levels, values, strict=True))
            texts[place, -1] = f', "quantiles": {{{", ".join(pairs)}}}'
        for place, chance in enumerate(() if chances is None else chances.ravel().tolist()):
            texts[place, -1] += f', "chance": {_finite(chance)}'
        return texts.reshape(len(sets.upper), -1).tolist()

    def _identity(self, record: Record, time: int) -> str:
        series, get = record.series[0], record.fields.get
        if self._schema.model_column:
            series = "series" if get("series") is None else str(get("series"))
        text = f'{{"series": {encode_basestring_ascii(series)}, "horizon": {record.horizon}, "time": '
        text += _scalar(time if record.time is None else get("time"))
        if record.target is not None:
            text += f', "target_time": {_scalar(get("target_time"))}'
        if record.id is not None and ID not in (record.own_keys or ()):
            text += f', "{ID}": {encode_basestring_ascii(record.id)}'
        if record.own_keys and (own := _own(record.own_keys)):
            text += f", {own}"
        return text

    def _class_sets(self, sets: Sets) -> list[str]:
        rows = zip(sets.upper.tolist(), sets.classes(self._class_names), sets.level.tolist(), strict=True)
        return [
            ", ".join(
                f'{head}, "classes": {_encode(names)}, "size": {len(names)}, "empty": {"false" if names else "true"}, '
                f'"alpha_t": {_finite(level)}}}'
                for head, threshold, names, level in zip(self._heads, *row, strict=True)
                if not math.isnan(threshold)
            )
            for row in rows
        ]


def _finite(value: float) -> str:
    return repr(value) if math.isfinite(value) else "null"


def _scalar(value: Any) -> str:
    return encode_basestring_ascii(value) if type(value) is str else repr(value)


def _own(keys: dict[str, Any]) -> str:
    if "status" in keys or "sets" in keys:
        keys = {f"input_{key}" if key in ("status", "sets") else key: value for key, value in keys.items()}
    try:
        return _encode(keys)[1:-1]
    except ValueError:  # Python writes NaN, which is not JSON
        return _encode(json.loads(json.dumps(keys), parse_constant=lambda _: None))[1:-1]
