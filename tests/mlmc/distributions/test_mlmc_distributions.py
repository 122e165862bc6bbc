"""Quantiles, probabilities and densities after a run, against distributions that are known exactly."""

import numpy as np
import pytest
from mlmc_laws import LAWS, Lognormal, count, cvar, estimator_of, normal, sampler_of
from mlmc_problems import Recorded
from scipy import stats

from firedrake_whitenoise import MLMC, Estimate, MLMCWarning
from firedrake_whitenoise.mlmc.distributions.transport import _bin_means

pytestmark = pytest.mark.filterwarnings("ignore:.*kurtosis:firedrake_whitenoise.MLMCWarning")

P = np.array([0.05, 0.4, 0.95])


def questions(law):
    x = law.ppf(P)
    return {
        "quantile": (lambda r: r.quantile(P), x),
        "cdf": (lambda r: r.cdf(x), P),
        "sf": (lambda r: r.sf(x), 1 - P),
        "pdf": (lambda r: r.pdf(x), law.pdf(x)),
        "cvar": (lambda r: r.cvar(P), [cvar(law, p) for p in P]),
        "std": (lambda r: r.std(), law.std()),
    }


@pytest.mark.parametrize("name", LAWS)
def test_errors_are_no_larger_than_reported(name):
    """Over 40 seeds, the RMS of a standard normal exceeds 1.45 with a chance of 1e-4."""
    function, law = LAWS[name]
    results = [estimator_of(function, seed).run([8000, 1000, 300, 100, 50]) for seed in range(40)]
    for question, (ask, exact) in questions(law(0)).items():
        answers = list(map(ask, results))
        actual = np.sqrt(np.mean([(each.value - exact) ** 2 for each in answers], axis=0))
        reported = np.sqrt(np.mean([each.rmse**2 for each in answers], axis=0))
        assert np.all(actual < 1.45 * reported), question
        if question != "pdf" and name != "with a gap":  # Counting allows for pairs that it may have missed.
            assert np.all(actual > reported / 3), question


def test_every_level_counts():
    function, law = LAWS["lognormal"]
    result = estimator_of(function).run([200_000, 40_000, 4000])
    for question, (ask, exact) in questions(law(1 / 16)).items():
        answer, below = ask(result), questions(law(1 / 4))[question][1]
        assert np.all(abs(answer.value - exact) < 4 * answer.rmse), question
        if question in ("quantile", "cvar"):
            assert np.all(abs(answer.value - exact) < abs(np.subtract(below, exact)) / 2), question


def test_one_level_gives_the_samples_own_statistics():
    x = sampler_of(normal, 0)(0, np.arange(1000))[0]
    result = estimator_of(normal, max_level=0).run([1000])
    assert result.quantile(P).value == pytest.approx(np.quantile(x, P, method="inverted_cdf"), rel=1e-14)
    assert result.cdf(0.3).value == np.mean(x <= 0.3)
    assert result.cdf(0.3).std_error == pytest.approx(stats.sem(x <= 0.3))
    assert result.cvar(0.9).value == pytest.approx(np.sort(x)[900:].mean())
    assert result.std().value == pytest.approx(x.std(ddof=1)) and result.std().bias == 0


@pytest.mark.filterwarnings("ignore::firedrake_whitenoise.MLMCWarning")
@pytest.mark.parametrize("counts", [[1], [2, 1], [4, 2, 1], [9, 3, 2], [30, 5, 5, 4], [999, 20, 20]], ids=str)
@pytest.mark.parametrize("function", [count, *(each for each, _ in LAWS.values())], ids=["count", *LAWS])
def test_the_cdf_rises_and_quantiles_are_in_order(function, counts):
    p = np.linspace(0.001, 0.999, 101)
    for seed in range(3):
        result = estimator_of(function, seed).run(counts)
        q = result.quantile(p).value
        x = np.r_[-np.inf, np.linspace(2 * q[0] - q[-1], 2 * q[-1] - q[0], 200), np.inf]
        F = result.cdf(x).value
        assert np.all(np.diff(q) >= 0) and np.all(np.diff(F) >= 0) and (F[0], F[-1]) == (0, 1)
        assert np.all(result.cdf(q).value >= p - 1e-12) and np.all(result.cvar(p).value >= q)
        assert np.all(result.pdf(x).value >= 0) and np.allclose(result.sf(x).value, 1 - F)


def test_a_question_beyond_the_samples_says_so():
    result = estimator_of(normal).run([1000, 100, 30])
    for ask in lambda: result.quantile(0.9999), lambda: result.quantile(1e-4), lambda: result.cvar(0.9999):
        with pytest.warns(MLMCWarning, match="beyond what 1000 samples can tell.* 30,000 on level 0"):
            answer = ask()
        assert answer.rmse == np.inf and "beyond" in repr(answer)
    assert not result.quantile(0.99).warnings and np.isfinite(result.quantile(0.99).rmse)
    assert result.sf(50).value == 0 and result.sf(50).std_error == pytest.approx(1e-3)


