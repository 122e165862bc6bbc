"""The experiments of the paper's numerical section. Each returns numbers that can be saved as JSON.

With a ``work`` that has a folder, an experiment that was killed goes on from where it was.
"""

import dataclasses
import functools

import numpy as np
from darcy import INNER, Darcy
from firedrake import *
from hierarchies import delaunay, quality, shared_vertices, spacing, uniform, unstructured
from response import linear_part, sampled_parts
from storage import Work
from timing import call_seconds, pair_seconds, timed_run

from firedrake_whitenoise import MLMC, CoupledWhiteNoise, MaternField, RepeatedFunctional, WhiteNoise

LENGTH = 0.2


class Field:
    """A Matérn field of unit variance, solved for on D. Calling it gives its squared L2 norm on G."""

    def __init__(self, box, *, degree, nu, noise=None):
        V = FunctionSpace(Submesh(box, box.topological_dimension, INNER), "CG", degree)
        self.noise = WhiteNoise(FunctionSpace(box, "CG", degree)) if noise is None else noise
        self.u = MaternField(V, nu=nu, length=LENGTH, boundary="dirichlet", noise=self.noise)
        self.norm = RepeatedFunctional(self.u**2 * dx)

    def __call__(self):
        self.u.update()
        return self.norm()


def meshes(*, dim, count, seed, work=None, hierarchy=None):
    """The quality of each mesh, and the size of its supermesh with the mesh before."""
    hierarchy = hierarchy or _hierarchy(work or Work())
    boxes = [hierarchy(dim, number) for number in range(1, count + 1)]
    rows = [quality(box) for box in boxes]
    for row, *pair in zip(rows[1:], boxes[1:], boxes):
        noise = CoupledWhiteNoise([FunctionSpace(box, "CG", 1) for box in pair], seed=seed)
        row |= {"supermesh_cells": noise.num_supermesh_cells, "shared_vertices": shared_vertices(*pair)}
    return rows


cgal_meshes = functools.partial(meshes, hierarchy=delaunay)


def _hierarchy(work, nested=False):
    return uniform if nested else functools.partial(unstructured, folder=work.meshes)


def h_refinement(model, *, dim, samples, seed, nested=False, work=None, **parameters):
    """The statistics of `Field` or `Darcy` on meshes 1, 2, ..., each coupled to the one before."""
    work = work or Work()
    boxes = [_hierarchy(work, nested)(dim, level + 1) for level in range(len(samples))]
    rows = _sample_levels(lambda level: model(boxes[level], **parameters), samples, seed, work)
    return [row | {"h": spacing(box), "cells": box.num_cells()} for row, box in zip(rows, boxes)]


field = functools.partial(h_refinement, Field)
darcy = functools.partial(h_refinement, Darcy)


def beta(*, first, last, seed, samples=None, nested=False, work=None, **options):
    """The variances of Darcy's corrections for ν = 3: exactly for their linear part, or by ``samples``."""
    work = work or Work()
    boxes = [_hierarchy(work, nested)(2, number) for number in range(first, last + 1)]
    if samples:
        rows = sampled_parts(boxes, samples, seed, work.checkpoint("parts"))
    else:
        rows = linear_part(boxes, **options)
    return [row | {"mesh": first + n, "cells": boxes[n].num_cells()} for n, row in enumerate(rows, start=1)]


def p_refinement(*, nu, length, samples, seed, work=None):
    """The statistics of `Darcy` with the degrees 1, 2, ... on the first mesh, each coupled to the last."""

    def model(level):
        return Darcy(uniform(2, 1), degree=level + 1, nu=nu, length=length)

    rows = _sample_levels(model, samples, seed, work or Work())
    return [row | {"degree": level + 1} for level, row in enumerate(rows)]


