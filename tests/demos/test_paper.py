"""Small versions of the paper's experiments.

On meshes this coarse the orders are short of their limits, so theory is evaluated at these cell sizes where
that is possible. A window is four standard errors, plus an allowance for what its theory leaves out. Each
comparison then has a false-alarm rate of at most 1e-4, and the 170 or so here of at most 2% for a new seed.
"A long run" is the same experiment with seed 2 and 1,000 to 6,000 samples on each level that counts.
"""

import functools
import itertools
import json
import re
import sys
import types
from pathlib import Path
from unittest import mock

import firedrake as fd
import numpy as np
import paper_theory
import pytest

pytest.importorskip("gmsh")
pytest.importorskip("matplotlib")
sys.path.append(str(Path(__file__).parents[2] / "demos" / "paper"))

import experiments  # noqa: E402
import fits  # noqa: E402
import hierarchies  # noqa: E402
import lattice  # noqa: E402
import run  # noqa: E402
import sizes  # noqa: E402
import storage  # noqa: E402
import timing  # noqa: E402
from darcy import INNER  # noqa: E402
from darcy_reference import REFERENCE  # noqa: E402

from firedrake_whitenoise import MLMC, MaternField, matern_covariance  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Cells of diameter")

LOG_VARIANCE = np.log(1.04)  # The σ² of Darcy's field.

# Where the costs are not looked at, one batch gives the same samples sooner.
in_one_batch = mock.patch.object(timing, "BATCHES", 1)


@functools.cache
@in_one_batch
def levels(name, dim, nu, degree, count, samples, nested=False):
    experiment = getattr(experiments, name)
    return experiment(dim=dim, nu=nu, degree=degree, samples=[samples] * count, seed=1, nested=nested)


@pytest.mark.parametrize(
    "dim, cells, edge, ratio, angles",
    [
        (2, 32, np.sqrt(2) / 2, 2 * (np.sqrt(2) - 1), [np.pi / 4, np.pi / 2]),
        (3, 384, np.sqrt(3) / 2, np.sqrt(3) * (np.sqrt(2) - 1), [np.pi / 4, np.pi / 2]),
    ],
)
def test_quality_of_the_uniform_meshes(dim, cells, edge, ratio, angles):
    mesh = hierarchies.uniform(dim, 1)
    found = hierarchies.quality(mesh)
    assert found["cells"] == cells
    assert found["longest_edge"] == pytest.approx(edge)
    assert found["radius_ratio"] == pytest.approx([ratio, ratio])
    assert found["angle"] == pytest.approx(angles)
    assert hierarchies.spacing(mesh) == pytest.approx(0.5)


@pytest.mark.parametrize("dim, count", [(2, 6), (3, 3)])
def test_supermesh_size(dim, count):
    coarse, fine = experiments.meshes(dim=dim, count=count, seed=1)[-2:]
    # By Euler's formula there is a triangle for each cell of either mesh, and two for each crossing of edges.
    # Buffon's formula counts the crossings of equilateral meshes from the mean |sine| between their edges,
    # which is from 1/√3 to 2/3 as one is turned against the other. A shared vertex saves six crossings.
    sines, share = np.array([3**-0.5, 2 / 3]), coarse["cells"] / fine["cells"]
    triangles = 1 + share + 6 * sines * np.sqrt(3 * share) - 6 * share * fine["shared_vertices"]
    # In 3D the count depends on how pieces are cut up, so the value is the paper's, from finer meshes.
    low, high = triangles if dim == 2 else (46, 46)
    # Both meshes follow the walls of D and G. A cell with a facet there is cut less, at worst not at all.
    distance = abs(hierarchies.corners(hierarchies.unstructured(dim, count, None))).max(axis=2)
    at_walls = np.mean(sum(np.isclose(distance, wall).sum(axis=1) >= dim for wall in (0.5, 1)))
    assert (1 - at_walls) * low < fine["supermesh_cells"] / fine["cells"] < high


