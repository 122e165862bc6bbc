"""Values at points, interpolation and point sources, against formulas and against Firedrake."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation
from helpers import curved, distorted, gathered

from firedrake_whitenoise import MLMC, RandomConstant, RepeatedEvaluator, RepeatedSolver, point_source

everywhere = pytest.mark.parallel([1, 3])

#: Inside, on a corner, on a side, on a vertex, and one of them twice.
POINTS = np.array([(0.83, 0.12), (0, 1), (0.07, 0.9), (1, 0.3), (0.5, 0.5), (0.83, 0.12), (0.4, 0.61)])


def close(found, expected):
    """The values are sums of a few terms of size one, at points that are found to 1e-12 in curved cells."""
    return found.shape == np.shape(expected) and np.allclose(found, expected, rtol=0, atol=1e-11)


@pytest.fixture
def V():
    return FunctionSpace(distorted(UnitSquareMesh(4, 6)), "CG", 2)


@everywhere
def test_values_follow_every_change_and_keep_their_order(V):
    (x, y), (X, Y) = SpatialCoordinate(V.mesh()), POINTS.T
    h, c = Function(V).interpolate(x * y), Constant(2)
    kept = h.dat.data
    head, flux = RepeatedEvaluator(h, POINTS.tolist()), RepeatedEvaluator(c * exp(h) * grad(h), POINTS)
    first = head()
    assert close(flux(), 2 * (np.exp(X * Y) * [Y, X]).T)
    kept *= 3
    c.assign(5)
    assert close(head(), 3 * X * Y) and close(first, X * Y)
    assert close(flux(), 15 * (np.exp(3 * X * Y) * [Y, X]).T)
    assert close(RepeatedEvaluator(h, (0.2, 0.5))(), [0.3])
    kept[:] = np.nan
    assert np.isnan(head()).all()


@everywhere
def test_the_points_stay_where_they_are_if_the_mesh_moves(V):
    mesh = V.mesh()
    coordinates, h = mesh.coordinates.dat.data, Function(V).interpolate(SpatialCoordinate(mesh)[0])
    head = RepeatedEvaluator(h, POINTS)
    coordinates *= 4
    assert close(head(), POINTS[:, 0] / 4)
    coordinates /= 8
    for _ in range(2):
        with pytest.raises(ValueError, match="Point 0, .* outside"):
            head()
    coordinates *= 2
    assert close(head(), POINTS[:, 0])


@everywhere
def test_mixed_functions_and_their_parts():
    mesh = distorted(UnitSquareMesh(4, 6))
    z, (x, y) = Function(FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 1)), SpatialCoordinate(mesh)
    whole, part = RepeatedEvaluator(z, POINTS), RepeatedEvaluator(z.sub(1), POINTS)
    product = RepeatedEvaluator(div(split(z)[0]) * split(z)[1], POINTS)
    RepeatedEvaluator(as_vector([x, y, x - y]), z)()
    difference = POINTS[:, 0] - POINTS[:, 1]
    assert close(whole(), np.c_[POINTS, difference])
    assert close(part(), difference) and close(product(), 2 * difference)


@everywhere
@pytest.mark.parametrize("kind", ["two cells", "curved", "extruded", "far and thin", "sphere"])
def test_other_meshes(kind):
    def far_and_thin():
        mesh = UnitSquareMesh(4, 6)
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data * (1e3, 1) + (5e5, 6e6)
        return mesh

    new_mesh, points = {
        "two cells": (lambda: UnitIntervalMesh(2), np.array([1, 0.2, 0.5, 0])),
        "curved": (lambda: curved(UnitSquareMesh(3, 3, quadrilateral=True)), POINTS / 2 + 0.25),
        "extruded": (lambda: ExtrudedMesh(UnitSquareMesh(2, 2), 4), np.c_[POINTS, POINTS[::-1, 0]]),
        "far and thin": (far_and_thin, POINTS * (1e3, 1) + (5e5, 6e6)),
        "sphere": (lambda: UnitOctahedralSphereMesh(2), np.eye(3)),
    }[kind]
    found = RepeatedEvaluator(new_mesh().coordinates, points)()
    assert np.allclose(found.reshape(points.shape), points, rtol=1e-14, atol=1e-11)


@everywhere
def test_a_point_that_cells_share_has_the_same_cell_on_any_ranks():
    """It is the cell to the east, or a little to the north of that. On the boundary it still holds it."""
    grid = np.stack(np.meshgrid(*[np.arange(9) / 8] * 2), -1).reshape(-1, 2)
    found = []
    for comm in COMM_WORLD, COMM_SELF:
        mesh = UnitSquareMesh(4, 4, diagonal="crossed", comm=comm)
        centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
        found.append(RepeatedEvaluator(centres, grid)())
    inner = (grid < 1).all(axis=1)
    assert close(found[0], found[1]) and abs(found[0] - grid).max() < 0.17
    assert close(found[0][inner], PointEvaluator(mesh, grid[inner] + (1e-3, 2e-4)).evaluate(centres))


@everywhere
def test_interpolation_into_a_function(V):
    mesh = V.mesh()
    x = SpatialCoordinate(mesh)
    h, c, w = Function(V), Constant(1), Function(VectorFunctionSpace(mesh, "CG", 1))
    elsewhere = FunctionSpace(UnitSquareMesh(3, 2), "CG", 1)
    cases = [
        (c * exp(h), Function(V)),
        (c * grad(h), Function(FunctionSpace(mesh, "RT", 1))),
        (c * exp(h), w.sub(1)),
        (c * exp(h), Function(elsewhere)),
        (c, Function(V)),
    ]
    evaluators = [RepeatedEvaluator(*case) for case in cases]
    assert not any(gathered(target).any() for target in (cases[0][1], w))
    for value in 2, 3:
        c.assign(value), h.interpolate(c * x[0] * x[1])
        for (expression, target), evaluator in zip(cases, evaluators):
            expected = Function(target.function_space().collapse()).interpolate(expression)
            assert evaluator() is target
            assert V.comm.allreduce(abs(target.dat.data_ro - expected.dat.data_ro).max()) < 1e-12
    assert norm(w[0]) == 0


@everywhere
def test_the_target_may_be_in_the_expression(V):
    z = Function(V * V)
    z.sub(1).assign(1)
    fibonacci = RepeatedEvaluator(as_vector([z[1], z[0] + z[1]]), z)
    for _ in range(6):
        fibonacci()
    assert close(RepeatedEvaluator(z, POINTS)(), [[8, 13]] * len(POINTS))


@everywhere
def test_a_source_reads_a_function_at_its_points(V):
    (x, y), (X, Y), strengths = SpatialCoordinate(V.mesh()), POINTS.T, np.arange(1.0, 8)
    h = Function(V).interpolate(x * y + 1)
    assert type(source := point_source(V, POINTS[0])) is Cofunction
    assert assemble(source(h)) == pytest.approx(X[0] * Y[0] + 1, rel=1e-13)
    assert assemble(point_source(V, POINTS, strength=strengths)(h)) == pytest.approx(strengths @ (X * Y + 1))
    W = VectorFunctionSpace(V.mesh(), "CG", 1)
    Z = FunctionSpace(V.mesh(), "RT", 1) * W * V
    z, w = (
        Function(Z).interpolate(as_vector([x, y, 2 * x, 2 * y, x * y])),
        Function(W).interpolate(as_vector([x, y])),
    )
    for function, space, strength, expected in (
        (z, Z.sub(0), (1, 10), 3.2),
        (z, Z.sub(1).sub(1), 3, 1.8),
        (z, Z.sub(2), None, 0.06),
        (w, W, (1, 10), 3.2),
        (w, W.sub(0), None, 0.2),
    ):
        source = point_source(space, (0.2, 0.3), strength=strength)
        assert gathered(source) @ gathered(function) == pytest.approx(expected, rel=1e-13)


class Well:
    """-(k(h) h')' = R - rate δ(x - 1/4), with h = 0 at both ends. P1 is exact at the nodes, for both k."""

    def __init__(self, rate, nonlinear=False, form=lambda rate, source: rate * source):
        V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
        self.h, v, self.noise, self.nonlinear = Function(V), TestFunction(V), rate, nonlinear
        L = Constant(2) * v * dx - form(rate, point_source(V, 0.25))
        if nonlinear:
            equation = (1 + self.h) * self.h.dx(0) * v.dx(0) * dx - L == 0
        else:
            equation = TrialFunction(V).dx(0) * v.dx(0) * dx == L
        self.solver = RepeatedSolver(equation, self.h, bcs=DirichletBC(V, 0, "on_boundary"))
        self.head = RepeatedEvaluator(self.h, 0.25)

    def __call__(self):
        self.solver.solve()
        return self.head()[0]

    def exact(self, rate):
        potential = (2 / 2 - rate) * 0.25 * 0.75
        return np.sqrt(1 + 2 * potential) - 1 if self.nonlinear else potential


@everywhere
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_well_follows_its_rate(nonlinear):
    rate, random = Constant(0), RandomConstant(seed=1)
    real = Function(FunctionSpace(UnitIntervalMesh(4), "R", 0))
    wells = [
        (Well(rate, nonlinear), lambda: float(rate)),
        (Well(random, nonlinear), lambda: float(random)),
        (Well(real, nonlinear), lambda: float(real)),
        (
            Well(random, nonlinear, lambda r, s: exp(r / 4) * s + rate * (-s)),
            lambda: np.exp(float(random) / 4) - float(rate),
        ),
    ]
    for value in 0.5, -0.7, 0:
        rate.assign(value), real.assign(2 * value), random.sample()
        for well, present in wells:
            assert well() == pytest.approx(well.exact(present()), rel=1e-8, abs=1e-14)


def test_a_random_well_in_mlmc(recwarn):
    result = MLMC(lambda level: Well(RandomConstant()), max_level=0, seed=1).run([400])
    assert abs(result.mean - 3 / 16) < 4 * result.std_error
    assert result.std_error == pytest.approx(3 / 16 / 20, rel=0.15) and not result.warnings


@everywhere
def test_bad_input_is_refused_on_every_rank(V):
    h, mesh = Function(V), V.mesh()
    W, before = VectorFunctionSpace(mesh, "CG", 1), mesh.tolerance
    cases = {
        r"Point 1, at \[1.01, 0.5\], is outside the mesh\.": lambda: RepeatedEvaluator(
            h, [(0, 0), (1.01, 0.5)]
        ),
        r"Point 0, .* \(2 points are: \[0, 2\]": lambda: point_source(V, [(7, 7), (0, 0), (-1e-3, 0)]),
        "Point 1, .* not finite": lambda: RepeatedEvaluator(h, [(0, 0), (np.nan, 0)]),
        r"shape \(2, 7\)": lambda: RepeatedEvaluator(h, POINTS.T),
        "must be numbers, since": lambda: point_source(V, (Constant(0.5), 0.5)),
        "quantity of facets": lambda: RepeatedEvaluator(FacetNormal(mesh), POINTS),
        "at least one point": lambda: RepeatedEvaluator(h, []),
        "rows of coordinates": lambda: RepeatedEvaluator(h, V),
        "without test": lambda: RepeatedEvaluator(TestFunction(V), POINTS),
        "or a measure": lambda: RepeatedEvaluator(h * dx, POINTS),
        "on 0 meshes": lambda: RepeatedEvaluator(Constant(1), POINTS),
        "same shape": lambda: RepeatedEvaluator(grad(h), h),
        "at most 0.5": lambda: RepeatedEvaluator(h, POINTS, tolerance=1),
        "function space": lambda: point_source(h, POINTS),
        "such as V.sub": lambda: point_source(V * V, POINTS),
        r"have the shape \(2,\)": lambda: point_source(W, POINTS),
        "write rate": lambda: point_source(V, POINTS, strength=Constant(1)),
    }
    if V.comm.size > 1:
        cases["same on every rank"] = lambda: RepeatedEvaluator(h, POINTS[V.comm.rank])
    for message, call in cases.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    h.interpolate(SpatialCoordinate(mesh)[0])
    assert close(RepeatedEvaluator(h, (1.01, 0.5), tolerance=0.2)(), [1.01]) and mesh.tolerance == before


def test_the_tape_gets_nothing(V):
    h, blocks = Function(V), len(get_working_tape().get_blocks())
    continue_annotation()
    try:
        point_source(V, POINTS)
        evaluator = RepeatedEvaluator(h, POINTS)
        with pytest.raises(NotImplementedError, match="adjoint"):
            evaluator()
    finally:
        pause_annotation()
    assert len(get_working_tape().get_blocks()) == blocks
