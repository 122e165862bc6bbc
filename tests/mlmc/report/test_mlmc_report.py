"""Results as text, JSON and pictures, and the progress of a run."""

import json
import os
import pickle
import sys
import termios
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from mlmc_problems import (
    doubling,
    toy,
)

from firedrake_whitenoise import MLMC, MLMCResult
from firedrake_whitenoise.mlmc import job
from firedrake_whitenoise.mlmc.statistics import diagnostics

pytestmark = pytest.mark.filterwarnings("error")


def estimator(sampler, **options):
    return MLMC.from_sampler(sampler, **{"max_level": 12, "cost": doubling} | options)


def test_exports(tmp_path):
    result = estimator(toy(0), seed=np.random.SeedSequence(7).spawn(2)[1]).estimate(0.05)
    result.to_json(tmp_path / "result.json")
    stored = json.loads((tmp_path / "result.json").read_text())
    assert (stored["mean"], stored["samples"], stored["converged"]) == (result.mean, result.samples, True)
    assert stored["levels"][1]["telescoping"] == result.levels[1].telescoping
    assert stored["seed"]["spawn_key"] == [1]
    assert result._repr_html_().count("<tr>") == len(result.levels) + 1
    assert all(str(count) in str(result) for count in result.samples)


def test_plot(tmp_path, monkeypatch):
    result = estimator(toy(0)).run([100, 50, 20])
    figure = result.plot()
    assert list(figure.axes[2].lines[0].get_ydata()) == result.samples
    figure.savefig(tmp_path / "figure.png")
    estimator(lambda level, indices: (0 * indices,) * 2).run([1, 1]).plot().savefig(tmp_path / "empty.png")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"firedrake-whitenoise\[plot\]"):
        result.plot()


def test_progress_is_quiet_in_a_log_file(capfd):
    estimator(toy(0)).estimate(0.01)
    assert capfd.readouterr() == ("", "")
    estimator(toy(0), progress=True).estimate(0.01)
    log = capfd.readouterr().err
    assert log.count("\n") == 1 and "\r" not in log and "level 4" in log


def test_progress_on_a_terminal(monkeypatch):
    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, 120))
    with open(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        result = estimator(toy(0)).estimate(0.02)
        terminal.write("end\n")
        terminal.flush()
        shown = ""
        while "end" not in shown:
            shown += os.read(reader, 10_000).decode(errors="ignore")
    os.close(reader)
    assert all(word in shown for word in ("\r", "%|", "level", f"error {result.rmse:.2e}", "left"))


@pytest.mark.parametrize("target", [None, lambda result: [result, result.quantile(0.9)]])
def test_a_call_builds_one_report_however_many_stages_it_has(target, monkeypatch):
    calls = Counter()

    def count(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.update([name]) or function(*a, **k))

    count(MLMCResult, "__init__")
    count(diagnostics, "variance_vector")
    count(job, "next_stage")
    result = estimator(toy(0), progress=True).estimate(0.03, target=target)
    assert result.converged and calls["next_stage"] >= 2
    assert calls["__init__"] == calls["variance_vector"] == 1


def test_a_target_is_given_a_whole_result_of_each_stage_which_later_samples_do_not_change():
    seen = []
    result = estimator(toy(0)).estimate(0.03, target=lambda each: seen.append(each) or each)
    assert len(seen) > 2 and seen[-1].samples == result.samples
    for each in seen:
        again = estimator(toy(0)).run(each.samples)
        assert isinstance(each, MLMCResult)
        assert (each.mean, each.variance) == pytest.approx((again.mean, again.variance), rel=1e-12)
    assert str(pickle.loads(pickle.dumps(result)).target) == str(result.target)


def test_pickled_results_open_also_from_the_first_release():
    result = estimator(toy(0)).run([40, 20, 10])
    stored = (Path(__file__).parents[2] / "data" / "result_4a4baa4.pickle").read_bytes()
    assert str(pickle.loads(stored)) == str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_pickled_result_of_the_second_release_answers_further_questions():
    result = pickle.loads((Path(__file__).parents[2] / "data" / "result_2ef36d3.pickle").read_bytes())
    a, b = result["a"], result["b"]
    assert result.samples == [551, 210, 44, 6, 6] and "['b'][1].quantile(0.5)  0.0224263" in str(result)
    assert (a.mean, a.rmse, a.extrapolated) == (
        0.0109273438906994,
        0.0013388646221707634,
        -0.003927803800410485,
    )
    assert result.target["median"][1].value == pytest.approx(b[1].quantile(0.5).value, rel=1e-12)
    assert (a.quantile(0.9).value, b[1].mean) == pytest.approx((0.025880309551266, 0.021897795382219726))
    assert result.to_json() and str(pickle.loads(pickle.dumps(result))) == str(result)
