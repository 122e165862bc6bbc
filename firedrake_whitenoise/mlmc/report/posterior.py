"""What a result keeps of the data and the weights, and which data the posterior cannot explain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from ...sampling.records.inference import Inference, Measured
from ...sampling.records.kept import Kept
from ..statistics.mean import MeanStatistic

if TYPE_CHECKING:
    from .result import MLMCResult

#: The chance that some datum is called unexplained although the model is right.
FALSE_ALARM = 1e-3

#: A warning lists at most this many rows.
MAX_ROWS = 10


class Weighting(NamedTuple):
    """What all quantities of a posterior share."""

    inference: Inference
    log_evidence: MeanStatistic
    kept: Sequence[Kept]  #: The weights on each level.


def misfit_warning(name: str, predicted: MLMCResult, measured: Measured, rows: int) -> str:
    """Return the warning for the data of one name, or "" for none. All names together have ``rows`` data."""
    score = -ndtri(FALSE_ALARM / 2 / rows)
    values, errors, means = map(np.ravel, (measured.values, measured.errors, predicted.mean))
    allowed = score * errors
    if measured.limits is not None:
        low, high = np.reshape(measured.limits, (2, -1))
        allowed = np.where(means > values, high - values, values - low)
    residuals, lines = means - values, []
    beyond = np.flatnonzero(abs(residuals) > allowed)
    for row in beyond[np.argsort(-abs(residuals / errors)[beyond], kind="stable")]:
        index = tuple(map(int, np.unravel_index(row, np.shape(predicted.mean))))
        part = predicted[index] if index else predicted
        rmse = np.hypot(part.std_error, np.nan_to_num(part.bias))
        if abs(residuals[row]) > np.hypot(allowed[row], score * rmse):
            lines.append(
                f"{name}{list(index) if index else ''} was measured as {values[row]:.6g} and is predicted as "
                f"{means[row]:.6g}, which is {residuals[row] / errors[row]:+.1f} errors away"
            )
    if not lines:
        return ""
    more = f"; and {len(lines) - MAX_ROWS} more" * (len(lines) > MAX_ROWS)
    return (
        f"The posterior cannot explain {len(lines)} of the {values.size} data: {'; '.join(lines[:MAX_ROWS])}"
        f"{more}. Check those values and their errors, and whether the prior and the model allow them."
    )
