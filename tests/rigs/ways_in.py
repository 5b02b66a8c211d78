"""One simulated history in every shape, and every way of giving it to Driftline."""

import asyncio
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from live_rig import Heard, Killed, send

import driftline
from driftline import Calibrator, Forecast, Label

STEPS, HORIZONS = 24, (1, 2)
SERIES = ("7", "Zürich", "New York")
CLASSES, LEVELS = ("cat", "dog", "emu"), (0.1, 0.25, 0.5, 0.75, 0.9)
SETTINGS = {"calibrators": ["aci", "auto"], "alphas": [0.2], "warmup": 4}

_BERLIN = ZoneInfo("Europe/Berlin")
_WEEKDAYS = pl.date_range(date(2024, 12, 2), date(2025, 3, 1), eager=True).to_list()
_BEFORE_SUMMER, _BEFORE_WINTER = datetime(2024, 3, 30, 12, tzinfo=_BERLIN), datetime(2024, 10, 26, 12, tzinfo=_BERLIN)
CALENDARS = {
    "days": [date(2024, 1, 1) + timedelta(day) for day in range(STEPS + 4)],
    "holidays": [day for day in _WEEKDAYS if day.weekday() < 5 and (day.month, day.day) not in ((12, 25), (1, 1))],
    "spring": [datetime.fromtimestamp(_BEFORE_SUMMER.timestamp() + 3600 * hour, _BERLIN) for hour in range(STEPS + 4)],
    "autumn": [datetime.fromtimestamp(_BEFORE_WINTER.timestamp() + 3600 * hour, _BERLIN) for hour in range(STEPS + 4)],
    "noons": [_BEFORE_WINTER + timedelta(day - 14) for day in range(STEPS + 4)],
}


@dataclass(frozen=True)
class Shape:
    """`columns` are the history's, besides its keys. `named` are settings that only tables need."""

    columns: tuple = ("forecast",)
    settings: dict = field(default_factory=dict)
    named: dict = field(default_factory=dict)
    cannot: dict = field(default_factory=dict)  # the reason, by way in


@dataclass
class History:
    """Each label is known one step after its target; with ids, up to two more, so that they overtake each other."""

    forecasts: pl.DataFrame
    labels: pl.DataFrame
    settings: dict
    named: dict
    random: np.random.Generator

    @classmethod
    def of(cls, shape, calendar="days", seed=0):
        random, times = np.random.default_rng(seed), pl.Series(CALENDARS[calendar][: STEPS + 4])
        has_ids, has_classes = "id" in shape.columns, "p_cat" in shape.columns
        keys = [(step, series, ahead) for step in range(STEPS) for series in range(3) for ahead in HORIZONS]
        step, series, horizon = np.array(
            [key for key in keys for _ in range(random.integers(1, 4) if has_ids else 1)]
        ).T
        count, outcome = len(step), np.arange(len(step)) if has_ids else (step + horizon) * 3 + series
        y = random.choice(CLASSES, count) if has_classes else random.poisson(10, count).clip(2, 18).astype(float)
        guess, chances = random.normal(10, 1, count).round(2), random.dirichlet([1, 1, 1], count)
        columns = {
            "id": [f"{number:03}" for number in random.permutation(count)],
            "forecast": guess,
            "other": guess + random.normal(size=count).round(2),
            "lower": guess - random.uniform(1, 4, count).round(2),
            "upper": guess + random.uniform(1, 4, count).round(2),
            "scale": random.uniform(1, 2, count).round(2),
            "shift": random.choice(["day", "night"], count),
            "region": np.array(["north", "north", "south"])[series],
            "least": np.minimum(random.integers(0, 10, count), 0 if has_classes else y[outcome]).astype(float),
            "price": random.uniform(1, 5, count).round(1),
            **{f"p_{name}": each for name, each in zip(CLASSES, chances.T, strict=True)},
            **{f"q{level}": guess + 6 * (level - 0.5) for level in LEVELS},
        }
        keys = {"time": times[step], "series": np.array(SERIES)[series], "target_time": times[step + horizon]}
        frame = pl.DataFrame(keys | {"horizon": horizon} | {name: columns[name] for name in shape.columns})
        late = random.integers(0, 3, count) if has_ids else 1
        label_keys = ["id"] if has_ids else ["series", "target_time"]
        labels = frame.select(label_keys).with_columns(y=pl.Series(y[outcome]), known_at=times[step + horizon + late])
        labels = labels.unique(label_keys, maintain_order=True).sort("known_at", maintain_order=True)
        return cls(frame, labels, SETTINGS | shape.settings, shape.named, random)

    @property
    def table(self):
        """With each label on its forecasts' rows."""
        keys = self.labels.drop("y", "known_at").columns
        return self.forecasts.join(self.labels, on=keys, how="left", maintain_order="left")

    def stretches(self, count):
        """The forecasts and labels of random stretches of time."""
        times = self.forecasts["time"].unique().sort()
        cuts = times[np.sort(self.random.choice(np.arange(6, len(times)), count - 1, replace=False))]
        parts = [cuts.search_sorted(each, "right") for each in (self.forecasts["time"], self.labels["known_at"])]
        return [(self.forecasts.filter(parts[0] == at), self.labels.filter(parts[1] == at)) for at in range(count)]

    def lines(self, forecasts=None, labels=None):
        """In order of known time, with times as Python has them."""
        lines = [(0, row) for row in (self.labels if labels is None else labels).to_dicts()]
        for row in (self.forecasts if forecasts is None else forecasts).to_dicts():
            for key, prefix, names in (("probabilities", "p_", CLASSES), ("quantiles", "q", LEVELS)):
                if f"{prefix}{names[0]}" in row:
                    row[key] = {name: row.pop(f"{prefix}{name}") for name in names}
            if (other := row.pop("other", None)) is None:
                lines.append((1, row))
            else:
                lines += [(1, row | {"model": "forecast"}), (1, row | {"model": "other", "forecast": other})]
        return [row for _, row in sorted(lines, key=lambda each: (_moment(each[1]), each[0]))]

    def events(self):
        for line in self.lines():
            if "y" in line:
                yield Label(line.pop("target_time", None), line.pop("y"), **line)
            else:
                groups = {key: line.pop(key) for key in ("shift", "region", "least", "price") if key in line}
                yield Forecast(value=line.pop("forecast", None), groups=groups, **line)


