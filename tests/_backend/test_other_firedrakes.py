"""What happens on a Firedrake whose internals are missing or differ."""

import warnings

import pytest
from firedrake import *
from helpers import run_python

from firedrake_whitenoise import MaternField, RepeatedFunctional, RepeatedSolver, WhiteNoise
from firedrake_whitenoise._backend import assembly, compilation
from firedrake_whitenoise._backend.matrices import loop
from firedrake_whitenoise._backend.matrices.matrix import Matrix
from firedrake_whitenoise._backend.versions import shortcuts, support

# Firedrake itself keeps what is hidden, as a later version would have something else in its place.
HIDE = """
import sys, types
import firedrake

def hide(module, name=None):
    if name is None:
        parent, _, child = module.rpartition(".")
        delattr(sys.modules[parent], child)
        sys.modules[module] = None
    else:
        copy = types.ModuleType(module)
        vars(copy).update({key: value for key, value in vars(sys.modules[module]).items() if key != name})
        sys.modules[module] = copy
"""


def test_without_an_internal_that_noise_needs_the_import_names_the_supported_versions(tmp_path):
    cases = [
        *[
            (f"pyop2.{name}",)
            for name in ("op2", "global_kernel", "local_kernel", "datatypes", "compilation")
        ],
        ("pyop2.global_kernel", "compile_global_kernel"),
        ("pyop2.op2", "DatKernelArg"),
        ("firedrake.mg.utils", "get_level"),
        ("firedrake.adjoint_utils.blocks", "SolveVarFormBlock"),
        ("firedrake.adjoint_utils.checkpointing", "DelegatedFunctionCheckpoint"),
        ("checkpoint_schedules", "Forward"),
    ]
    program = f"""{HIDE}
import traceback
modules, pyop2 = dict(sys.modules), dict(vars(sys.modules["pyop2"]))
for case in {cases}:
    hide(*case)
    try:
        import firedrake_whitenoise
    except ImportError as error:
        print(traceback.format_exc().count("Traceback"), error)
    for name in [name for name in sys.modules if name.startswith("firedrake_whitenoise")]:
        del sys.modules[name]
    sys.modules.update(modules), vars(sys.modules["pyop2"]).update(pyop2)

from firedrake.adjoint_utils.blocks import SolveVarFormBlock
constructor = SolveVarFormBlock.__init__
import firedrake_whitenoise
assert SolveVarFormBlock.__init__ is constructor  # A program without noise has Firedrake's own tape.
"""
    lines = run_python(tmp_path, "-c", program).stdout.splitlines()
    for case, line in zip(cases, lines, strict=True):
        assert line.startswith("1 ") and "supports Firedrake 2026.10" in line
        assert case[-1].rpartition(".")[2] in line


def test_another_missing_package_is_not_blamed_on_firedrake():
    with pytest.raises(ModuleNotFoundError, match="no_such_package"), support.importing_from_firedrake():
        import no_such_package  # noqa: F401


def test_an_internal_of_noise_with_other_arguments_names_the_supported_versions(monkeypatch):
    monkeypatch.setattr(compilation, "compile_global_kernel", lambda kernel: None)
    with pytest.raises(ImportError, match="positional argument.*supports Firedrake 2026.10"):
        WhiteNoise(FunctionSpace(UnitIntervalMesh(3), "CG", 1))


def solve_repeatedly():
    """Solve with a random field after each change of everything, and compare with Firedrake."""
    V = FunctionSpace(UnitSquareMesh(7, 6), "CG", 1)
    u, v, c, ours, theirs = TrialFunction(V), TestFunction(V), Constant(1), Function(V), Function(V)
    field = MaternField(V, nu=1, length=0.8, seed=1)
    equation = exp(field) * inner(grad(u), grad(v)) * dx == c * v * dx
    bc = DirichletBC(V, c * SpatialCoordinate(V.mesh())[1], 1)
    solver, functional = RepeatedSolver(equation, ours, bcs=bc, spd=True), RepeatedFunctional(ours**2 * dx)
    for value in 2, 2, 3:
        field.sample(), c.assign(value), solver.solve(), solve(equation, theirs, bcs=bc)
        assert errornorm(theirs, ours) < 1e-12 * norm(theirs)
        assert functional() == pytest.approx(assemble(theirs**2 * dx), rel=1e-12)
    return functional()


