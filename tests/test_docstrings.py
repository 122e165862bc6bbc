"""Every public name is in the reference, describes its arguments, and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import firedrake_whitenoise

every_name = pytest.mark.parametrize("name", firedrake_whitenoise.__all__)


@every_name
def test_reference_lists_every_name_and_argument(name):
    public = getattr(firedrake_whitenoise, name)
    assert f":: firedrake_whitenoise.{name}\n" in (Path(__file__).parents[1] / "docs/api.md").read_text()
    if not (inspect.isclass(public) and issubclass(public, Exception)):
        parameters = inspect.signature(public.__init__ if inspect.isclass(public) else public).parameters
        described = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?\n    \S", inspect.getdoc(public), re.MULTILINE)
        assert {each for each in parameters if each != "self" and each[0] != "_"} <= set(
            ", ".join(described).split(", ")
        )


@every_name
def test_example_runs(name):
    test = doctest.DocTestParser().get_doctest(getattr(firedrake_whitenoise, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
    assert attempted > 1 and not failed


def methods_with_examples():
    for name in firedrake_whitenoise.__all__:
        for method, member in vars(getattr(firedrake_whitenoise, name)).items():
            if method[0] != "_" and ">>>" in (member.__doc__ or ""):
                yield pytest.param(member.__doc__, id=f"{name}.{method}")


@pytest.mark.parametrize("docstring", list(methods_with_examples()))
def test_example_of_a_method_runs(docstring):
    test = doctest.DocTestParser().get_doctest(docstring, {}, "method", None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(test).failed
