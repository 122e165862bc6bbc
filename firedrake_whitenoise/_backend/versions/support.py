"""The versions of Firedrake that are supported, and the error for one that lacks what noise is built on.

This module imports nothing of Firedrake's, so that it works whichever version is installed.
"""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata

#: The version on which the tests run.
TESTED_VERSION = "2026.10.0"

#: The packages that come with Firedrake, or whose versions it pins.
_FIREDRAKES_PACKAGES = "firedrake pyop2 tsfc gem finat FIAT ufl pyadjoint checkpoint_schedules".split()

#: What is first used after the package has been imported. Any other name is checked by importing it.
_USED_LATER = {
    "pyop2.op2": "Dat DatView Global INC MIN READ WRITE "
    "GlobalKernel GlobalKernelArg DatKernelArg MapKernelArg",
    "pyop2.op2:Dat": "_data increment_dat_version global_to_local_begin local_to_global_begin",
    "firedrake.functionspaceimpl:FunctionSpace": "cell_node_map",
    "firedrake.mesh:MeshTopology": "cell_set cell_closure",
}


def installed_version() -> str:
    """Return the version of the installed Firedrake."""
    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return "unknown"


def _unsupported(cause: Exception) -> ImportError:
    """Return the error for a Firedrake whose internals are missing or differ, as ``cause`` shows."""
    series = TESTED_VERSION.rpartition(".")[0]
    return ImportError(
        f"firedrake_whitenoise cannot use this Firedrake (version {installed_version()}), which lacks or has "
        f"changed an internal that white noise needs: {cause}. It supports Firedrake {series}, and later "
        f"versions as long as they keep PyOP2, which pyop3 replaces. Install Firedrake {series}, or look "
        "for a newer firedrake-whitenoise."
    )


@contextmanager
def importing_from_firedrake() -> Iterator[None]:
    """Check Firedrake's internals, and explain the failure of any import from it within this context."""
    # Firedrake must be the one to start PETSc, or options on the command line are lost.
    try:
        import firedrake  # noqa: F401

        for owner, names in _USED_LATER.items():
            for name in names.split():
                _resolve(owner, name)
        yield
    except ImportError as error:
        not_installed = isinstance(error, ModuleNotFoundError) and error.name == "firedrake"
        if not_installed or (error.name or "").partition(".")[0] not in _FIREDRAKES_PACKAGES:
            raise
        raise _unsupported(error) from None


@contextmanager
def calling_internals() -> Iterator[None]:
    """Explain the failure of a call that no user's input reaches, so that only a new Firedrake breaks it."""
    try:
        yield
    except (AttributeError, TypeError) as error:
        raise _unsupported(error) from error


def _resolve(owner: str, name: str) -> None:
    try:
        getattr(pkgutil.resolve_name(owner), name)
    except (AttributeError, ImportError):
        raise ImportError(f"there is no {owner.replace(':', '.')}.{name}", name="firedrake") from None
