"""Rates of convergence from the statistics of the levels. Every error here is one standard error."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: float
    error: float


def column(rows, name):
    return np.array([row[name] for row in rows], dtype=float)


def statistic(rows, name):
    """The size of each correction's "mean" or "variance", and its standard error."""
    variance, count = column(rows, "variance"), column(rows, "samples")
    if name == "mean":
        return np.abs(column(rows, "mean")), np.sqrt(variance / count)
    return variance, variance * np.sqrt((column(rows, "kurtosis") - 1) / count)


def slope(x, values, errors):
    """The least-squares slope of log(values) against x, for independent errors."""
    weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
    return Estimate(float(weights @ np.log(values)), float(np.linalg.norm(weights * errors / values)))


def order(rows, name, last):
    """The order in h of the "mean" or "variance" of the last few corrections.

    A correction is nearly all the error of its coarser mesh, so that is the h it is set against.
    """
    return slope(np.log(column(rows[-last - 1 : -1], "h")), *statistic(rows[-last:], name))


def with_clear_mean(rows, least):
    """The rows, less the finest ones whose mean is within three errors of zero. ``least`` of them remain."""
    values, errors = statistic(rows, "mean")
    return rows[: max(np.flatnonzero(values > 3 * errors).max(initial=0) + 1, least)]


def local_orders(rows):
    """The order in h of the "variance" from each row to the next."""
    return np.diff(np.log(column(rows, "variance"))) / np.diff(np.log(column(rows, "h")))


def deficit(rows):
    """The error 1 - E‖u‖² of the field on each mesh, from the telescoping sum, and its standard error."""
    variances = column(rows, "variance") / column(rows, "samples")
    return 1 - np.cumsum(column(rows, "mean")), np.sqrt(np.cumsum(variances))


def resolved(rows):
    """The rows, less the finest ones whose `deficit` is lost in the sampling error of the coarse levels."""
    values, errors = deficit(rows)
    return rows[: max(np.cumprod(values > 4 * errors).sum(), 2)]


def deficit_order(rows):
    """The order in h of that error, between the last two meshes."""
    (before, last), (error, _) = (part[-2:] for part in deficit(rows))
    step = np.log(rows[-2]["h"] / rows[-1]["h"])
    # The two share the sampling error of all levels but the last.
    spread = np.hypot(error * (1 / last - 1 / before), statistic(rows, "mean")[1][-1] / last)
    return Estimate(float(np.log(before / abs(last)) / step), float(spread / step))


def cost_order(rows, last):
    """The γ in cost ∝ h^-γ, over the last few levels."""
    return slope(-np.log(column(rows[-last:], "h")), column(rows[-last:], "cost"), 0).value


def factor_per_degree(rows, name):
    """The factor by which the "mean" or "variance" of these corrections falls with each degree."""
    rate, error = slope(-column(rows, "degree"), *statistic(rows, name))
    return Estimate(float(np.exp(rate)), float(np.exp(rate) * error))
