"""Equations that turn white noise into a field: Matérn's, and the user's own forms."""

from ..gaussian.data.observations import Observations
from ..gaussian.field import GaussianField
from ..gaussian.sum import FieldSum
from .forms.field import SPDEField
from .matern.field import MaternField
from .matern.formulas import lognormal_parameters, matern_covariance

__all__ = [
    "FieldSum",
    "GaussianField",
    "MaternField",
    "Observations",
    "SPDEField",
    "lognormal_parameters",
    "matern_covariance",
]
