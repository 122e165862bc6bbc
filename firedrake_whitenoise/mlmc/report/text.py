"""Numbers, lines and tables as text, as HTML and as JSON."""

from __future__ import annotations

import html
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

#: A longer table shows only its first and last rows.
MOST_ROWS = 40


class Table(NamedTuple):
    """Cells of plain text."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]

    def shown(self) -> list[Sequence[str]]:
        """Return the head and the rows to print."""
        if len(self.rows) <= MOST_ROWS:
            return [self.head, *self.rows]
        return [
            self.head,
            *self.rows[: MOST_ROWS // 2],
            ["..."] * len(self.head),
            *self.rows[-MOST_ROWS // 2 :],
        ]


#: Paragraphs, as lists of lines, and tables.
Page = list[list[str] | Table]


def as_text(page: Page) -> str:
    """Return the page for a terminal."""

    def lines(part: list[str] | Table) -> list[str]:
        if not isinstance(part, Table):
            return part
        rows = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in part.shown()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.rjust, row, widths)) for row in rows]

    return "\n\n".join("\n".join(lines(part)) for part in page if part)


def as_html(page: Page) -> str:
    """Return the page for a notebook. All of it stays text, whatever markup a name holds."""

    def escaped(text: str) -> str:
        # MathJax would typeset what is between its delimiters, unless an element splits them.
        return html.escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")

    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell in cells) + "</tr>"

    def element(part: list[str] | Table) -> str:
        if not isinstance(part, Table):
            return "<p>" + "<br>".join(map(escaped, part)) + "</p>"
        head, *rows = part.shown()
        body = "".join(row("td", cells) for cells in rows)
        return f"<table><thead>{row('th', head)}</thead><tbody>{body}</tbody></table>"

    return "".join(element(part) for part in page if part)


def number(x: float, style: str) -> str:
    """Format a number, with a dash for NaN."""
    return "-" if math.isnan(x) else format(x, style)


def value(x: float, error: float) -> str:
    """Format an estimate with as many digits as its error leaves meaningful, and at least 6."""
    ratio = abs(x) / error if error > 0 and math.isfinite(x) else 0
    return f"{x:.{min(max(round(math.log10(min(ratio, 1e17) + 1)) + 3, 6), 17)}g}"


def errors(std_error: float, bias: float) -> str:
    """Word the errors of an estimate."""
    rmse, first, second = (number(x, ".2e") for x in (math.hypot(std_error, bias), std_error, bias))
    return f"RMS error: {rmse} (standard error {first}, bias {second})"


def to_json(entries: dict[str, Any], path: str | os.PathLike[str] | None) -> str:
    """Return JSON with null for what has no form in it, and write it to ``path`` if given."""
    text = json.dumps(_plain(entries), indent=2, allow_nan=False)
    if path is not None:
        Path(path).write_text(text + "\n", encoding="utf-8")
    return text


def _plain(x: Any) -> Any:
    if isinstance(x, np.ndarray | np.generic):
        x = x.tolist()
    if isinstance(x, dict):
        return {key: _plain(entry) for key, entry in x.items()}
    if isinstance(x, list):
        return [_plain(entry) for entry in x]
    return x if isinstance(x, int | str) or isinstance(x, float) and math.isfinite(x) else None