@pytest.mark.parametrize("dim, count", [(2, 5), (3, 3)])
def test_mean_corrections_on_uniform_grids_equal_fourier_analysis(dim, count):
    rows = levels("field", dim, 2 - dim / 2, 1, count, 300, nested=True)
    means, errors = fits.statistic(rows, "mean")
    exact = np.diff([lattice.mean_square(dim, 2**number) for number in range(1, count + 1)])
    assert (np.abs(means[1:] - exact) < 4 * errors[1:]).all()
    assert (errors[1:] < 0.03 * exact).all()  # So the window is narrower than 12% of the value.


def test_fourier_analysis_in_2d_gives_an_error_like_h_squared_log_h():
    """On average over directions, P1 makes the eigenvalue k² too large by the share (1/6 - 1/16) (kh)².

    Integrating that over the spectrum, from κ to 1/h, gives 1 - E[u²] = (5/12 log(1/h) + constant) (κh)².
    The terms left out are smaller by about (κh)² log(1/κh), which on the coarsest grid here is 0.009.
    """
    kappa = np.sqrt(8) / experiments.LENGTH
    scaled = [(1 - lattice.mean_square(2, n)) * (n / kappa) ** 2 for n in (256, 512, 1024)]
    assert np.diff(scaled) == pytest.approx(5 / 12 * np.log(2), rel=0.009)


def test_fourier_analysis_in_3d_approaches_the_order_1():
    """The error is a series in κh, so the orders are 1 - O(κh), and extrapolating them leaves O((κh)²)."""
    kappa, h = 2 / experiments.LENGTH, 1 / 128
    first, second, last = (lattice.error_order(3, step * h) for step in (4, 2, 1))
    assert first < second < last < 1
    assert abs(2 * last - second - 1) < (4 * kappa * h) ** 2  # These two orders use grids up to 4h.


def test_the_two_fourier_analyses_agree():
    """With the same period they sum over the same waves, so only rounding is left."""
    mean, _ = paper_theory.field_correction(1 / 16, degree=1, nu=1, period=2)
    assert mean == pytest.approx(lattice.mean_square(2, 32) - lattice.mean_square(2, 16), rel=1e-10)


def assert_order(rows, statistic, expected, allowance, last=3):
    order = fits.order(rows, statistic, last)
    assert abs(order.value - expected) < 4 * order.error + allowance, statistic


def assert_telescopes(rows):
    """The check sets the gap between two independent means of one mesh against at least 3√2 of its errors."""
    assert all(0 < row["telescoping"] < 1 for row in rows[1:])


@pytest.mark.parametrize("nu, degree, count, samples", [(1, 1, 6, 400), (3, 2, 6, 100), (3, 3, 5, 200)])
def test_the_corrections_of_the_field_follow_fourier_analysis(nu, degree, count, samples):
    """Gmsh's triangles are nearly equilateral, and the uniform grid's have right angles.

    The grid with the same area of a cell has the spacing h, and that with the same longest edge 0.76 h. The
    corrections must lie between those of these two grids, and have the orders of the grid with 0.85 h.
    In a long run those orders are off by at most 0.05 ± 0.004 for the mean and 0.23 ± 0.03 for the variance.
    """
    rows = levels("field", 2, nu, degree, count, samples)
    h = fits.column(rows[-4:-1], "h")
    least, middle, most = (
        np.array([paper_theory.field_correction(scale * each, degree, nu) for each in h]).T
        for scale in (0.76, 0.85, 1)
    )
    for i, (statistic, allowance) in enumerate([("mean", 0.1), ("variance", 0.3)]):
        values, errors = fits.statistic(rows[-3:], statistic)
        assert (least[i] < values + 4 * errors).all() and (values - 4 * errors < most[i]).all(), statistic
        assert_order(rows, statistic, np.polyfit(np.log(h), np.log(middle[i]), 1)[0], allowance)
    assert_telescopes(rows)


@pytest.mark.parametrize(
    "nu, degree, count, alpha, beta", [(1, 1, 6, 2 - 0.29, 4 - 0.32), (3, 2, 5, 3 - 0.35, 6 - 0.07)]
)
def test_darcy_orders(nu, degree, count, alpha, beta):
    """Each order is the paper's limit, less what a long run on these meshes falls short of it.

    The standard errors of that run are at most 0.035, and the allowance is three of them.
    """
    rows = levels("darcy", 2, nu, degree, count, 300)
    assert_order(rows, "mean", alpha, allowance=0.1)
    assert_order(rows, "variance", beta, allowance=0.1)
    assert_telescopes(rows)


