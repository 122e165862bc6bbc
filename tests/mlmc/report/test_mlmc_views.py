"""Plots, tables, JSON and arrays of distributions, targets and names."""

import io
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot
from mlmc_laws import LAWS, count, estimator_of, normal, sampler_of

MARKUP = r"<script>alert(1)</script> & $\frac{x$"


def named(x, y, e):
    return {MARKUP: normal(x, y, e), "wells": np.c_[x + e, np.exp(y / 2 + e)]}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_plots_bands_hold_the_density_and_the_cdf():
    function, law = LAWS["lognormal"]
    result = estimator_of(function).run([20_000, 2000, 300, 100])
    for axes, question in zip(result.plot_distribution().axes, ("pdf", "cdf"), strict=True):
        exact, ask = getattr(law(0), question), getattr(result, question)
        x, y = axes.lines[0].get_data()
        (band,) = axes.collections[0].get_paths()
        assert np.all(abs(y - exact(x)) < 4 * ask(x).rmse)
        assert band.contains_points(np.c_[x, exact(x)]).mean() > 0.85
        assert band.contains_points(np.c_[x, 1.2 * exact(x)]).mean() < 0.5


def test_ties_are_drawn_as_bars():
    result = estimator_of(count).run([4000, 1000])
    bars = {x: top for (x, _), (_, top) in result.plot_distribution().axes[0].collections[0].get_segments()}
    assert bars[4] == pytest.approx(result.cdf(4).value - result.cdf(3).value)


def test_names_and_entries_are_plotted_whatever_they_hold():
    result = estimator_of(named).run([300, 40, 20])
    for figure, panels in (result.plot_distribution(), 4), (result.plot(), 8):
        figure.savefig(io.BytesIO())
        assert len(figure.axes) == panels
        assert [part.get_suptitle() for part in figure.subfigs] == list(result)


def test_markup_in_a_name_stays_text():
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag in {"p", "br", "table", "thead", "tbody", "tr", "th", "td", "span"}

        def handle_data(self, data):
            assert data in "$\\" or not set(data) & set("$\\")  # MathJax sees no formula.
            pieces.append(data)

    result = estimator_of(named).estimate(0.2, target=lambda r: r[MARKUP].quantile(0.9))
    for shown in result, result.target, result.describe():
        pieces = []
        Reader().feed(shown._repr_html_())
        assert "<script>alert(1)</script> & $" in "".join(pieces)


def test_tables_and_json_have_the_target_the_names_and_the_quantiles(tmp_path):
    result = estimator_of(named).estimate(0.2, target=lambda r: r["wells"][0].cvar(0.9))
    assert "['wells'][0].cvar(0.9)" in repr(result) and f"{result.target.rmse:.2e}" in repr(result)
    result.to_json(tmp_path / "result.json")
    stored = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert stored["names"] == list(result) and stored["mean"]["wells"] == list(result["wells"].mean)
    assert stored["target"][0]["value"] == result.target.value and stored["target"][0]["converged"]
    described = stored["quantities"][MARKUP]["distribution"]
    values = dict(zip(described["label"], described["value"], strict=True))
    assert values[f"[{MARKUP!r}].quantile(0.95)"] == result[MARKUP].quantile(0.95).value
    assert json.loads(result.target.to_json())["rmse"] == result.target.rmse


def test_the_samples_as_columns():
    table = estimator_of(named).run([30, 7]).to_arrays()
    fine, coarse = sampler_of(named, 0)(1, np.arange(7))
    assert {len(column) for column in table.values()} == {37} and len(table) == 2 + 6
    assert list(table["level"]) == [0] * 30 + [1] * 7 and list(table["index"][30:]) == list(range(7))
    assert np.array_equal(table["wells.fine[1]"][30:], fine["wells"][:, 1])
    assert np.array_equal(table[f"{MARKUP}.coarse"], np.r_[[np.nan] * 30, coarse[MARKUP]], equal_nan=True)


def test_progress_follows_a_target(capsys):
    estimator_of(normal, progress=True).estimate(0.123, target=lambda r: r.quantile(0.9))
    assert "(target 1.23e-01)" in capsys.readouterr().err
