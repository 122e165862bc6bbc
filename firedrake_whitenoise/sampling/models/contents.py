"""The noises and Functions that a level of a model holds, found by following its attributes."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType, UnionType
from typing import Any, NamedTuple

import ufl
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometryBase
from firedrake.mesh import AbstractMeshTopology
from ufl.algorithms import extract_coefficients, extract_type

from ...random.inputs import RandomInput, is_driven
from .reflection import FORM_HOLDERS, MOST_OBJECTS, OPAQUE, attributes, is_estimator, members, variables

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
