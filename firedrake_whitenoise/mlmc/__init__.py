"""Multilevel Monte Carlo. ``estimator`` is the public class, and ``job`` one call of it."""

from ..sampling.errors import MLMCWarning, SampleError
from .estimator import MLMC
from .report.estimate import Estimate
from .report.probability import Probability
from .report.result import MLMCResult

__all__ = ["MLMC", "Estimate", "MLMCResult", "MLMCWarning", "Probability", "SampleError"]
