"""The tables of a page, as HTML. Every piece of text is escaped here."""

import re
from collections.abc import Mapping
from html import escape

from driftline.reports.text_tables import DASH, Cell, TextTable
from driftline.reports.wording import NOTHING

_OPTION = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
_NARROW_COLUMNS = 7
_LONGEST_UNBROKEN = 40


def table(text: TextTable, colours: Mapping[str, str], first: int = 12) -> str:
    """Past the `first`, rows are folded away. Folding one or two would save nothing."""
    body = [
        f'<tr><th scope="row">{_name(name, colours)}</th>{"".join(map(_cell, cells))}</tr>'
        for name, *cells in text.rows
    ]
    shown = first if len(body) > first + 2 and not text.is_whole else len(body)
    rest = f'<tbody class="rest">{"".join(body[shown:])}</tbody>' if body[shown:] else ""
    switch = f'<label class="more"><input type="checkbox"> Show all {len(body):,} rows</label>' if rest else ""
    rows = f"<thead><tr>{''.join(map(_heading, text.head))}</tr></thead><tbody>{''.join(body[:shown])}</tbody>{rest}"
    title = f"<h3>{escape(text.title)}</h3>" if text.title else ""
    is_dotted = any(getattr(row[0], "calibrator", "") for row in text.rows)
    kind = "dotted wide" if is_dotted else "wide" if len(text.head) > _NARROW_COLUMNS else "narrow"
    return f'<div class="{kind}">{title}<div class="scroll"><table>{rows}</table>{switch}</div>{note(text.note)}</div>'


def note(text: str) -> str:
    return f'<p class="note">{with_options(text)}</p>' if text else ""


def with_options(text: str) -> str:
    """Escaped, with command-line options set as code."""
    return _OPTION.sub(r"<code>\g<0></code>", escape(text))


def _heading(title: str | Cell) -> str:
    tip = f' title="{escape(title.about)}"' if isinstance(title, Cell) and title.about else ""
    return f'<th scope="col"{tip}>{escape(str(title))}</th>'


def _name(name: str | Cell, colours: Mapping[str, str]) -> str:
    colour = colours.get(getattr(name, "calibrator", ""))
    dot = f'<i style="background:{colour}"></i>' if colour else ""
    return dot + escape(str(name)).replace(":", ":<wbr>").replace(",", ",<wbr>")


def _cell(cell: str | Cell) -> str:
    text = escape({"inf": "\N{INFINITY}", NOTHING: DASH}.get(str(cell), str(cell)))
    if isinstance(cell, Cell) and cell.flag:
        return f'<td><span class="flag {cell.flag}">{text}</span></td>'
    return f'<td class="long">{text}</td>' if len(text) > _LONGEST_UNBROKEN else f"<td>{text}</td>"
