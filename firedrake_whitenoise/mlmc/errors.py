"""What the estimator raises and warns with."""

from __future__ import annotations


class MLMCWarning(UserWarning):
    """An estimate has missed its tolerance, or its diagnostics give a reason to doubt it."""


class SampleError(RuntimeError):
    """A sample raised an exception or was not finite.

    On the rank where that happened, ``__cause__`` is the original exception.

    Attributes
    ----------
    level, index : int
        The arguments of :meth:`MLMC.replay` that compute the sample again.
    seed
        The estimator's seed.
    """

    level: int
    index: int
    seed: object


class ContractError(TypeError, ValueError):
    """A model or sampler is not of the documented form, whichever sample is asked of it."""
