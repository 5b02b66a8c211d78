"""A page in a run's folder is a picture of one moment. Once the run moves on, the page says so."""

import re
from pathlib import Path

from driftline.engine.files import write_atomically
from driftline.engine.log import names

_MARK = b"<!-- out of date -->"
_BANNER = (
    b'<p role="alert" style="margin:0;padding:1em;background:#fde68a;color:#1c1917;font:600 1rem system-ui,sans-serif">'
    b"This page is out of date: it is older than the run's last call. For a new one: "
    b"<code>driftline report RUN --html RUN/report.html</code></p>"
)


def mark_out_of_date(folder: Path) -> None:
    for page in filter(names.is_own_page, names.named(folder, r".+\.html")):
        with page.open("rb") as file:
            if _MARK in file.read(1 << 17):
                continue
        head, end_of_title, rest = page.read_bytes().partition(b"</title>")
        body = re.search(rb"</head>\s*<body[^>]*>", rest) or re.search(rb"<body[^>]*>", rest)
        start = body.end() if body else 0
        pieces = [head, end_of_title, _MARK, rest[:start], _BANNER, rest[start:]]
        write_atomically(page, lambda file: file.writelines(pieces))  # noqa: B023 - called at once
