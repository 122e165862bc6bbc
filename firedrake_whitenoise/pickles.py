"""Keeps the names of modules, classes and attributes that the pickles of older releases use."""

import sys
from types import ModuleType

from .mlmc.distributions.statistic import SampleSummary
from .mlmc.report.estimate import Estimate
from .mlmc.report.result import MLMCResult
from .mlmc.report.sampled import SampledQuantity
from .mlmc.report.text import TargetRow
from .mlmc.statistics.bias import Remainder
from .mlmc.statistics.diagnostics import LevelStatistics
from .mlmc.statistics.goal import Goal
from .mlmc.statistics.mean import MeanStatistic
from .mlmc.statistics.planner import Setting
from .sampling.errors import ContractError, MLMCWarning, SampleError
from .sampling.records.change import Change
from .sampling.records.kept import Kept
from .sampling.records.quantity import Quantity
from .sampling.records.scheme import Scheme
from .sampling.records.tally import CheckValues, Sums, Tally
from .spde import MaternField, Observations, lognormal_parameters, matern_covariance


class _Unused:
    """Takes the state of an object that served only to plan further samples."""


def _keep_names(name: str, **objects: object) -> None:
    path = f"{__package__}.{name}"
    vars(sys.modules.setdefault(path, ModuleType(path))).update(objects)


def _rename_attributes(cls: type, **new_names: str) -> None:
    def set_state(self: object, state: dict[str, object]) -> None:
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})

    cls.__setstate__ = set_state  # type: ignore[attr-defined]


_rename_attributes(MLMCResult, _findings="_sampled", _least_error="_minimum_error")
_rename_attributes(SampledQuantity, assessment="mean")
_rename_attributes(Estimate, _answers="_statistics")
_rename_attributes(Tally, witnesses="check_values")

_keep_names("mlmc.result", MLMCResult=MLMCResult)
_keep_names("mlmc.diagnostics", Level=LevelStatistics)
_keep_names("mlmc.report.findings", Findings=SampledQuantity)
_keep_names("mlmc.report.target", TargetRow=TargetRow)
_keep_names("mlmc.distributions.answer", Answer=_Unused, Ground=SampleSummary)
_keep_names("mlmc.statistics.assessment", Assessment=MeanStatistic, Setting=Setting)
_keep_names("mlmc.statistics.allocation", Goal=Goal)
_keep_names("mlmc.statistics.bias", Change=Change, Extrapolation=_Unused)
_keep_names("mlmc.statistics.remainder", Remainder=Remainder)
_keep_names("mlmc.errors", ContractError=ContractError, MLMCWarning=MLMCWarning, SampleError=SampleError)
_keep_names("mlmc.statistics.kept", Kept=Kept)
_keep_names("mlmc.statistics.quantity", Quantity=Quantity)
_keep_names("mlmc.statistics.scheme", Scheme=Scheme)
_keep_names("mlmc.statistics.tally", Sums=Sums, Tally=Tally, Witnesses=CheckValues)

_formulas = {"lognormal_parameters": lognormal_parameters, "matern_covariance": matern_covariance}
_keep_names("matern", MaternField=MaternField, Observations=Observations, **_formulas)
_keep_names("matern.covariance", **_formulas)
_keep_names("matern.data.observations", Observations=Observations)
