"""How results are printed: their lines and tables, as text or HTML, and their JSON."""

from __future__ import annotations

import html
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .named import NamedResult
    from .result import MLMCResult

#: A longer table shows only its first and last rows.
MAX_ROWS = 40

#: At most this many entries of an array are shown.
MAX_ENTRIES = 8

COLUMNS = ("level", "samples", "E[Y]", "V[Y]", "E[P]", "V[P]", "cost", "kurtosis", "T", "gain")
ERRORS = ("standard error", "bias", "RMS error")
ONE_LEVEL = "With one level, the discretisation error is not estimated."


class TargetRow(NamedTuple):
    """The final value and errors of one statistic of a target."""

    label: str
    value: float
    std_error: float
    bias: float
    rmse: float
    tolerance: float | None
    converged: bool


class Table(NamedTuple):
    """Cells of plain text."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]

    def shown(self) -> list[Sequence[str]]:
        """Return the head and the rows to print."""
        if len(self.rows) <= MAX_ROWS:
            return [self.head, *self.rows]
        half = MAX_ROWS // 2
        return [self.head, *self.rows[:half], ["..."] * len(self.head), *self.rows[-half:]]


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
    """Format the errors of an estimate."""
    rmse, first, second = (number(x, ".2e") for x in (math.hypot(std_error, bias), std_error, bias))
    return f"RMS error: {rmse} (standard error {first}, bias {second})"


def to_json(entries: dict[str, object], path: str | os.PathLike[str] | None) -> str:
    """Return JSON with null for what has no form in it, and write it to ``path`` if given."""
    text = json.dumps(_plain(entries), indent=2, allow_nan=False)
    if path is not None:
        Path(path).write_text(text + "\n", encoding="utf-8")
    return text


def _plain(x: object) -> object:
    if isinstance(x, np.ndarray | np.generic):
        x = x.tolist()
    if isinstance(x, dict):
        return {key: _plain(entry) for key, entry in x.items()}
    if isinstance(x, list):
        return [_plain(entry) for entry in x]
    return x if isinstance(x, int | str) or isinstance(x, float) and math.isfinite(x) else None


def page(result: MLMCResult) -> Page:
    """Return the page of one quantity's result."""
    tables, footer = [_levels(result), *_posterior(result)], [*_rates(result), *_warnings(result)]
    return [*_targets(result), _headline(result), *_entries(result), *tables, footer]


def named_page(result: NamedResult) -> Page:
    """Return the page of a result with names: a row for each."""
    rows, notes = [], []
    for name, part in result.items():
        if isinstance(part.mean, float):
            mean = value(part.mean, part.std_error)
        else:
            mean = f"an array {part.mean.shape}" if isinstance(part.mean, np.ndarray) else "a Function"
        rows.append((name, mean, *_errors(part), _verdict(part.tolerance, part.converged)))
        if not (result._importance and name in result._importance.inference.data):
            notes += _entries(part, f" of {name!r}")
    head = ("name", "mean", *ERRORS, "tolerance")
    width = len(head) - all(part.tolerance is None for part in result.values())
    means = Table(head[:width], [row[:width] for row in rows])
    levels = next(iter(result.values())).levels
    counts = [(str(k), str(level.samples), number(level.cost, ".2e")) for k, level in enumerate(levels)]
    costs = _with_failures(Table(("level", "samples", "cost"), counts), result)
    footer = [f"For the diagnostics of one name, print result[{next(iter(result))!r}]."]
    if len(counts) == 1:
        footer.append(ONE_LEVEL)
    title = [f"MLMC estimates{' of the posterior means' * bool(result._importance)}"]
    levels_part = _posterior(result, costs) or [costs]
    return [*_targets(result), title, means, *notes, *levels_part, footer + _warnings(result)]


def _posterior(result: MLMCResult, first: Table | None = None) -> Page:
    """Return the table of the weights, to the right of ``first``, and the evidence. Nothing without data."""
    if not (result._importance and (evidence := result.log_evidence)):
        return []
    inference, weights = result._importance.inference, result._importance.log_evidence.setting.weights
    first = first or Table(["level"], [[str(level)] for level in range(len(weights))])
    columns = {"effective share": [f"{100 * each.fine_share:.3g}%" for each in weights]}
    if any(each.zeros for each in weights):
        columns["zero weights"] = [str(each.zeros) for each in weights]
    columns |= {"search calls": list(map(str, inference.search_calls)), "method": inference.methods}
    rows = [[*row, *more] for row, *more in zip(first.rows, *columns.values())]
    line = f"Log evidence: {value(evidence.value, evidence.std_error)}"
    return [
        Table([*first.head, *columns], rows),
        [f"{line}, with the {errors(evidence.std_error, evidence.bias)}"],
    ]


def _warnings(result: MLMCResult) -> list[str]:
    return [f"Warning: {warning}" for warning in result.warnings]


def _errors(estimate: MLMCResult | TargetRow) -> list[str]:
    return [number(x, ".2e") for x in (estimate.std_error, estimate.bias, estimate.rmse)]


