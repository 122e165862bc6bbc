"""A pickle names the module of each class. This keeps the names that the pickles of older releases use."""

import sys
from types import ModuleType

from ..sampling.errors import ContractError, MLMCWarning, SampleError
from ..sampling.records.change import Change
from ..sampling.records.kept import Kept
from ..sampling.records.quantity import Quantity
from ..sampling.records.scheme import Scheme
from ..sampling.records.tally import Sums, Tally, Witnesses
from .report.result import MLMCResult
from .statistics.bias import Remainder
from .statistics.diagnostics import LevelStatistics
from .statistics.goal import Goal


class _Unused:
    """Takes the state of an object that served only to plan further samples."""


def _keep_names(name: str, **classes: type) -> None:
    path = f"{__package__}.{name}"
    vars(sys.modules.setdefault(path, ModuleType(path))).update(classes)


_keep_names("result", MLMCResult=MLMCResult)
_keep_names("diagnostics", Level=LevelStatistics)
_keep_names("statistics.allocation", Goal=Goal)
_keep_names("statistics.bias", Change=Change, Extrapolation=_Unused)
_keep_names("statistics.remainder", Remainder=Remainder)
_keep_names("errors", ContractError=ContractError, MLMCWarning=MLMCWarning, SampleError=SampleError)
_keep_names("statistics.kept", Kept=Kept)
_keep_names("statistics.quantity", Quantity=Quantity)
_keep_names("statistics.scheme", Scheme=Scheme)
_keep_names("statistics.tally", Sums=Sums, Tally=Tally, Witnesses=Witnesses)
