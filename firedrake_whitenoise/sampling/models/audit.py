"""Randomness in a level that the estimator's samples do not reach."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from ...random.activity import Activity
from ...random.inputs import RandomInput
from ...spde import MaternField
from .contents import Item

ON_PURPOSE = "If that is meant, list it in the level's attribute `frozen`."

#: A noise that is made in each call gets this name, whether or not Python has deleted it yet.
UNNAMED = "A noise that the level does not hold"


def escapes(level: Any, noises: Collection[Any], found: Sequence[Item], activity: Activity) -> Iterator[str]:
    """Describe each field or noise of ``level`` that does not follow the estimator's samples.

    ``noises`` are those that the estimator draws, ``found`` is what the level holds, and ``activity`` is
    what its calls have done.
    """
    coupled = set(map(id, noises))
    frozen = _frozen(level)
    items = {id(item.value): item for item in found if isinstance(item.value, MaternField | RandomInput)}
    for each in [*activity.updated.values(), *activity.drawn.values()]:
        items.setdefault(id(each), Item(each, ""))
    # A noise that drives a field is reported under the name of the field.
    driving = {id(item.value.noise) for item in items.values() if isinstance(item.value, MaternField)}
    driving |= {id(each.noise) for each in frozen if isinstance(each, MaternField)}
    for key, item in items.items():
        is_field = isinstance(item.value, MaternField)
        noise = item.value.noise if is_field else item.value
        if key in driving or any(each is item.value or each is noise for each in frozen):
            continue
        name, its_noise = _name(item), "its noise" if is_field else "it"
        if id(noise) in activity.drawn and not (item.path or _given_name(item.value)):
            yield _uncoupled(UNNAMED)
        elif id(noise) in activity.drawn:
            yield _uncoupled(name) + (" " + ON_PURPOSE if id(noise) not in coupled else "")
        elif id(noise) not in coupled:
            yield (
                f"{name} is the same in every sample, because {its_noise} is not in the level's `noise`. "
                f"Add it there, as in `self.noise = [first, second]`. {ON_PURPOSE}"
            )
        elif is_field and key not in activity.updated:
            yield (
                f"{name} keeps the same value in every sample, because calling the level never calls "
                f"its update(). {ON_PURPOSE}"
            )
    for key, item in ({id(noise): Item(noise, "noise") for noise in noises} | items).items():
        noise = item.value.noise if isinstance(item.value, MaternField) else item.value
        if id(noise) in coupled and has_steps(noise) and not any(each is item.value for each in frozen):
            visited = activity.steps[id(noise)]
            if noise is item.value and not visited:
                yield _unstepped(_name(item))
            elif len(visited) > len(activity.steps[key]) == 1:
                yield (
                    f"{_name(item)} keeps one increment for the whole path, because it is updated at one "
                    f"step only. Call its update() inside the loop over steps(). {ON_PURPOSE}"
                )
    if activity.drew and not activity.drawn:
        yield _uncoupled(UNNAMED)


def has_steps(noise: RandomInput) -> bool:
    """Whether a level must step this noise to see all of it."""
    return noise.times is not None and len(noise.times) > 2


def _unstepped(name: str) -> str:
    return (
        f"{name} has times, but calling the level never steps it, so it holds its first increment "
        "throughout. Loop over it, as in `for t, dt in self.noise.steps():`."
    )


def _uncoupled(name: str) -> str:
    return (
        f"{name} is sampled by the level itself, so it is not coupled between levels, and replay() and "
        "checkpoints may not repeat it. Make it once, put its noise in the level's `noise`, and call "
        "update() in place of sample()."
    )


def _frozen(level: Any) -> list[Any]:
    """Return what the level declares frozen. A model may use that name for something else."""
    declared = getattr(level, "frozen", ())
    if isinstance(declared, Mapping):
        return list(declared.values())
    return list(declared) if isinstance(declared, Sequence | set) else [declared]


def _given_name(value: Any) -> str:
    """Return the name that the user gave a field or noise, and not one that Firedrake made up."""
    name = getattr(value, "name", "")
    name = name() if callable(name) else name
    return "" if name.startswith(("function_", "cofunction_", "constant_")) else name


def _name(item: Item) -> str:
    name = f"The {type(item.value).__name__}"
    if given := _given_name(item.value):
        name += f" {given!r}"
    return f"{name} {'in ' if item.inside else ''}`{item.path}`" if item.path else name
