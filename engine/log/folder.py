"""A run's folder, as its one writer sees it: the lock, and commits that take effect whole or not at all."""

import bisect
import contextlib
import errno
import functools
import itertools
import json
import shutil
import stat
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import filelock
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from driftline.engine.errors import InputError
from driftline.engine.files import Write, move, remove, write_atomically
from driftline.engine.log import names
from driftline.engine.log.compaction import Entry, full_rows, groups_to_merge, marked
from driftline.engine.log.journal import Journal
from driftline.engine.log.names import LOCK, MANIFEST, REPLACED, TABLES, UNDONE, is_run
from driftline.engine.log.pages import mark_out_of_date
from driftline.engine.log.parts import write_part
from driftline.engine.log.reading import FORMAT_VERSION, Log, Part, checksum, one_of_each_kind, read_part, scan_parts
from driftline.engine.log.receipts import Receipt, append_receipt, read_receipts
from driftline.engine.log.states import Point, States

_UNDONE_KEYS = ("settings", "counts", "notes", "live", "call", "calls_bytes")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class Busy(InputError):
    """Another process holds the folder's lock."""


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest: dict[str, Any] = {}
        self.written_ahead = 0  # rounds of parts since the last commit; each takes up a commit's number
        self._is_ours_to_remove = not path.exists()

    @property
    def states(self) -> States:
        return States.of(self.manifest)

    @property
    def checkpoint(self) -> Path:
        return self.path / names.checkpoint(self.states.checkpoints[-1])

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with contextlib.suppress(OSError):
            # One look, since the last holder can remove the folder between two.
            if not stat.S_ISDIR(self.path.stat().st_mode):
                raise InputError(f"{self.path} is a file. Give --out a folder.")
        lock = filelock.FileLock(self.path / LOCK, timeout=0, thread_local=False)
        try:
            self._make_and_lock(lock)
        except filelock.Timeout:
            raise Busy(f"Another process is writing {self.path}. Wait for it, or choose another --out.") from None
        except (OSError, NotImplementedError) as error:
            was_made = self.path.is_dir()
            self._remove_if_unused()
            if not was_made or (isinstance(error, OSError) and error.errno not in _NO_LOCKS):
                raise
            raise InputError(
                f"{self.path} is on a file system without locks, which keep two writers apart. "
                "Give --out a folder on a local disk, or mount it with locking."
            ) from error
        try:
            yield
        finally:
            self._remove_if_unused()
            lock.release()
            # Windows lets go of the lock's file only now.
            if self._is_ours_to_remove:
                remove([], [self.path])

    def mend_overwrite(self) -> None:
        """Puts a run back, if a crash came while it was being moved out of the way, or back again."""
        aside = self.path / REPLACED
        if aside.is_dir() and not (is_run(self.path) and is_run(aside)):
            _move_run(aside, self.path)
            _remove_run(aside, [aside])

    def check_free(self, overwrite: bool) -> None:
        if is_run(self.path):
            if not overwrite:
                raise InputError(
                    f"{self.path} already holds a run. Choose another --out, or add --overwrite. "
                    "If it was stopped, driftline resume carries it on."
                )
        elif any(self.path.glob("[!.]*")):
            raise InputError(f"{self.path} holds other files and is not a run. Give --out a new or empty folder.")

    def start(self, manifest: Mapping[str, Any]) -> None:
        """A run that is overwritten stays in the folder, hidden, until the new one finishes or ends its first call."""
        if is_run(self.path / REPLACED) and not _has_taken_over(json.loads((self.path / MANIFEST).read_bytes())):
            self.abandon()
        if is_run(self.path):
            _remove_run(self.path / REPLACED)
            _move_run(self.path, self.path / REPLACED)
        fresh: dict[str, Any] = {
            "finished": False,
            "commits": 0,
            "checkpoint": None,
            "parts": {table: [] for table in TABLES},
        }
        self._replace_manifest({**manifest, **fresh})

    def reopen(self) -> None:
        """Clears away what a crash left ahead of the manifest."""
        self.manifest = Log(self.path).manifest | {"format_version": FORMAT_VERSION}
        self.written_ahead = 0
        self._match_manifest()
        remove(names.half_written(self.path))
        self._tidy()

    def amend(self, manifest: Mapping[str, Any]) -> None:
        """Takes from a restart's manifest what may have changed. The next commit stores it."""
        # As typed at the start, so that the same words mean the same calibrators next time too.
        settings = manifest["settings"] | {"calibrators": self.manifest["settings"]["calibrators"]}
        carried = list(dict.fromkeys([*self.manifest.get("carried", []), *manifest["carried"]]))
        self.manifest |= {"settings": settings, "inputs": manifest["inputs"], "carried": carried}

    def abandon(self) -> None:
        """Undoes `start`."""
        _remove_run(self.path)
        self.mend_overwrite()

    def begin_commit(self, compacts: bool) -> None:
        """Takes provisional parts out of sight, and with `compacts`, merges small ones if that is due."""
        for table, name in self._provisional():
            if (path := self.path / table / name).exists():
                move(path, names.staged(self.path, table, name))
        if not compacts:
            return
        full = full_rows(len(self.manifest["arrivals"]))
        parts = {table: self._compacted(table, full) for table in TABLES}
        if any(len(parts[table]) < len(self.manifest["parts"][table]) for table in TABLES):
            self._replace_manifest(self.manifest | {"parts": parts})
            # On Windows another program can keep an old part from going. The next merge tries again.
            with contextlib.suppress(PermissionError):
                self._match_manifest(hidden=self._provisional())

    def write_part(self, table: str, scenario: int, rows: pa.Table, *, is_provisional: bool = False) -> Entry:
        """Puts a part in place for the next commit, and returns its entry. A provisional one lasts to the one after."""
        number = self.manifest["commits"] + self.written_ahead
        name = f"arrival{scenario:03}-part{number:08}{'_provisional' * is_provisional}.parquet"
        (self.path / table).mkdir(exist_ok=True)
        return self._write(rows, name, self.path / table / name) | ({"provisional": True} if is_provisional else {})

    def commit(
        self,
        parts: Mapping[str, list[Entry]],
        checkpoint: Write | None,
        changes: Mapping[str, Any],
        blocks: Write | None = None,
    ) -> None:
        """A receipt in `changes` with a new number begins a call, which `undo` can take back."""
        number = self.manifest["commits"] + self.written_ahead + 1
        manifest, point = {**self.manifest, **changes, "commits": number}, None
        manifest["parts"] = {table: self._lasting(table) + parts[table] for table in TABLES}
        is_small = all(entry.get("mergeable") or entry.get("provisional") for table in TABLES for entry in parts[table])
        # Only the newest parts are ever merged, so one that stays puts all before it out of reach.
        if manifest["finished"] or not is_small:
            manifest["parts"] = {table: [marked(each, False) for each in manifest["parts"][table]] for table in TABLES}
        if "call" in changes and changes["call"]["call"] != self.manifest.get("call", {}).get("call"):
            point, manifest["calls_bytes"] = self._mark_point(), append_receipt(self.path, self.manifest)
        for write, name in ((checkpoint, names.checkpoint), (blocks, names.blocks)):
            if write:
                write_atomically(self.path / name(number), write)
        states = self.states.after(number, bool(checkpoint), bool(blocks), point) if checkpoint or blocks else States()
        mark_out_of_date(self.path)
        self._replace_manifest(manifest | states.stored())
        self.written_ahead = 0
        self._remove_staged()
        self._tidy()

    def undo(self, calls: int, journal: Journal) -> list[Receipt]:
        """Lines that `live` had not committed go too: with their stretch, if it has begun, or as a call alone."""
        receipts, states = read_receipts(self.path, self.manifest), self.states
        position = self.manifest["position"] or 0
        lines, last_line = journal.files_after(position), position + sum(1 for _ in journal.entries_after(position))
        lines_alone = bool(lines and states.checkpoints) and not self.manifest.get("call_goes_on")
        if calls > (most := len(states.points) + lines_alone):
            reach = f"Only its last {most:,} call{'s' * (most > 1)} can" if most else "None of its calls can"
            raise InputError(
                f"{self.path} cannot go back that far. {reach} be undone. "
                "To start again from the history, give that to calibrate with --overwrite."
            )
        manifest, undone, calls = self.manifest, [], calls - lines_alone
        if calls:
            manifest, undone = self._manifest_at(states.points[-calls].commit), receipts[-calls:]
        number = self.manifest["commits"] + 1
        self._keep_aside(number, manifest, lines, undone)
        mark_out_of_date(self.path)
        # With its position past them, the manifest disowns the lines at the moment that it takes effect.
        self._replace_manifest(manifest | {"commits": number, "position": last_line, "call_goes_on": False})
        journal.drop_through(last_line)
        self._match_manifest()
        self._tidy()
        return undone

    def _mark_point(self) -> Point | None:
        if not self.manifest["checkpoint"]:
            return None
        parts = {table: [each for each in self.manifest["parts"][table] if each.get("provisional")] for table in TABLES}
        # The inputs stay listed, so that no file which the run has read is ever written over.
        earlier = {key: self.manifest[key] for key in _UNDONE_KEYS if key in self.manifest} | {"parts": parts}
        text = json.dumps(earlier).encode()
        write_atomically(self.path / names.undo_point(self.manifest["commits"]), lambda file: file.write(text))
        return Point(self.manifest["commits"], self._provisional())

    def _manifest_at(self, commit: int) -> dict[str, Any]:
        path = self.path / names.undo_point(commit)
        try:
            earlier = json.loads(path.read_bytes())
            provisional = earlier["parts"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is missing or damaged. Restore it from a copy.") from None
        parts = {
            table: [*(each for each in self._lasting(table) if names.first_commit(each["file"]) < commit), *listed]
            for table, listed in provisional.items()
        }
        lasting = {key: value for key, value in self.manifest.items() if key not in _UNDONE_KEYS}
        return lasting | earlier | {"parts": parts} | self.states.at(commit).stored()

    def _keep_aside(
        self, number: int, manifest: Mapping[str, Any], lines: Sequence[Path], receipts: Sequence[Receipt]
    ) -> None:
        """As copies, since nothing may go before the manifest has been replaced."""
        copies = {path.name: path for path in lines}
        for table in TABLES:
            staying = {entry["file"] for entry in manifest["parts"][table]}
            going = {entry["file"] for entry in self.manifest["parts"][table]} - staying
            copies |= {f"{table}-{name}": self.path / table / name for name in going}
        aside = self.path / UNDONE
        aside.mkdir(exist_ok=True)
        remove(names.named(aside, f"{number:08}-.+"))  # from an undo that was cut short
        for name, path in copies.items():
            with path.open("rb") as source:
                write_atomically(aside / f"{number:08}-{name}", functools.partial(shutil.copyfileobj, source))
        text = "".join(f"{json.dumps(asdict(each))}\n" for each in receipts).encode()
        write_atomically(aside / f"{number:08}-{names.CALLS}", lambda file: file.write(text))

    def _lasting(self, table: str) -> list[Entry]:
        return [entry for entry in self.manifest["parts"][table] if not entry.get("provisional")]

    def _provisional(self) -> list[tuple[str, str]]:
        parts = self.manifest["parts"]
        return [(table, entry["file"]) for table in TABLES for entry in parts[table] if entry.get("provisional")]

    def _compacted(self, table: str, full: int) -> list[Entry]:
        entries = sorted(self._lasting(table), key=lambda entry: entry["file"])
        compacted: list[Entry] = []
        points = [point.commit for point in self.states.points]

        def stretch(entry: Entry) -> tuple[str, int]:
            """Parts of a call that may be undone are merged only with each other."""
            return entry["file"].partition("-")[0], bisect.bisect_right(points, names.first_commit(entry["file"]))

        for _, of_stretch in itertools.groupby(entries, stretch):
            own = list(of_stretch)
            groups = groups_to_merge(own, full)
            merged = [group[0] if len(group) == 1 else self._merge(table, group) for group in groups]
            kept = own[: len(own) - sum(map(len, groups))]
            if any(entry["rows"] >= full for entry in merged):
                kept = [marked(entry, False) for entry in kept]
            compacted += [*kept, *(marked(entry, entry["rows"] < full) for entry in merged)]
        return compacted + [entry for entry in self.manifest["parts"][table] if entry.get("provisional")]

    def _merge(self, table: str, group: Sequence[Entry]) -> Entry:
        parts = [Part.of(entry, read_part(self.path, table, entry)) for entry in group]
        rows = scan_parts(parts, one_of_each_kind(parts)).collect().to_arrow(compat_level=pl.CompatLevel.oldest())
        scenario, first = parts[0].name.removesuffix(".parquet").split("-")[:2]
        last = parts[-1].name.removesuffix(".parquet")[-8:]
        name = f"{scenario}-{first}-{last}.parquet"
        return self._write(rows, name, names.staged(self.path, table, name))

    def _write(self, rows: pa.Table, name: str, path: Path) -> Entry:
        # Beside the manifest, where nobody who reads a table's whole folder meets it half written.
        write_atomically(path, functools.partial(write_part, rows), temporary_in=self.path)
        schema = zlib.crc32(str(pq.read_schema(path).remove_metadata()).replace("large_", "").encode())
        size = path.stat().st_size
        return {"file": name, "rows": rows.num_rows, "bytes": size, "crc32": checksum(path), "schema": schema}

    def _match_manifest(self, hidden: Sequence[tuple[str, str]] = ()) -> None:
        """The newest go first and the oldest come first, so a table's folder always holds a beginning of its rows."""
        for table in TABLES:
            listed = sorted(part["file"] for part in self.manifest["parts"][table])
            present = {path.name for path in names.named(self.path / table, names.PART_NAME)}
            remove(self.path / table / name for name in sorted(present.difference(listed), reverse=True))
            for name in (name for name in listed if name not in present and (table, name) not in hidden):
                move(names.staged(self.path, table, name), self.path / table / name)
        self._remove_staged(hidden)

    def _remove_staged(self, hidden: Sequence[tuple[str, str]] = ()) -> None:
        kept = [*hidden, *(each for point in self.states.points for each in point.provisional)]
        remove(set(names.staged_parts(self.path)) - {names.staged(self.path, *each) for each in kept})

    def _make_and_lock(self, lock: filelock.BaseFileLock) -> None:
        """A holder that wrote nothing removes the folder as it leaves, which can fall within these two steps."""
        for tries_left in reversed(range(3)):
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                lock.acquire()
                return
            except (FileNotFoundError, FileExistsError):
                if not tries_left:
                    raise

    def _remove_if_unused(self) -> None:
        if not (self.path / MANIFEST).exists():
            with contextlib.suppress(OSError):
                (self.path / LOCK).unlink(missing_ok=True)
                remove([], [self.path] * self._is_ours_to_remove)

    def _replace_manifest(self, manifest: dict[str, Any]) -> None:
        text = json.dumps(manifest, indent=1, default=repr) + "\n"
        write_atomically(self.path / MANIFEST, lambda file: file.write(text.encode()))
        self.manifest = manifest

    def _tidy(self) -> None:
        kept = self.states.files
        remove(path for path in names.named(self.path, names.STATE_NAME) if path.name not in kept)
        if _has_taken_over(self.manifest):
            _remove_run(self.path / REPLACED, [self.path / REPLACED])


def _has_taken_over(manifest: Mapping[str, Any]) -> bool:
    """From the run that it overwrites."""
    return bool(manifest.get("finished") or manifest.get("call"))


def _remove_run(folder: Path, and_folders: Sequence[Path] = ()) -> None:
    remove(names.run_files(folder), [*_subfolders(folder), *and_folders])


def _subfolders(folder: Path) -> list[Path]:
    inner = [path for each in names.partitions(folder) for path in (*_subfolders(each), each)]
    return [*inner, *(folder / name for name in (*TABLES, UNDONE, names.PARTITIONS))]


def _move_run(folder: Path, to: Path) -> None:
    for path in names.run_files(folder):
        moved = to / path.relative_to(folder)
        moved.parent.mkdir(parents=True, exist_ok=True)
        move(path, moved)
    remove([], _subfolders(folder))