def linear_response(number):
    """The w in P1 for which ‖q‖² is a constant plus ⟨W, w⟩, to first order, on a uniform 3D mesh."""
    box = hierarchies.uniform(3, number)
    V, G = fd.FunctionSpace(box, "CG", 1), fd.dx(INNER)
    p, v, (q, dual, w) = fd.TrialFunction(V), fd.TestFunction(V), (fd.Function(V) for _ in range(3))
    walls = fd.DirichletBC(V, 0, "on_boundary")
    outside = fd.DirichletBC(V, 0, "on_boundary")
    outside.nodes = np.flatnonzero(abs(box.coordinates.dat.data_ro).max(axis=1) > 0.5 - 1e-9).astype(np.int32)
    stiffness = fd.inner(fd.grad(p), fd.grad(v)) * fd.dx
    solve = functools.partial(fd.solve, solver_parameters={"ksp_type": "cg", "pc_type": "icc"})
    solve(stiffness == v * G, q, outside)
    solve(stiffness == 2 * q * v * G, dual, outside)
    kappa = 2 / experiments.LENGTH
    eta = np.sqrt(8 * np.pi / kappa**3)
    slope = -fd.inner(fd.grad(q), fd.grad(dual)) * v * G
    solve(p * v * fd.dx + 1 / kappa**2 * stiffness == float(eta * np.sqrt(LOG_VARIANCE)) * slope, w, walls)
    return w


def test_darcy_orders_in_3d():
    rows = levels("darcy", 3, 0.5, 1, 4, 200, nested=True)
    # A long run falls short of the limit 2 by 0.365 ± 0.004, and the allowance is three of its errors.
    assert_order(rows, "mean", 2 - 0.365, allowance=0.012, last=2)
    # On nested meshes, the linear part of a correction has the variance ‖w_fine - w_coarse‖².
    w = [linear_response(number) for number in (2, 3, 4)]
    linear = [
        fd.errornorm(fine, fd.Function(fine.function_space()).interpolate(coarse), degree_rise=0) ** 2
        for coarse, fine in itertools.pairwise(w)
    ]
    # ‖q‖² is like exp(-2u), so a field of variance at most σ² = log 1.04 and mean -σ²/2 can scale the
    # variance by up to exp(2σ²) from the mean and exp(6σ²) from the terms of higher order.
    variances, errors = fits.statistic(rows[-2:], "variance")
    assert (variances + 4 * errors > linear).all() and (
        variances - 4 * errors < 1.04**8 * np.array(linear)
    ).all()
    assert_order(rows, "variance", np.log2(linear[0] / linear[1]), allowance=8 * np.log2(1.04), last=2)


def test_both_coupled_fields_have_the_matern_covariance():
    found = experiments.covariance(dim=2, nu=3, degree=2, mesh=5, samples=150, seed=1)
    exact = matern_covariance(np.array(found["distance"]), nu=3, length=0.2)
    for name in "fine", "coarse":
        errors = np.array(found[name]["error"])
        assert (np.abs(found[name]["covariance"] - exact) < 4 * errors).all()
        assert errors.max() < 0.025  # So the window is narrower than a tenth of the field's variance.


@in_one_batch
def test_p_refinement():
    """The theory is of second order in the field, so what it leaves out is smaller by a multiple of σ².

    In a long run that is 0.4% ± 0.4% for the two means that it resolves, and at most 6% ± 2% for a variance.
    """
    rows = experiments.p_refinement(nu=31, length=0.5, samples=[300] * 6, seed=1)[1:]
    means, variances = paper_theory.darcy_corrections(range(1, 7), nu=31, length=0.5).T
    for statistic, exact, multiple in ("mean", means, 1), ("variance", variances, 3):
        (values, errors), allowance = fits.statistic(rows, statistic), multiple * LOG_VARIANCE
        assert (abs(values - exact) < 4 * errors + allowance * exact).all(), statistic
        # The last two means are within a few errors of zero, so their logarithms say nothing.
        count = 3 if statistic == "mean" else 5
        factor = fits.factor_per_degree(rows[:count], statistic)
        rate = -np.polyfit(range(count), np.log(exact[:count]), 1)[0]
        assert abs(np.log(factor.value) - rate) < 4 * factor.error / factor.value + allowance / (count - 1)


