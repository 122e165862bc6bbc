"""What the estimator asks of a model or a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Self

import numpy as np
from mpi4py import MPI

from ...collective import free_garbage
from ...random.seeds import Seed
from ..errors import ContractError
from ..parallel.ranks import JobRanks
from ..records.change import Change
from ..records.inference import Inference
from ..records.quantity import Quantity
from ..records.scheme import Scheme
from ..records.tally import Array, Name
from .parameters import Parameters

#: The values of consecutive samples, one a row, in the order of the names.
Rows = dict[Name, Array]

#: The fine values and, above level 0, the coarse ones.
Block = tuple[Rows, ...]

#: What a checkpoint keeps of the data and of the way in which the levels are steered, by path.
Steering = dict[str, np.ndarray]

NO_LEVELS = (
    "{} hands back a level of a model, and a sampler has none. Write the levels as a model with a `noise`."
)


def called(name: Name) -> str:
    """Return how an error message refers to a quantity."""
    return "the quantity" if name is None else f"the quantity {name!r}"


def suffix_for(name: Name, preposition: str = "for") -> str:
    """Return the words that tell which quantity a message is about, if there are several."""
    return "" if name is None else f" {preposition} {name!r}"


def listed(names: Iterable[Name]) -> str:
    """Return how an error message refers to the names that a level returns."""
    return "one quantity with no name" if (names := list(names)) == [None] else f"the names {names}"


class Outputs:
    """The names and kinds of a source's quantities, which its first samples settle."""

    def __init__(self) -> None:
        self.names: list[Name] = []  #: In the user's order. All work goes in sorted order, on every rank.
        self.quantities: dict[int, dict[Name, Quantity]] = {}  #: For each level that has been evaluated.

    def by_name(self, level: int, value: object) -> dict[Name, object]:
        """Return the parts of what a level gave, sorted, or raise unless it has the same names as before."""
        if isinstance(value, float) or not isinstance(value, Mapping):
            given = parts = {None: value}
        elif value and all(isinstance(name, str) for name in value):
            given, parts = dict(value), {str(name): value[name] for name in sorted(value)}  # type: ignore[misc]
        else:
            raise ContractError(
                f"Level {level} returned a dict with the keys {list(value)!r:.200}. "
                "Give it at least one key, and only strings."
            )
        self.names = self.names or [name and str(name) for name in given]
        if parts.keys() != set(self.names):
            raise ContractError(
                f"Level {level} returned {listed(given)}, but earlier samples had {listed(self.names)}. "
                "Return the same names for every sample and level."
            )
        return parts  # type: ignore[return-value]

    def as_given(self, parts: Mapping[Name, object]) -> object:
        """Invert :meth:`by_name`."""
        return parts[None] if None in parts else {name: parts[name] for name in self.names}

    def expect_shape(self, level: int, name: Name, shape: tuple[int, ...]) -> None:
        """Note that a number or an array of this shape was seen on ``level``."""
        known = next(iter(self.quantities.values()), {}).get(name) or Quantity(shape)
        if known.distributed or known.shape != shape:
            raise ContractError(
                f"T{called(name)[1:]} has shape {shape} on level {level}, but was "
                f"{'a Function' if known.distributed else f'of shape {known.shape}'} before. "
                "Return the same shape for every sample and level, or a Function for every one."
            )
        self.quantities.setdefault(level, {})[name] = known


