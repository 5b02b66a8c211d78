"""Reading a run's folder: a manifest, and the Parquet parts that it lists."""

import itertools
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.files import patiently
from driftline.engine.forks import refuse_fork
from driftline.engine.log.names import MANIFEST, PART_NAME, SWEEP_INDEX, TABLES, partitions, staged
from driftline.engine.log.receipts import Receipt, read_receipts

FORMAT_VERSION = 3

SET_COLUMNS = (
    *("forecast_id", "series", "horizon", "time", "arrival", "calibrator", "alpha"),
    *("forecast", "lower", "upper", "alpha_t"),
)


_RESTORE = "Restore it from a copy, or run again."


@dataclass(frozen=True)
class Part:
    name: str
    rows: int
    schema: int | None  # the same for parts that have the same columns
    source: Path | bytes = field(compare=False, repr=False)
    first_id: int = 0  # added to its ids, which each partition of a run counts from 0

    @classmethod
    def of(cls, entry: Mapping[str, Any], source: Path | bytes) -> Self:
        return cls(entry["file"], entry["rows"], entry.get("schema"), source)


class Log:
    """What a run had committed when this was opened. Opening reads the manifest, and none of the parts."""

    def __init__(self, folder: str | Path) -> None:
        refuse_fork()
        self.folder = Path(folder).expanduser().absolute()
        self.manifest = _read_manifest(self.folder)
        self._load(lambda table, entry: locate(self.folder, table, entry))

    @property
    def finished(self) -> bool:
        return bool(self.manifest["finished"])

    @property
    def is_open(self) -> bool:
        """Whether it waits for more calls or lines, as against a replay that was stopped."""
        return self.manifest.get("job") == "live" and not self.finished

    def calls(self) -> list[Receipt]:
        """Oldest first. A replay has none, and nor has an open run for the calls that it had in an earlier format."""
        return read_receipts(self.folder, self.manifest)

    def verified(self) -> Self:
        """Reads every part through, and keeps in memory the few that a writer may yet merge or replace.

        A finished run that this process has just written can do without.
        """
        checked: set[Path] = set()

        def source(table: str, entry: Mapping[str, Any]) -> Path | bytes:
            path = locate(self.folder, table, entry)
            if entry.get("mergeable") or entry.get("provisional") or path.parent == self.folder:
                return read_part(self.folder, table, entry)
            if path not in checked and checksum(path) != entry["crc32"]:
                raise InputError(f"{path} is damaged. {_RESTORE}")
            checked.add(path)
            return path

        self._load(source, verifies=True)
        return self

    def rows(self, table: str) -> int:
        return sum(part.rows for part in self._parts[table])

    def parts(self, table: str, scenario: int | None = None) -> list[Part]:
        """Those with rows, by arrival scenario and then in the order of events."""
        prefix = "" if scenario is None else f"arrival{scenario:03}-"
        return [part for part in self._parts[table] if part.rows and part.name.startswith(prefix)]

    def scan(self, table: str, parts: Sequence[Part] | None = None) -> pl.LazyFrame:
        """`sets` or `labels`, or some parts of it. Each has all the table's columns, null where it lacks them."""
        kinds = self._kinds[table]
        if not kinds:
            return pl.LazyFrame(schema=_empty_schema(table, self.manifest))
        return scan_parts(self._parts[table] if parts is None else parts, kinds)

    def _load(self, source: Callable[[str, Mapping[str, Any]], Path | bytes], verifies: bool = False) -> None:
        while True:
            try:
                self._parts = {table: self._listed(table, source) for table in TABLES}
                break
            except (InputError, FileNotFoundError):
                # A writer may have merged parts since the manifest was read.
                earlier, self.manifest = self.manifest, _read_manifest(self.folder)
                if self.manifest["parts"] == earlier["parts"]:
                    raise
        if self.manifest["settings"].get("partitions"):
            self._add_partitions(verifies)
        self._kinds = {table: one_of_each_kind(parts) for table, parts in self._parts.items()}

    def _add_partitions(self, verifies: bool) -> None:
        """The run's own ids, of totals over series, come last. Parts stand in order of commit."""
        own, first_id, self._parts = self._parts, 0, {table: [] for table in TABLES}
        for log in (Log(each) for each in partitions(self.folder) if (each / MANIFEST).exists()):
            for table, parts in (log.verified() if verifies else log)._parts.items():
                self._parts[table] += [replace(part, first_id=first_id) for part in parts]
            rows = max(counts["rows_read"] for counts in log.manifest["counts"].values())
            first_id += rows * max(1, len(log.manifest["settings"]["total"]))
        for table, parts in self._parts.items():
            parts += [replace(part, first_id=first_id) for part in own[table]]
            parts.sort(key=lambda part: part.name)

    def _listed(self, table: str, source: Callable[[str, Mapping[str, Any]], Path | bytes]) -> list[Part]:
        # The newest come first, since they are the ones that may go.
        entries = sorted(self.manifest["parts"][table], key=lambda entry: entry["file"], reverse=True)
        return [Part.of(entry, source(table, entry)) for entry in entries][::-1]


