"""Noise in space and time, alone and coupled."""

import tracemalloc

import numpy as np
import pytest
from firedrake import *
from helpers import dense, distorted, gathered, mass_matrix, moved, noise_factor
from scipy import stats

from firedrake_whitenoise import CoupledWhiteNoise, MaternField, SupermeshProjector, WhiteNoise, pad
from firedrake_whitenoise.random.times import aligned

UNEVEN = np.array([-1, -0.7, 0.1, 0.15, 2])

GRIDS = {
    "nested": [np.linspace(0, 1, 5), [0, 0.5, 1]],
    "not nested": [[0, 0.3, 0.45, 1], [0, 0.4, 1]],
    "finer on the coarser mesh": [[0, 0.55, 1], [0, 0.1, 0.2, 0.5, 0.8, 1]],
    "other spans": [[2e5, 5e5, 6e5], [0, 1e5, 3e5, 7e5, 9e5]],
    "apart": [[0, 1], [2, 3, 4]],
}


def line(n, degree=1, comm=COMM_WORLD):
    return FunctionSpace(IntervalMesh(n, 40.0, comm=comm), "CG", degree)


def path(W):
    return np.array([gathered(W) for _ in W.steps()])


def path_factors(noise, members):
    """For each member, the matrix from the normals to all its increments."""
    copies = noise_factor(noise, lambda: [W.copy() for W in members for _ in W.steps()])
    ends = np.cumsum([len(W.times) - 1 for W in members])
    return [np.vstack(copies[stop - len(W.times) + 1 : stop]) for W, stop in zip(members, ends)]


def overlaps(s, t):
    s, t = np.asarray(s, float), np.asarray(t, float)
    return np.maximum(np.minimum.outer(s[1:], t[1:]) - np.maximum.outer(s[:-1], t[:-1]), 0)


def covariance(V, s, U, t):
    return np.kron(overlaps(s, t), mass_matrix(V) if U is V else dense(SupermeshProjector(U, V).matrix))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["scalar", "mixed"])
def test_increments_are_independent_with_the_covariance_dt_times_the_mass(kind):
    mesh = distorted(UnitSquareMesh(2, 2))
    V = FunctionSpace(mesh, "CG", 1)
    V = FunctionSpace(mesh, "RT", 1) * V if kind == "mixed" else V
    W = WhiteNoise(V, times=UNEVEN)
    (H,) = path_factors(W, [W])
    assert np.allclose(H @ H.T, np.kron(np.diag(np.diff(UNEVEN)), mass_matrix(V)), 0, 1e-13)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("name", GRIDS)
def test_coupled_increments_have_the_overlap_times_the_mixed_mass(name):
    spaces = [
        FunctionSpace(moved(UnitSquareMesh(*n), lambda x: x * [30, 1]), "CG", 1) for n in [(2, 2), (3, 1)]
    ]
    noise = CoupledWhiteNoise(spaces[::-1], times=GRIDS[name][::-1])
    rows = list(zip(path_factors(noise, noise)[::-1], spaces, GRIDS[name]))
    for F, V, s in rows:
        for G, U, t in rows:
            assert np.allclose(F @ G.T, covariance(V, s, U, t), 0, 1e-12 * np.ptp(s))


def others(name):
    V = line(5)
    return {
        "one space": ([V, V], GRIDS["not nested"]),
        "two degrees": ([V, FunctionSpace(V.mesh(), "DG", 2)], GRIDS["finer on the coarser mesh"]),
        "three meshes": ([line(3, 2), V, line(4)], [*GRIDS["not nested"], [0.2, 0.35, 0.9]]),
        "other regions": ([V, FunctionSpace(IntervalMesh(3, 20.0, 55.0), "CG", 1)], GRIDS["not nested"]),
        "a hierarchy": ([FunctionSpace(m, "CG", 1) for m in MeshHierarchy(V.mesh(), 1)], GRIDS["nested"]),
    }[name]


