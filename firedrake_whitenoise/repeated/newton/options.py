"""The options of Newton's method, under the names that PETSc's SNES gives them."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import petsctools

from ...linear.options import SolverParameters

#: The line searches that are tried in turn, unless the user names one.
LINE_SEARCHES = ("basic", "nleqerr", "bt")

#: The options that are numbers, what they must be, and the test of that.
NUMBERS: dict[str, tuple[str, Callable[[float], bool]]] = {
    **dict.fromkeys(["rtol", "stol"], ("a number from 0 to below 1", lambda x: 0 <= x < 1)),
    "atol": ("a number from 0 up", lambda x: 0 <= x < math.inf),
    "max_it": ("a whole number from 0 up", lambda x: x >= 0 and x % 1 == 0),
    "divergence_tolerance": ("a factor from 1 up, or -1 for no limit", lambda x: x >= 1 or x < 0),
}


class NewtonOptions(NamedTuple):
    """Each is the option ``snes_<name>``."""

    rtol: float = 1e-8
    atol: float = 0.0  # PETSc's 1e-50 would accept any start in small enough units.
    stol: float = 1e-8
    max_it: int = 50
    divergence_tolerance: float = -1.0
    type: str = "newtonls"
    linesearch_type: str | None = None
    lag_jacobian: int | None = None
    monitor: bool = False
    converged_reason: bool = False


def split_options(parameters: SolverParameters | None, prefix: str | None) -> tuple[NewtonOptions, dict]:
    """Return Newton's options, with those on the command line, and the parameters of the linear solver."""
    parameters = petsctools.flatten_parameters(dict(parameters or {}))
    given = petsctools.OptionsManager(parameters, prefix, default_prefix="whitenoise_").parameters
    ours = {key: value for key, value in given.items() if key.startswith(("snes_", "npc_"))}
    options = NewtonOptions(**{key.removeprefix("snes_"): _parsed(key, value) for key, value in ours.items()})
    return options, {key: value for key, value in parameters.items() if key not in ours}


def _parsed(key: str, value: object) -> Any:
    """Return an option's value, which the command line gives as text, or raise if it is not honoured."""
    name, text = key.removeprefix("snes_"), str(value).lower()
    if name not in NewtonOptions._fields:
        known = ", ".join(f"snes_{each}" for each in NewtonOptions._fields)
        raise ValueError(
            f"The option {key} is not supported. RepeatedSolver knows {known}. For any other, use "
            "Firedrake's NonlinearVariationalSolver."
        )
    if name in NUMBERS:
        wanted, is_valid = NUMBERS[name]
        with suppress(ValueError):
            if is_valid(number := float(text)):
                return int(number) if name == "max_it" else number
        raise ValueError(f"{key}={value!r} is not valid. Give {wanted}.")
    if name in ("monitor", "converged_reason"):
        if text not in ("none", "", "true", "1", "false", "0"):
            raise ValueError(f"{key}={value!r} is not supported. Give None, to print to the standard output.")
        return text not in ("false", "0")
    choices: dict[str, dict[str, object]] = {
        "type": {"newtonls": "newtonls"},
        "linesearch_type": {each: each for each in LINE_SEARCHES} | {"none": "basic"},
        "lag_jacobian": {"1": 1},
    }
    if text not in choices[name]:
        raise ValueError(
            f"{key}={value!r} is not supported. Give {' or '.join(choices[name])}, leave it out, or use "
            "Firedrake's NonlinearVariationalSolver."
        )
    return choices[name][text]
