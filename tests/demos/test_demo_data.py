"""The demos with measurements."""

import boreholes
import conductivity
import numpy as np
import pytest
from firedrake import errornorm, norm
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import set_working_tape
from scipy import optimize, stats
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


def test_boreholes(tmp_path):
    data = boreholes.read(boreholes.BOREHOLES)
    distances = np.linalg.norm(data.points[:, None] - data.points, axis=2)

    def misfit(p):
        C = matern_covariance(distances, nu=1, std=np.exp(p[1]), length=np.exp(p[2])) + np.diag(data.error**2)
        return -stats.multivariate_normal(np.full(len(data), p[0]), C).logpdf(data.values)

    fitted, results = boreholes.main(tmp_path, samples=(512, 64))
    # By the formula's likelihood, the fit is within half a standard error of the best.
    ours = misfit([fitted["mean"], np.log(fitted["std"]), np.log(fitted["length"])])
    assert ours - optimize.minimize(misfit, [5, 0, 6]).fun < 0.5**2 / 2
    before, after = (result.std().value for result in results.values())
    assert after < before / 3 and not results["with the data"].warnings
    assert (tmp_path / "boreholes.png").stat().st_size > 10_000


def survey(path, points, values):
    table = np.c_[points, values, np.full(len(values), 0.01)]
    np.savetxt(path / "data.csv", table, "%.5f", ",", header="easting,northing,log_T,error", comments="")
    return boreholes.read(path / "data.csv")


def test_clustered_boreholes_are_fitted_as_by_the_formula(tmp_path, capsys):
    rng = np.random.default_rng(0)
    points = (1000 * rng.random((15, 1, 2)) + 8 * rng.normal(size=(15, 4, 2))).reshape(-1, 2)

    def law(p):
        C = matern_covariance(cdist(points, points), nu=1, std=np.exp(p[1]), length=np.exp(p[2]))
        return stats.multivariate_normal(np.full(60, p[0]), C + 1e-4 * np.eye(60))

    data = survey(tmp_path, points, np.linalg.cholesky(law([0, -0.7, 5.3]).cov) @ rng.normal(size=60))
    best = optimize.minimize(lambda p: -law(p).logpdf(data.values), [0, -0.7, 5.3]).x
    _, fitted = boreholes.fit(data, 32)
    assert [fitted["std"], fitted["length"]] == pytest.approx(np.exp(best[1:]), rel=0.1)
    assert "bound" not in capsys.readouterr().out


def test_a_fit_that_ends_on_a_bound_says_so(tmp_path, capsys):
    points = 1000 * np.random.default_rng(0).random((12, 2))
    boreholes.fit(survey(tmp_path, points, points[:, 0] / 500), 16)
    assert "length ended on its upper bound" in capsys.readouterr().out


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
