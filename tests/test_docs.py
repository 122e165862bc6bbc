"""The code in the docs runs, their links hold, and every demo has its page."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import run_python

import firedrake_whitenoise

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(compile(code(page), str(page), "exec"), names)
    if page.name == "README.md":
        assert names["result"].converged
        assert names["result"].mean == pytest.approx(np.exp(0.125), abs=0.04)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_demo_has_a_page_with_its_equation_picture_and_code():
    demos = [path for path in ROOT.glob("demos/*.py") if "def main(" in path.read_text()]
    assert len(demos) >= 7
    for demo in demos:
        page = (ROOT / "docs/demos" / demo.name).with_suffix(".md").read_text()
        assert "$$" in page and f"figures/{demo.stem}.png" in page and f"}} ../../demos/{demo.name}" in page


def test_irksomes_midpoint_rule_is_crank_nicolson(tmp_path):
    (example,) = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs/time.md").read_text(), re.DOTALL | re.MULTILINE
    )
    check = """
w, direct = TrialFunction(V), Function(V)
for t, dt in dW.steps():
    old = direct.copy(deepcopy=True)
    F = ((w - old) * v + step / 2 * inner(grad(w + old), grad(v))) * dx
    solve(lhs(F) == rhs(F) + dW, direct, bcs=DirichletBC(V, 0, "on_boundary"))
assert errornorm(u, direct) < 1e-8 * norm(direct)
"""
    run_python(tmp_path, "-c", example + check)


def test_the_citation_has_the_version():
    assert f"\nversion: {firedrake_whitenoise.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_a_bare_program_needs_no_extras_and_cites_the_paper(tmp_path):
    (tmp_path / "program.py").write_text(
        "import sys\n"
        "sys.modules['gmsh'] = sys.modules['matplotlib'] = None\n"
        "from firedrake_whitenoise import WhiteNoise\n"
        "from firedrake import FunctionSpace, UnitIntervalMesh\n"
        "WhiteNoise(FunctionSpace(UnitIntervalMesh(2), 'CG', 1))\n"
    )
    assert "18M1175239" in run_python(tmp_path, "program.py", "-citations").stdout
