"""Markdown tables, and their places in a page."""

import math
import statistics
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines
    )


def filled_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Without the columns that a reduced run leaves empty."""
    filled = [k for k in range(len(header)) if any(row[k] != "–" for row in rows)]
    return table([header[k] for k in filled], ([row[k] for k in filled] for row in rows))


def number(value: float) -> str:
    """Two significant digits."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞"
    if abs(rounded := float(f"{value:.2g}")) >= 10 or not value:
        return f"{rounded:,.0f}"
    return f"{value:.1e}".replace("e-0", "e-") if 0 < abs(value) < 0.01 else f"{value:#.2g}"


def ratio(value: float) -> str:
    """Of two scores that may be close."""
    return f"{value:.2f}" if 0.01 <= value < math.inf else number(value)


def spread(values: Sequence[float]) -> str:
    median = number(statistics.median(values))
    return median if len(values) == 1 else f"{median} ({number(min(values))} to {number(max(values))})"


def verdict(met: bool) -> str:
    return "yes" if met else "**no**"


def replace_block(page: str, name: str, content: str) -> str:
    """Put `content` between the page's `<!-- name:start -->` and `<!-- name:end -->`."""
    start, end = f"<!-- {name}:start -->", f"<!-- {name}:end -->"
    before, _, rest = page.partition(start)
    _, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"The page lacks the markers {start} and {end}.")
    return f"{before}{start}\n\n{content.strip()}\n\n{end}{after}"


def paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))


def aligned(markdown: str) -> str:
    """A table in columns, for a terminal."""
    header, _, *rows = (line[2:-2].replace("`", "").split(" | ") for line in markdown.splitlines())
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