def _sample_levels(model, samples, seed, work):
    """Take these numbers of samples. The costs are CPU seconds a sample, without the set-up."""
    mlmc = MLMC(model, max_level=len(samples) - 1, seed=seed, checkpoint=work.checkpoint("levels"))
    costs = timed_run(mlmc, samples, work)
    return [dataclasses.asdict(row) | {"cost": cost} for row, cost in zip(mlmc.run(samples).levels, costs)]


def covariance(*, dim, nu, degree, mesh, samples, seed, work=None):
    """The sample covariance against distance, of the coupled fields on a mesh and on the one before.

    The field is stationary, so each sample is averaged over all pairs of points on some lines through G.
    """
    work = work or Work()
    boxes = [_hierarchy(work)(dim, number) for number in (mesh, mesh - 1)]
    noise = CoupledWhiteNoise([FunctionSpace(box, "CG", degree) for box in boxes], seed=seed)
    fields = [Field(box, degree=degree, nu=nu, noise=W).u for box, W in zip(boxes, noise)]

    along, across, lags = np.linspace(-0.49, 0.49, 50), np.linspace(-0.45, 0.45, 7), np.arange(21)
    points = np.stack(np.meshgrid(along, *[across] * (dim - 1), indexing="ij"), axis=-1).reshape(-1, dim)
    probes = [PointEvaluator(u.function_space().mesh(), points) for u in fields]

    def products(index):
        noise.sample(index)
        lines = [probe.evaluate(u.update()).reshape(len(along), -1) for u, probe in zip(fields, probes)]
        return [[np.mean(values[lag:] * values[: len(along) - lag]) for lag in lags] for values in lines]

    def sampler(level, indices):
        work.save()  # Keeps the CPU time up to date.
        return np.array([products(int(index)) for index in indices]), None

    found = MLMC.from_sampler(sampler, max_level=0, checkpoint=work.checkpoint("products")).run([samples])
    result = {"distance": (lags * (along[1] - along[0])).tolist(), "samples": found.samples[0]}
    for name, box, mean, error in zip(("fine", "coarse"), boxes, found.mean, found.pointwise_std_error):
        result[name] = {"cells": box.num_cells(), "covariance": mean.tolist(), "error": error.tolist()}
    return result


def mlmc(*, tolerances, finest, seed, sampling="random", work=None):
    """An independent adaptive estimate for each tolerance, with level 0 on mesh 2, as in the paper.

    Plain Monte Carlo is not run. Its cost is that of 2 V[P] / ε² samples on the finest level that MLMC
    used: like MLMC, it gives half of the mean square error to the variance.
    """
    work = work or Work()

    @functools.cache
    def model(level):
        return Darcy(_hierarchy(work)(2, level + 2))

    estimator = functools.partial(MLMC, model, max_level=finest - 2, sampling=sampling)
    timer = estimator(seed=seed)

    # Each cost is measured once, so a run that resumes takes the samples that it would have taken.
    def pair_cost(level):
        return work.once(f"pair {level}", lambda: pair_seconds(timer, level))

    def single_cost(level):
        darcy = model(level)
        return work.once(f"single {level}", lambda: call_seconds(lambda: (darcy.noise.sample(), darcy())))

    def estimate(number, tolerance):
        checkpoint = work.checkpoint(f"tolerance-{number}")
        run = estimator(seed=[*np.atleast_1d(seed), number], cost=pair_cost, checkpoint=checkpoint)
        result = run.estimate(rmse=tolerance)
        names = ("mean", "std_error", "bias", "converged", "samples", "cost")
        row = {name: getattr(result, name) for name in names} | {"tolerance": tolerance}
        if sampling == "random":  # The others extrapolate the bias, so their finest level is too coarse.
            row["plain_cost"] = 2 * result.variance / tolerance**2 * single_cost(len(result.samples) - 1)
        return row

    return [
        work.once(f"tolerance {number}", functools.partial(estimate, number, tolerance))
        for number, tolerance in enumerate(tolerances)
    ]
