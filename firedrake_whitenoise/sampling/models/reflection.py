"""Searching the user's objects for noises, Functions and variables. None of it runs the user's code."""

import ast
import linecache
import sys
import warnings
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType, UnionType
from typing import Any, NamedTuple

import ufl
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometryBase
from firedrake.mesh import AbstractMeshTopology
from ufl.algorithms import extract_coefficients, extract_type

from ...random.inputs import RandomInput, is_driven

#: A search ends after this many objects. It goes breadth first, so the level's own come first.
MOST_OBJECTS = 20_000

#: A longer list or dict holds data, and only this many of its members are looked at.
MOST_MEMBERS = 1000

#: Objects of these packages hold forms. What is inside them goes by the name of the outermost.
FORM_HOLDERS = ("firedrake", "firedrake_whitenoise", "irksome")

#: Objects of these hold nothing that a sample reads, or are large.
OPAQUE = (
    *("FIAT", "finat", "gem", "loopy", "pyadjoint", "pyop2", "tsfc", "ufl"),
    *("logging", "matplotlib", "mpi4py", "numpy", "pandas", "petsc4py", "scipy"),
)

_MESHES_AND_SPACES = ufl.AbstractDomain | AbstractMeshTopology | WithGeometryBase
_LEAVES = str | bytes | int | float | type | ModuleType | _MESHES_AND_SPACES


class Item(NamedTuple):
    """An object, and the way to it from the level."""

    value: Any
    path: str
    inside: bool = False  #: Whether ``path`` names a form or a solver that holds it, and not itself.
    shared: bool = False  #: Whether the way leads through a closure or a global, which all levels see.


def contents(
    level: object, foreign: Collection[int] = (), kinds: UnionType = Function | RandomInput
) -> list[Item]:
    """Return the level's noises and Functions, or its objects of other ``kinds``.

    Other levels and their owner are not entered. Nor is a list or dict with a member whose ``id`` is in
    ``foreign``, since it holds one thing for each level.
    """
    queue = deque([Item(level, ""), Item(type(level).__call__, "", shared=True)])
    seen = {id(item.value): item.value for item in queue}  # Kept alive, so that no id is used twice.
    found: list[Item] = []
    while queue:
        item = queue.popleft()
        if isinstance(item.value, kinds):
            found.append(item)
        for part in _parts(item, foreign) if len(seen) < MOST_OBJECTS else ():
            value = part.value
            if id(value) in seen or id(value) in foreign or isinstance(value, _LEAVES):
                continue
            seen[id(value)] = value
            if part.inside or not _is_peer_or_owner(value, level):
                queue.append(part)
    return found


def _is_peer_or_owner(value: object, level: object) -> bool:
    """Whether ``value`` is another level, or an object with a list or dict of levels."""
    if isinstance(value, Function | RandomInput):
        return False
    stored = attributes(value)
    lists = (each for each in stored.values() if isinstance(each, dict | list | tuple))
    return (type(value) is type(level) and "noise" in stored) or any(
        member is level for each in lists for _, member in members(each)
    )


def _parts(item: Item, foreign: Collection[int]) -> Iterator[Item]:
    value = item.value

    def named(pattern: str, pairs: Iterable[tuple[object, object]], shared: bool = False) -> Iterator[Item]:
        for key, part in pairs:
            path = item.path if item.inside else pattern.format(item.path, key).lstrip(".")
            yield Item(part, path, item.inside, item.shared or shared)

    def held(parts: Iterable[object]) -> Iterator[Item]:
        return (Item(part, item.path, inside=True) for part in parts)

    package = str(type(value).__module__).partition(".")[0]
    if is_driven(value):
        yield from held([*value.parameter_functions, *value.parameter_constants])
    elif isinstance(value, Function | RandomInput):
        return
    elif isinstance(value, ufl.BaseForm | ufl.core.expr.Expr):
        with suppress(Exception):  # UFL cannot walk every operator. A search must not stop a run.
            yield from held([*extract_coefficients(value), *extract_type(value, Constant)])
    elif isinstance(value, dict | list | tuple):
        if not item.shared and not any(id(member) in foreign for _, member in members(value)):
            yield from named("{}[{!r}]", members(value))
    elif isinstance(value, FunctionType):
        if not item.inside:
            yield from named("{1}", variables(value, if_no_source=False), shared=True)
            yield from named("{}.{}", vars(value).items())
    elif isinstance(value, MethodType):
        yield item._replace(value=value.__self__)
    elif isinstance(value, partial):
        yield from held([value.func, *value.args, *value.keywords.values()])
    elif package in FORM_HOLDERS:
        if not is_estimator(value):
            yield from held(attributes(value).values())
    elif package not in OPAQUE:
        yield from named("{}.{}", attributes(value).items())


