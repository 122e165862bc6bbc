"""What a checkpoint's HDF5 files hold. docs/checkpoint.md describes it, and every version stays readable."""

import hashlib
import io
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import h5py
import numpy as np

from ..records.scheme import Scheme
from ..records.tally import (
    BY_REPLICATE,
    FAILURES,
    GROUPS,
    POWERS,
    Array,
    CheckValues,
    Name,
    Ranges,
    Sums,
    Tally,
)

FORMAT = "firedrake-whitenoise MLMC checkpoint"

#: The newest version. A file without steering, events or failures has version 2, which older releases read.
VERSION = 3

#: The samples of each rare event are a section in this group, laid out like those at the top of the file.
EVENTS = "events"


@dataclass(frozen=True)
class StoredQuantity:
    """One quantity on one level, whole: a distributed one has been gathered."""

    shape: tuple[int, ...]
    tally: Tally
    labels: Array | None = None  #: One column for each entry of a distributed quantity.


class StoredValues(NamedTuple):
    """Some kept samples of one quantity on one level."""

    level: int
    name: Name
    indices: Ranges
    rows: Array  #: ``[sample, side, entry]``


@dataclass(frozen=True)
class Stored:
    """The contents of a checkpoint."""

    seed: str
    goal: str  #: The request that was being served.
    targets: list[int]  #: The numbers of samples that its current stage was working towards.
    descriptions: list[str]  #: Of each level, in the words of its source.
    levels: list[dict[Name, StoredQuantity]]
    scheme: Scheme
    values: list[StoredValues] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)  #: The files that hold more values.
    steering: dict[str, np.ndarray] = field(default_factory=dict)  #: The source's own arrays, by path.

    @property
    def names(self) -> list[Name]:
        """The names of the quantities, sorted."""
        return list(self.levels[0])


def image_of(write: Callable[..., None], *contents: object) -> memoryview:
    """Return the bytes of the file that ``write(file, *contents)`` fills."""
    image = io.BytesIO()  # In memory, since HDF5 does not recover from a failed write.
    with h5py.File(image, "w", libver=("v108", "v108")) as file:  # This version checksums its metadata.
        write(file, *contents)
    return image.getbuffer()


def _text(value: str) -> np.bytes_:
    # Strings of variable length would live in a heap that HDF5 does not checksum.
    return np.bytes_(value.encode())


def _place(level: int, name: Name, names: list[Name]) -> str:
    """Return the group of a quantity. Names may hold any character, so groups go by their position."""
    return f"levels/{level}" if name is None else f"levels/{level}/quantities/{names.index(name)}"


def dump(file: h5py.File, stored: Stored, event: str = "", before: bytes = b"") -> None:
    """Write a main file, or the section of an ``event`` in it. The other sections are those of ``before``."""
    if before:
        with h5py.File(io.BytesIO(before), "r") as old:
            paths = [f"{EVENTS}/{key}" for key in old.get(EVENTS, ()) if key != event]
            for path in paths + [name for name in old if event and name != EVENTS]:
                old.copy(path, file, path)
            for name, value in old.attrs.items() if event else ():
                file.attrs[name] = value
    _dump_section(file.create_group(f"{EVENTS}/{event}") if event else file, stored)
    has_failures = any(FAILURES in each.tally.sums for level in stored.levels for each in level.values())
    version = VERSION if stored.steering or EVENTS in file or has_failures else 2
    file.attrs.update(format=_text(FORMAT), format_version=version, seed=_text(stored.seed))
    file.attrs["sha256"] = _text(digest(file))


def _dump_section(file: h5py.Group, stored: Stored) -> None:
    file.attrs.update(seed=_text(stored.seed), goal=_text(stored.goal))
    file.attrs.update(sampling=_text(stored.scheme.sampling), group=stored.scheme.group)
    if stored.names != [None]:
        file.attrs["names"] = _text(json.dumps(stored.names))
    file["targets"] = np.array(stored.targets, dtype=np.int64)
    file["parts"] = np.array(stored.parts, dtype=bytes)
    for number, level in enumerate(stored.levels):
        group, tally = file.create_group(f"levels/{number}"), level[stored.names[0]].tally
        group.attrs["description"] = _text(stored.descriptions[number])
        group.attrs.update(samples=tally.count, seconds=tally.seconds, timed=tally.timed)
        group["indices"] = np.array(tally.done, dtype=np.int64)
        for name, quantity in level.items():
            _dump_quantity(file.require_group(_place(number, name, stored.names)), quantity)
    dump_values(file, stored.values, stored.names)
    for path, array in stored.steering.items():
        file[f"steering/{path}"] = array


