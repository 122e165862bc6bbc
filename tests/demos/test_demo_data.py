"""The demos with measurements."""

import re

import boreholes
import conductivity
import numpy as np
import pytest
from firedrake import Constant, errornorm, norm
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import set_working_tape
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist
from spreadsheet import read_columns

from firedrake_whitenoise import matern_covariance

TEXT = "name,x,y\nA,512000.5,-1.25\nB,7,0.125\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        GERMAN.encode("utf-8-sig"),
        f"Bohrungen Süd;;\r\n;;\r\n{GERMAN}\n;;\n".replace("512000", "512.000").encode("cp1252"),
        TEXT.replace(",", "\t").replace("x", " X ").encode("utf-16"),
        b'Site, 2026\n\ny,x,note\n-1.25,"512,000.5","a, b"\n\n1.25E-01,7\n',
    ],
)
def test_files_as_spreadsheets_save_them(content, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(content)
    assert read_columns(path, ["x", "y"]).tolist() == [[512000.5, 7], [-1.25, 0.125]]


@pytest.mark.parametrize(
    "text, message",
    [
        (TEXT.replace("7", "n/a"), "line 3: 'n/a' is not a number"),
        (TEXT + "Total,512007.5,-1.125\n", "line 4 sums up other rows"),
        (TEXT.replace("7", ""), "line 3: '' is not a number"),
        (TEXT.replace(".", ","), "line 2 has 5 cells"),
        (TEXT.replace("x", "east"), "no row that names each"),
        (GERMAN.replace("1,25", "1.25"), "both decimal points and decimal commas"),
        ("x;y\n1,234;5\n", "'1,234' may have a decimal mark or group thousands"),
    ],
)
def test_files_that_cannot_be_read_say_why(text, message, tmp_path):
    (path := tmp_path / "data.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_columns(path, ["x", "y"])


def by_formula(data, std, length, nugget):
    """Return minus the restricted log-likelihood, and the coefficients of a linear trend with their stds."""
    S = matern_covariance(cdist(data.points, data.points), nu=1, std=std, length=length)
    S += np.diag(data.error**2 + nugget**2)
    A = np.c_[np.ones(len(data)), (data.points - data.points.mean(axis=0)) / 1000]
    contrasts, weights = linalg.null_space(A.T).T, np.linalg.solve(S, A).T
    misfit = -stats.multivariate_normal(cov=contrasts @ S @ contrasts.T).logpdf(contrasts @ data.values)
    covariance = np.linalg.inv(weights @ A)
    return misfit, covariance @ weights @ data.values, np.sqrt(covariance.diagonal())


def best_by_formula(data):
    return optimize.minimize(lambda p: by_formula(data, *np.exp(p))[0], [-0.5, 6, -2])


def test_boreholes(tmp_path, capsys):
    data = boreholes.read(boreholes.BOREHOLES)
    fitted, results = boreholes.main(tmp_path, samples=(512, 64))
    misfit, beta, stds = by_formula(data, fitted["std"], fitted["length"], fitted["nugget"])
    # By the formula's likelihood, the fit is within half a standard error of the best.
    assert misfit - best_by_formula(data).fun < 0.5**2 / 2
    printed = capsys.readouterr().out
    values, errors = np.array(re.findall(r"= (\S+) ± (\S+)", printed), float).T
    assert values == pytest.approx([fitted[name] for name in ("mean", "east", "north")], rel=0.005)
    assert all(abs(values - beta) < 0.1 * stds) and errors == pytest.approx(stds, rel=0.05)
    before, after = (result.std().value for result in results.values())
    assert after < before / 3 and not results["with the data"].warnings and "fit is honest," in printed
    assert (tmp_path / "boreholes.png").stat().st_size > 10_000


def test_without_the_data_the_mean_is_the_fitted_trend():
    data = boreholes.read(boreholes.BOREHOLES)
    u = boreholes.field(data, 16, False, std=1, length=700, mean=5, east=2, north=-3)
    offsets = u.function_space().mesh().coordinates.dat.data_ro - data.points.mean(axis=0)
    assert u.expectation().dat.data_ro == pytest.approx(5 + offsets @ [0.002, -0.003])


def test_a_fit_that_is_not_honest_says_so(capsys):
    data = boreholes.read(boreholes.BOREHOLES)
    data.values = data.values + 4 * (np.arange(len(data)) == 7)
    u = boreholes.field(data, 16, std=0.8, length=700, nugget=(nugget := Constant(0.3)))
    for value, verdict in (0.3, "number 8 in the file is an outlier"), (3, "too wide"):
        nugget.assign(value)
        boreholes.cross_validate(u)
        assert re.search(f"not honest.*{verdict}", capsys.readouterr().out)


def survey(path, points, values):
    table = np.c_[points, values, np.full(len(values), 0.01)]
    np.savetxt(path / "data.csv", table, "%.5f", ",", header="easting,northing,log_T,error", comments="")
    return boreholes.read(path / "data.csv")


def test_clustered_boreholes_are_fitted_as_by_the_formula(tmp_path, capsys):
    rng = np.random.default_rng(0)
    points = (1000 * rng.random((15, 1, 2)) + 8 * rng.normal(size=(15, 4, 2))).reshape(-1, 2)
    C = matern_covariance(cdist(points, points), nu=1, std=0.5, length=200) + 0.1**2 * np.eye(60)
    data = survey(tmp_path, points, np.linalg.cholesky(C) @ rng.normal(size=60))
    _, fitted = boreholes.fit(data, 32)
    best = np.exp(best_by_formula(data).x)
    assert [fitted["std"], fitted["length"], fitted["nugget"]] == pytest.approx(best, rel=0.1)
    assert "bound" not in capsys.readouterr().out


def test_a_fit_that_ends_on_a_bound_says_so(tmp_path, capsys):
    points = 1000 * np.random.default_rng(0).random((12, 2))
    boreholes.fit(survey(tmp_path, points, (points[:, 0] / 500) ** 2), 16)
    assert "length ended on its upper bound" in capsys.readouterr().out


@pytest.mark.parametrize(
    "points", [[[0, 0], [900, 100], [400, 700]], np.outer(range(12), [80, 50])], ids=["few", "slanted line"]
)
def test_boreholes_that_cannot_tell_a_slope_get_a_constant(points, tmp_path, capsys):
    data = survey(tmp_path, points, np.sin(np.arange(len(points)) / 2))
    u, fitted = boreholes.fit(data, 16)
    assert set(fitted) == {"mean", "std", "length", "nugget"} and abs(fitted["mean"]) < 1
    assert len(boreholes.cross_validate(u)) == len(data)
    printed = capsys.readouterr().out
    assert "only a constant" in printed and ("too few to tell" in printed) == (len(data) == 3)


@pytest.mark.parametrize(
    "step, message", [((0, 0), "at one place"), ((0, 10), "on a line"), ((10, 1e-3), "on a line")]
)
def test_boreholes_that_span_no_site(step, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        survey(tmp_path, 5e5 + np.outer(range(4), step), range(4))


def test_small_flows_keep_their_digits():
    assert list(map(boreholes.digits, [0.012345, 3.14159e-7, 12345])) == ["0.0123", "3.14e-07", "12300"]


def test_the_most_probable_conductivity_balances_the_misfit_and_the_prior(tmp_path):
    truth, m, measured = conductivity.main(tmp_path, n=16)
    plain = m.copy(deepcopy=True)
    with set_working_tape():
        continue_annotation()
        J = ReducedFunctional(conductivity.misfit(plain, measured), Control(plain))
        pause_annotation()
        pull = m.covariance.apply_action(J.derivative())  # At the optimum, m = -C ∇misfit.
    assert norm(m + pull) < 0.02 * norm(m) and errornorm(truth, m) < 0.7 * norm(truth)
    assert (tmp_path / "conductivity.png").stat().st_size > 10_000
