"""A pickle names the module of each class. This keeps the names that the pickles of older releases use."""

import sys
from types import ModuleType

from .report.result import MLMCResult
from .statistics.diagnostics import LevelStatistics
from .statistics.goal import Goal
from .statistics.refinement import Change


class _Unused:
    """Takes the state of an object that served only to plan further samples."""


def _keep_names(name: str, **classes: type) -> None:
    path = f"{__package__}.{name}"
    vars(sys.modules.setdefault(path, ModuleType(path))).update(classes)


_keep_names("result", MLMCResult=MLMCResult)
_keep_names("diagnostics", Level=LevelStatistics)
_keep_names("statistics.allocation", Goal=Goal)
_keep_names("statistics.bias", Change=Change, Extrapolation=_Unused)
