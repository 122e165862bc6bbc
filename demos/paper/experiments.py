"""The experiments of the paper's numerical section. Each returns numbers that can be saved as JSON."""

import dataclasses
import functools
import time

import numpy as np
from darcy import INNER, Darcy
from firedrake import *
from hierarchies import delaunay, quality, shared_vertices, spacing, uniform, unstructured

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


def meshes(*, dim, count, seed, hierarchy=unstructured):
    """The quality of each mesh, and the size of its supermesh with the mesh before."""
    boxes = [hierarchy(dim, number) for number in range(1, count + 1)]
    rows = [quality(box) for box in boxes]
    for row, *pair in zip(rows[1:], boxes[1:], boxes):
        noise = CoupledWhiteNoise([FunctionSpace(box, "CG", 1) for box in pair], seed=seed)
        row |= {"supermesh_cells": noise.num_supermesh_cells, "shared_vertices": shared_vertices(*pair)}
    return rows


cgal_meshes = functools.partial(meshes, hierarchy=delaunay)


def h_refinement(model, *, dim, nu, degree, samples, seed, nested=False):
    """The statistics of `Field` or `Darcy` on meshes 1, 2, ..., each coupled to the one before."""
    hierarchy = uniform if nested else unstructured
    boxes = [hierarchy(dim, level + 1) for level in range(len(samples))]
    rows = _sample_levels(lambda level: model(boxes[level], degree=degree, nu=nu), samples, seed)
    return [row | {"h": spacing(box), "cells": box.num_cells()} for row, box in zip(rows, boxes)]


field = functools.partial(h_refinement, Field)
darcy = functools.partial(h_refinement, Darcy)


def p_refinement(*, nu, length, samples, seed):
    """The statistics of `Darcy` with the degrees 1, 2, ... on the first mesh, each coupled to the last."""
    box = uniform(2, 1)
    rows = _sample_levels(lambda level: Darcy(box, degree=level + 1, nu=nu, length=length), samples, seed)
    return [row | {"degree": level + 1} for level, row in enumerate(rows)]


def _sample_levels(model, samples, seed):
    """Take these numbers of samples. The costs are CPU seconds a sample, without the set-up."""
    mlmc = MLMC(model, max_level=len(samples) - 1, seed=seed)
    costs = []
    for level, count in enumerate(samples):
        mlmc.replay(level, 0)
        start = time.process_time()
        result = mlmc.run(samples[: level + 1])
        costs.append((time.process_time() - start) / count)
    return [dataclasses.asdict(row) | {"cost": cost} for row, cost in zip(result.levels, costs)]


def covariance(*, dim, nu, degree, mesh, samples, seed):
    """The sample covariance against distance, of the coupled fields on a mesh and on the one before.

    The field is stationary, so each sample is averaged over all pairs of points on some lines through G.
    """
    boxes = [unstructured(dim, mesh), unstructured(dim, mesh - 1)]
    noise = CoupledWhiteNoise([FunctionSpace(box, "CG", degree) for box in boxes], seed=seed)
    fields = [Field(box, degree=degree, nu=nu, noise=W).u for box, W in zip(boxes, noise)]

    along, across, lags = np.linspace(-0.49, 0.49, 50), np.linspace(-0.45, 0.45, 7), np.arange(21)
    points = np.stack(np.meshgrid(along, *[across] * (dim - 1), indexing="ij"), axis=-1).reshape(-1, dim)
    probes = [PointEvaluator(u.function_space().mesh(), points) for u in fields]

    products = np.empty((2, samples, len(lags)))
    for index in range(samples):
        noise.sample(index)
        for u, probe, out in zip(fields, probes, products):
            values = probe.evaluate(u.update()).reshape(len(along), -1)
            out[index] = [np.mean(values[lag:] * values[: len(along) - lag]) for lag in lags]

    result = {"distance": (lags * (along[1] - along[0])).tolist()}
    for name, box, rows in zip(("fine", "coarse"), boxes, products):
        result[name] = {
            "cells": box.num_cells(),
            "covariance": rows.mean(axis=0).tolist(),
            "error": (rows.std(axis=0, ddof=1) / np.sqrt(samples)).tolist(),
        }
    return result


def mlmc(*, tolerances, finest, seed):
    """An independent adaptive estimate for each tolerance, with level 0 on mesh 2, as in the paper.

    Plain Monte Carlo is not run. Its cost is that of 2 V[P] / ε² samples on the finest level that MLMC
    used: like MLMC, it gives half of the mean square error to the variance.
    """

    @functools.cache
    def model(level):
        return Darcy(unstructured(2, level + 2))

    @functools.cache
    def single_cost(level):
        return _cpu_seconds(lambda: (model(level).noise.sample(), model(level)()))

    @functools.cache
    def pair_cost(level):
        return _cpu_seconds(lambda: timer.replay(level, 0))

    timer = MLMC(model, max_level=finest - 2, seed=seed)
    rows = []
    for number, tolerance in enumerate(tolerances):
        estimator = MLMC(model, max_level=finest - 2, seed=[*np.atleast_1d(seed), number], cost=pair_cost)
        result = estimator.estimate(rmse=tolerance)
        names = ("mean", "std_error", "bias", "converged", "samples", "cost")
        plain_cost = 2 * result.variance / tolerance**2 * single_cost(len(result.samples) - 1)
        rows.append(
            {n: getattr(result, n) for n in names} | {"tolerance": tolerance, "plain_cost": plain_cost}
        )
    return rows


def _cpu_seconds(call, duration=0.5):
    """The mean CPU time of a call, once it is set up."""
    call()
    start, count = time.process_time(), 0
    while count < 3 or time.process_time() - start < duration:
        call()
        count += 1
    return (time.process_time() - start) / count
