"""Keeps the names of modules, classes and attributes that the pickles of older releases use."""

import sys
from types import ModuleType

from ..sampling.errors import ContractError, MLMCWarning, SampleError
from ..sampling.records.change import Change
from ..sampling.records.kept import Kept
from ..sampling.records.quantity import Quantity
from ..sampling.records.scheme import Scheme
from ..sampling.records.tally import CheckValues, Sums, Tally
from .distributions.statistic import SampleSummary
from .report.estimate import Estimate
from .report.result import MLMCResult
from .report.sampled import SampledQuantity
from .statistics.bias import Remainder
from .statistics.diagnostics import LevelStatistics
from .statistics.goal import Goal
from .statistics.mean import MeanStatistic
from .statistics.planner import Setting


class _Unused:
    """Takes the state of an object that served only to plan further samples."""


def _keep_names(name: str, **classes: type) -> None:
    path = f"{__package__}.{name}"
    vars(sys.modules.setdefault(path, ModuleType(path))).update(classes)


def _rename_attributes(cls: type, **new_names: str) -> None:
    def set_state(self: object, state: dict[str, object]) -> None:
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})

    cls.__setstate__ = set_state  # type: ignore[attr-defined]


_rename_attributes(MLMCResult, _findings="_sampled", _least_error="_minimum_error")
_rename_attributes(SampledQuantity, assessment="mean")
_rename_attributes(Estimate, _answers="_statistics")
_rename_attributes(Tally, witnesses="check_values")

_keep_names("result", MLMCResult=MLMCResult)
_keep_names("diagnostics", Level=LevelStatistics)
_keep_names("report.findings", Findings=SampledQuantity)
_keep_names("distributions.answer", Answer=_Unused, Ground=SampleSummary)
_keep_names("statistics.assessment", Assessment=MeanStatistic, Setting=Setting)
_keep_names("statistics.allocation", Goal=Goal)
_keep_names("statistics.bias", Change=Change, Extrapolation=_Unused)
_keep_names("statistics.remainder", Remainder=Remainder)
_keep_names("errors", ContractError=ContractError, MLMCWarning=MLMCWarning, SampleError=SampleError)
_keep_names("statistics.kept", Kept=Kept)
_keep_names("statistics.quantity", Quantity=Quantity)
_keep_names("statistics.scheme", Scheme=Scheme)
_keep_names("statistics.tally", Sums=Sums, Tally=Tally, Witnesses=CheckValues)
