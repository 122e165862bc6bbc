"""A pickle names the module of each class. These stand in for the modules that older pickles name."""

import sys
from types import ModuleType

from .report.result import MLMCResult
from .statistics.diagnostics import LevelStatistics

for _name, _classes in {
    "result": {"MLMCResult": MLMCResult},
    "diagnostics": {"Level": LevelStatistics},
}.items():
    _module = ModuleType(f"{__package__}.{_name}")
    vars(_module).update(_classes)
    sys.modules.setdefault(_module.__name__, _module)