def test_fits_recover_a_power_law_and_its_error():
    rows = [{"h": h, "mean": h**3, "variance": h**6, "kurtosis": 3, "samples": 100} for h in (1, 0.5, 0.25)]
    assert fits.order(rows, "mean", 2) == pytest.approx((3, np.sqrt(2) * 0.1 / np.log(2)))
    assert fits.order(rows, "variance", 2) == pytest.approx((6, 2 * 0.1 / np.log(2)))


@pytest.mark.parametrize("length, order", [(0.2, 4.5), (0.8, 5.9)])
def test_the_linear_part_of_the_smooth_case_dips_and_returns_to_order_6(length, order):
    """The dip is at one h / λ, so a longer λ brings it to coarser meshes. Nothing here is random.

    The allowance is what the shape of the cells does to the dip: uniform meshes have 4.68, and Gmsh's 4.49.
    """
    coarse, fine = (paper_theory.linear_variance_in_1d(n, length) for n in (16, 32))  # Meshes 4 and 5.
    assert round(np.log2(coarse / fine), 1) == order
    (found,) = fits.local_orders(experiments.beta(first=4, last=6, length=length, seed=1))
    assert abs(found - order) < 0.2


def test_the_linear_part_is_most_of_the_sampled_variance():
    samples = 200
    (sampled,) = experiments.beta(first=4, last=5, samples=samples, seed=1)
    (linear,) = experiments.beta(first=4, last=5, seed=1)
    # As in 3D, the terms of higher order can scale the variance by up to exp(6σ²). The kurtosis is below 5.
    error = 4 * np.sqrt(4 / samples)
    assert 1 - error < sampled["variance"] / linear["variance"] < 1.04**6 * (1 + error)
    # A long run gives 0.24 for this ratio, with a quarter of the error here.
    assert sampled["nonlinear"] / linear["variance"] == pytest.approx(0.24, rel=error)
    # A part with this share of a variance changes it by at most 2√0.001 = 6%, and so an order by under 0.1.
    assert 0 < sampled["quadrature"] < 1e-3 * sampled["variance"]


def test_a_deficit_within_its_sampling_error_is_left_out():
    rows = [{"mean": mean, "variance": 1e-2, "samples": 10_000} for mean in (0.5, 0.4, 0.09, 0.009, -0.5)]
    assert fits.resolved(rows) == rows[:3]


def test_a_mean_within_its_sampling_error_is_left_out():
    rows = [{"mean": mean, "variance": 1e-2, "samples": 10_000} for mean in (0.5, 0.001, -0.004, 0.002)]
    assert fits.with_clear_mean(rows, 2) == rows[:3]


def shrink(arguments):
    """The same case on its first few meshes, with a few samples."""
    small = {"count": 2, "mesh": 2, "finest": 6, "tolerances": [4e-5, 2e-5], "samples": 5}
    small |= {"first": 1, "last": 3}
    if isinstance(arguments.get("samples"), list):
        small["samples"] = [10] * (4 if arguments.get("dim", 2) == 2 else 3)
    return {key: small.get(key, value) for key, value in arguments.items()}


def saved(output, name):
    return json.loads((output / f"{name}.json").read_text("utf-8"))


