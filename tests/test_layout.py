"""The rules of docs/architecture.md that can be read off the source."""

import ast
import importlib.util
import re
from collections import Counter
from pathlib import Path

import firedrake_whitenoise

PACKAGE = Path(firedrake_whitenoise.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}

#: From the top down. A module imports only from its own place and from later ones.
PLACES = [
    *(
        "pickles",
        "mlmc.estimator",
        "mlmc.rare_events",
        "mlmc.event_job",
        "mlmc.result_job",
        "mlmc.job",
        "mlmc.report",
    ),
    *("mlmc.distributions", "mlmc.statistics", "mlmc.arguments"),
    *("sampling.session", "sampling.checkpoint", "sampling.evaluation"),
    *("sampling.events", "sampling.posterior", "sampling.steering"),
    *("sampling.models", "sampling.parallel", "sampling.records", "sampling.errors"),
    *("spde", "gaussian", "meshes", "repeated", "noise", "supermesh", "cells", "random"),
    *("linear", "collective", "arguments", "_backend"),
]


def imports(path):
    """The full dotted name of everything that a module imports."""
    package = ".".join([PACKAGE.name, *path.parent.parts])
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def depth(name):
    (place,) = (number for number, place in enumerate(PLACES) if f"{name}.".startswith(f"{place}."))
    return place


def test_imports_point_down():
    for path in TREES:
        for name in imports(path) if path.name != "__init__.py" else ():
            if name.startswith(f"{PACKAGE.name}."):
                assert depth(name.partition(".")[2]) >= depth(".".join(path.with_suffix("").parts)), path


def test_only_the_backend_knows_pyop2():
    names = re.compile(r"(node|dof_d|cell)_?set|\w+_node_map|dataset|lgmap|halo_valid|cdim|_data")
    for path, tree in TREES.items():
        if path.parts[0] != "_backend":
            used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
            assert not list(filter(names.fullmatch, used)), path
            assert not [name for name in imports(path) if name.startswith("pyop2")], path


def test_the_statistics_need_numpy_alone():
    for path in TREES:
        if path.parts[:2] in (("mlmc", "statistics"), ("mlmc", "distributions"), ("sampling", "records")):
            assert not {name.split(".")[0] for name in imports(path)} & {"firedrake", "mpi4py", "ufl"}, path


def test_the_estimator_reads_no_private_name_of_a_noise_or_a_field():
    def attributes(folders):
        nodes = (node for path, tree in TREES.items() if path.parts[0] in folders for node in ast.walk(tree))
        return [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]

    private = {node.attr for node in attributes({"noise", "gaussian", "spde"})}
    foreign = {node.attr for node in attributes({"mlmc", "sampling"}) if ast.unparse(node.value) != "self"}
    assert private and not private & foreign


def names_in(path):
    """Every identifier that a module uses, outside strings and comments."""
    fields = ("id", "attr", "name", "arg")
    return {getattr(node, field, None) for node in ast.walk(TREES[path]) for field in fields}


def test_the_estimator_knows_fields_by_their_protocol_alone():
    for path in TREES:
        if path.parts[0] in ("mlmc", "sampling"):
            assert not [name for name in imports(path) if re.match(r"\w+\.(gaussian|spde)\b", name)], path
            assert not names_in(path) & {"MaternField", "GaussianField", "SPDEField"}, path


def test_nothing_reads_bytecode_or_frames():
    names = {"co_code", "co_names", "co_consts", "_getframe", "currentframe", "f_back", "f_locals"}
    for path in TREES:
        assert not names_in(path) & (names | {"extract_stack", "walk_stack", "getouterframes"}), path
        assert not [name for name in imports(path) if re.match(r"(dis|opcode)\b", name)], path
        assert "inspect.stack" not in ast.unparse(TREES[path]), path


def test_lower_layers_cannot_ask_whether_an_estimator_is_running():
    """They write to the log of activity and never read it. One module looks at the warning filters."""
    for path in TREES:
        if path.parts[0] not in ("mlmc", "sampling"):
            source = ast.unparse(TREES[path])
            assert not re.search(r"activity\.(now|since|_)|seeds\.defaulting_to", source), path
            assert not {name.split(".")[-1] for name in imports(path)} & {"now", "since", "defaulting_to"}
            assert "warnings.filters" not in source or path == Path("random/faults.py"), path


def test_the_noise_of_a_sample_rests_on_no_search_of_the_model():
    for name in "coupling", "recording":
        assert not names_in(Path(f"sampling/models/{name}.py")) & {"contents", "reflection"}


def test_no_two_classes_share_a_name():
    classes = (node for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [
        name for name, count in Counter(node.name.lstrip("_") for node in classes).items() if count > 1
    ] == []
