"""Matérn fields, by solving the Whittle–Matérn equation for white noise."""

from ..gaussian.data.observations import Observations
from .matern.field import MaternField
from .matern.formulas import lognormal_parameters, matern_covariance

__all__ = ["MaternField", "Observations", "lognormal_parameters", "matern_covariance"]
