"""What the estimator raises and warns with."""


class MLMCWarning(UserWarning):
    """An estimate has missed its tolerance, or its diagnostics give a reason to doubt it.

    Examples
    --------
    >>> import warnings
    >>> from firedrake_whitenoise import MLMC, MLMCWarning
    >>> def sampler(level, indices):
    ...     return indices % 2 + 4.0**-level, indices % 2 + 4.0 ** (1 - level)
    >>> with warnings.catch_warnings(action="ignore", category=MLMCWarning):
    ...     result = MLMC.from_sampler(sampler, max_level=1).estimate(rmse=0.1)
    >>> result.converged, result.warnings[0][:18]
    (False, 'The levels ran out')
    """


class SampleError(RuntimeError):
    """A sample raised an exception or was not finite.

    On the rank where that happened, ``__cause__`` is the original exception.

    Attributes
    ----------
    level, index : int
        The arguments of :meth:`MLMC.replay` that compute the sample again.
    seed
        The estimator's seed.

    Examples
    --------
    >>> import numpy as np
    >>> from firedrake_whitenoise import MLMC, SampleError
    >>> mlmc = MLMC.from_sampler(lambda level, indices: (np.where(indices == 7, np.nan, 1), None))
    >>> try:
    ...     mlmc.run([10])
    ... except SampleError as error:
    ...     mlmc.replay(error.level, error.index)
    (nan, None)
    """

    level: int
    index: int
    seed: object


class ContractError(TypeError, ValueError):
    """A model or sampler is not of the documented form, whichever sample is asked of it."""
