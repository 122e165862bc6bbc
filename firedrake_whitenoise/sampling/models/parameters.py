"""The values that a model can read, so that one which the user changes between two calls can be named.

The search can miss a value, and finds many that do not matter. So it only tells how closely the stored
samples are compared with the model, and the samples decide.
"""

import sys
import zlib
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Number
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import NamedTuple

import numpy as np
from firedrake import Cofunction, Constant, Function, MeshGeometry

from . import reflection

#: Of a longer array, only this many evenly spaced entries are looked at.
MOST_ENTRIES = 2**24

#: In a path, this follows the name of a form, a solver or a field, and precedes a value inside it.
INSIDE = " # "


class Snapshot(NamedTuple):
    """A number, a string, an array, a Constant, a Function or the length of a container."""

    digest: Hashable  #: Of this rank's values.
    identity: int


class Parameters(NamedTuple):
    """What a model holds at one moment, by the way to it."""

    #: What each built level, or a sampler, can read when called.
    of_levels: dict[tuple[int, str], Snapshot]
    of_builder: dict[str, Snapshot]  #: What ``model(level)`` can read when it builds a level.
    registered: bool  #: Whether ``model`` keeps the levels, so that the user may reach into them.


def parameters(builder: object, levels: Sequence[object]) -> Parameters:
    """Return the present values. This is not collective, and runs none of the user's code."""
    of_levels: dict[tuple[int, str], Snapshot] = {}
    met: set[int] = set()
    for number, level in enumerate(levels):
        others = {id(each) for each in levels if each is not level}
        of_levels |= {(number, path): each for path, each in _search(level, others, set(), builds=False)}
    of_builder = dict(_search(builder, set(map(id, levels)), met, builds=True))
    return Parameters(of_levels, of_builder, bool(met))


def shown(path: str) -> str:
    """Return how a message refers to a value."""
    outer, inside, _ = path.partition(INSIDE)
    if path.endswith(f"{INSIDE}coordinates"):
        return "a mesh's coordinates"
    return f"a value in `{outer}`" if inside else f"`{outer or 'the model'}`"


def _search(root: object, foreign: set[int], met: set[int], builds: bool) -> Iterator[tuple[str, Snapshot]]:
    """Yield the values that ``root`` leads to, through constructors only if it ``builds`` levels.

    Objects whose ``id`` is in ``foreign`` are not entered, but added to ``met``.
    """
    queue = deque([("", root)])
    seen: dict[int, object] = {}  # Kept alive, so that no id is used twice.
    for _ in range(reflection.MOST_OBJECTS):
        if not queue:
            return
        path, value = queue.popleft()
        if value is None or isinstance(value, Number | str | np.generic):
            yield path, Snapshot(value if isinstance(value, int) else repr(value), id(value))
        elif id(value) in foreign:
            met.add(id(value))
        elif id(value) not in seen:
            seen[id(value)] = value
            if (digest := _digest(value)) is not None:
                yield path, Snapshot(digest, id(value))
            queue.extend(each for each in _parts(value, path) if builds or not each[0].endswith(".__init__"))


def _digest(value: object) -> Hashable:
    if isinstance(value, dict | list | tuple | set):
        return len(value)
    if isinstance(value, FunctionType):
        return id(value.__code__)
    if isinstance(value, Constant):
        return _digest(value.values())
    if isinstance(value, Function | Cofunction):
        return tuple(_digest(dat.data_ro) for dat in value.dat)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        entries = value if value.size <= MOST_ENTRIES else value.flat[:: value.size // MOST_ENTRIES + 1]
        return value.shape, zlib.crc32(entries.tobytes())
    return None


def _parts(value: object, path: str) -> Iterator[tuple[str, object]]:
    def members(named: Mapping[str, object]) -> Iterator[tuple[str, object]]:
        return ((f"{path}.{key}".lstrip("."), part) for key, part in named.items())

    package = str(type(value).__module__).partition(".")[0]
    if isinstance(value, dict | list | tuple):
        yield from ((f"{path}[{key!r}]", part) for key, part in reflection.members(value))
    elif isinstance(value, MethodType | BuiltinMethodType):
        yield from ((path, each) for each in (value.__self__, getattr(value, "__func__", value)))
    elif isinstance(value, partial):
        yield from members({"func": value.func, "args": value.args, "keywords": value.keywords})
    elif isinstance(value, FunctionType):
        if _is_the_users(value.__module__):
            yield from reflection.variables(value, if_no_source=True)
            yield from members({"__defaults__": value.__defaults__, "__kwdefaults__": value.__kwdefaults__})
        yield from members(vars(value))
    elif isinstance(value, type):
        for kind in value.__mro__:
            if _is_the_users(kind.__module__):
                yield from ((f"{kind.__name__}.{key}", part) for key, part in vars(kind).items())
    elif isinstance(value, ModuleType):
        if _is_the_users(value.__name__):
            yield from members({key: part for key, part in vars(value).items() if key[0] != "_"})
    elif isinstance(value, property | staticmethod | classmethod):
        yield path, value.fget if isinstance(value, property) else value.__func__
    elif package in (*reflection.FORM_HOLDERS, "ufl"):
        if not reflection.is_estimator(value):
            yield from _inside(value, path)
    elif package not in reflection.OPAQUE:
        yield from members(reflection.attributes(value))
        yield "", type(value)


def _inside(value: object, path: str) -> Iterator[tuple[str, object]]:
    """Yield the Constants, Functions and coordinates in a form, a solver or a field."""
    for item in reflection.contents(value, kinds=Constant | Function | Cofunction):
        if item.value is not value:
            yield f"{path}{INSIDE}{id(item.value)}", item.value
    mesh = value.function_space().mesh() if isinstance(value, Function | Cofunction) else value
    if isinstance(mesh, MeshGeometry):
        yield f"{path}{INSIDE}coordinates", mesh.coordinates


def _is_the_users(module: str | None) -> bool:
    """Whether a module is not an installed library."""
    file = getattr(sys.modules.get(str(module).partition(".")[0]), "__file__", None) or ""
    return not (reflection.is_known_library(module) or "-packages" in file)
