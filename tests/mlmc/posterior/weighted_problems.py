"""Sources of weighted samples whose posteriors are known in closed form."""

import numpy as np
from scipy import stats
from scipy.special import ndtri
from scipy.stats import qmc

from firedrake_whitenoise import MLMC
from firedrake_whitenoise.sampling.models.sampler import SamplerSource
from firedrake_whitenoise.sampling.records.inference import WEIGHT, Inference, Measured
from firedrake_whitenoise.sampling.records.scheme import REPLICATES, Scheme


def normals(seed, level, indices, sampling="random"):
    """Three standard normals for each of some consecutive indices, which depend on no batch."""
    group = 1 if sampling == "random" else 2
    groups = indices // group
    if sampling == "sobol":
        points = np.empty((len(indices), 3))
        for replicate in np.unique(groups % REPLICATES):
            own, power = groups % REPLICATES == replicate, int(groups[-1] // REPLICATES).bit_length()
            sequence = qmc.Sobol(3, seed=np.random.default_rng([seed, level, replicate])).random_base2(power)
            points[own] = sequence[groups[own] // REPLICATES] + 2.0**-31
    else:
        generator = np.random.PCG64([seed, level]).advance(3 * int(groups[0]))
        points = np.random.Generator(generator).random((groups[-1] - groups[0] + 1, 3))[groups - groups[0]]
    return ndtri(points) * np.where(indices % group, -1, 1)[:, None]


class WeightedSource(SamplerSource):
    """``side(level, z, indices)`` gives a level's values by name, and its weights."""

    def __init__(self, side, seed=0, sampling="random", data=None, log_scale=lambda level: 0.0, prior=None):
        self._arguments = side, seed, sampling, data or {}, log_scale, prior or {}
        super().__init__(lambda level, indices: (None, None))
        self.scheme = Scheme(sampling, 1 if sampling == "random" else 2)

    def renewed(self, *, keep_levels):
        return type(self)(*self._arguments)

    def _block(self, level, start, stop):
        side, seed, sampling, *_ = self._arguments
        indices, block = np.arange(start, stop), []
        z = normals(seed, level, indices, sampling)
        for number in [level, level - 1][: 2 if level else 1]:
            values, weights = side(number, z, indices)
            self.outputs.expect_shape(level, WEIGHT, ())
            block.append(self._rows(level, values, len(z), "side") | {WEIGHT: weights[:, None] * 1.0})
        return tuple(block)

    def inference(self, count):
        *_, data, log_scale, prior = self._arguments
        return Inference(data, list(map(log_scale, range(count))), ["by hand"] * count, [7] * count, prior)


def estimator(side, seed=0, sampling="random", source=None, **options):
    return MLMC(WeightedSource(side, seed, sampling, **source or {}), cost=lambda level: 4**level, **options)


class Linear:
    """A random problem: x is standard normal, y = g x is measured, and q = x + b + c u is wanted.

    Here u is another normal, and g and b converge at second order. A level draws x from a normal
    distribution that is wider than its posterior and off its centre. Its weights have a scale of their own.
    """

    def __init__(self, seed):
        random = np.random.default_rng([7, seed])
        self.datum, self.error, self.c = random.normal(), random.uniform(0.2, 1), random.uniform(0, 0.5)
        self.slope, self.offset = random.uniform(-0.3, 0.3), random.uniform(-0.3, 0.3)
        self.width, self.miss = random.uniform(1, 3), random.uniform(-0.7, 0.7)
        self.scales = random.uniform(-69, 69, 12)

    def exact(self, level=np.inf):
        """Return g, b, the mean and the standard deviation of x, and the log evidence."""
        g = 1 + self.slope * 4.0**-level
        total = g**2 + self.error**2
        evidence = stats.norm.logpdf(self.datum, 0, total**0.5)
        return g, self.offset * 4.0**-level, g * self.datum / total, self.error / total**0.5, evidence

    def posterior(self, level=np.inf):
        _, b, mean, std, _ = self.exact(level)
        return stats.norm(mean + b, np.hypot(std, self.c))

    def side(self, level, z, indices):
        g, b, mean, std, _ = self.exact(level)
        width = std * self.width * (1 + 0.2 * 4.0**-level)
        x = mean + self.miss * std + width * z[:, 0]
        log = (z[:, 0] ** 2 - x**2 - ((g * x - self.datum) / self.error) ** 2) / 2
        weights = np.exp(log - self.scales[level]) * width / self.error / np.sqrt(2 * np.pi)
        return {"q": x + b + self.c * z[:, 1], "y": g * x}, weights

    def estimator(self, seed=0, sampling="random", **options):
        data = {"y": Measured(np.array(self.datum), np.array(self.error))}
        x = np.random.default_rng(0).normal(size=(300, 2))
        prior = {"q": x[:, :1] + self.c * x[:, 1:], "y": x[:, :1]}
        source = {"data": data, "log_scale": lambda level: self.scales[level], "prior": prior}
        return estimator(self.side, seed, sampling, source, **options)


def without_weights(mlmc):
    """Return the estimator, which now takes the same samples of "q" and ignores their weights."""
    source = mlmc._session.hierarchy.source
    block = source._block
    source._block = lambda *span: tuple({"q": each["q"]} for each in block(*span))
    source.inference = lambda count: None
    return mlmc
