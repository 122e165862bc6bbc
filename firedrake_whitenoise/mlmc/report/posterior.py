"""What a result keeps of the data and the weights, and which data the posterior cannot explain."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from ...sampling.records.inference import FALSE_ALARM, Inference, Measured
from ...sampling.records.kept import Kept
from ...sampling.records.tally import Array, Name
from ..statistics.mean import MeanStatistic

if TYPE_CHECKING:
    from .result import MLMCResult

#: A warning lists at most this many rows.
MAX_ROWS = 10


class Weighting(NamedTuple):
    """What all quantities of a posterior share."""

    inference: Inference
    log_evidence: MeanStatistic
    kept: Sequence[Kept]  #: The weights on each level.


def misfit_warnings(inference: Inference, predicted: Mapping[Name, MLMCResult] | None) -> dict[str, str]:
    """Return a warning for each name that has data which the model cannot explain.

    A flexible prior can follow a wrong datum, and a stiff one spreads its misfit over the others. So if the
    last level has a mode, a datum is compared with what the others predict. Otherwise, or if that finds
    nothing, it is compared with the posterior's mean.
    """
    if inference.altered >= len(inference.methods):  # That has its own warning.
        return {}
    data, levels = inference.data, inference.leave_one_out[inference.altered :][-2:]
    score = -ndtri(FALSE_ALARM / 2 / (sum(np.size(each.values) for each in data.values()) or 1))
    lines = {
        name: list(_unlike_the_others(name, data[name], [x[name] for x in levels], score)) for name in data
    }
    if predicted and not any(lines.values()):
        lines = {name: list(_unlike_the_mean(name, data[name], predicted[name], score)) for name in data}
    return {
        name: f"The model cannot explain {len(own)} of the {np.size(data[name].values)} data: "
        + "; ".join(own[:MAX_ROWS])
        + f"; and {len(own) - MAX_ROWS} more" * (len(own) > MAX_ROWS)
        + ". Check those values and their errors, and whether the prior and the model allow them."
        for name, own in lines.items()
        if own
    }


def _rows(
    name: str, measured: Measured, sizes: Array, beyond: np.ndarray
) -> Iterator[tuple[int, tuple, str]]:
    """Yield the number, the index and a description of the rows that are ``beyond``, the largest first."""
    for row in sorted(np.flatnonzero(beyond).tolist(), key=lambda row: -abs(sizes[row])):
        index = tuple(map(int, np.unravel_index(row, np.shape(measured.values))))
        yield (
            row,
            index,
            f"{name}{list(index) if index else ''} was measured as {measured.values.flat[row]:.6g}",
        )


def _unlike_the_others(name: str, measured: Measured, levels: list[Array], score: float) -> Iterator[str]:
    if not (levels and len(last := levels[-1])):
        return
    # What has changed since the level below may be the error of the discretisation.
    beyond = abs(last) - (abs(last - levels[0]) if len(levels[0]) else 0) > score
    for row, _, text in _rows(name, measured, last, beyond):
        gap = f"{abs(last[row]):.1f} standard deviations {'above' if last[row] > 0 else 'below'}"
        yield f"{text}, {gap} what the prior and the other data predict"


def _unlike_the_mean(name: str, measured: Measured, predicted: MLMCResult, score: float) -> Iterator[str]:
    values, errors, means = map(np.ravel, (measured.values, measured.errors, predicted.mean))
    residuals, allowed = means - values, score * errors
    if measured.limits is not None:
        low, high = np.reshape(measured.limits, (2, -1))
        allowed = np.where(means > values, high - values, values - low)
    for row, index, text in _rows(name, measured, residuals / errors, abs(residuals) > allowed):
        part = predicted[index] if index else predicted
        if abs(residuals[row]) > np.hypot(
            allowed[row], score * np.hypot(part.std_error, np.nan_to_num(part.bias))
        ):
            gap = f"{residuals[row] / errors[row]:+.1f} errors away"
            yield f"{text} and is predicted as {means[row]:.6g}, which is {gap}"