def _verdict(tolerance: float | None, met: bool) -> str:
    return "-" if tolerance is None else f"{tolerance:.2e}{'' if met else ' NOT MET'}"


def _targets(result: MLMCResult) -> Page:
    rows = [
        (row.label, value(row.value, row.std_error), *_errors(row), _verdict(row.tolerance, row.converged))
        for row in result._target_rows
    ]
    return [Table(("target", "value", *ERRORS, "tolerance"), rows)] if rows else []


def _headline(result: MLMCResult) -> list[str]:
    if isinstance(result.mean, float):
        mean = value(result.mean, result.std_error)
    elif isinstance(result.mean, np.ndarray):
        mean = np.array2string(result.mean, precision=6, threshold=12)
    else:
        mean = "a Function; the table gives L2 norms"
    if len(result.levels) == 1:
        error = f"Standard error: {number(result.std_error, '.2e')}"
    else:
        error = errors(result.std_error, result.bias)
    if result.tolerance is not None and not result._target_rows:
        verdict = "within" if result.converged else "NOT CONVERGED to"
        error += f", {verdict} the tolerance {result.tolerance:.2e}"
    what = " of the posterior mean" if result._importance else " of the mean" * bool(result._target_rows)
    lines = [f"MLMC estimate{what}: {mean}", error]
    if result._sampled and result._sampled.mean.is_infinite:
        lines.append("Some samples are infinite. The table counts them as zero.")
    if result.extrapolated is not None:
        amount = "a Function"
        if isinstance(result.extrapolated, float | np.ndarray):
            added = np.asarray(result.extrapolated)
            amount = np.array2string(added, threshold=12, formatter={"float": "{:+.2e}".format})
        lines.append(f"It includes {amount}, extrapolated past the finest level. The bias is its error.")
    if len(result.levels) == 1:
        lines.append(ONE_LEVEL)
    elif all(level.mean == 0 and not level.variance > 0 for level in result.levels[1:]) and result.bias == 0:
        lines.append("No correction was seen. The bias is zero only if the levels do refine.")
    return lines


def _entries(result: MLMCResult, owner: str = "") -> Page:
    """Return each entry's own error, which a norm hides if the entries are in different units."""
    if not (result._sampled and result._sampled.shape):
        return []
    last = result._sampled.tallies[-1]
    correction = last.sums["difference"].mean(last.count) * (len(result.levels) > 1)
    errors = np.hypot(np.nan_to_num(result.pointwise_std_error.ravel()), correction / 3)
    with np.errstate(all="ignore"):
        worst = np.argsort(-np.nan_to_num(errors / abs(result.mean.ravel())), kind="stable")[:MAX_ENTRIES]
    many, rows = result.mean.size > MAX_ENTRIES, []
    for entry in worst if many else sorted(worst):
        index = tuple(map(int, np.unravel_index(entry, result.mean.shape)))
        part = result[index]
        error = part.std_error if math.isnan(part.bias) else part.rmse
        relative = f"{100 * error / abs(part.mean):.2g}%" if part.mean and not math.isnan(error) else "-"
        rows.append((str(list(index)), value(part.mean, part.std_error), *_errors(part), relative))
    size = result.mean.size
    which = f"Of the {size} entries, the {MAX_ENTRIES} with the largest relative errors are shown. "
    note = [
        f"{which * many}The errors{owner} above are Euclidean norms, in which small entries hardly count.",
        "For a tolerance on each entry, give them names: return a dict.",
    ]
    return [Table((f"entry{owner}", "mean", *ERRORS, "relative"), rows), note]


def _levels(result: MLMCResult) -> Table:
    """Return the table of the levels. With independent samples it has no column for the gain."""
    rows = []
    for count, level in enumerate(result.levels):
        values = level.mean, level.variance, level.fine_mean, level.fine_variance
        moments = (number(x, ".3e") for x in values)
        checks = number(level.kurtosis, ".1f"), number(level.telescoping, ".2f")
        gain = f"{level.gain:.0f}" if 100 <= level.gain < 1e6 else number(level.gain, ".3g")
        rows.append((str(count), str(level.samples), *moments, number(level.cost, ".2e"), *checks, gain))
    width = len(COLUMNS) - (result.sampling == "random")
    return _with_failures(Table(COLUMNS[:width], [row[:width] for row in rows]), result)


def _with_failures(levels: Table, result: MLMCResult) -> Table:
    if not any(result.failures):
        return levels
    rows = [[*row, str(count)] for row, count in zip(levels.rows, result.failures, strict=True)]
    return Table([*levels.head, "failed"], rows)


def _rates(result: MLMCResult) -> list[str]:
    rates = (f"{name} = {number(getattr(result, name), '.2f')}" for name in ("alpha", "beta", "gamma"))
    lines = ["Rates: " + ", ".join(rates)]
    if len(result.levels) > 1 and math.isfinite(saving := result.saving) and not result._target_rows:
        factor = f"{saving:.0f}" if saving >= 10 else f"{saving:.2g}"
        lines.append(f"Saving: plain Monte Carlo would cost about {factor} times as much (extrapolated)")
    return lines
