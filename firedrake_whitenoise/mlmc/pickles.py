"""A pickle names the module of each class. These stand in for the modules that older pickles name."""

import sys
from types import ModuleType

from .report.result import MLMCResult
from .statistics.diagnostics import LevelStatistics


def _stand_in(name: str, **classes: type) -> None:
    module = ModuleType(f"{__package__}.{name}")
    vars(module).update(classes)
    sys.modules.setdefault(module.__name__, module)


_stand_in("result", MLMCResult=MLMCResult)
_stand_in("diagnostics", Level=LevelStatistics)