def test_without_the_internals_of_quick_assembly_the_package_imports_and_says_so_once(tmp_path):
    program = f"""{HIDE}
import warnings
warnings.simplefilter("always")
modules = dict(sys.modules)
for name in "ParloopBuilder", "ParloopFormAssembler", "get_assembler":
    hide("firedrake.assemble", name)
hide("pyop2.global_kernel", "_generate_code_from_global_kernel")
hide("pyop2.compilation", "add_profiling_events")
import firedrake_whitenoise
sys.modules.update(modules)  # Firedrake imports some of these as it runs.
from {__name__} import solve_repeatedly
print(solve_repeatedly())
"""
    run = run_python(tmp_path, "-c", program)
    assert run.stderr.count("falls back to Firedrake's own assembler") == 1
    assert float(run.stdout) == pytest.approx(solve_repeatedly(), rel=1e-12)


@pytest.fixture
def untested_version(monkeypatch):
    """The state of a new process, on a later Firedrake."""
    for name, value in ("_obstacles", []), ("_compared", False), ("_warned", False):
        monkeypatch.setattr(shortcuts, name, value)
    monkeypatch.setattr(shortcuts, "installed_version", lambda: "2027.4.0")


def in_generated_code(old, new):
    generate = loop._generate_code_from_global_kernel
    return loop, "_generate_code_from_global_kernel", lambda *given: generate(*given).replace(old, new)


CHANGES = {
    "other arguments": lambda: (loop, "ParloopBuilder", lambda form, kernel: None),
    "other attributes": lambda: (assembly, "bare_call", lambda parloop: parloop.no_longer_there),
    "other conditions": lambda: (assembly, "_expression_of", lambda bc: bc.no_longer_there),
    "other function names": lambda: in_generated_code("wrap_", "loop_"),
    "another insertion, which would crash": lambda: in_generated_code("BlockedLocal", "Local"),
    "code that does not compile": lambda: in_generated_code("#include <petsc.h>", "#error"),
    "a wrong matrix in silence": lambda: in_generated_code("n = start;", "n = start + 1;"),
    "a wrong vector in silence": lambda: (assembly, "bare_call", lambda parloop: lambda: None),
    "stale conditions in silence": lambda: (assembly, "_expression_of", lambda bc: bc._function_arg),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("change", CHANGES)
def test_internals_that_differ_give_firedrakes_results_and_one_warning(change, untested_version, monkeypatch):
    monkeypatch.setattr(*CHANGES[change]())
    if "in silence" not in change:  # These are noticed without the comparison too.
        monkeypatch.setattr(shortcuts, "_compared", True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve_repeatedly()
    (message,) = (str(each.message) for each in caught if "own assembler" in str(each.message))
    assert "2027.4.0" in message and support.TESTED_VERSION in message


def test_a_later_firedrake_with_the_same_internals_keeps_the_quick_assembly(untested_version):
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    matrix = Matrix(TrialFunction(V) * TestFunction(V) * dx, [], None)
    assert matrix.assemble() and not matrix.assemble()  # Firedrake's assembler would run both times.
    assert shortcuts._compared and not shortcuts._warned


def test_a_fault_in_the_users_form_is_not_blamed_on_firedrake(untested_version):
    V = FunctionSpace(UnitSquareMesh(2, 2), "DG", 1)
    with pytest.raises(ValueError, match="must be restricted"):
        RepeatedFunctional(Function(V) * dS)
    assert not shortcuts._warned
