"""Seeds as ``SeedSequence`` objects, as code and as the text that a checkpoint stores."""

import json
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.random import SeedSequence

Seed = int | Sequence[int] | SeedSequence | None


_default: ContextVar[Callable[[], Seed] | None] = ContextVar("default seed", default=None)


def default_seed() -> Seed:
    """Return a seed for an input that has neither a seed nor a communicator, the same on all its ranks.

    That is fresh entropy, collective on ``COMM_WORLD``, unless :func:`defaulting_to` has another source.
    """
    source = _default.get()
    return MPI.COMM_WORLD.bcast(SeedSequence().entropy) if source is None else source()


@contextmanager
def defaulting_to(source: Callable[[], Seed]) -> Iterator[None]:
    """Take default seeds from ``source``, for code that only some ranks run."""
    token = _default.set(source)
    try:
        yield
    finally:
        _default.reset(token)


def seed_sequence(seed: Any) -> SeedSequence:
    """Return the sequence that ``seed``, which is not None, stands for."""
    if isinstance(seed, SeedSequence):
        return seed
    message = f"seed must be an int >= 0, a sequence of them, a SeedSequence or None, not {seed!r}"
    if isinstance(seed, str | bytes):
        raise TypeError(message)
    try:
        words = [operator.index(word) for word in (seed if np.iterable(seed) else [seed])]
    except TypeError:
        raise TypeError(message) from None
    if not words or min(words) < 0:
        raise ValueError(message)
    return SeedSequence(words if np.iterable(seed) else words[0])


def child(seed: Seed, *key: int) -> SeedSequence:
    """Return the descendant of ``seed`` that repeated ``spawn`` would give at ``key``."""
    parent = seed_sequence(seed)
    return SeedSequence(parent.entropy, spawn_key=(*parent.spawn_key, *key), pool_size=parent.pool_size)


def to_text(seed: Seed) -> str:
    """Return ``seed`` as JSON: null, an int, a list, or the arguments of a ``SeedSequence``."""
    if seed is None:
        return "null"
    sequence = seed_sequence(seed)
    entropy: Any = sequence.entropy
    entropy = [int(word) for word in entropy] if np.ndim(entropy) else int(entropy)
    if not sequence.spawn_key and sequence.pool_size == 4:
        return json.dumps(entropy)
    key = [int(word) for word in sequence.spawn_key]
    return json.dumps({"entropy": entropy, "spawn_key": key, "pool_size": sequence.pool_size})


def from_text(text: str) -> Seed:
    """Invert :func:`to_text`."""
    seed = json.loads(text)
    return SeedSequence(**seed) if isinstance(seed, dict) else seed


def to_code(seed: Seed) -> str:
    """Return one line of Python for ``seed``."""
    text = "None" if seed is None else to_text(seed)
    return f"numpy.random.SeedSequence(**{text})" if text.startswith("{") else text
