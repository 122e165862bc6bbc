"""MaternField as a Function, its changing parameters, and its errors."""

import warnings

import numpy as np
import pytest
from firedrake import *
from helpers import gathered, moved, run_python
from matern_helpers import left_part, nodes

from firedrake_whitenoise import MaternField, WhiteNoise, lognormal_parameters, pad


@pytest.fixture
def V():
    return FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)


def make(V, **options):
    return MaternField(V, **{"nu": 1, "length": 0.4} | ({} if "noise" in options else {"seed": 1}) | options)


def test_sample_and_update(V):
    u = make(V)
    first = gathered(u)
    assert u.sample() is u and u.noise.index == 1
    assert np.abs(gathered(u) - first).max() > 0.1
    assert np.array_equal(gathered(u.sample(0)), first)
    u.noise.sample(5)
    assert np.array_equal(gathered(u), first)
    assert np.array_equal(gathered(u.update()), gathered(make(V).sample(5)))


@pytest.mark.parallel([1, 2])
def test_forms_see_each_sample(V):
    u = make(V)
    form, weights = u * dx, gathered(assemble(TestFunction(V) * dx))
    for _ in range(2):
        assert assemble(form) == pytest.approx(weights @ gathered(u), abs=1e-13)
        u.sample()


def test_it_is_a_function(V, tmp_path):
    from firedrake.pyplot import tripcolor

    u = make(V, name="u")
    values = gathered(u)
    copies = [u.copy(deepcopy=True), Function(u), Function(V).assign(u), Function(V).interpolate(u)]
    assert tripcolor(u).get_array().max() == pytest.approx(values.max())
    VTKFile(tmp_path / "u.pvd").write(u)
    assert b'Name="u"' in next(tmp_path.rglob("*.vtu")).read_bytes()
    with CheckpointFile(str(tmp_path / "u.h5"), "w") as file:
        file.save_function(u)
    with CheckpointFile(str(tmp_path / "u.h5"), "r") as file:
        copies.append(file.load_function(file.load_mesh(), "u"))
    views = [u.copy(), u.subfunctions[0], u.sub(0)]
    u.sample()
    assert all(type(copy) is Function and np.allclose(gathered(copy), values) for copy in copies)
    assert all(np.array_equal(gathered(view), gathered(u)) for view in views)
    assert np.array_equal(gathered(u.assign(2 * copies[0])), 2 * values)
    assert np.array_equal(gathered(u.sample(0)), values)


