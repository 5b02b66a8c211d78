"""Numbers and lists as people read them, the same in the terminal, the verdict and the page."""

import math
from collections.abc import Sequence

NOTHING = "-"


def percent(share: float | None, alpha: float = 0.1) -> str:
    """With enough decimals to compare it with a target of 1 - alpha."""
    if share is None:
        return NOTHING
    return f"{share:.{max(1, math.ceil(-math.log10(alpha) - 0.31))}%}"


def rare(share: float | None) -> str:
    """A share for which none and a few must not look alike."""
    if share == 0:
        return "0"
    return "<0.1%" if share is not None and share < 0.001 else percent(share)


def target(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def number(value: float | None) -> str:
    if value is None:
        return NOTHING
    if 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".") if value else "0"


def ratio(value: float | None) -> str:
    return f"{value:.3f}" if value is not None and value < 100 else number(value)


def p_value(value: float | None) -> str:
    if value is None:
        return NOTHING
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listed(items: Sequence[str], most: int = 5) -> str:
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