def test_the_program_runs_the_full_cases_and_redraws(tmp_path):
    def redraw():
        run.main(["--redraw", "--output", str(tmp_path)])
        assert len(list(tmp_path.glob("paper-*.png"))) == 8
        text = (tmp_path / "table.md").read_text("utf-8")
        assert "nan" not in text
        return text

    def measure(dim, full):
        for name, cases in sizes.cases(full).items():
            cases = {label: shrink(case) for label, case in cases.items() if sizes.dimension(case) == dim}
            run.measure(name, {} if name == "cgal_meshes" else cases, tmp_path)

    measure(2, full=True)
    flat = redraw()
    assert "3D" not in flat and re.search(r"Darcy γ, 2D, ν = 1, P1 \| 2 \| -?\d\.\d\d ", flat)
    measure(3, full=False)
    assert redraw().count("Darcy γ") == 4
    for sampling, case in saved(tmp_path, "mlmc").items():
        assert f"(extrapolated), {sampling}" in flat
        for row in case["numbers"]:  # However ε² is split, 4ε is the bias and at least √15 standard errors.
            assert abs(row["mean"] - REFERENCE) < 4 * row["tolerance"]

    # Any one case can be drawn alone.
    for name, label in ("covariance", "2D, ν = 3, P2"), ("field", "2D, ν = 3, P3"), ("mlmc", "sobol"):
        storage.write(tmp_path / name / f"{name}.json", {label: saved(tmp_path, name)[label]})
        run.main(["--redraw", "--output", str(tmp_path / name)])


def test_the_full_sizes():
    label = "2D, ν = 3, P2"
    counts = sizes.cases(full=True)["darcy"][label]["samples"]
    assert len(counts) == 9 and counts == sorted(counts, reverse=True)
    assert sizes.cases(full=True, scale=2)["darcy"][label]["samples"] == [2 * count for count in counts]
    paper = run.chosen(run.options_parser().parse_args(["--paper-samples"]))
    assert paper["field"][label]["samples"] == [5000] * 9
    assert paper["darcy"]["3D, ν = ½, P1"]["samples"] == [1000] * 5
    assert paper["mlmc"]["sobol"]["tolerances"][-1] == pytest.approx(2e-7)


def test_cases_are_chosen_by_dimension_and_label(tmp_path, capsys):
    def listed(*arguments):
        run.main([*arguments, "--list", "--output", str(tmp_path)])
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    assert sorted(listed("--dim", "2") + listed("--dim", "3")) == sorted(listed())
    assert all("3D" in line for line in listed("--dim", "3"))
    assert listed("mlmc", "--case", "sobol", "darcy", "--case", "P1", "--dim", "2") == [
        "mlmc sobol not begun",
        "darcy 2D, ν = 1, P1 not begun",
    ]
    assert not list(tmp_path.iterdir())


LABEL = "2D, ν = 1, P1"
SMALL = {"dim": 2, "nu": 1, "degree": 1, "samples": [40, 40, 40]}


@pytest.fixture
def calls(monkeypatch):
    """Counts the evaluations of the models, and interrupts the one whose number is ``fatal``."""
    counter = types.SimpleNamespace(count=0, fatal=None)
    update = MaternField.update

    def counted(self):
        counter.count += 1
        if counter.count == counter.fatal:
            raise KeyboardInterrupt
        return update(self)

    monkeypatch.setattr(MaternField, "update", counted)
    return counter


def test_a_finished_case_is_skipped_unless_it_changed(tmp_path, calls):
    def evaluations(arguments, **options):
        calls.count = 0
        run.measure("darcy", {LABEL: arguments}, tmp_path, **options)
        return calls.count

    run.measure("darcy", {"2D, ν = 3, P2": SMALL}, tmp_path)
    whole = evaluations(SMALL)
    assert whole >= 200  # 40 samples on level 0, and 40 pairs on each of the other two.
    assert evaluations(SMALL) == 0
    # Ten more pairs take 20 evaluations, and checks. That level anew would take 2/5 of the whole.
    assert 20 <= evaluations(SMALL | {"samples": [40, 40, 50]}) < whole / 3
    assert saved(tmp_path, "darcy")[LABEL]["numbers"][-1]["samples"] == 50
    assert evaluations(SMALL, seed=2) >= 200
    assert evaluations(SMALL, seed=2, again=True) >= 200
    assert list(saved(tmp_path, "darcy")) == [LABEL, "2D, ν = 3, P2"]


