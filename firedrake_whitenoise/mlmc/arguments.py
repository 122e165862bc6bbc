"""Checks of the estimator's arguments."""

import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Integral, Real

from mpi4py import MPI

from ..collective import together, unanimous
from ..sampling.events.event import Event
from ..sampling.parallel.by_level import RanksByLevel

#: The cost of one sample, by level.
Cost = Callable[[int], float] | Sequence[float]

#: How many ranks share a sample, by level.
Ranks = Callable[[int], int] | Sequence[int]


def whole(name: str, value: float, least: int) -> int:
    """Return ``value`` as an int. A float that is whole, such as ``1e6``, will do."""
    message = f"{name}={value!r} is not valid. Give a whole number from {least} to 2**63 - 1."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    if not (least <= value < 2**63 and (isinstance(value, Integral) or float(value).is_integer())):
        raise ValueError(message)
    return int(value)


def positive(name: str, value: object, *, finite: bool = True) -> float:
    """Return ``value`` as a positive float."""
    message = f"{name}={value!r} is not valid. Give a positive{', finite' if finite else ''} number."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    number = float(value)
    if not number > 0 or (finite and math.isinf(number)):
        raise ValueError(message)
    return number


def tolerance(option: str, value: object, limit: float = math.inf) -> float | dict[Hashable, float]:
    """Return a checked ``rmse`` or ``rtol``. Zero stands for none."""
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{option}={{}} is not valid. Give a tolerance for at least one name.")
        return {name: _below(f"{option}[{name!r}]", value[name], limit) for name in sorted(value, key=repr)}
    return 0.0 if value is None else _below(option, value, limit)


def one_tolerance(option: str, value: object, limit: float = math.inf) -> float:
    """Return a checked ``rmse`` or ``rtol`` that is a single number. Zero stands for none."""
    return 0.0 if value is None else _below(option, value, limit)


def event(above: object, below: object, name: object) -> Event:
    """Return the event of ``probability``."""
    if (above is None) == (below is None):
        raise ValueError(
            "probability() needs one limit: give either above= or below=. For two tails, let the level "
            "return the distance from their middle, as in abs(x - middle)."
        )
    option, limit = ("above", above) if below is None else ("below", below)
    message = f"{option}={limit!r:.200} is not valid. Give one finite number."
    if isinstance(limit, bool) or not isinstance(limit, Real):
        raise TypeError(message)
    if not math.isfinite(limit):
        raise ValueError(message)
    if not (name is None or isinstance(name, str)):
        raise TypeError(f"name={name!r:.200} is not valid. Give one of the names that the levels return.")
    return Event(name and str(name), float(limit) + 0.0, below is None)


def _below(option: str, value: object, limit: float) -> float:
    if (number := positive(option, value)) >= limit:
        raise ValueError(f"{option}={value!r} is not valid. Give a fraction below 1, such as 0.01.")
    return number


def size_in_bytes(name: str, value: float) -> float:
    """Return ``value`` as a float, which may be zero or infinite."""
    try:
        return 0.0 if isinstance(value, Real) and value == 0 else positive(name, value, finite=False)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name}={value!r} is not valid. Give a number of bytes: 0 for none, or math.inf for no limit."
        ) from None


def counts(samples: Iterable[int], max_level: int) -> list[int]:
    """Return the numbers of samples for ``run``."""
    if isinstance(samples, str | dict | set) or not hasattr(samples, "__iter__"):
        raise TypeError(f"samples={samples!r} is not valid. Give one count for each level, as in [100, 10].")
    numbers = [whole(f"samples[{level}]", count, 1) for level, count in enumerate(samples)]
    if not 0 < len(numbers) <= max_level + 1:
        raise ValueError(
            f"samples={numbers} has {len(numbers)} levels. Give from 1 to {max_level + 1}, "
            f"or raise max_level={max_level}."
        )
    return numbers


def ranks_by_level(
    ranks: Ranks, model: Callable[..., object], max_level: int, comm: MPI.Comm
) -> RanksByLevel:
    """Return the division of the job ``comm`` that ``ranks=`` asks for. Collective."""
    with together(comm):
        sizes = [_dividing(*each, comm.size) for each in _labelled_ranks(ranks, max_level)]
        _check_takes_comm(model)
    if not unanimous(comm, sizes):
        raise ValueError(f"ranks= gives {sizes} on this rank, and other counts elsewhere. Give all the same.")
    return RanksByLevel(comm, sizes)


def _labelled_ranks(ranks: Ranks, max_level: int) -> list[tuple[str, int]]:
    if callable(ranks):
        return [(f"ranks({level})", ranks(level)) for level in range(max_level + 1)]
    advice = "Give a count for each level, as in [1, 1, 4], or a function of the level."
    if isinstance(ranks, str | bytes | Mapping | set) or not hasattr(ranks, "__len__"):
        raise TypeError(f"ranks={ranks!r:.200} is not valid. {advice}")
    if not len(ranks):
        raise ValueError(f"ranks={ranks!r} is empty. {advice}")
    return [(f"ranks[{level}]", count) for level, count in enumerate(ranks) if level <= max_level]


def _dividing(name: str, value: int, size: int) -> int:
    if size % (count := whole(name, value, 1)):
        divisors = [each for each in range(1, size + 1) if size % each == 0]
        raise ValueError(
            f"{name}={count} {'is more than' if count > size else 'does not divide'} the job's number of "
            f"ranks, {size}. Give one of {divisors} for every level up to max_level, or start the job on a "
            f"multiple of {count} ranks."
        )
    return count


def _check_takes_comm(model: Callable[..., object]) -> None:
    try:
        inspect.signature(model).bind(0, MPI.COMM_SELF)
    except ValueError:  # It has no signature to read.
        return
    except TypeError as error:
        raise TypeError(
            f"With ranks=, the estimator calls model(level, comm), which model={model!r:.200} does not "
            f"allow: {error}. Let it take the communicator, and build every mesh on that."
        ) from None


def cost_of(cost: Cost, level: int) -> float:
    """Return what the user's ``cost`` says for ``level``."""
    if callable(cost):
        return positive(f"cost({level})", cost(level))
    return positive(f"cost[{level}]", cost[level])


def check_cost(cost: Cost | None, max_level: int) -> None:
    """Refuse a ``cost`` that would fail later, as far as that can be known without calling it."""
    if cost is None or callable(cost):
        return
    if isinstance(cost, str) or not hasattr(cost, "__len__"):
        raise TypeError(f"cost={cost!r} is not valid. Give a function of the level, or one number for each.")
    if len(cost) <= max_level:
        raise ValueError(
            f"cost={cost!r} is too short. Give one number for each level up to max_level={max_level}."
        )
    for level in range(max_level + 1):
        cost_of(cost, level)


def takes(function: object, count: int) -> bool:
    """Whether ``function`` can be called with this many arguments, as far as its signature tells."""
    if not callable(function):
        return False
    try:
        signature = inspect.signature(function)
    except ValueError:
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
