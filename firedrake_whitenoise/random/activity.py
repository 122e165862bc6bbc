"""When each noise was last drawn or stepped, and each field last updated.

Noises and fields only write here, and always in the same way. An estimator reads what has happened since it
called a level, to find randomness that escapes its coupling. Time is the number of events so far.
"""

import weakref
from dataclasses import dataclass

from .faults import Faults
from .inputs import Driven, RandomInput

#: Each time that the log grows by this many entries, older ones of deleted objects are dropped.
PRUNE_EVERY = 1024


@dataclass(slots=True)
class Usage:
    """The latest events of one noise or field. It outlives its owner for a while."""

    owner: weakref.ref[RandomInput | Driven]
    time: int = 0  #: Of the latest event of any kind.
    drawn: int = 0
    updated: int = 0
    #: The last two different steps that a noise went to or a field was updated at, each with its time.
    steps: tuple[tuple[int, int], ...] = ()
    faults: Faults | None = None


_log: dict[int, Usage] = {}  # By the id of the weak reference, with the latest event last.
_time = 0


def now() -> int:
    """Return the time of the latest event."""
    return _time


def since(time: int) -> list[Usage]:
    """Return the entries that have an event after ``time``, the latest last."""
    found = []
    for usage in reversed(_log.values()):
        if usage.time <= time:
            break
        found.append(usage)
    return found[::-1]


def note_draw(noise: RandomInput) -> None:
    """Record that an input has taken a new realisation."""
    _touch(noise).drawn = _time


def note_update(field: Driven) -> None:
    """Record that a field has been computed from its noise."""
    usage = _touch(field)
    usage.updated, usage.faults = _time, field.faults


def note_step(owner: RandomInput | Driven, step: int) -> None:
    """Record that a noise with times has gone to this step, or that a field has been updated at it."""
    usage = _touch(owner)
    earlier = usage.steps[1:] if usage.steps and usage.steps[0][0] == step else usage.steps[:1]
    usage.steps = ((step, _time), *earlier)


def forget(noise: RandomInput) -> None:
    """Drop the events so far of a noise that the package has made for its own use."""
    _log.pop(id(weakref.ref(noise)), None)


def _touch(owner: RandomInput | Driven) -> Usage:
    global _time
    reference = weakref.ref(owner)  # Python returns the same object for as long as the log holds it.
    if (usage := _log.pop(id(reference), None)) is None:
        usage = Usage(reference)
        if len(_log) % PRUNE_EVERY == 0:
            for key in [key for key in list(_log)[: -PRUNE_EVERY // 2] if _log[key].owner() is None]:
                del _log[key]
    usage.time = _time = _time + 1
    _log[id(reference)] = usage
    return usage
