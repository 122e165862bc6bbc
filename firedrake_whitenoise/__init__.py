"""Exact white noise, Matérn fields and multilevel Monte Carlo for Firedrake."""

from ._backend.versions.support import importing_from_firedrake as _importing_from_firedrake

with _importing_from_firedrake():
    from . import pickles  # noqa: F401
    from .meshes.box import pad
    from .mlmc import MLMC, Estimate, MLMCResult, MLMCWarning, Probability, SampleError
    from .noise.constant import RandomConstant
    from .noise.coupled import CoupledWhiteNoise
    from .noise.white import WhiteNoise
    from .repeated.evaluator import RepeatedEvaluator
    from .repeated.functional import RepeatedFunctional
    from .repeated.points import point_source
    from .repeated.solver import RepeatedSolver
    from .spde import (
        FieldSum,
        GaussianField,
        MaternField,
        Observations,
        SPDEField,
        lognormal_parameters,
        matern_covariance,
    )
    from .supermesh.projection import SupermeshProjector

__version__ = "0.1.0"

__all__ = [
    "MLMC",
    "CoupledWhiteNoise",
    "Estimate",
    "FieldSum",
    "GaussianField",
    "MaternField",
    "MLMCResult",
    "MLMCWarning",
    "Observations",
    "Probability",
    "RandomConstant",
    "RepeatedEvaluator",
    "RepeatedFunctional",
    "RepeatedSolver",
    "SampleError",
    "SPDEField",
    "SupermeshProjector",
    "WhiteNoise",
    "lognormal_parameters",
    "matern_covariance",
    "pad",
    "point_source",
]
