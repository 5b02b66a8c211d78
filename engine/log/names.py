"""The names of the files that Driftline keeps in a run's or a sweep's folder. Any other file there is the user's."""

import json
import re
from pathlib import Path

MANIFEST = "manifest.json"
TABLES = ("sets", "labels")
PAGE = "report.html"
REJECTED = "rejected.jsonl"
CALLS = "calls.jsonl"
LOCK = ".lock"
UNFINISHED = ".writing-"
STAGED = ".merged-"
UNDONE = "undone"  # a folder: the parts, lines and receipts of calls that were undone
REPLACED = ".replaced"  # a folder: the run that an unfinished one is overwriting

PARTITIONS = "partitions"  # a folder: a run for each share of the series, if the run is split

SWEEP_INDEX = "sweep.json"
CELLS, FORECASTS, FAILURES = "cells", "forecasts", "failures"

PART_NAME = re.compile(r"arrival\d{3}-part\d{8}(-\d{8}|_provisional)?\.parquet")
STATE_NAME = re.compile(r"(checkpoint|blocks)-\d{8}\.npz|undo-\d{8}\.json")
JOURNAL_NAME = re.compile(r"journal-\d{12}\.jsonl")
KEYED_NAME = re.compile(r"[a-z0-9_-]+-[0-9a-f]{16}")
BESIDE_MANIFEST = re.compile(
    "|".join([*map(re.escape, (MANIFEST, REJECTED, CALLS)), STATE_NAME.pattern, JOURNAL_NAME.pattern])
)
UNDONE_NAME = re.compile(rf"\d{{8}}-(({'|'.join(TABLES)})-{PART_NAME.pattern}|{JOURNAL_NAME.pattern}|{CALLS})")

_PAGE_MARK = b"Driftline</title>"


def checkpoint(commit: int) -> str:
    return f"checkpoint-{commit:08}.npz"


def blocks(commit: int) -> str:
    return f"blocks-{commit:08}.npz"


def undo_point(commit: int) -> str:
    return f"undo-{commit:08}.json"


def first_commit(part: str) -> int:
    """How many commits came before a part's first rows."""
    return int(part.split("-")[1][4:12])


def partition(folder: Path, number: int) -> Path:
    return folder / PARTITIONS / f"{number:04}"


def partitions(folder: Path) -> list[Path]:
    return named(folder / PARTITIONS, r"\d{4}")


def is_run(folder: Path) -> bool:
    try:
        return {"format_version", "commits", "parts"} <= set(json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return False


def is_sweep(folder: Path) -> bool:
    return (folder.expanduser() / SWEEP_INDEX).is_file()


def is_own_page(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _PAGE_MARK in file.read(1 << 16)
    except OSError:
        return False


def named(folder: Path, pattern: re.Pattern[str] | str) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if re.fullmatch(pattern, path.name))
    except (FileNotFoundError, NotADirectoryError):
        return []


def staged(folder: Path, table: str, part: str) -> Path:
    """With no .parquet at its end, so that no pattern takes it for a part."""
    return folder / f"{STAGED}{table}-{part.removesuffix('.parquet')}"


def staged_parts(folder: Path) -> list[Path]:
    return named(folder, re.escape(STAGED) + f"({'|'.join(TABLES)})-" + PART_NAME.pattern.removesuffix(r"\.parquet"))


def half_written(folder: Path) -> list[Path]:
    return [path for each in (".", UNDONE, *TABLES) for path in named(folder / each, re.escape(UNFINISHED) + ".+")]


def run_files(folder: Path) -> list[Path]:
    """The manifest comes last, so that a folder which is half cleared is still known for a run."""
    parts = [path for table in TABLES for path in named(folder / table, PART_NAME)]
    parts += [path for each in partitions(folder) for path in (*named(each, re.escape(LOCK)), *run_files(each))]
    page = [folder / PAGE] * is_own_page(folder / PAGE)
    beside = sorted(named(folder, BESIDE_MANIFEST), key=lambda path: path.name == MANIFEST)
    return [*parts, *named(folder / UNDONE, UNDONE_NAME), *staged_parts(folder), *half_written(folder), *page, *beside]


def sweep_files(folder: Path, subfolder: str) -> list[Path]:
    if subfolder != CELLS:
        suffix = {FORECASTS: "parquet", FAILURES: "txt"}[subfolder]
        return named(folder / subfolder, rf"({re.escape(UNFINISHED)})?{KEYED_NAME.pattern}(\.{suffix})?")
    cells = named(folder / CELLS, KEYED_NAME)
    return [path for cell in cells for path in (*run_files(cell), *named(cell, re.escape(LOCK)))]