def locate(folder: Path, table: str, entry: Mapping[str, Any]) -> Path:
    """While parts are being replaced, one may be waiting beside the manifest, and may move in at any moment."""
    path = folder / table / entry["file"]
    for place in (path, staged(folder, table, entry["file"]), path) if PART_NAME.fullmatch(entry["file"]) else ():
        try:
            size = place.stat().st_size
        except (FileNotFoundError, NotADirectoryError):
            continue
        if size != entry["bytes"]:
            raise InputError(f"{place} is truncated or was replaced. {_RESTORE}")
        return place
    raise InputError(f"{path} is missing from the run. {_RESTORE}")


def read_part(folder: Path, table: str, entry: Mapping[str, Any]) -> bytes:
    try:
        content = patiently(locate(folder, table, entry).read_bytes)
    except FileNotFoundError:
        content = locate(folder, table, entry).read_bytes()
    if zlib.crc32(content) != entry["crc32"]:
        raise InputError(f"{folder / table / entry['file']} is damaged. {_RESTORE}")
    return content


def one_of_each_kind(parts: Sequence[Part]) -> list[Part]:
    """Newest first, so that the columns stand in today's order."""
    return list({part.schema: part for part in reversed(parts)}.values())


def scan_parts(parts: Sequence[Part], kinds: Sequence[Part]) -> pl.LazyFrame:
    """With the columns of all of `kinds`."""
    stretches = itertools.groupby(parts, lambda part: (part.schema, part.first_id, isinstance(part.source, bytes)))
    frames = [_scan(list(stretch)) for _, stretch in stretches]
    if len(kinds) == 1 and frames:
        return pl.concat(frames)
    frames = [*(_scan([kind]).clear() for kind in kinds), *frames]
    # Format 1 kept times in UTC where format 2 keeps the run's own zone.
    zoned = {name: dtype for name, dtype in frames[0].collect_schema().items() if getattr(dtype, "time_zone", None)}
    return pl.concat([_in_zones(frame, zoned) for frame in frames], how="diagonal_relaxed")


def _in_zones(frame: pl.LazyFrame, zoned: Mapping[str, pl.DataType]) -> pl.LazyFrame:
    columns = enumerate(frame.collect_schema()) if zoned else ()
    return frame.with_columns(pl.nth(index).cast(zoned[name]) for index, name in columns if name in zoned)


def _scan(parts: Sequence[Part]) -> pl.LazyFrame:
    sources: Any = [part.source for part in parts]
    rows = pl.scan_parquet(sources, glob=False, hive_partitioning=False)
    return rows.with_columns(pl.col("forecast_id") + parts[0].first_id) if parts[0].first_id else rows


def checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 18):
            total = zlib.crc32(chunk, total)
    return total


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if (folder / SWEEP_INDEX).is_file():
        raise InputError(f"{folder} is a sweep. Name a run in its cells folder; or, to carry it on, sweep again.")
    if not path.is_file():
        cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder} is not a Driftline run: {cause}. Give the folder that a run printed.")
    try:
        manifest = json.loads(patiently(path.read_bytes))
        version = manifest["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(f"{folder} has log format {version}, which is newer than this Driftline. Upgrade it.")
        for key in ("finished", "commits", "settings", "calibrators", "alphas", "arrivals", "counts"):
            manifest[key]
        for table in TABLES:
            for part in manifest["parts"][table]:
                part["file"], part["rows"], part["bytes"], part["crc32"]
        if version == 1:
            manifest = _from_format_1(manifest)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged or is not Driftline's. {_RESTORE}") from error
    return manifest


def _from_format_1(manifest: dict[str, Any]) -> dict[str, Any]:
    if manifest.get("job") == "live" and not manifest["finished"]:
        for part in itertools.chain(*(manifest["parts"][table] for table in TABLES)):
            part["mergeable"] = True
    added: dict[str, Any] = {"reading": [], "side": None, "classes": None, "model_column": None}
    return manifest | {key: value for key, value in added.items() if key not in manifest}


def _empty_schema(table: str, manifest: Mapping[str, Any]) -> dict[str, Any]:
    of_classes = _CLASS_COLUMNS[table] if manifest.get("classes") else {}
    carried = manifest.get("carried", []) if table == "sets" else []
    return _EMPTY_SCHEMAS[table] | of_classes | dict.fromkeys(carried, pl.String)


_CLASS_COLUMNS: dict[str, dict[str, Any]] = {
    "sets": {"classes": pl.List(pl.String), "size": pl.Int64},
    "labels": {"class": pl.String},
}
_EMPTY_SCHEMAS: dict[str, dict[str, Any]] = {
    "sets": dict(
        zip(
            SET_COLUMNS, [pl.Int64, pl.String, pl.Int64, pl.Int64, pl.String, pl.String, *[pl.Float64] * 5], strict=True
        )
    ),
    "labels": {
        "forecast_id": pl.Int64,
        "arrival": pl.String,
        "label": pl.Float64,
        "revision": pl.Int64,
        "seen": pl.Boolean,
        "delay": pl.Int64,
        "pending": pl.Int64,
    },
}
