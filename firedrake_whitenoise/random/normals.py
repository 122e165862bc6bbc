"""Standard normals that are a function of a seed, an index and a key, and of nothing else."""

import operator
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from ..collective import together, unanimous
from .seeds import Seed, seed_sequence

#: The ways in which the realisations of a stream may depend on each other.
SAMPLINGS = ("random", "antithetic", "sobol")


class Stream:
    """A seed that all ranks agree on, as the generator's 256-bit key."""

    def __init__(self, seed: Seed, comm: MPI.Comm) -> None:
        entropy = comm.bcast(np.random.SeedSequence().entropy if comm.rank == 0 else None)
        self.seed = entropy if seed is None else seed
        with together(comm):
            self.key = seed_sequence(self.seed).generate_state(4, np.uint64)
        if not unanimous(comm, self.key.tobytes()):
            raise ValueError(f"seed must be the same on every rank, but rank {comm.rank} has {seed!r}")


def checked_index(index: int) -> int:
    """The number of a realisation as an int, or an error."""
    try:
        index = operator.index(index)
    except TypeError:
        raise TypeError(f"index must be an integer, not {index!r}") from None
    if not 0 <= index < 2**63:
        raise ValueError(f"index must satisfy 0 <= index < 2**63, but it is {index}")
    return index


def tag_of(component: int, purpose: int) -> int:
    """The last word of the counter, less the number of the normal."""
    return purpose << 48 | component << 24


class Generator:
    """Fills arrays with the normals of the realisation that was last selected."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._state = np.zeros(5, np.uint64)

    def select(self, stream: Stream, index: int) -> None:
        self._state[:4] = stream.key
        self._state[4] = index

    def binder(self, count: int, component: int, purpose: int = 0) -> Callable[..., Callable[[], None]]:
        """Return ``bind(keys, out)``, which makes a step that writes ``count`` normals a row to ``out``.

        Row i depends on the 128-bit ``keys[i]``. Each ``component`` of a vector and each ``purpose`` has
        independent normals. Collective.
        """
        normals = load_library(Path(__file__).with_suffix(".c"), self._comm, {"COUNT": count}).normals
        tag = tag_of(component, purpose)
        return lambda keys, out: partial(normals, *c_arguments(len(keys), keys, self._state, tag, out))


def checked_sampling(sampling: object, comm: MPI.Comm | None = None) -> str:
    """Return the name of a sampling, or raise. With ``comm`` it is collective, and all ranks must agree."""
    if comm is not None and not unanimous(comm, repr(sampling)):
        raise ValueError(f"sampling must be the same on every rank, but rank {comm.rank} has {sampling!r}.")
    if not isinstance(sampling, str) or sampling not in SAMPLINGS:
        raise ValueError(f"sampling must be one of {', '.join(map(repr, SAMPLINGS))}, not {sampling!r}.")
    return sampling
