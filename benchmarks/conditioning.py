"""A sample that honours observations, beside an unconditioned one and GSTools' CondSRF.

python conditioning.py [thousand] [geostatistics] [many]
"""

import sys
from functools import partial

import gstools
import numpy as np
from firedrake import *
from harness import Table, best_time, in_turns, resident_bytes, timed, verdict

from firedrake_whitenoise import FieldSum, MaternField, Observations

LENGTH = 0.2


def data(count, error, **options):
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    values = np.sin(9 * points).sum(axis=1) + error * rng.normal(size=count)
    return Observations(points, values, error=error, **options)


def field(V, observations=None, nu=1, length=LENGTH, seed=1, **options):
    return MaternField(V, nu=nu, length=length, observations=observations, seed=seed, **options)


def thousand(V):
    columns = "Field", "Set-up, s", "A sample, ms", "Over an unconditioned one", "Target"
    table = Table(f"1,000 observations on {V.mesh().num_cells():,} cells", *columns)
    plain, seconds = timed(lambda: field(V))
    table.row("Unconditioned", f"{seconds:.1f}", f"{1e3 * best_time(plain.sample):.1f}", "", "")
    for error in 0, 0.1:
        u, seconds = timed(lambda error=error: field(V, data(1000, error)))
        peer, ours = in_turns(plain.sample, u.sample, repeats=3)
        ratio = f"{ours / peer:.2f}×", verdict(ours / peer, at_most=2.5)
        table.row(f"`error={error}`", f"{seconds:.1f}", f"{1e3 * ours:.1f}", *ratio)

    model, given = gstools.Matern(dim=2, nu=1, len_scale=LENGTH / 8**0.5), data(1000, 0)
    srf = gstools.CondSRF(gstools.krige.Simple(model, given.points.T, given.values))
    # Its kriging needs arrays of nodes × observations, so it gets a twentieth of the nodes.
    srf.set_pos(V.mesh().coordinates.dat.data_ro[::20].T)
    first, later = (
        20 * timed(lambda seed=seed: srf(seed=seed))[1] for seed in (0, 1)
    )  # It keeps its kriging.
    table.row("GSTools, `CondSRF`", f"{first - later:.0f}", f"{1e3 * later:.0f}", f"{later / peer:.0f}×", "")


def geostatistics(V):
    """Each peer is a plain field that is conditioned on the same data."""
    columns = "Field", "Set-up, s", "A sample, ms", "Its peers, ms", "Ratio", "Target"
    table = Table(
        f"Trends, sums and pairs with 1,000 observations on {V.mesh().num_cells():,} cells", *columns
    )
    W, regional = VectorFunctionSpace(V.mesh(), "CG", 1, dim=2), {"nu": 3, "length": 0.6, "seed": 2}

    def compare(name, make, peers):
        u, seconds = timed(make)
        ours, theirs = in_turns(u.sample, lambda: [peer.sample() for peer in peers], repeats=3)
        times = f"{seconds:.1f}", f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}"
        table.row(name, *times, f"{ours / theirs:.2f}×", verdict(ours / theirs, at_most=1.2))

    for error in 0, 0.1:
        given, each = data(1000, error), data(1000, error, component=np.arange(1000) % 2)
        local, x = field(V, given), SpatialCoordinate(V.mesh())
        compare(f"Three terms, `error={error}`", partial(field, V, given, trend=[1, x[0], x[1]]), [local])
        parts = [field(V), field(V, **regional)]
        compare(
            f"A sum, `error={error}`",
            partial(FieldSum, parts, observations=given),
            [local, field(V, given, **regional)],
        )
        pair = partial(field, W, each, correlation=[[1, 0.7], [0.7, 1]])
        compare(f"A pair, `error={error}`", pair, [local, field(V, given, seed=2)])


def many(V):
    table = Table("100,000 observations with `error=0.1`", "ν", "Set-up, s", "A sample, s", "Memory, MB")
    for nu in 1, 1.5, 3:
        before = resident_bytes()
        u, seconds = timed(lambda nu=nu: field(V, data(100_000, 0.1), nu))
        table.row(
            nu, f"{seconds:.0f}", f"{timed(u.sample)[1]:.2g}", f"{(resident_bytes() - before) / 1e6:.0f}"
        )
        del u


if __name__ == "__main__":
    field(FunctionSpace(UnitSquareMesh(30, 30), "CG", 1), data(5000, 0.1))  # Compile.
    space = FunctionSpace(UnitSquareMesh(354, 354), "CG", 1)
    for part in [globals()[name] for name in sys.argv[1:]] or [thousand, geostatistics, many]:
        part(space)
