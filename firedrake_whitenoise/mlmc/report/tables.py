"""What a printed result says."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import text
from .text import Page, Table, number

COLUMNS = ("level", "samples", "E[Y]", "V[Y]", "E[P]", "V[P]", "cost", "kurtosis", "T", "gain")
ERRORS = ("standard error", "bias", "RMS error")

#: At most this many entries of an array are shown.
MOST_ENTRIES = 8


def page(result: Any) -> Page:
    """Return the page of one quantity's result."""
    footer = [*_rates(result), *_warnings(result)]
    return [*_targets(result), _headline(result), *_entries(result), _levels(result), footer]


def named_page(result: Any) -> Page:
    """Return the page of a result with names: a row for each."""
    rows, notes = [], []
    for name, part in result.items():
        if isinstance(part.mean, float):
            mean = text.value(part.mean, part.std_error)
        else:
            mean = f"an array {part.mean.shape}" if isinstance(part.mean, np.ndarray) else "a Function"
        rows.append((name, mean, *_errors(part), _verdict(part.tolerance, part.converged)))
        notes += _entries(part, f" of {name!r}")
    head = ("name", "mean", *ERRORS, "tolerance")
    width = len(head) - all(part.tolerance is None for part in result.values())
    levels = zip(result.samples, next(iter(result.values())).levels, strict=True)
    counts = [
        (str(level), str(count), number(each.cost, ".2e")) for level, (count, each) in enumerate(levels)
    ]
    footer = [f"For the diagnostics of one name, print result[{next(iter(result))!r}]."]
    if len(counts) == 1:
        footer.append(ONE_LEVEL)
    return [
        *_targets(result),
        ["MLMC estimates"],
        Table(head[:width], [row[:width] for row in rows]),
        *notes,
        Table(("level", "samples", "cost"), counts),
        footer + _warnings(result),
    ]


ONE_LEVEL = "With one level, the discretisation error is not estimated."


def _warnings(result: Any) -> list[str]:
    return [f"Warning: {warning}" for warning in result.warnings]


def _errors(estimate: Any) -> list[str]:
    return [number(x, ".2e") for x in (estimate.std_error, estimate.bias, estimate.rmse)]


def _verdict(tolerance: float | None, met: bool) -> str:
    return "-" if tolerance is None else f"{tolerance:.2e}{'' if met else ' NOT MET'}"


def _targets(result: Any) -> Page:
    rows = [
        (
            row.label,
            text.value(row.value, row.std_error),
            *_errors(row),
            _verdict(row.tolerance, row.converged),
        )
        for row in result._target_rows
    ]
    return [Table(("target", "value", *ERRORS, "tolerance"), rows)] if rows else []


def _headline(result: Any) -> list[str]:
    if isinstance(result.mean, float):
        mean = text.value(result.mean, result.std_error)
    elif isinstance(result.mean, np.ndarray):
        mean = np.array2string(result.mean, precision=6, threshold=12)
    else:
        mean = "a Function; the table gives L2 norms"
    if len(result.levels) == 1:
        error = f"Standard error: {number(result.std_error, '.2e')}"
    else:
        error = text.errors(result.std_error, result.bias)
    if result.tolerance is not None and not result._target_rows:
        error += (
            f", {'within' if result.converged else 'NOT CONVERGED to'} the tolerance {result.tolerance:.2e}"
        )
    lines = [f"MLMC estimate{' of the mean' * bool(result._target_rows)}: {mean}", error]
    if result.extrapolated is not None:
        amount = "a Function"
        if isinstance(result.extrapolated, float | np.ndarray):
            signed: Any = {"float": "{:+.2e}".format}
            amount = np.array2string(np.asarray(result.extrapolated), threshold=12, formatter=signed)
        lines.append(f"It includes {amount}, extrapolated past the finest level. The bias is its error.")
    if len(result.levels) == 1:
        lines.append(ONE_LEVEL)
    elif all(level.mean == 0 and not level.variance > 0 for level in result.levels[1:]) and result.bias == 0:
        lines.append("No correction was seen. The bias is zero only if the levels do refine.")
    return lines


def _entries(result: Any, owner: str = "") -> Page:
    """Return each entry's own error, which a norm hides if the entries are in different units."""
    if not (result._findings and result._findings.shape):
        return []
    last = result._findings.tallies[-1]
    correction = last.sums["difference"].mean(last.count) * (len(result.levels) > 1)
    errors = np.hypot(np.nan_to_num(result.pointwise_std_error.ravel()), correction / 3)
    with np.errstate(all="ignore"):
        worst = np.argsort(-np.nan_to_num(errors / abs(result.mean.ravel())), kind="stable")[:MOST_ENTRIES]
    many, rows = result.mean.size > MOST_ENTRIES, []
    for entry in worst if many else sorted(worst):
        index = tuple(map(int, np.unravel_index(entry, result.mean.shape)))
        part = result[index]
        error = part.std_error if math.isnan(part.bias) else part.rmse
        relative = f"{100 * error / abs(part.mean):.2g}%" if part.mean and not math.isnan(error) else "-"
        rows.append((str(list(index)), text.value(part.mean, part.std_error), *_errors(part), relative))
    which = (
        f"The {MOST_ENTRIES} of the {result.mean.size} entries with the largest relative errors are shown. "
    )
    note = [
        f"{which * many}The errors{owner} above are Euclidean norms, in which small entries hardly count.",
        "For a tolerance on each entry, give them names: return a dict.",
    ]
    return [Table((f"entry{owner}", "mean", *ERRORS, "relative"), rows), note]


def _levels(result: Any) -> Table:
    """Return the table of the levels. With independent samples it has no column for the gain."""
    rows = [
        (
            str(count),
            str(level.samples),
            *(number(x, ".3e") for x in (level.mean, level.variance, level.fine_mean, level.fine_variance)),
            number(level.cost, ".2e"),
            number(level.kurtosis, ".1f"),
            number(level.telescoping, ".2f"),
            f"{level.gain:.0f}" if 100 <= level.gain < 1e6 else number(level.gain, ".3g"),
        )
        for count, level in enumerate(result.levels)
    ]
    width = len(COLUMNS) - (result.sampling == "random")
    return Table(COLUMNS[:width], [row[:width] for row in rows])


def _rates(result: Any) -> list[str]:
    rates: Mapping[str, float] = {name: getattr(result, name) for name in ("alpha", "beta", "gamma")}
    lines = ["Rates: " + ", ".join(f"{name} = {number(rate, '.2f')}" for name, rate in rates.items())]
    if len(result.levels) > 1 and math.isfinite(saving := result.saving) and not result._target_rows:
        factor = f"{saving:.0f}" if saving >= 10 else f"{saving:.2g}"
        lines.append(f"Saving: plain Monte Carlo would cost about {factor} times as much (extrapolated)")
    return lines