def test_components_of_vectors_and_parts_of_mixed_spaces(V):
    u = make(VectorFunctionSpace(V.mesh(), "CG", 1), mean=[0, 100])
    assert np.array_equal(u.sub(1).dat.data_ro, u.dat.data_ro[:, 1]) and u.sub(1).dat.data_ro.min() > 90
    assert (
        make(TensorFunctionSpace(V.mesh(), "CG", 1), mean=100 * Identity(2)).dat.data_ro[:, 1, 1].min() > 90
    )
    assert np.array_equal(gathered(make((V * V).sub(1))), gathered(make(V)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("on_box", [False, True])
def test_std_and_mean_are_expressions(V, on_box):
    noise = WhiteNoise(pad(V, 0.3), seed=1)
    x, y = SpatialCoordinate(noise.function_space().mesh() if on_box else V.mesh())
    u, unit = make(V, std=2 + x, mean=sin(y), noise=noise), make(V, noise=noise)
    x, y = nodes(V).T
    assert gathered(u) == pytest.approx(np.sin(y) + (2 + x) * gathered(unit), abs=1e-13)


def test_mean_in_a_space_whose_dofs_are_not_values(V):
    mesh = V.mesh()
    mini = FunctionSpace(mesh, V.ufl_element() + FiniteElement("Bubble", triangle, 3))
    for space in mini, FunctionSpace(mesh, "Hermite", 3):
        assert norm(make(space, mean=3) - make(space) - 3) < 1e-12
        with pytest.raises(ValueError, match="std .* needs a Lagrange space"):
            make(space, std=1 + SpatialCoordinate(mesh)[0])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu", [1, 0.5])
def test_changes_of_constants_take_effect(V, nu):
    length, angle, mean = Constant(0.4), Constant(0), Constant(1)
    matrix = [[length, angle], [angle, 0.5]]
    log_mean, log_std = lognormal_parameters(mean, 0.5)
    u = make(V, nu=nu, length=matrix, std=log_std, mean=log_mean)
    for new_length, new_angle, new_mean in (3.0, 0.1, 2), (0.3, -0.05, 2):
        length.assign(new_length), angle.assign(new_angle), mean.assign(new_mean)
        log_mean, log_std = lognormal_parameters(new_mean, 0.5)
        fresh = make(V, nu=nu, length=[[new_length, new_angle], [new_angle, 0.5]], std=log_std, mean=log_mean)
        assert gathered(u.sample(3)) == pytest.approx(gathered(fresh.sample(3)), abs=1e-11)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("padded", [False, True])
def test_changes_of_functions_take_effect_even_on_one_rank_through_a_kept_array(V, padded):
    f = Function(V).assign(0.4)
    values = f.dat.data
    noise = WhiteNoise(pad(V, 0.3) if padded else V, seed=1)
    u = make(V, length=f, std=f, mean=f, noise=noise)
    assert gathered(u) == pytest.approx(gathered(make(V, std=0.4, mean=0.4, noise=noise)), abs=1e-10)
    if COMM_WORLD.rank == 0:
        values *= 2
    found = gathered(u.sample())
    g = Function(V)
    g.dat.data[:] = values
    assert found == pytest.approx(gathered(make(V, length=g, std=g, mean=g, noise=noise)), abs=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["length", "std", "mean"])
def test_a_component_and_a_kept_array_reach_the_halo(V, name):
    w = Function(VectorFunctionSpace(V.mesh(), "CG", 1)).assign(0.4)
    values = w.dat.data
    u = make(V, **{name: w.sub(1)})
    values *= 2
    assert gathered(u.update()) == pytest.approx(gathered(make(V, **{name: 0.8})), abs=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["length", "std"])
def test_a_bad_change_raises_until_it_is_undone(V, name):
    f = Function(V).assign(0.4)
    u = make(V, **{name: f})
    before = gathered(u)
    f.dat.data[:1] = -5 if COMM_WORLD.rank == 0 else 0.4
    for _ in range(2):
        with pytest.raises(ValueError, match=f"{name} must be .* not -"):
            u.update()
    f.assign(0.4)
    assert gathered(u.update()) == pytest.approx(before, abs=1e-13)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options, error, message",
    [
        *[({"nu": bad}, ValueError, "nu must be positive") for bad in (0, -1, np.nan, np.inf)],
        *[({"length": bad}, ValueError, "length must be positive") for bad in (0, -1, np.nan, np.inf)],
        *[({"std": bad}, ValueError, "std must be finite") for bad in (-1, np.nan, np.inf)],
        ({"nu": 101}, ValueError, "at most 100, not 101"),
        ({"length": 1e8}, ValueError, "rounding.*units"),
        ({"nu": "1"}, TypeError, "nu must be a number"),
        ({"mean": np.nan}, ValueError, "mean must be finite"),
        ({"mean": [0, 1]}, ValueError, r"mean has shape \(2,\)"),
        ({"length": None}, TypeError, "length must be a real number"),
        ({"length": [0.1, 0.2]}, ValueError, r"length has shape \(2,\).*\(2, 2\)"),
        ({"length": [[1, 0.5], [0, 1]]}, ValueError, "symmetric"),
        ({"length": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        ({"boundary": "periodic"}, ValueError, "robin.*not 'periodic'"),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"noise": 3}, TypeError, "noise must be a WhiteNoise"),
        ({"solver_parameters": {"pc_type": "none", "ksp_max_it": 1}}, ConvergenceError, "DIVERGED"),
    ],
)
def test_bad_options(V, options, error, message):
    with pytest.raises(error, match=message):
        make(V, **options)


@pytest.mark.parallel([1, 2])
def test_bad_spaces_noises_and_expressions(V):
    mesh, twin = V.mesh(), UnitSquareMesh(6, 6)
    for family, degree in ("DG", 1), ("CR", 1), ("RT", 1), ("R", 0):
        with pytest.raises(ValueError, match="H¹-conforming"):
            make(FunctionSpace(mesh, family, degree))
    for space, message in [
        (V * V, "mixed"),
        (TensorFunctionSpace(mesh, "CG", 1, symmetry=True), "symmetric"),
        (RestrictedFunctionSpace(V, ["on_boundary"]), "restricted"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(space)
    for space in mesh, V.dual(), None:
        with pytest.raises(TypeError, match="V must be a function space"):
            make(space)
    for space, message in [
        (FunctionSpace(twin, "CG", 1), "unrelated"),
        (FunctionSpace(mesh, "CG", 2), "must have V's"),
        (V * V, "must have V's"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(V, noise=WhiteNoise(space))
    with pytest.raises(ValueError, match="Give the seed to the noise"):
        make(V, noise=WhiteNoise(V), seed=1)
    with pytest.raises(ValueError, match="another mesh"):
        make(V, std=SpatialCoordinate(twin)[0])
    with pytest.raises(ValueError, match="length is zero"):
        make(V, length=SpatialCoordinate(mesh)[0])
    with pytest.raises(TypeError):
        MaternField(V, 1, 0.2)


def test_an_adjoint_tape_keeps_each_sample_as_data(V):
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
    from pyadjoint import set_working_tape

    weight = Function(V).assign(2)
    with set_working_tape() as tape:
        continue_annotation()
        try:
            u = make(V, std=1 + SpatialCoordinate(V.mesh())[0])
            assert list(map(str, tape.get_blocks())) == ["MaternField.update"]
            total = assemble(weight * u**2 * dx) + assemble(weight * u.sample() ** 2 * dx)
        finally:
            pause_annotation()
        assert ReducedFunctional(total, Control(weight))(weight) == pytest.approx(total, rel=1e-12)


def test_moved_meshes(V):
    noise = WhiteNoise(pad(V, 0.3))
    u = make(V, noise=noise)
    moved(V.mesh(), lambda x: 2 * x)
    with pytest.raises(RuntimeError, match="moved"):
        u.update()
    with pytest.raises(ValueError, match="Call pad again"):
        make(V, noise=noise)
    parent, part = left_part(UnitSquareMesh(6, 6), 0.5)
    moved(parent, lambda x: 2 * x)
    with pytest.raises(ValueError, match="does not lie where its parent does"):
        make(FunctionSpace(part, "CG", 1), noise=WhiteNoise(FunctionSpace(parent, "CG", 1)))


@pytest.mark.parallel([1, 2])
def test_one_warning_for_cells_larger_than_the_length(V):
    length = Constant(0.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = make(V, length=length)
        length.assign(0.05)
        u.sample()
        # Neither the larger cells of a padding nor cells stretched like the field are a fault.
        make(V, length=0.24, noise=WhiteNoise(pad(V, 1.0)))
        make(FunctionSpace(RectangleMesh(4, 4, 10, 1), "CG", 1), length=np.diag([4, 0.4]))
    (warning,) = [w for w in caught if "correlation length" in str(w.message)]
    assert "0.236" in str(warning.message) and "0.1," in str(warning.message)
    assert warning.filename == __file__


def test_only_pad_needs_gmsh(tmp_path):
    script = """
import sys
sys.modules["gmsh"] = sys.modules["matplotlib"] = None
from firedrake import *
from firedrake_whitenoise import MaternField, pad
V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
MaternField(V, nu=1, length=0.4)
pad(V, 0.5)
"""
    errors = run_python(tmp_path, "-c", script, succeeds=False).stderr
    assert "ImportError: pad needs Gmsh" in errors and "firedrake-whitenoise[gmsh]" in errors