def _moment(line):
    time = line.get("known_at") or line["time"]
    return time.timestamp() if isinstance(time, datetime) else time


def _as_json(lines):
    return [{key: each.isoformat() if isinstance(each, date) else each for key, each in line.items()} for line in lines]


def _replayed(history, source, **more):
    return driftline.run(source, **history.settings, **history.named, **more)


def by_frame(history, folder):
    return _replayed(history, history.table)


def by_file(history, folder):
    history.table.write_csv(folder / "table.csv")
    return _replayed(history, folder / "table.csv", block_size=16)


def by_two_tables(history, folder):
    return _replayed(history, history.forecasts, labels=history.labels.sample(fraction=1, shuffle=True, seed=0))


def by_arrow_stream(history, folder):
    return _replayed(history, history.table.to_arrow().to_reader(max_chunksize=50))


def by_lazy_frame(history, folder):
    return _replayed(history, history.table.lazy())


def by_query(history, folder):
    import duckdb

    table = history.table.to_arrow()
    with duckdb.connect(folder / "forecasts.duckdb") as database:
        database.from_arrow(table).create("forecasts")
    return _replayed(history, folder / "forecasts.duckdb", query="select * from forecasts")


def by_events(history, folder):
    return driftline.run(history.events(), **history.settings)


def by_async_events(history, folder):
    async def at_any_pace():
        for event in history.events():
            yield event
            if history.random.random() < 0.05:
                await asyncio.sleep(0.001)

    return driftline.run(at_any_pace(), **history.settings)


def _call(history, folder, forecasts, labels, is_first):
    settings = history.settings | history.named if is_first else {}
    driftline.calibrate(forecasts, labels=labels if len(labels) else None, out=folder / "run", **settings)


def by_daily_calls(history, folder):
    for place, stretch in enumerate(history.stretches(3)):
        _call(history, folder, *stretch, is_first=place == 0)
    return driftline.open_run(folder / "run")


def by_lines(history, folder):
    """Stopped once and killed once."""
    heard, stops = Heard(), [(9, asyncio.CancelledError), (1, Killed), (10**9, None)]
    for stretch, (together, stop) in zip(history.stretches(3), stops, strict=True):
        send(folder / "run", _as_json(history.lines(*stretch)), together, stop, heard=heard, **history.settings)
    assert not heard.warnings
    return driftline.open_run(folder / "run"), heard.answers


def by_calls_and_lines(history, folder):
    for place, stretch in enumerate(history.stretches(4)):
        if place == 0 or (place != 2 and history.random.random() < 0.7):
            _call(history, folder, *stretch, is_first=place == 0)
        else:
            assert not send(folder / "run", _as_json(history.lines(*stretch)), 7, **history.settings).warnings
    return driftline.open_run(folder / "run")


def by_calibrator(history, folder):
    """The bounds of the first calibrator, as a frame."""
    settings, columns = dict(history.settings), history.forecasts.columns
    spec, (alpha,), has_ids = settings.pop("calibrators")[0], settings.pop("alphas"), bool(settings.pop("id", None))
    floor = settings.pop("floor") if settings.get("floor") == "least" else None
    if ends := {"lower", "upper"} & set(columns):
        settings |= {"bands": True} | ({"side": ends.pop()} if len(ends) == 1 else {})
    calibrator = Calibrator(spec, alpha=alpha, classes=CLASSES if "p_cat" in columns else None, **settings)
    waiting, rows = {}, []
    for line in history.lines():
        key = line["id"] if has_ids else (line["series"], line["target_time"])
        if "y" in line:
            for issued in waiting.pop(key):
                calibrator.update(issued, line["y"])
            continue
        given = {name: line[name] for name in ("lower", "upper", "scale", "probabilities", "id") if name in line}
        given |= {"groups": {"shift": line["shift"]}} if "shift" in line else {}
        given |= {"floor": line[floor]} if floor else {}
        series = "/".join(line[name] for name in ("series", "model") if name in line)
        made = calibrator.predict(
            line.get("forecast"), series=series, horizon=line["horizon"], time=line["target_time"], **given
        )
        waiting.setdefault(key, []).append(line["id"] if has_ids else made)
        if not made.warming_up:
            bounds = (
                {"classes": list(made.classes)} if "p_cat" in columns else {"lower": made.lower, "upper": made.upper}
            )
            rows.append({"series": series, "time": line["time"], "horizon": line["horizon"], **bounds})
    return pl.DataFrame(rows)
