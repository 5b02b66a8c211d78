"""Text in any encoding and with any line ends, as chunks of whole lines of UTF-8."""

import codecs
import re
from collections.abc import Iterator

from driftline.engine.errors import InputError
from driftline.feeds.tables.formats import files
from driftline.feeds.tables.source import Notes

MAX_LINE_BYTES = 1 << 20
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
LONE_CR = re.compile(rb"\r(?=[^\n])")
CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19]")


class BadText(Exception):
    """A fault in the next chunk. Only whoever has counted the lines so far can name its row."""

    def __init__(self, lines_before: int, problem: str) -> None:
        self.lines_before, self.problem = lines_before, problem

    def error(self, name: str, first_row: int) -> InputError:
        return InputError(f"{name}, row {first_row + self.lines_before}: {self.problem}")


class FileLines:
    def __init__(self, file: files.File, encoding: str | None, notes: Notes) -> None:
        self.file, self.notes = file, notes
        head = file.head(4096)
        marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
        self.encoding = marked or encoding or _unmarked_utf16(head)
        if self.encoding and codecs.lookup(self.encoding).name == "utf-16":
            self.encoding = _unmarked_utf16(head) or "utf-16-le"
        if self.encoding is None and len(CONTROL_BYTES.findall(head)) > 1 + len(head) // 100:
            raise InputError(
                f"{file.name} is not a table in a known format. Save it as CSV, Parquet, JSON Lines or Excel; "
                "if it is text, name its encoding with --encoding."
            )

    def head(self) -> bytes:
        """The first chunk."""
        try:
            return next(self.chunks())[0]
        except BadText as fault:
            raise fault.error(self.file.name, 1) from None

    def chunks(self) -> Iterator[tuple[bytes, bool]]:
        """Each chunk, and whether it is the last. Lines end in LF or CRLF. The last chunk is never a small remnant."""
        decoder = _Decoder(self.encoding)
        text, started = b"", False
        for stored in self.file.chunks(files.CHUNK_BYTES):
            if len(stored) > files.CHUNK_BYTES // 8 and text:
                text = _checked(text)
                if cut := _last_record_end(text):
                    yield text[:cut], False
                    text = text[cut:]
            text += decoder.to_utf8(stored, text)
            if not started:
                text, started = text.removeprefix(codecs.BOM_UTF8), True
            if decoder.guessed:
                self.notes.add(
                    f"{self.file.name} is not UTF-8 and was read as Windows-1252. "
                    "If its letters look wrong, name the encoding with --encoding."
                )
        text = (text + decoder.to_utf8(b"", text)).rstrip(b"\x1a")
        yield _checked(text if text.endswith(b"\n") else text + b"\n"), True


class _Decoder:
    """With no encoding named, the first character beyond ASCII decides between UTF-8 and Windows-1252."""

    def __init__(self, encoding: str | None) -> None:
        self.undecided, self.guessed = encoding is None, False
        self._use(encoding or "utf-8")

    def _use(self, encoding: str) -> None:
        self.encoding = codecs.lookup(encoding).name
        self.decoder = codecs.getincrementaldecoder(encoding)()

    def to_utf8(self, stored: bytes, text_before: bytes) -> bytes:
        """Empty input means the end of the file."""
        unfinished = self.decoder.getstate()[0]
        if self.encoding in ("utf-8", "cp1252") and not unfinished and stored.isascii():
            return stored
        try:
            text = self.decoder.decode(stored, final=not stored)
            self.undecided = self.undecided and text.isascii()
            return text.encode()
        except UnicodeError as error:
            good = (unfinished + stored)[: getattr(error, "start", 0)]
        if self.undecided and good.isascii() and not _is_mostly_utf8(stored):
            self.undecided, self.guessed = False, True
            self._use("cp1252")
            return self.to_utf8(unfinished + stored, text_before)
        before = text_before + good.decode(self.encoding, "replace").encode()
        raise BadText(
            len((before + b".").splitlines()) - 1,
            f"the text is not valid {self.encoding}. Name the file's encoding with --encoding, or save it as UTF-8.",
        )


def _is_mostly_utf8(stored: bytes) -> bool:
    """Such a file has a damaged byte or two; another code page would garble all its other letters."""
    text = stored.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return beyond_ascii >= 2 * text.count("\ufffd") > 0


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _checked(text: bytes) -> bytes:
    """Turns lone CRs into LFs, except one at the very end whose LF may follow, and refuses what is not a table."""
    if b"\r" in text and LONE_CR.search(text):
        text = LONE_CR.sub(b"\n", text.replace(b"\r\r\n", b"\n"))
    if (at := text.find(b"\0")) >= 0:
        raise BadText(text.count(b"\n", 0, at), "there are NUL bytes. The file is damaged, or needs --encoding.")
    start = 0
    while len(text) - start > MAX_LINE_BYTES:
        end = text.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            problem = f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MB. Put each row on its own line."
            raise BadText(text.count(b"\n", 0, start), problem)
        start = end + 1
    return text


def _last_record_end(text: bytes) -> int:
    """After the last line break outside quotes. A quote that stays open for too long is taken for a stray one."""
    last = cut = text.rfind(b"\n") + 1
    is_open = b'"' in text and text.count(b'"', 0, cut) % 2
    while is_open and cut and last - cut < MAX_LINE_BYTES:
        previous = text.rfind(b"\n", 0, cut - 1) + 1
        is_open ^= text.count(b'"', previous, cut) % 2
        cut = previous
    return last if is_open else cut
