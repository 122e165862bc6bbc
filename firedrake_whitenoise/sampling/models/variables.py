"""The variables outside a function that it can read."""

from __future__ import annotations

import ast
import linecache
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import FunctionType


def variables(function: FunctionType, *, if_no_source: bool) -> Iterator[tuple[str, object]]:
    """Yield the variables of a function's closure, and those of its module that its source names.

    If the source cannot be found, as for ``exec``, ``if_no_source`` says whether all of the module's count.
    """
    code, module = function.__code__, function.__globals__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            yield name, cell.cell_contents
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
