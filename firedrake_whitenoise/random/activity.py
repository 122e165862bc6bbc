"""A record of the noises that some code draws and the fields that it updates.

The estimator keeps one for each level of a model, to find randomness that escapes its coupling.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import count
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


class Activity:
    """The fields updated and the noises drawn, by ``id``, as long as they live."""

    def __init__(self, *, building: bool = False) -> None:
        #: While a level is built, this numbers the inputs that have no seed and no ranks to agree on one.
        self.seeds = count() if building else None
        self.updated: WeakValueDictionary[int, Any] = WeakValueDictionary()
        self.drawn: WeakValueDictionary[int, Any] = WeakValueDictionary()
        #: Whether any noise was drawn, even one that has since been deleted.
        self.drew = False
        #: Up to two steps that a noise with times went to, or at which a field was updated.
        self.steps: defaultdict[int, set[int]] = defaultdict(set)
        #: The first fault of a field that is to be reported on any level, and not only on the finest.
        self.doubt = ""
        #: By a field's number of dofs, the latest fault that such a field found in itself, or "".
        self.faults: dict[int, str] = {}


_current: Activity | None = None


def recording(activity: Activity | None, function: Callable[[], T]) -> T:
    """Call ``function``, and note what it does in ``activity``; nowhere, if that is None."""
    global _current
    outer, _current = _current, activity
    try:
        return function()
    finally:
        _current = outer


def is_recorded() -> bool:
    """Whether the estimator is building or calling a level."""
    return _current is not None


def spare_seed() -> list[int] | None:
    """Return another seed at each call while a level is built, in the same order on all ranks and levels."""
    return [next(_current.seeds), 2**32 - 1] if _current and _current.seeds else None


def note_update(field: Any, size: int, fault: str) -> None:
    if _current is not None:
        if fault or size not in _current.faults:
            _current.faults[size] = fault
        if id(field) not in _current.updated:
            _current.updated[id(field)] = field


def note_doubt(text: str) -> None:
    if _current is not None:
        _current.doubt = _current.doubt or text


def note_step(owner: Any, step: int) -> None:
    if _current is not None and len(steps := _current.steps[id(owner)]) < 2:
        steps.add(step)


def note_draw(noise: Any) -> None:
    if _current is not None:
        _current.drawn[id(noise)], _current.drew = noise, True
