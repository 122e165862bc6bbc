"""Multilevel Monte Carlo. Only ``model`` and ``fields``, the adapter for models, import Firedrake."""

from .errors import MLMCWarning, SampleError
from .estimator import MLMC
from .result import MLMCResult

__all__ = ["MLMC", "MLMCResult", "MLMCWarning", "SampleError"]
