"""Markov chains for the posterior of `inverse_problems.Flow`, on one rank. They use nothing of `MLMC`."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from firedrake import *

#: The share of proposals that the Crank–Nicolson chain's step is tuned to accept.
ACCEPTANCE = 0.25


def sparse(form):
    matrix = assemble(form).petscmat
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)


def mass_factor(V):
    """A sparse, square H for which H Hᵀ is the mass matrix, so that H z is white noise for normals z."""
    mass = sparse(TrialFunction(V) * TestFunction(V) * dx).tocsc()
    lu = scipy.sparse.linalg.splu(mass, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return (lu.L @ scipy.sparse.diags_array(np.sqrt(lu.U.diagonal()))).tocsr()[lu.perm_r]


def predict(flow, load):
    """What the model returns when its noise has these values."""
    flow.noise.dat.data_wo[:] = load
    return flow()


class Gaussian(NamedTuple):
    """A normal distribution with these deviations along some orthonormal rows, and 1 in other directions."""

    mode: np.ndarray
    directions: np.ndarray
    deviations: np.ndarray

    def transform(self, x):
        """What has this distribution if x is standard normal."""
        return self.mode + x + ((self.deviations - 1) * (self.directions @ x)) @ self.directions


class Laplace:
    """The posterior of the normals z, one for each node, and its Gaussian approximation at the mode.

    The mode is found by Gauss–Newton steps, with derivatives by differences.
    """

    def __init__(self, flow, measured, error):
        self.flow, self.measured, self.error = flow, measured, error
        self.factor = mass_factor(flow.V)
        z = np.zeros(flow.V.dim())
        for _ in range(50):
            misfit = self.evaluate(z)[0]
            J = np.array([self.evaluate(z + step)[0] - misfit for step in 1e-6 * np.eye(len(z))]).T / 1e-6
            step = J.T @ np.linalg.solve(np.eye(len(J)) + J @ J.T, J @ z - misfit) - z
            if step @ step + np.sum((J @ step) ** 2) < 0.1**2:  # In deviations of the approximation.
                break
            z = min((z + step / 2**k for k in range(8)), key=self.energy)
        else:
            raise RuntimeError("Gauss–Newton did not find the mode.")
        _, singular_values, directions = np.linalg.svd(J, full_matrices=False)
        self.gaussian = Gaussian(z, directions, 1 / np.sqrt(1 + singular_values**2))

    def evaluate(self, z):
        """The misfit of each head in units of its error, and the log flux."""
        values = predict(self.flow, self.factor @ z)
        return (values["heads"] - self.measured) / self.error, values["log_flux"]

    def energy(self, z):
        return (z @ z + np.sum(self.evaluate(z)[0] ** 2)) / 2


def crank_nicolson(laplace, steps, *, seed, cautious=False):
    """Yield z and the log flux at each step of a chain whose proposals keep the Laplace approximation.

    The size of a step is tuned during the warm-up, which is left out, and is then fixed.
    Such a chain can stick where the posterior's tails are heavier than the approximation's. A ``cautious``
    one takes a plain random walk along the informed directions instead, and varies its steps at random.
    """
    rng, warm_up = np.random.default_rng(seed), steps // 20
    walked = laplace.gaussian.directions if cautious else laplace.gaussian.directions[:0]

    def visit(x):
        z = laplace.gaussian.transform(x)
        misfit, log_flux = laplace.evaluate(z)
        along = walked @ x
        return (x @ x - along @ along - z @ z - misfit @ misfit) / 2, along @ walked, (z, log_flux)

    x, size = np.zeros_like(laplace.gaussian.mode), 0.3
    log_ratio, kept, state = visit(x)
    for index in range(warm_up + steps):
        step = min(size * 2 ** rng.uniform(-1.5, 1), 1) if cautious else size
        proposal = kept + math.sqrt(1 - step**2) * (x - kept) + step * rng.standard_normal(len(x))
        new_ratio, new_kept, new_state = visit(proposal)
        chance = math.exp(min(new_ratio - log_ratio, 0))
        if rng.random() < chance:
            x, log_ratio, kept, state = proposal, new_ratio, new_kept, new_state
        if index < warm_up:
            size = min(size * math.exp((chance - ACCEPTANCE) / (10 + index / 10)), 1)
        else:
            yield state


def autocorrelation_time(trace):
    """The steps for one effective sample, by Geyer's initial monotone sequence."""
    centred = np.asarray(trace) - np.mean(trace)
    covariances = np.fft.irfft(abs(np.fft.rfft(centred, 2 * len(centred))) ** 2)[: len(centred) // 2 * 2]
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1))
    return 2 * pairs[pairs > 0].sum() / covariances[0] - 1


def batch_mean(trace, batches=40):
    """The mean, and its standard error from the means of consecutive batches."""
    means = [batch.mean() for batch in np.array_split(trace, batches)]
    return np.mean(trace), np.std(means, ddof=1) / math.sqrt(batches)


def reference(laplace, steps, seed):
    """The log flux's posterior mean and variance, each with its standard error, and the effective samples.

    Along one direction, z adds a constant to the log-conductivity. That leaves the heads as they are, and
    shifts the log flux. So this coordinate keeps its prior, is independent of the others, and is integrated
    exactly. The chain only averages what remains of the log flux, whose variance is smaller.
    """
    mode, fields = laplace.gaussian.mode, []
    for z in np.eye(len(mode)):
        laplace.evaluate(z)
        fields.append(laplace.flow.log_k.dat.data_ro.copy())
    constant = np.linalg.solve(np.transpose(fields), np.ones(len(fields)))
    constant /= np.linalg.norm(constant)
    (misfit, low), (shifted, high) = (laplace.evaluate(mode + c * constant) for c in (0, 1))
    if not np.allclose(misfit, shifted, rtol=0, atol=1e-6):
        raise RuntimeError("The heads change along the direction that should only scale the conductivity.")
    slope = high - low
    chain = crank_nicolson(laplace, steps, seed=seed, cautious=True)
    rest = np.array([log_flux - slope * (constant @ z) for z, log_flux in chain])
    variance = batch_mean(slope**2 + (rest - rest.mean()) ** 2)
    return batch_mean(rest), variance, steps / autocorrelation_time(rest)