OTHERS = ["one space", "two degrees", "three meshes", "other regions", "a hierarchy"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", OTHERS)
def test_other_couplings(name):
    spaces, grids = others(name)
    noise = CoupledWhiteNoise(spaces, times=grids)
    H = np.vstack(path_factors(noise, noise))
    exact = np.block([[covariance(*a, *b) for b in zip(spaces, grids)] for a in zip(spaces, grids)])
    assert np.allclose(H @ H.T, exact, 0, 1e-10)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("name", [*GRIDS, "three meshes"])
def test_drawn_paths_have_that_covariance(name, sampling):
    """Drawn paths take their own way to the increments. Each of two tests has a false-alarm rate of 1e-4."""
    spaces, grids = others(name) if name in OTHERS else ([line(3), line(2, 2)], GRIDS[name])
    noise, count = CoupledWhiteNoise(spaces, times=grids, seed=1, sampling=sampling), 4096
    x = np.array([np.hstack([path(W).ravel() for W in noise.sample(2 * i)]) for i in range(count)])
    exact = np.block([[covariance(*a, *b) for b in zip(spaces, grids)] for a in zip(spaces, grids)])
    values, vectors = np.linalg.eigh(exact)
    kept = values > 1e-11 * values.max()
    assert abs(x @ vectors[:, ~kept]).max(initial=0) < 1e-10 * values.max() ** 0.5
    z = x @ vectors[:, kept] / values[kept] ** 0.5
    error = (z.T @ z / count - np.eye(kept.sum())) / np.sqrt((1 + np.eye(kept.sum())) / count)
    assert abs(error).max() < stats.norm.isf(1e-4 / error.size)
    assert abs(z.mean(axis=0)).max() < stats.norm.isf(5e-5 / kept.sum()) / count**0.5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_any_order_gives_the_same_steps_and_the_finest_member_is_as_alone(sampling):
    grids = [np.linspace(0, 1, 8), np.linspace(-0.2, 1.3, 24)]
    noise = CoupledWhiteNoise([line(9), line(5)], times=grids, seed=2, sampling=sampling).sample(6)
    fine, coarse = paths = list(map(path, noise))
    assert np.array_equal(gathered(noise.sample(6)[1]), coarse[0])
    for member, k in (1, 22), (0, 6), (1, 0), (0, 3), (1, 22), (0, 2):
        assert np.array_equal(gathered(noise[member].step(k)), paths[member][k])
    assert np.array_equal(gathered(noise[1]), coarse[22])
    assert assemble(noise[0].field * dx) == pytest.approx(fine[2].sum())  # The other member has not moved it.
    alone = WhiteNoise(noise[0].function_space().dual(), times=grids[0], seed=2, sampling=sampling)
    assert np.array_equal(path(alone.sample(6)), fine)
    assert np.allclose(path(noise.sample(7)[1]), -coarse) == (sampling != "random")


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_path_is_the_same_on_any_number_of_ranks(sampling):
    def moments(comm):
        spaces = [VectorFunctionSpace(UnitSquareMesh(*n, comm=comm), "CG", 1) for n in [(7, 5), (2, 1)]]
        noise = CoupledWhiteNoise(spaces, times=GRIDS["not nested"], seed=3, sampling=sampling).sample(5)
        forms = [dot(W.field, SpatialCoordinate(V.mesh())) * dx for W, V in zip(noise, spaces)]
        return [assemble(form) for W, form in zip(noise, forms) for _ in W.steps()]

    assert moments(COMM_WORLD) == pytest.approx(moments(COMM_SELF), abs=1e-11)


def test_the_stream_of_a_path_is_that_of_plain_noise_with_the_step_in_its_key():
    V = line(70, 2)
    W, plain = WhiteNoise(V, times=UNEVEN, seed=5).sample(9), WhiteNoise(V, seed=5)
    key = plain._cursor.stream.key.copy()
    for k, (_, dt) in enumerate(W.steps()):
        plain._cursor.stream.key = key + np.array([0, 0, 1, k], np.uint64)
        assert np.allclose(gathered(W), dt**0.5 * gathered(plain.sample(9)), 0, 1e-14)


def test_the_adjoint_replays_each_step():
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
    from pyadjoint import set_working_tape

    V = line(4)
    dW, start, v = WhiteNoise(V, times=UNEVEN, seed=1), Function(V).assign(1), TestFunction(V)

    def functional(start):
        u, old = Function(V), Function(V).assign(start)
        for _ in dW.steps():
            solve(TrialFunction(V) * v * dx == old * (1 + dW.field) * v * dx, u)
            old.assign(u)
        return assemble(u**2 * dx)

    with set_working_tape():
        continue_annotation()
        try:
            reduced = ReducedFunctional(functional(start), Control(start))
        finally:
            pause_annotation()
        other = Function(V).assign(3)
        assert reduced(other) == pytest.approx(functional(other))


def test_steps_yield_the_times_and_the_field_and_solvers_follow():
    V = line(6)
    W, u, v = WhiteNoise(V, times=list(UNEVEN), seed=1), Function(V), TestFunction(V)
    solver = LinearVariationalSolver(LinearVariationalProblem(TrialFunction(V) * v * dx, 2 * W, u))
    assert next(W.steps()) == next(W.step(2).steps()) == pytest.approx((-0.7, 0.3))
    for k, (t, dt) in enumerate(W.sample(4).steps()):
        assert (t, dt, W.dt, W.step_index, W.index) == (UNEVEN[k + 1], np.diff(UNEVEN)[k], dt, k, 4)
        solver.solve()
        assert np.allclose([gathered(assemble(f * v * dx)) for f in (W.field, u / 2)], gathered(W))
    assert k == 3 and (W.sample().index, W.step_index) == (5, 0)


def test_neither_the_callers_times_nor_normals_are_shared():
    times, V = UNEVEN.copy(), line(3)
    W = WhiteNoise(V, times=times)
    z = np.random.default_rng(0).normal(size=W.num_normals)
    expected = 0.8**0.5 * gathered(WhiteNoise(V).set_normals(z.reshape(4, -1)[1]))
    W.set_normals(z)
    times[:], z[:] = 0, 0
    assert np.allclose(gathered(W.step(1)), expected) and W.index is None


def test_members_with_one_grid_step_together():
    noise = CoupledWhiteNoise([line(5), line(3)], times=UNEVEN, seed=1)
    totals = np.array([[gathered(W).sum() for W in noise] for _ in noise.steps()])
    assert np.allclose(*totals.T) and gathered(noise.step(1)[1]).sum() == totals[1, 1]
    with pytest.raises(ValueError, match="different times"):
        CoupledWhiteNoise([line(5), line(3)], times=GRIDS["nested"]).steps()


@pytest.mark.parametrize("start, length", [(0, 0.7), (-1, 2), (1.7e9, 0.9), (0, 1e-20)])
def test_times_that_differ_by_rounding_are_equal(start, length):
    V, fine = line(2), np.linspace(start, start + length, 301)
    summed = start + np.cumsum(np.r_[0, [length / 100] * 100])
    for coarse in np.linspace(start, start + length, 101), summed:
        noise = CoupledWhiteNoise([V, V], times=[fine, coarse], seed=1)
        assert noise.num_normals == 300 * WhiteNoise(V).num_normals
        assert np.allclose(
            path(noise[0]).reshape(100, 3, -1).sum(axis=1), path(noise[1]), 0, 1e-13 * length**0.5
        )


def test_times_that_differ_by_more_are_not():
    tiny = np.r_[0, np.logspace(-25, 0, 26)]
    for first, second in (tiny, 1.1 * tiny), (UNEVEN, UNEVEN + 1e-12):
        assert np.array_equal(aligned([first, second])[1], second)


def test_memory_does_not_grow_with_the_steps():
    V, times = line(50), np.linspace(0, 1, 10**6)
    WhiteNoise(V, times=[0, 1], sampling="sobol")
    tracemalloc.start()
    W = WhiteNoise(V, times=times, seed=1, sampling="sobol").step(10**6 - 2)
    for _ in zip(range(2000), W.steps()):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * times.nbytes


def test_sobol_points_reach_the_whole_path():
    W = WhiteNoise(line(20), times=np.linspace(0, 1, 31), seed=1, sampling="sobol")
    halves = np.array([path(W.sample(2 * i)).reshape(2, -1).sum(axis=1) for i in range(256)]) / 20**0.5
    assert abs(halves.mean(axis=0)).max() < 0.1 / 256**0.5  # A tenth of the error of independent paths.


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("length", ["fixed", "varying"])
def test_a_matern_field_gives_the_increments_of_a_q_wiener_process(length):
    V = line(8)
    outer, (x,) = pad(V, 20), SpatialCoordinate(V.mesh())
    options = {"nu": 1, "length": 30 if length == "fixed" else 30 + x / 4, "std": 3}
    plain = MaternField(V, noise=WhiteNoise(outer), **options)
    Q = noise_factor(plain.noise, plain.update)
    dQ = MaternField(V, noise=WhiteNoise(outer, times=UNEVEN), mean=5, **options)
    means = [gathered(dQ.update()) for _ in dQ.noise.set_normals(np.zeros(dQ.noise.num_normals)).steps()]
    assert np.allclose(means, 5 * np.diff(UNEVEN)[:, None])
    H = np.vstack(noise_factor(dQ.noise, lambda: [dQ.update().copy(deepcopy=True) for _ in dQ.noise.steps()]))
    H -= np.ravel(means)[:, None]
    assert np.allclose(H @ H.T, np.kron(np.diag(np.diff(UNEVEN)), Q @ Q.T), 0, 1e-9)
    assert gathered(dQ.variance()) == pytest.approx(np.diag(H @ H.T)[-V.dim() :], rel=2e-3)


def test_multiplicative_noise_is_itos():
    """On cells of width h, du = u dW has E u = 1 and E u² = Π(1 + dt/h). Stratonovich's has E u = 1.28."""
    V = FunctionSpace(IntervalMesh(20_000, 40_000.0), "DG", 0)
    dW, u, v = WhiteNoise(V, times=np.linspace(0, 1, 11), seed=1), Function(V).assign(1), TestFunction(V)
    for _ in dW.steps():
        u.dat.data[:] += assemble(u * dW.field * v * dx).dat.data_ro / 2
    for values, exact in (u.dat.data_ro, 1), (u.dat.data_ro**2, 1.05**10):
        assert abs(values.mean() - exact) < 4 * stats.sem(values)


@pytest.mark.parallel([1, 2])
def test_bad_times_and_steps_raise_on_every_rank():
    V = line(4)
    for times, message in [
        ([0, 1, 1], r"increasing, but times\[2\] = 1.0 follows"),
        ([1, 0], "increasing"),
        ([0, np.nan, 1], r"finite, but times\[1\] is nan"),
        ([0, np.inf], "finite"),
        ([-1e308, 1e308], "finite"),
        ([0.0], "at least two"),
        ([], "at least two"),
        (100, "at least two"),
        ([[0, 1], [0, 1]], "flat"),
        ([0, 1j], "real numbers"),
        (["0", "1"], "real numbers"),
        ([0, 1 - COMM_WORLD.rank - (COMM_WORLD.size == 1)], "increasing"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            WhiteNoise(V, times=times)
    for times, message in (
        ([[0, 1]] * 3, "3 grids for 2 spaces"),
        ([[0, 1], None], "with times cannot be coupled"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            CoupledWhiteNoise([V, V], times=times)
    W = WhiteNoise(V, times=UNEVEN, seed=1).step(1)
    before = gathered(W)
    for k, message in (4, "out of range.* 0 to 3"), (-1, "out of range"), (0.1, "must be an integer"):
        with pytest.raises((TypeError, ValueError), match=message):
            W.step(k if COMM_WORLD.rank == 0 else 2)
    for plain in WhiteNoise(V), CoupledWhiteNoise([V, V]):
        for call in plain.steps, lambda plain=plain: plain.step(0):
            with pytest.raises(ValueError, match="needs a noise with times"):
                call()
    if COMM_WORLD.size > 1:
        for call in lambda: W.step(COMM_WORLD.rank), lambda: WhiteNoise(V, times=[0, 1 + COMM_WORLD.rank]):
            with pytest.raises(ValueError, match="same on every rank"):
                call()
    assert np.array_equal(gathered(W), before)
    moved(V.mesh(), lambda x: 2 * x)
    with pytest.raises(RuntimeError, match="moved"):
        W.step(0)