@pytest.mark.parametrize(
    "name, label, arguments, numbers",
    [
        ("darcy", LABEL, SMALL, lambda rows: [row[key] for row in rows for key in ("mean", "variance")]),
        ("covariance", LABEL, SMALL | {"mesh": 3, "samples": 100}, lambda found: found["fine"]["covariance"]),
        (
            "mlmc",
            "sobol",
            {"tolerances": [4e-5, 2e-5], "finest": 6, "sampling": "sobol"},
            lambda rows: [value for row in rows for value in (row["mean"], row["cost"], *row["samples"])],
        ),
    ],
)
def test_an_interrupted_case_resumes(tmp_path, calls, monkeypatch, name, label, arguments, numbers):
    monkeypatch.setattr(experiments, "pair_seconds", lambda mlmc, level: 4.0**level)
    run.measure(name, {label: arguments}, tmp_path / "whole")
    whole, calls.count, calls.fatal = calls.count, 0, int(0.9 * calls.count)
    made, mesher = [], hierarchies.embedded_mesh
    monkeypatch.setattr(
        hierarchies,
        "embedded_mesh",
        lambda h, *rest, **options: made.append(h) or mesher(h, *rest, **options),
    )
    with pytest.raises(KeyboardInterrupt):
        run.measure(name, {label: arguments}, tmp_path / "cut")
    assert not (tmp_path / "cut" / f"{name}.json").exists()

    hierarchies.forget()
    calls.count, calls.fatal = 0, None
    run.measure(name, {label: arguments}, tmp_path / "cut")
    # The last tenth is left, with unsaved samples and the checks. To begin again would take the whole.
    assert whole - int(0.9 * whole) <= calls.count < 0.7 * whole
    assert 0 < len(made) == len(set(made))  # No mesh was made twice.
    first, second = (numbers(saved(tmp_path / folder, name)[label]["numbers"]) for folder in ("whole", "cut"))
    assert second == pytest.approx(first, rel=1e-8, abs=0)


@pytest.mark.parametrize("fatal", [5, 20, 39])
def test_the_cost_of_a_sample_survives_a_kill(tmp_path, monkeypatch, fatal):
    """On this clock a sample takes 1 s, and the first of each process 1,000 s more."""
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(timing, "time", types.SimpleNamespace(process_time=lambda: clock.now))

    def cost(fatal=None):
        setup = iter([1000])

        def sampler(level, indices):
            if fatal in indices:
                raise KeyboardInterrupt
            clock.now += len(indices) + next(setup, 0)
            return np.sin(indices + 1), None

        work = storage.Work(tmp_path)
        mlmc = MLMC.from_sampler(sampler, max_level=0, checkpoint=work.checkpoint("run"))
        return timing.timed_run(mlmc, [40], work)[0]

    with pytest.raises(KeyboardInterrupt):
        cost(fatal)
    assert cost() == 1
    assert cost() == 1  # With nothing left to sample.
    (tmp_path / "notes.json").unlink()
    assert cost() == 1


def test_a_machine_that_slows_down_leaves_the_ratio_of_the_levels_costs_alone(monkeypatch):
    clock = types.SimpleNamespace(now=0)
    monkeypatch.setattr(timing, "time", types.SimpleNamespace(process_time=lambda: clock.now))

    def sampler(level, indices):
        clock.now += len(indices) * 4**level * (1 if clock.now < 700 else 3)
        return np.sin(indices), np.cos(indices) if level else None

    mlmc = MLMC.from_sampler(sampler, max_level=1)
    coarse, fine = timing.timed_run(mlmc, [600, 150], storage.Work())
    assert clock.now > 1400 and fine == 4 * coarse


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--case", "P4"], "no case fits"),
        (["mlmc", "--dim", "3"], "no case fits"),
        (["--scale", "0"], "positive"),
    ],
)
def test_bad_options_are_refused(capsys, arguments, message):
    with pytest.raises(SystemExit):
        run.main(arguments)
    assert message in capsys.readouterr().err


def test_an_unknown_experiment_is_refused(capsys):
    with pytest.raises(SystemExit):
        run.main(["dracy"])
    assert "no experiment 'dracy'. Choose from meshes" in capsys.readouterr().err
