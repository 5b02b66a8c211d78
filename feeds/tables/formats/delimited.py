"""CSV and its relatives. Each chunk goes to the fastest splitter that is sure of it: Polars, Arrow or Python's csv."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.feeds.tables.cells.text import unescaped
from driftline.feeds.tables.formats.header import FOOTER_ROWS, HEAD_ROWS, find_header, footer_length, is_blank
from driftline.feeds.tables.formats.lines import MAX_LINE_BYTES, BadText, FileLines
from driftline.feeds.tables.options import ReadOptions
from driftline.feeds.tables.source import ROW, Source, row_numbers

DELIMITERS = "\t;|,"
DELIMITER_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n', re.IGNORECASE)

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


class Delimited(Source):
    is_text = True
    delimiter: str

    def __init__(self, lines: FileLines, head: bytes, options: ReadOptions) -> None:
        self.lines, self.name, self.notes = lines, lines.file.name, lines.notes
        given = options.header_row
        self.delimiter, top = top_lines(head, options)
        starts, rows = self._trimmed_rows(top)
        position = None if given is None else sum(start < given - 1 for start in starts)
        header = find_header(self, rows, position)
        self.starts_with_a_gap = any(any(row) and not row[0] for row in rows[: header.first_data + 3])
        sample = [row for row in rows[header.first_data :] if not is_blank(row)]
        self.lines_above = [*starts, len(top)][header.first_data]
        names = unescaped(pl.Series(header.names, dtype=pl.String)).to_list()
        if _has_row_names([top[starts[header.position]], *top[self.lines_above :]], len(names), sample):
            names = ["", *names]
        self.schema = dict.fromkeys(self.name_columns(names, sample), pl.String())
        self.header_line = top[starts[header.position]].strip().encode()
        self.header_cells = rows[header.position]
        self.usual_width = max([len(self.schema), *(width for width, _ in Counter(map(len, sample)).most_common(1))])
        self.estimated_rows = max(lines.file.estimated_lines(b"\n") - self.lines_above, 0)

    def sha256(self) -> str:
        return self.lines.file.sha256()

    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self.parsed_blocks(columns, {})

    def parsed_blocks(self, columns: Sequence[str], plain: Mapping[str, pl.DataType]) -> Iterator[pl.DataFrame]:
        positions = {name: at for at, name in enumerate(self.schema)}
        wanted = {name: positions[name] for name in columns}
        row = 1
        try:
            for chunk, is_last in self.lines.chunks():
                if row == 1:
                    chunk, row = chunk.split(b"\n", self.lines_above)[-1], self.lines_above + 1
                if is_last:
                    chunk = self._without_footer(chunk)
                if not chunk:
                    continue
                block = self._split_plain(chunk, wanted, row, plain) if plain else None
                if block is None and (block := self._split_regular(chunk, wanted, row)) is not None:
                    plain = {}  # Cells are quoted or spelled out, and more such are likely to follow.
                if block is None:
                    yield self._split_irregular(chunk, wanted, row)
                    row += chunk.count(b"\n")
                else:
                    yield self._without_blank_rows(block, chunk)
                    row += block.height
        except BadText as fault:
            raise fault.error(self.name, row) from None

    def _reader(self, lines: Sequence[str], strict: bool = False) -> "csv._reader":  # type: ignore[name-defined]
        if self.delimiter == " ":
            lines = [line.strip() + "\n" for line in lines]
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=strict)

    def _trimmed_rows(self, lines: Sequence[str]) -> tuple[list[int], list[list[str]]]:
        """Rows, and the line on which each starts."""
        reader, starts, rows = self._reader(lines), [0], []
        try:
            for cells in reader:
                rows.append([cell.strip() for cell in cells])
                starts.append(reader.line_num)
        except csv.Error:
            pass  # A quote that never closes is reported, with its row, when the data is read.
        return starts[:-1], rows

    def _without_footer(self, chunk: bytes) -> bytes:
        tail = chunk.rsplit(b"\n", HEAD_ROWS + 1)[-HEAD_ROWS - 1 : -1]
        if any(line.count(b'"') % 2 for line in tail[-FOOTER_ROWS:]):
            return chunk
        starts, rows = self._trimmed_rows([line.decode() + "\n" for line in tail])
        footer = footer_length(self, rows, len(self.schema)) if starts[-1:] == [len(tail) - 1] else 0
        return chunk[: -sum(len(line) + 1 for line in tail[starts[-footer] :])] if footer else chunk

    def _split_plain(
        self, chunk: bytes, wanted: dict[str, int], first_row: int, plain: Mapping[str, pl.DataType]
    ) -> pl.DataFrame | None:
        """None unless nothing is quoted, each line has the header's width, and the `plain` cells are bare numbers."""
        if self.delimiter == " " or b'"' in chunk or self.header_line in chunk:
            return None
        try:
            block = pl.read_csv(
                chunk,
                has_header=False,
                separator=self.delimiter,
                quote_char=None,
                schema={**self.schema, **plain},
                columns=sorted({*wanted.values(), len(self.schema) - 1}),
            )
        except (pl.exceptions.PolarsError, OSError):
            return None
        if not self._has_even_lines(chunk, block.get_columns()[-1]):
            return None
        return pl.DataFrame([*(block[name] for name in wanted), row_numbers(first_row, block.height)])

    def _has_even_lines(self, chunk: bytes, last_cells: pl.Series) -> bool:
        """Polars pads short rows and may cut long ones without a word."""
        text, width, rows = np.frombuffer(chunk, np.uint8), len(self.schema), len(last_cells)
        breaks, delimiters = text == ord("\n"), text == ord(self.delimiter)
        if np.count_nonzero(breaks) != rows or np.count_nonzero(delimiters) != (width - 1) * rows:
            return False
        # With those totals a long row needs a short one, whose last cell would be null.
        return not last_cells.has_nulls() or bool(breaks[np.flatnonzero(breaks | delimiters)[width - 1 :: width]].all())

    def _split_regular(self, chunk: bytes, wanted: dict[str, int], first_row: int) -> pl.DataFrame | None:
        """None unless each line is one row of the usual width."""
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        quoted = b'"' in chunk
        if self.delimiter == " " or self.header_line in chunk:
            return None
        if quoted and (chunk.count(b'"') % 2 or f'{self.delimiter} "'.encode() in chunk or b'  "' in chunk):
            return None
        spare = [str(at) for at in range(len(self.schema), self.usual_width)]
        included = [*map(str, wanted.values()), *spare] or ["0"]
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(chunk),
                arrow_csv.ReadOptions(
                    column_names=list(map(str, range(self.usual_width))), use_threads=False, block_size=len(chunk) + 1
                ),
                arrow_csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    include_columns=included,
                    column_types=dict.fromkeys(included, pa.large_string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if quoted and len(table) != chunk.count(b"\n"):
            return None
        if any(table[name].null_count < len(table) for name in spare):
            return None
        columns = [pl.Series(name, table[str(at)]) for name, at in wanted.items()]
        return pl.DataFrame([*columns, row_numbers(first_row, len(table))])

    def _without_blank_rows(self, block: pl.DataFrame, chunk: bytes) -> pl.DataFrame:
        if any(cells.dtype != pl.String and not cells.has_nulls() for cells in block.drop(ROW)):
            return block
        suspect = block[ROW].is_not_null()
        for cells in block.drop(ROW):
            suspect &= cells.str.strip_chars().fill_null("") == "" if cells.dtype == pl.String else cells.is_null()
            if not suspect.any():
                return block
        lines, filler = chunk.split(b"\n"), f' \t\r"{self.delimiter}'.encode()
        blank = [at for at in suspect.arg_true() if not lines[at].strip(filler)]
        return block.filter(block[ROW].is_not_null().scatter(blank, False)) if blank else block

    def _split_irregular(self, chunk: bytes, wanted: dict[str, int], first_row: int) -> pl.DataFrame:
        lines = io.StringIO(chunk.decode(), newline="\n").readlines()
        reader, width = self._reader(lines), len(self.schema)
        numbers, rows, start = [], [], 0
        try:
            for cells in reader:
                end = reader.line_num
                if end - start > 1 or (cells and cells[-1].endswith("\n")):
                    list(self._reader(lines[start:end], strict=True))
                if not is_blank(cells) and not self._repeats_header(cells):
                    if len(cells) != width:
                        self._check_ragged(cells, wanted, first_row + start)
                    numbers.append(first_row + start)
                    rows.append(cells)
                start = end
        except csv.Error:
            raise InputError(
                f'{self.where(first_row + start)}: a quote (") opens here and is not closed. Close or remove it.'
            ) from None
        columns = [pl.Series(name, [cells[at] or None for cells in rows], pl.String) for name, at in wanted.items()]
        return pl.DataFrame([*columns, pl.Series(ROW, numbers, pl.Int64)])

    def _repeats_header(self, cells: list[str]) -> bool:
        if (
            cells[0].strip("\ufeff ") != self.header_cells[0]
            or list(map(str.strip, cells[1:])) != self.header_cells[1:]
        ):
            return False
        self.notes.add(f"{self.name}: rows that repeat the column names were skipped.")
        return True

    def _check_ragged(self, cells: list[str], wanted: dict[str, int], row: int) -> None:
        width = len(self.schema)
        if len(cells) > width and is_blank(cells[width:]):
            return
        if max(wanted.values(), default=0) < len(cells) < width:
            if not any("stops short" in note for note in self.notes):
                self.notes.add(f"{self.where(row)} stops short of the last column, but has those that are needed.")
            return
        cure = f"Quote any cell that holds {self.delimiter!r}" if len(cells) > width else "Complete or remove the row"
        raise InputError(
            f"{self.where(row)} has {len(cells)} cell{'s' * (len(cells) > 1)}, but the header has {width}. "
            f"{cure}, or check --delimiter and --header-row."
        )


def top_lines(head: bytes, options: ReadOptions) -> tuple[str, list[str]]:
    """The delimiter, and the lines among which the header must be."""
    given = options.header_row
    top = [line.decode() for line in itertools.islice(io.BytesIO(head), (given or 0) + HEAD_ROWS)]
    if declared := DELIMITER_LINE.fullmatch(top[0]):
        top[0] = "\n"
    return options.delimiter or (declared[1] if declared else _detect_delimiter(top[(given or 1) - 1 :])), top


def _detect_delimiter(lines: Sequence[str]) -> str:
    """The mark that splits most lines alike. Commas lose ties, since they also stand in numbers and names."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    scores = {mark: _regular_lines(lines, mark) for mark in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if len(lines) > 1 and best not in lines[0] and _is_one_column_of_numbers(lines[1:]) and best == ",":
        return ";"
    if scores[best]:
        return best
    spaced = [line.strip() + "\n" for line in lines]
    if len(lines) < 2 or (":" in lines[1] and len(lines[1].split()) < 3):  # A lone time may hold a space.
        return ","
    if spaced[0].startswith('"') and '" "' in spaced[0]:
        return " "  # R quotes the names, and gives none to its row names.
    return " " if _regular_lines(spaced, " ") == len(lines) else ","


def _has_row_names(lines: Sequence[str], width: int, sample: Sequence[Sequence[str]]) -> bool:
    """R's write.table starts each row with a quoted name of its own, for which the header has no cell."""
    is_quoted = all(line.startswith('"') for line in lines if line.strip())
    is_wider = all(len(row) == width + 1 for row in sample) and any(row[-1] for row in sample)
    return is_quoted and is_wider and len({row[0] for row in sample}) == len(sample) > 1


def _regular_lines(lines: Sequence[str], mark: str) -> int:
    if not any(mark in line for line in lines):
        return 0
    try:
        widths = Counter(map(len, csv.reader(lines, delimiter=mark, skipinitialspace=True)))
    except csv.Error:
        return 0
    split = sum(count for width, count in widths.items() if width > 1)
    return split if mark != " " or len(widths) == 1 else 0


def _is_one_column_of_numbers(lines: Sequence[str]) -> bool:
    return all(re.fullmatch(r"-?[\d. ]+(,\d+)?", line.strip()) for line in lines)
