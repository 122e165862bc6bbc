"""The noises and Functions that a level of a model holds, found by following its attributes."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType, UnionType
from typing import Any, NamedTuple

import ufl
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometryBase
from firedrake.mesh import AbstractMeshTopology
from ufl.algorithms import extract_coefficients, extract_type

from ...random.inputs import RandomInput, is_driven
from .variables import variables

#: The search ends after this many objects. It goes breadth first, so the level's own come first.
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

_LEAVES = (
    str,
    bytes,
    int,
    float,
    type,
    ModuleType,
    ufl.AbstractDomain,
    AbstractMeshTopology,
    WithGeometryBase,
)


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
        member is level for each in lists for _, member in _members(each)
    )


def _members(container: dict | list | tuple) -> list[tuple[object, object]]:
    return list(
        islice(container.items() if isinstance(container, dict) else enumerate(container), MOST_MEMBERS)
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
        members = _members(value)
        if not item.shared and not any(id(member) in foreign for _, member in members):
            yield from named("{}[{!r}]", members)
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
