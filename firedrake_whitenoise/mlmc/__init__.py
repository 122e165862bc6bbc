"""Multilevel Monte Carlo. Its statistics know nothing of Firedrake: ``model`` is the adapter."""

from .errors import MLMCWarning, SampleError
from .estimator import MLMC
from .report.result import MLMCResult

__all__ = ["MLMC", "MLMCResult", "MLMCWarning", "SampleError"]