def _dump_quantity(group: h5py.Group, quantity: StoredQuantity) -> None:
    group["shape"] = np.array(quantity.shape, dtype=np.int64)
    group["witnesses/indices"] = quantity.tally.check_values.indices
    group["witnesses/distances"] = quantity.tally.check_values.distances
    if quantity.labels is not None:
        group["labels"] = quantity.labels
    for series, sums in quantity.tally.sums.items():
        group[f"{series}/shift"], group[f"{series}/powers"] = sums.shift, sums.powers
        group[series].attrs["square"] = sums.square


def dump_values(file: h5py.Group, values: Sequence[StoredValues], names: list[Name]) -> None:
    """Write kept samples, into a main file or a part."""
    for level, name, indices, rows in values:
        group = file.create_group(f"{_place(level, name, names)}/kept")
        group["indices"], group["values"] = np.array(indices, dtype=np.int64), rows


def problem(file: h5py.File) -> str:
    """Say why a main file cannot be read, if it cannot."""
    if file.attrs.get("format") != _text(FORMAT):
        return "is an HDF5 file, but not an MLMC checkpoint"
    if (version := file.attrs["format_version"]) > VERSION:
        return (
            f"has format version {version}, newer than version {VERSION} that this package reads: "
            "upgrade firedrake-whitenoise"
        )
    return "" if file.attrs["sha256"].decode() == digest(file) else "is damaged: its checksum does not match"


def load(root: h5py.File, event: str = "") -> Stored:
    """Read a main file, or the section of an ``event``. If that is missing, the result has no levels.

    Version 1 is like version 2 with no names, no values and no parts.
    """
    file = root.get(f"{EVENTS}/{event}") if event else root
    if file is None or "levels" not in file:
        return Stored(root.attrs["seed"].decode(), "", [], [], [], Scheme())
    names: list[Name] = json.loads(file.attrs.get("names", b"[null]"))
    groups = [file[f"levels/{number}"] for number in range(len(file["levels"]))]
    levels = [
        {name: _load_quantity(file[_place(number, name, names)], group) for name in names}
        for number, group in enumerate(groups)
    ]
    seed, goal = file.attrs["seed"].decode(), file.attrs["goal"].decode()
    descriptions = [group.attrs["description"].decode() for group in groups]
    scheme = Scheme(file.attrs.get("sampling", b"random").decode(), int(file.attrs.get("group", 1)))
    values, parts = list(load_values(file, names)), [part.decode() for part in file.get("parts", ())]
    paths: list[str] = []
    if "steering" in file:
        file["steering"].visit(paths.append)
    nodes = {path: file["steering"][path] for path in paths}
    steering = {path: np.asarray(node) for path, node in nodes.items() if isinstance(node, h5py.Dataset)}
    targets = file["targets"][:].tolist()
    return Stored(seed, goal, targets, descriptions, levels, scheme, values, parts, steering)


def _ranges(group: h5py.Group) -> Ranges:
    return [(start, stop) for start, stop in group["indices"][:].tolist()]


def _load_quantity(group: h5py.Group, level: h5py.Group) -> StoredQuantity:
    sums = {
        name: Sums(group[name]["shift"][:], group[name]["powers"][:], float(group[name].attrs["square"]))
        for name in dict.fromkeys([*POWERS, *GROUPS.values(), BY_REPLICATE, *group])
        if f"{name}/powers" in group
    }
    check_values = CheckValues()
    if "witnesses" in group:
        check_values = CheckValues(group["witnesses/indices"][:], group["witnesses/distances"][:])
    seconds, timed = float(level.attrs["seconds"]), int(level.attrs["timed"])
    tally = Tally(_ranges(level), sums, seconds, timed, check_values)
    labels = group["labels"][:] if "labels" in group else None
    return StoredQuantity(tuple(group["shape"][:].tolist()), tally, labels)


def load_values(file: h5py.Group, names: list[Name]) -> Iterator[StoredValues]:
    """Yield the kept samples of a main file or of a part."""
    for level in map(int, file["levels"]):
        for name in names:
            if (group := file.get(f"{_place(level, name, names)}/kept")) is not None:
                yield StoredValues(level, name, _ranges(group), group["values"][:])


def digest(file: h5py.File) -> str:
    """Hash the name, type, shape and bytes of every dataset and attribute, in the order of their names."""
    values: dict[str, object] = {f"@{key}": value for key, value in file.attrs.items() if key != "sha256"}

    def collect(name: str, node: h5py.Group | h5py.Dataset) -> None:
        values.update({f"{name}@{key}": value for key, value in node.attrs.items()})
        if isinstance(node, h5py.Dataset):
            values[name] = node

    file.visititems(collect)
    hashed = hashlib.sha256()
    for name in sorted(values):
        array = np.asarray(values[name])
        hashed.update(f"{name} {array.dtype.str} {','.join(map(str, array.shape))}\n".encode())
        hashed.update(array.tobytes())
    return hashed.hexdigest()
