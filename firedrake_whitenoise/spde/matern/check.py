"""A quick search for nodes whose variance is far from the one that was asked for.

One application of F gives the exact variance at one node, and the set-up affords only a few. So the nodes are
ranked by how much wall is near them, and by the size of the cells around them in correlation lengths. The
probes crowd towards the top of each ranking, and each is weighted by the inverse of its chance to be picked.
"""

import math
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Function, VectorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...cells.boundary import boundary_nodes
from ...linear.powers.diagonal import Nodes
from .equation import Equation

#: A node is off by about 2 beyond this factor, which leaves room for the error of rough solves.
FACTOR = 1.98
#: More probes are taken only if one of the first is off by this factor.
SUSPECT = 1.5
#: The probes give the share of such nodes to a factor of about 1.5. So that 5% is not missed, they need less.
SHARE = 0.035
#: The density of probes at the fraction r of a ranking is proportional to 1 / (r + CROWDING).
CROWDING = 0.03
#: The fractions of each ranking that are probed first.
FIRST = np.array([0.04, 0.15, 0.6])
CANDIDATES = 4096

CAUSES = {
    "walls": (
        "The walls are within a correlation length on several sides, as in a channel or a small domain",
        "move the walls away with noise=WhiteNoise(pad(V, 1.5 * length))",
    ),
    "margin": ("The walls of the noise's mesh are too close", "pad with a margin of 1.5 * length"),
    "closed": (
        "The mesh has no wall there, and is small beside the correlation length",
        "shorten the length",
    ),
    "length": ("The length changes much within one correlation length", "let it change more slowly"),
    "cells": ("The cells are too large for this length and smoothness", "refine the mesh"),
    "padding": (
        "The cells in or around the mesh are too large for the length in some direction",
        "refine the mesh, or give pad a margin for each axis or the matrix 1.5 * length",
    ),
}


class _Candidates(NamedTuple):
    """Evenly spaced nodes, and what is known about them. All ranks have the same ones."""

    number: np.ndarray
    wall: np.ndarray  #: The part of a constant that the walls take away. For Neumann, a ranking alone.
    volume: np.ndarray  #: That of the cells around the node, in correlation lengths.
    confined: np.ndarray  #: Whether Dirichlet walls close in on the node from opposite sides.


