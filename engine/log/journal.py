"""What a live run has taken in since its last checkpoint. A stream cannot be read again, so a restart reads this."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from driftline.engine.errors import InputError
from driftline.engine.files import remove

_encode = json.JSONEncoder(check_circular=False).encode


class Journal:
    """Entries are numbered from 1, and a file is named for its first. `last` is the newest one's number."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._file: IO[bytes] | None = None
        self.last = 0

    def entries_after(self, serial: int) -> Iterator[dict[str, Any]]:
        self.last = serial
        for first, path in self._files():
            if first <= serial:
                continue
            damaged = InputError(f"{path} is damaged, or the journal before it is missing. Restore it from a copy.")
            if first != self.last + 1:
                raise damaged
            # What follows the last line break was cut off by a crash, before it was answered.
            for line in path.read_bytes().split(b"\n")[:-1]:
                try:
                    entry = dict(json.loads(line))
                except (ValueError, TypeError):
                    raise damaged from None
                self.last += 1
                yield entry

    def append(self, entry: dict[str, Any]) -> None:
        """The entry reaches the operating system, so it survives the process. A power cut may still take it."""
        if self._file is None:
            self._file = (self.folder / f"journal-{self.last + 1:012}.jsonl").open("wb")
        self._file.write(f"{_encode(entry)}\n".encode())
        self._file.flush()
        self.last += 1

    def close(self) -> None:
        """Call at each commit, so that no file straddles one. The next entry starts a new file."""
        if self._file:
            file, self._file = self._file, None
            file.close()

    def drop_through(self, serial: int) -> None:
        remove(path for first, path in self._files() if first <= serial)

    def files_after(self, serial: int) -> list[Path]:
        return [path for first, path in self._files() if first > serial]

    def _files(self) -> list[tuple[int, Path]]:
        paths = sorted(self.folder.glob(f"journal-{'[0-9]' * 12}.jsonl"))
        return [(int(path.stem.removeprefix("journal-")), path) for path in paths]
