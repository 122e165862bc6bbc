"""Matérn fields, by solving the Whittle–Matérn equation for white noise."""

from .covariance import lognormal_parameters, matern_covariance
from .data.observations import Observations
from .field import MaternField

__all__ = ["MaternField", "Observations", "lognormal_parameters", "matern_covariance"]
