"""Warnings about a model: randomness that the estimator's samples do not reach, and faults of its fields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from ...random.inputs import Driven, RandomInput, is_driven
from .levels import BuiltLevel, Levels
from .recording import Recording
from .reflection import Item

ON_PURPOSE = "If that is meant, list it in the level's attribute `frozen`."

#: A noise that is made in each call gets this name, whether or not Python has deleted it yet.
UNNAMED = "A noise that the level does not hold"


class Audit:
    """Compares what the levels hold with what their calls have done. It is not collective."""

    def __init__(self, levels: Levels) -> None:
        self._levels, self._built = levels, 0
        self._contents: dict[int, list[Item]] = {}

    def warnings(self, count: int) -> list[str]:
        """Return what the first ``count`` levels do that biases the estimate."""
        if self._built != (built := len(list(self._levels))):
            self._built, self._contents = built, {}  # What was found for one level may belong to a new one.
        levels: dict[str, list[str]] = {}
        for number in range(count):
            if number not in self._contents:
                self._contents[number] = self._levels.contents(self._levels[number])
            for text in dict.fromkeys(_uncoupled_randomness(self._levels[number], self._contents[number])):
                levels.setdefault(text, []).append(str(number))
        found = [f"On level{'s' * (len(on) > 1)} {', '.join(on)}: {text}" for text, on in levels.items()]
        calls = [self._levels[number].calls for number in range(count)]
        return found + field_faults(calls, calls[-1].mesh_faults.values())


def field_faults(levels: Sequence[Recording], of_finest: Iterable[str]) -> list[str]:
    """Return the faults that matter on any level, and those of the finest one, which no other corrects."""
    found = [f"On level {number}: {level.fault}" for number, level in enumerate(levels) if level.fault]
    return found + [f"On level {len(levels) - 1}, the finest: {text}" for text in of_finest if text]


def _uncoupled_randomness(level: BuiltLevel, found: Sequence[Item]) -> Iterator[str]:
    """Describe each field or noise that does not follow the samples. ``found`` is what the level holds."""
    noises, calls = level.noises.values(), level.calls
    coupled, frozen = set(map(id, noises)), _frozen(level.compute)
    found = [item for item in found if isinstance(item.value, RandomInput) or is_driven(item.value)]
    items = {id(item.value): item for item in found}
    for each in [*calls.updated.values(), *calls.drawn.values()]:
        items.setdefault(id(each), Item(each, ""))
    # A noise that drives a field is reported under the name of the field.
    fields = [each for each in (*(item.value for item in items.values()), *frozen) if is_driven(each)]
    driving = {id(noise) for each in fields for noise in _noises(each)}
    alone = {id(each.noise) for each in fields}
    for key, item, noise in _with_noises(items):
        is_field = is_driven(item.value)
        if key in driving or any(each is item.value or each is noise for each in frozen):
            continue
        if is_field and noise is not item.value.noise and id(noise) in alone and id(noise) not in coupled:
            continue  # A part of this sum is reported in its place.
        name, its_noise = _name(item), "its noise" if is_field else "it"
        if id(noise) in calls.drawn and not (item.path or _given_name(item.value)):
            yield _uncoupled(UNNAMED)
        elif id(noise) in calls.drawn:
            yield _uncoupled(name) + (" " + ON_PURPOSE if id(noise) not in coupled else "")
        elif id(noise) not in coupled:
            yield (
                f"{name} is the same in every sample, because {its_noise} is not in the level's `noise`. "
                f"Add it there, as in `self.noise = [first, second]`. {ON_PURPOSE}"
            )
        elif is_field and key not in calls.updated:
            yield (
                f"{name} keeps the same value in every sample, because calling the level never calls "
                f"its update(). {ON_PURPOSE}"
            )
    for key, item, noise in _with_noises({id(noise): Item(noise, "noise") for noise in noises} | items):
        has_steps = id(noise) in coupled and noise.times is not None and len(noise.times) > 2
        if has_steps and not any(each is item.value for each in frozen):
            visited = calls.steps[id(noise)]
            if noise is item.value and not visited:
                yield (
                    f"{_name(item)} has times, but calling the level never steps it, so it holds its first "
                    "increment throughout. Loop over it, as in `for t, dt in self.noise.steps():`."
                )
            elif len(visited) > len(calls.steps[key]) == 1:
                yield (
                    f"{_name(item)} keeps one increment for the whole path, because it is updated at one "
                    f"step only. Call its update() inside the loop over steps(). {ON_PURPOSE}"
                )
    if calls.drew and not calls.drawn:
        yield _uncoupled(UNNAMED)


def _noises(value: Driven | RandomInput) -> list[RandomInput]:
    """Return the noises of a field, or else the noise itself."""
    noise = value if isinstance(value, RandomInput) else value.noise
    return [noise] if isinstance(noise, RandomInput) else list(noise)


def _with_noises(items: Mapping[int, Item]) -> Iterator[tuple[int, Item, RandomInput]]:
    return ((key, item, noise) for key, item in items.items() for noise in _noises(item.value))


def _uncoupled(name: str) -> str:
    return (
        f"{name} is sampled by the level itself, so it is not coupled between levels, and replay() and "
        "checkpoints may not repeat it. Make it once, put its noise in the level's `noise`, and call "
        "update() in place of sample()."
    )


def _frozen(level: object) -> list[object]:
    """Return what the level declares frozen. A model may use that name for something else."""
    declared = getattr(level, "frozen", ())
    if isinstance(declared, Mapping):
        return list(declared.values())
    return list(declared) if isinstance(declared, Sequence | set) else [declared]


def _given_name(value: object) -> str:
    """Return the name that the user gave a field or noise, and not one that Firedrake made up."""
    name = getattr(value, "name", "")
    name = name() if callable(name) else name
    return "" if name.startswith(("function_", "cofunction_", "constant_")) else name


def _name(item: Item) -> str:
    name = f"The {type(item.value).__name__}"
    if given := _given_name(item.value):
        name += f" {given!r}"
    return f"{name} {'in ' if item.inside else ''}`{item.path}`" if item.path else name
