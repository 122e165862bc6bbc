"""Falling back to Firedrake's public assembler, if the internals that make assembly quicker cannot be used.

They may be missing, fail when they are called, or give other values. All three are the same on every rank.
"""

import importlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from .support import TESTED_VERSION, installed_version

T = TypeVar("T")

#: Why no shortcut can be taken in this process, if there is a reason.
_obstacles: list[str] = []
_compared = _warned = False


def internal(module: str, name: str) -> Any:
    """Import a name that only the shortcuts need. If it is missing, return None and rule them out."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        _obstacles.append(f"there is no {module}.{name}")
        return None


def attempt(shortcut: Callable[[], T | None], fallback: Callable[[], object]) -> T | None:
    """Return what ``shortcut`` sets up, or None if it does not apply or cannot be used.

    If it fails, ``fallback`` does the same work through Firedrake's public interface. An error that the
    user's form caused is then raised again by Firedrake, and is not blamed on its version.
    """
    _compare_once()
    if _obstacles:
        _warn_once(_obstacles[0])
        return None
    try:
        return shortcut()
    except MemoryError:
        raise
    except Exception as error:
        reason = _describe(error)
    fallback()
    _warn_once(reason)
    return None


def _compare_once() -> None:
    """On a Firedrake that the tests have not seen, check that the shortcuts give its own values."""
    global _compared
    if _compared or _obstacles:
        return
    _compared = True
    if installed_version() != TESTED_VERSION:
        from .comparison import compare_with_firedrake  # It assembles through this module.

        try:
            compare_with_firedrake()
        except Exception as error:
            _obstacles.append(_describe(error))


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split()):.300}"


def _warn_once(reason: str) -> None:
    global _warned
    if not _warned:
        _warned = True
        warnings.warn(
            "firedrake_whitenoise falls back to Firedrake's own assembler, because its quicker one does not "
            f"work with this Firedrake (version {installed_version()}; {reason}). The results are the same, "
            f"but repeated solves are slower. The quicker one is tested with Firedrake {TESTED_VERSION}.",
            stacklevel=2,
        )
