"""Exact white noise, Matérn fields and multilevel Monte Carlo for Firedrake."""

from .coupling import CoupledWhiteNoise
from .matern import MaternField, lognormal_parameters, matern_covariance, pad
from .mlmc import MLMC, MLMCResult, MLMCWarning, SampleError
from .noise import WhiteNoise
from .repeated import RepeatedFunctional, RepeatedSolver
from .supermesh.projection import SupermeshProjector

__all__ = [
    "MLMC",
    "CoupledWhiteNoise",
    "MaternField",
    "MLMCResult",
    "MLMCWarning",
    "RepeatedFunctional",
    "RepeatedSolver",
    "SampleError",
    "SupermeshProjector",
    "WhiteNoise",
    "lognormal_parameters",
    "matern_covariance",
    "pad",
]