def variance_fault(equation: Equation, nodes: Nodes, space: WithGeometry, padded: bool) -> str:
    """Return the text of a warning if the variance is off on many nodes, which are those of ``space``."""
    F = nodes.F
    known: dict[int, float] = {}

    def probe(chosen: np.ndarray) -> np.ndarray:
        for i in chosen.tolist():
            if i not in known:
                known[i] = nodes.variance_at(int(table.number[i]), F.mass)
        return np.array([known[i] for i in chosen.tolist()])

    def at(fractions: np.ndarray) -> np.ndarray:
        return orders[:, (fractions * len(table.number)).astype(int)].ravel()

    with F.roughly(1e-2):
        table, scores = _survey(equation, nodes)
        orders, budget = np.argsort(-scores, axis=1, kind="stable"), _budget(nodes)
        first = at(FIRST[: 3 if budget >= 4 * len(orders) else 1])
        if equation.boundary != "robin":  # Only the middle shows whether a chosen wall has taken over.
            first = np.r_[first, orders[0, -1]]
        if not _off(equation, table, first, probe(first), SUSPECT, crowded=True).any():
            return ""
        if len(table.number) <= budget:
            chosen, weights = np.arange(len(table.number)), np.ones(len(table.number))
        else:
            count = max(budget // len(orders), 6)
            fractions = CROWDING * ((1 + 1 / CROWDING) ** ((np.arange(count) + 0.5) / count) - 1)
            # Iterative solves afford no more probes, and a field that is off everywhere needs no more.
            clear = _off(equation, table, first, probe(first), FACTOR, crowded=False)
            chosen = at(FIRST if F.iterates or (len(first) >= 3 and clear.all()) else fractions)
            weights = 1 / (1 / (np.argsort(orders)[:, chosen] / len(table.number) + CROWDING)).sum(axis=0)
        crowded = equation.boundary != "robin" and not 1 / FACTOR < known[orders[0, -1]] < FACTOR
        off = _off(equation, table, chosen, probe(chosen), FACTOR, crowded=crowded)
        share = weights @ off / weights.sum()
        if share <= SHARE:
            return ""
        if not F.iterates:
            probe(orders[:, 0])
    seen, values = np.array(list(known)), np.array(list(known.values()))
    errors = abs(np.log(np.maximum(values, 1e-300))) * _off(
        equation, table, seen, values, FACTOR, crowded=crowded
    )
    worst = errors.argmax()
    cause, remedy = CAUSES[_cause(equation, table, chosen[off], values[worst] > 1, padded)]
    return (
        f"The field's variance is off by a factor of 2 or more on about {share:.0%} of the nodes. It ranges "
        f"from about {values.min():.2g} to {values.max():.2g} times std**2, and is {values[worst]:.2g} times "
        f"at {_position(nodes, space, table.number[seen[worst]])}. {cause}. To mend it, {remedy}, or rescale "
        "with exact_variance=True. variance() maps it, and check_variance=False accepts it."
    )


def _survey(equation: Equation, nodes: Nodes) -> tuple[_Candidates, np.ndarray]:
    """Return the candidates, and a row of scores for each ranking. The first is that of the walls."""
    F, comm = nodes.F, nodes.comm
    sizes, ones = F.mass.getDiagonal(), F.mass.createVecRight()
    ones.set(1)
    ones.array_w[F.fixed] = sizes.array_w[F.fixed] = 0
    lumped = F.mass * ones

    def smoothed(load: PETSc.Vec) -> PETSc.Vec:
        return F.times(load) / F.factor

    if equation.boundary == "neumann":
        facets, wall_nodes = sizes * F.operator.getDiagonal(), boundary_nodes(equation.space)
        facets.array_w[:] = np.sqrt(facets.array_r) * np.isin(np.arange(facets.local_size), wall_nodes)
        wall, kept = nodes.read(smoothed(facets)), np.ones(1)
    else:
        kept = nodes.read(constant := smoothed(lumped))
        wall = 1 - kept
    confined = np.zeros(len(wall), bool)
    if equation.boundary == "dirichlet":  # Beside one flat wall, smoothing again keeps about half or more.
        confined = nodes.read(smoothed(F.mass * constant)) < 0.1 * kept

    mean = sizes.sum() / max(sizes.size - comm.allreduce(len(F.fixed)), 1)
    even = sizes.max()[1] <= 1.3 * mean and equation.is_uniform
    volume = (
        np.full(len(wall), mean) if even else nodes.read(smoothed(lumped * sizes)) / np.maximum(kept, 0.1)
    )
    volume *= lumped.sum() / max(sizes.sum(), 1e-300)

    step = math.ceil(nodes.count / CANDIDATES)
    picked = np.flatnonzero((nodes.start + np.arange(len(wall))) % step == 0)
    if len(wall):
        picked = np.union1d(picked, [wall.argmax(), volume.argmax()])
    own = nodes.start + picked, wall[picked], volume[picked], confined[picked]
    table = _Candidates(*map(np.concatenate, zip(*comm.allgather(own))))
    scores = [np.where(table.confined, 2, 0) + table.wall, table.volume, -table.volume]
    return table, np.array(scores[: 1 if even else 2 if equation.is_uniform else 3])


def _budget(nodes: Nodes) -> int:
    """Return how many probes take about a fifth of the set-up, by a count of solves: clocks do not repeat."""
    F = nodes.F
    if F.iterates:
        return 3
    factorisations = len(F.power.shifts) + (F.power.whole > 0)
    overhead = 1e5 / (1000 + F.operator.getSize()[0])  # The fixed cost of a set-up, in solves.
    return min(int((16 * factorisations + overhead) / (F.power.solves + 1)), 64)


def _off(
    equation: Equation,
    table: _Candidates,
    chosen: np.ndarray,
    values: np.ndarray,
    factor: float,
    *,
    crowded: bool,
) -> np.ndarray:
    """Mark the probes that are off by ``factor``, and not by the known effect of a wall that the user chose.

    ``crowded`` says that even the middle of the domain may be off, so that nothing is excused there.
    """
    low, high = values < 1 / factor, values > factor
    if equation.boundary == "dirichlet":
        beside = (table.wall[chosen] > 0.25) & ~table.confined[chosen]
        low &= (values > 0) & (~beside | crowded)
    elif equation.boundary == "neumann" and not crowded:
        high &= values > 1.5 * 2**equation.dim  # A corner has 2^d times the variance.
    return low | high


def _cause(equation: Equation, table: _Candidates, off: np.ndarray, high: bool, padded: bool) -> str:
    """Return the key in CAUSES of the likeliest reason for the probes that are off."""
    wall = np.median(table.wall[off])
    wavenumber = math.pi / max(np.median(table.volume[off]), 1e-30) ** (1 / equation.dim)
    unresolved = (
        1 + wavenumber**2 / (8 * equation.nu)
    ) ** -equation.nu  # The variance in waves under two cells.
    walled = (high and wall > 0) if equation.boundary == "neumann" else wall > 0.3
    if walled and (high or unresolved < 0.4):
        return "margin" if padded else "walls"
    if unresolved < 0.2:
        if not equation.is_uniform and np.ptp(table.volume) > 0.5 * table.volume.max():
            return "length"
        if high:
            return "closed"
    return "padding" if padded else "cells"


def _position(nodes: Nodes, space: WithGeometry, node: int) -> str:
    mesh = space.mesh()
    points = Function(VectorFunctionSpace(mesh, space.ufl_element())).interpolate(ufl.SpatialCoordinate(mesh))
    x, row = points.dat.data_ro.reshape(-1, mesh.geometric_dimension), node - nodes.start
    point = nodes.comm.allreduce(x[row].tolist() if 0 <= row < len(x) else [], op=MPI.SUM)
    return f"({', '.join(f'{value + 0:.7g}' for value in point)})"