def test_counts():
    result, law = estimator_of(count).run([20_000, 8000, 4000, 2000]), stats.poisson(4 - 1 / 64)
    assert list(result.quantile([0.15, 0.5, 0.92]).value) == list(law.ppf([0.15, 0.5, 0.92]))
    assert result.quantile(0.5).rmse == 0
    F = result.cdf(np.arange(10))
    assert np.all(abs(F.value - law.cdf(np.arange(10))) < 4 * F.std_error)
    assert np.array_equal(result.cdf(np.arange(10) + 0.99).value, F.value)
    assert abs(result.cvar(0.9).value - cvar(law, 0.9)) < 4 * result.cvar(0.9).std_error < 0.3
    with pytest.warns(MLMCWarning, match="has ties"):
        result.pdf(4)


def test_a_tie_beside_a_density():
    result = estimator_of(lambda x, y, e: np.maximum(x - e, 0)).run([20_000, 8000, 2000])
    law = stats.norm(-1 / 16)
    assert result.quantile(0.3).value == 0 == result.cdf(-1e-300).value
    for answer, exact in (result.cdf(0), law.cdf(0)), (result.pdf(1), law.pdf(1)):
        assert abs(answer.value - exact) < 4 * answer.rmse and answer.std_error < 0.15 * exact


def test_a_constant():
    result = estimator_of(lambda x, y, e: 0 * x + 7).run([100, 10])
    assert list(result.quantile(P).value) == [7] * 3 == list(result.cvar(P).value)
    assert result.std().value == 0 and list(result.cdf([6.9, 7]).value) == [0, 1]


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_errors_allow_for_pairs_and_replicates(sampling):
    """The bounds are those of 40 standard normals, at 1e-4 each, and a tenth more for 8 replicates."""
    model = Lognormal.model()
    results = [MLMC(model, max_level=1, seed=seed, sampling=sampling).run([1024, 128]) for seed in range(40)]
    for question in "quantile", "cdf", "cvar", "std":
        ask, exact = questions(Lognormal.law(1))[question]
        answers = list(map(ask, results))
        actual = np.sqrt(np.mean([(each.value - exact) ** 2 for each in answers], axis=0))
        ratio = actual / np.sqrt(np.mean([each.std_error**2 for each in answers], axis=0))
        assert np.all((0.55 < ratio) & (ratio < 1.6)), question
    assert results[0].std().value ** 2 == pytest.approx(results[0].variance)


def test_questions_take_no_samples_and_later_ones_change_no_answer():
    sampler = Recorded(sampler_of(normal, 0))
    mlmc = MLMC.from_sampler(sampler)
    first, twin = mlmc.run([500, 50]), estimator_of(normal).run([500, 50])
    mlmc.run([5000, 500, 50])
    taken = len(sampler.seen)
    assert first.quantile(0.9).value == twin.quantile(0.9).value and len(sampler.seen) == taken


def test_shapes_follow_the_argument_and_then_the_quantity():
    result = estimator_of(lambda x, y, e: np.c_[normal(x, y, e), 1e9 * np.exp(y + e)]).run([500, 50])
    q = result.quantile([[0.1, 0.5, 0.9]])
    assert isinstance(q, Estimate) and q.value.shape == q.rmse.shape == (1, 3, 2)
    alone = estimator_of(lambda x, y, e: 1e9 * np.exp(y + e)).run([500, 50]).quantile(0.9)
    for each in q[0, 2, 1], result[1].quantile(0.9):
        assert (float(each), each.std_error) == pytest.approx((alone.value, alone.std_error))
        assert each.label == "[1].quantile(0.9)"
    assert result.std().value.shape == (2,) and result.cdf([]).value.shape == (0, 2)


@pytest.mark.parametrize(
    "question, argument",
    [("quantile", 95), ("quantile", 0), ("cvar", [0.5, 1]), ("cdf", np.nan), ("sf", "1"), ("pdf", None)],
)
def test_bad_arguments(question, argument):
    with pytest.raises((TypeError, ValueError), match=rf"{question}\(.*\) is not valid"):
        getattr(estimator_of(normal).run([10]), question)(argument)


def test_the_jackknifes_bin_means_equal_a_direct_computation():
    rng = np.random.default_rng(0)
    values, blocks, edges = rng.normal(size=61), np.arange(61) % 7, np.array([0, 0.05, 0.3, 0.35, 1])
    for row, block in zip(_bin_means(values, blocks, edges), range(-1, 7), strict=True):
        rest = np.sort(values[blocks != block])
        steps = rest.repeat(20)  # The edges now fall between entries.
        cuts = np.round(edges[1:-1] * len(steps)).astype(int)
        assert row == pytest.approx([part.mean() for part in np.split(steps, cuts)])
