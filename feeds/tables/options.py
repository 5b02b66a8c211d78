"""What a user can tell the reader when a file does not say it."""

import zoneinfo
from dataclasses import dataclass

import polars as pl

from driftline.engine.errors import InputError, suggestion

MAX_HEADER_ROW = 10_000
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass(frozen=True)
class ReadOptions:
    """Each setting is detected when left as None. On the command line `date_order` is `--date-order`, and so on."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_order is not None:
            if str(self.date_order).lower() not in ("dmy", "mdy", "ymd"):
                raise InputError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")
            object.__setattr__(self, "date_order", self.date_order.lower())
        if self.header_row is not None and (
            not isinstance(self.header_row, int) or not 0 < self.header_row <= MAX_HEADER_ROW
        ):
            raise InputError(f"--header-row must be from 1 to {MAX_HEADER_ROW:,}, not {self.header_row!r}.")
        if self.timezone is not None:
            object.__setattr__(self, "timezone", _timezone(str(self.timezone)))


@dataclass(frozen=True)
class Spelling:
    """What a table showed of how it was written. The tables that follow it go by that where they show nothing."""

    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None


def _check_encoding(name: str) -> None:
    try:
        "\n".encode(name)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"--encoding {name!r} is not a text encoding. Try utf-8, utf-16 or cp1252.") from None


def _delimiter(typed: str) -> str:
    mark = DELIMITER_NAMES.get(str(typed).lower(), str(typed))
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise InputError(f"--delimiter must be one punctuation mark, 'tab' or 'space', not {typed!r}.")
    return mark


def _timezone(typed: str) -> str:
    known = zoneinfo.available_timezones()
    name = next((zone for zone in sorted(known) if zone.lower() == typed.lower()), None)
    if name is not None:
        try:
            pl.Series(dtype=pl.Datetime).dt.replace_time_zone(name)
        except pl.exceptions.PolarsError:
            known.discard(name)
        else:
            return name
    raise InputError(f"--timezone {typed!r} is not a zone such as Europe/Paris. {suggestion(typed, sorted(known))}")