def attributes(value: object) -> Mapping[str, object]:
    """Return what an object stores, without running any of its code."""
    stored = {}
    with suppress(AttributeError):
        stored.update(object.__getattribute__(value, "__dict__"))
    for kind in type(value).__mro__:
        for name, slot in vars(kind).items() if "__slots__" in vars(kind) else ():
            if isinstance(slot, MemberDescriptorType):
                with suppress(AttributeError):  # The slot is empty.
                    stored[name] = slot.__get__(value)
    return stored


def is_estimator(value: object) -> bool:
    """Whether an object is an estimator, a part of one or a result. No sample reads those."""
    package, _, module = str(type(value).__module__).partition(".")
    return package == "firedrake_whitenoise" and module.startswith(("mlmc", "sampling"))


def is_known_library(module: str | None) -> bool:
    """Whether a module belongs to Python, or to a package that holds no value of the user's."""
    package = str(module).partition(".")[0]
    return package in (*FORM_HOLDERS, *OPAQUE) or package in sys.stdlib_module_names


def members(container: dict | list | tuple) -> list[tuple[object, object]]:
    """Return the first keys or indices of a container, with their values."""
    pairs = container.items() if isinstance(container, dict) else enumerate(container)
    return list(islice(pairs, MOST_MEMBERS))


def variables(function: FunctionType, *, if_no_source: bool) -> Iterator[tuple[str, object]]:
    """Yield the variables of a function's closure, and those of its module that its source names.

    If the source cannot be found, as for ``exec``, ``if_no_source`` says whether all of the module's count.
    """
    code, module = function.__code__, function.__globals__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            yield name, cell.cell_contents
    if is_known_library(module.get("__name__")):
        return
    source = "".join(linecache.getlines(code.co_filename, module))
    names = _names_read(source).get((code.co_name, code.co_firstlineno))
    if names is None:
        generated = code.co_qualname != function.__qualname__  # As the methods of a dataclass are.
        names = [name for name in module if if_no_source and not generated and not name.startswith("__")]
    yield from ((name, module[name]) for name in names if name in module and name not in code.co_freevars)


@lru_cache(maxsize=64)
def _names_read(source: str) -> dict[tuple[str, int], list[str]]:
    """Return the names that each function reads and does not bind, by its name and first line."""
    found: dict[tuple[str, int], list[str]] = {}
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Lambda):
                found.setdefault(("<lambda>", node.lineno), []).extend(_unbound(node.args, [node.body]))
            elif isinstance(node, ast.FunctionDef):
                first = node.decorator_list[0].lineno if node.decorator_list else node.lineno
                found[node.name, first] = _unbound(node.args, node.body)
    return found


def _unbound(arguments: ast.arguments, body: list[ast.stmt] | list[ast.expr]) -> list[str]:
    nodes = [node for part in body for node in ast.walk(part)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in ast.walk(arguments) if isinstance(node, ast.arg)}
    bound |= {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    bound -= {name for node in nodes if isinstance(node, ast.Global) for name in node.names}
    return list(dict.fromkeys(node.id for node in names if node.id not in bound))
