"""JSON Lines. Values are read as text, so that a key whose type varies from line to line is no obstacle."""

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from driftline.engine.errors import InputError
from driftline.feeds.tables.formats.lines import BadText, FileLines
from driftline.feeds.tables.source import ROW, Source, row_numbers


class JsonLines(Source):
    is_text = True

    def __init__(self, lines: FileLines, head: bytes) -> None:
        self.lines, self.name, self.notes = lines, lines.file.name, lines.notes
        keys = list({key: None for _, record in self._records(head, 1) for key in record})
        first = [record for _, record in itertools.islice(self._records(head, 1), 2)]
        if len(first) == 1 and keys and all(isinstance(value, dict | list) for value in first[0].values()):
            raise InputError(
                f"{self.name} is one JSON document. Save it as JSON Lines, with one object a row: "
                "in pandas, to_json(orient='records', lines=True)."
            )
        self.keys = dict(zip(self.name_columns(keys), keys, strict=True))
        self.schema = dict.fromkeys(self.keys, pl.String())
        self.estimated_rows = lines.file.estimated_lines(b"\n")

    def sha256(self) -> str:
        return self.lines.file.sha256()

    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        row = 1
        try:
            for chunk, _ in self.lines.chunks():
                count = chunk.count(b"\n")
                block = self._parse_regular(chunk, columns, count, row)
                yield self._parse_each_line(chunk, columns, row) if block is None else block
                row += count
        except BadText as fault:
            raise fault.error(self.name, row) from None

    def _parse_regular(self, chunk: bytes, columns: Sequence[str], count: int, first_row: int) -> pl.DataFrame | None:
        if not columns or chunk.count(b"\n{") != count - 1:
            return None
        try:
            block = pl.read_ndjson(chunk, schema={self.keys[name]: pl.String for name in columns})
        except pl.exceptions.PolarsError:
            return None
        if block.height != count:
            return None
        block.columns = list(columns)
        return block.with_columns(row_numbers(first_row, count))

    def _parse_each_line(self, chunk: bytes, columns: Sequence[str], first_row: int) -> pl.DataFrame:
        records = dict(self._records(chunk, first_row))
        cells = [
            pl.Series(name, [_text(record.get(self.keys[name])) for record in records.values()], pl.String)
            for name in columns
        ]
        return pl.DataFrame([*cells, pl.Series(ROW, list(records), pl.Int64)])

    def _records(self, chunk: bytes, first_row: int) -> Iterator[tuple[int, dict[str, Any]]]:
        for row, line in enumerate(chunk.decode().split("\n"), first_row):
            if not line.strip() or line.lstrip().startswith(("```", "//", "#")):
                continue
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise InputError(f"{self.where(row)} is not a JSON object. JSON Lines needs one whole object a line.")
            yield row, record


def _text(value: object) -> str | None:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    return None if value is None else json.dumps(value)
