"""Samplers with known answers, for the tests of the estimator."""

import numpy as np
from scipy.special import ndtri

CALL_PRICE = 10.450584


def normals(seed, level, indices, count=1):
    """Rows of normals that depend on the seed, the level and the index alone."""
    bits = np.random.PCG64([seed, level]).advance(int(indices[0]) * count)
    return ndtri(np.random.Generator(bits).random((len(indices), count)))


def european_call(seed, payoff=lambda s: np.maximum(s - 100, 0)):
    """Euler's method with 2**level steps, for S0 = K = 100, r = 0.05, sigma = 0.2 and T = 1."""

    def price(increments):
        return np.exp(-0.05) * payoff(
            100 * np.prod(1 + 0.05 / increments.shape[1] + 0.2 * increments, axis=1)
        )

    def sampler(level, indices):
        increments = normals(seed, level, indices, 2**level) / 2 ** (level / 2)
        return price(increments), price(increments[:, ::2] + increments[:, 1::2]) if level else None

    return sampler


def toy(seed, means=lambda level: 1 + 4.0**-level, spreads=lambda level: 4.0**-level, offset=0.0):
    """P_l = offset + means(l) + x + spreads(l) y: by default the mean is 1, alpha is 2 and beta is 4."""

    def sampler(level, indices):
        x, y = normals(seed, level, indices, 2).T
        return tuple(offset + (means(each) + x + spreads(each) * y) for each in (level, max(level - 1, 0)))

    return sampler


def doubling(level):
    return 2**level


class Recorded:
    """A sampler that notes which samples it was asked for."""

    def __init__(self, sampler):
        self.sampler, self.seen = sampler, []

    def __call__(self, level, indices):
        values = self.sampler(level, indices)
        self.seen += [(level, int(index)) for index in indices]
        return values


def failing(sampler, level, index, how="raise"):
    """The sampler, but for one sample that raises or is NaN."""

    def broken(at, indices):
        fine, coarse = sampler(at, indices)
        if at == level and index in indices:
            if how == "raise":
                raise ZeroDivisionError("boom")
            coarse = np.where(indices == index, np.nan, coarse)
        return fine, coarse

    return broken


def direct_mean(sampler, counts):
    """The multilevel estimate, from all samples at once."""
    pairs = [sampler(level, np.arange(count)) for level, count in enumerate(counts)]
    return pairs[0][0].mean(axis=0) + sum((fine - coarse).mean(axis=0) for fine, coarse in pairs[1:])