class Source(ABC):
    """Coupled samples of a quantity, by level and index."""

    #: How long one call of :meth:`evaluate` should take at most.
    batch_seconds: float

    #: Whether the user's code makes both values of a pair, for a whole batch of indices in one call.
    is_sampler = False

    #: What to tell the user if a level's samples are all equal; nothing, if that need not be a mistake.
    advice_if_constant = ""

    def __init__(self, outputs: Outputs, sampling: str = "random") -> None:
        self.seed: Seed = None
        #: ``scheme.group`` is known once :meth:`choose_scheme` has been called.
        self.scheme = Scheme(sampling)
        self.outputs, self.quantities = outputs, outputs.quantities
        #: How sample 0 showed each level to differ from the one below, if that can be seen.
        self.changes: dict[int, Change] = {}

    @abstractmethod
    def build(self, level: int, ranks: JobRanks) -> str:
        """Prepare ``level`` if need be, and describe it in words that do not depend on the ranks."""

    @abstractmethod
    def evaluate(self, level: int, start: int, stop: int, ranks: JobRanks) -> Iterator[Block]:
        """Yield the samples in order. At the first that fails, raise on all ranks of the member."""

    @abstractmethod
    def replay(self, level: int, index: int, ranks: JobRanks) -> tuple[object, object]:
        """Return one sample's fine and coarse values, unchecked."""

    @abstractmethod
    def constructor(self, level: int) -> str:
        """Return the code that makes an estimator with the same samples on ``level``."""

    @abstractmethod
    def renewed(self, *, keep_levels: bool) -> Self:
        """Return a source with the same seed that has taken no sample."""

    @abstractmethod
    def parameters(self) -> Parameters:
        """Return the values that the user's code can read, as far as they can be found."""

    @abstractmethod
    def warnings(self, count: int) -> list[str]:
        """Return what the first ``count`` levels do that biases the estimate. This is not collective."""

    def advice_on_failure(self, level: int, index: int) -> str:
        """Return what the user can do about a sample that has failed."""
        option = "" if self.is_sampler else "MLMC's on_failure= can say what it counts as. "
        return f"{option}To replay it:\n    {self.constructor(level)}.replay({level}, {index})"

    def prepare(self, level: int, ranks: JobRanks) -> None:
        """Do what all members must agree on before a built level is sampled. Collective on the job."""
        return

    def most_probable(self, level: int, ranks: JobRanks) -> tuple[object, list[str]]:
        """Return a prepared level, which has been called with its likeliest noise, and any warnings."""
        raise TypeError(NO_LEVELS.format("most_probable()"))

    def realisations(self, level: int, ranks: JobRanks, warn: Callable[[str], None]) -> Iterator[object]:
        """Yield a prepared level without end, each time called with another equally weighted sample."""
        raise TypeError(NO_LEVELS.format("realisations()"))

    def steering(self) -> Steering:
        """Return what a checkpoint must keep beside the samples."""
        return {}

    def restore_steering(self, stored: Steering) -> str:
        """Take up a checkpoint's :meth:`steering`, or return why it does not fit."""
        return "was made with given=, so its samples are weighted. Give the same data" if stored else ""

    def default_comm(self) -> MPI.Comm:
        """Return the ranks that compute each sample, if neither an ensemble nor a ``comm`` is given."""
        return MPI.COMM_WORLD

    def choose_scheme(self, ranks: JobRanks, stored: Scheme | None) -> None:
        """Settle whether samples come in pairs: as a checkpoint has it, if any. Collective on the job."""
        self.scheme = stored or self.scheme

    def rebuilt(self) -> Self:
        """Return a source that builds its levels anew, and has the same samples if they are the same."""
        return self.renewed(keep_levels=False)

    def variants(self, level: int, ranks: JobRanks) -> Iterator[bool]:
        """Take up in turn each way in which a checkpoint's samples of a built level may have been drawn.

        Yield whether the level must be built again for it. Stop at the one that fits. Collective on the job.
        """
        yield False

    def inference(self, count: int) -> Inference | None:
        """Return what is known of the data and the first ``count`` levels, if the samples have weights."""
        return None

    def is_repeatable(self, level: int) -> bool:
        """Whether it is a fault if a sample of ``level`` has another value when it is computed again."""
        return False

    def discard_trials(self) -> None:
        """Drop any values that were computed ahead of their turn. The model may change before it comes."""
        return

    def free_garbage(self, ranks: JobRanks) -> None:
        """Free what the samples so far have left behind. Collective on the member."""
        free_garbage(ranks.user_comm)


def name_of(function: object, default: str) -> str:
    """Return the name by which the user's script probably knows ``function``."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else default
