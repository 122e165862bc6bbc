"""The checkpoint on disk: a main file that is replaced atomically, and parts that are written once."""

from __future__ import annotations

import glob
import hashlib
import io
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from weakref import WeakSet

import h5py

from ..parallel.schedule import slice_of
from ..records.kept import Kept
from ..records.tally import Name, Ranges, union, without
from . import layout
from .layout import Stored, StoredValues

#: The main file holds at most this many bytes of samples. More go to a new part.
MOST_INLINE = 2**18

#: A part ends once it has this many bytes. It passes through memory in a few copies.
LARGEST_PART = 2**23

SUFFIX = ".samples"


@dataclass(frozen=True)
class _Parts:
    """The parts that a main file lists, and the samples in those of them that are in its own folder."""

    files: list[str] = field(default_factory=list)
    held: dict[tuple[int, Name], Ranges] = field(default_factory=dict)

    def including(self, file: str, values: Sequence[StoredValues]) -> _Parts:
        held = dict(self.held)
        for level, name, indices, _ in values:
            known = held.get((level, name), [])
            held[level, name] = union(known + without(indices, known))
        return _Parts([*self.files, file], held)


class CheckpointFile:
    """A checkpoint whose path never holds a partial one.

    A part is complete on disk before any main file lists it, and is named by its checksum.
    """

    def __init__(self, path: str | os.PathLike[str], event: str = "") -> None:
        """With an ``event``, it reads and writes that section of the file, and keeps the others."""
        self.path, self._event = Path(path).expanduser().resolve(), event
        self._sections = WeakSet([self])  # Those of one estimator, whose writes are no other job's.
        self._folder = self.path.with_name(self.path.name + SUFFIX)
        self._identity, self._parts = self._read = b"", _Parts()

    def section(self, event: str) -> CheckpointFile:
        """Return the section of an event."""
        other = CheckpointFile(self.path, event)
        other._sections = self._sections
        self._sections.add(other)
        return other

    def changed(self) -> bool:
        """Whether something else has written the file since it was last accepted or written here."""
        # By content, since time stamps drift on the file systems of clusters.
        try:
            with self.path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest() != self._identity
        except (FileNotFoundError, NotADirectoryError):
            return False

    def read(self) -> Stored:
        """Read and verify the file and the parts that can be found, without opening any for writing."""
        image = self.path.read_bytes()
        try:
            with h5py.File(io.BytesIO(image), "r") as file:
                problem = layout.problem(file)
                stored = None if problem else layout.load(file, self._event)
        except Exception as error:  # HDF5 reports damage through many types of exception.
            problem, stored = f"is damaged, or is not an HDF5 file ({error})", None
        if stored is None:
            raise self.refusal(problem)
        parts, values = _Parts(), list(stored.values)
        for name in stored.parts:
            # A main file that was renamed or copied finds its parts in the folder of the original.
            own = self._folder / name
            path = own if own.exists() else next(self.path.parent.glob(f"*{SUFFIX}/{name}"), None)
            values += (new := self._read_part(path, stored.names) if path else [])
            if path in (own, None):  # A missing part stays listed, in case it is brought back.
                parts = parts.including(name, new)
        self._read = hashlib.sha256(image).digest(), parts
        return replace(stored, values=values)

    def _read_part(self, path: Path, names: list[Name]) -> list[StoredValues]:
        image = path.read_bytes()
        if _name_of(image) != path.name:
            raise self.refusal(
                f"has a damaged part, {path}. Delete that file to resume, and recompute_samples() "
                "brings its samples back"
            )
        with h5py.File(io.BytesIO(image), "r") as file:
            return list(layout.load_values(file, names))

    def refusal(self, problem: str) -> ValueError:
        """Return the error for a file that cannot be resumed."""
        return ValueError(
            f"The checkpoint {self.path} {problem}. It has been left untouched; "
            "to start afresh, give another path."
        )

    def accept(self) -> None:
        """Allow what was last read to be replaced."""
        self._identity, self._parts = self._read

    def set_aside(self) -> Path | None:
        """Give the file and its folder the first free number, as in ``run.1.h5``, and return the new path."""
        if self.changed():
            self.read()  # A file that is no checkpoint is refused, and stays where it is.
        target = None
        if self.path.exists():
            paths = (self.path.with_name(f"{self.path.stem}.{k}{self.path.suffix}") for k in count(1))
            target = next(p for p in paths if not (os.path.lexists(p) or os.path.lexists(f"{p}{SUFFIX}")))
            self.path.rename(target)
        self._identity, self._parts = self._read = b"", _Parts()
        if target and self._folder.exists():  # If this fails, the file still finds the folder.
            with suppress(OSError):
                self._folder.rename(f"{target}{SUFFIX}")
        _sync(self.path.parent)
        return target

    def write(self, stored: Stored, kept: Sequence[dict[Name, Kept]]) -> None:
        """Replace the main file. Of the ``kept`` samples, only those that no part holds are written."""
        if self.changed():
            raise RuntimeError(f"Another job is writing the checkpoint {self.path}. Give each job its own.")
        parts = self._parts if self._folder.exists() else _Parts(self._parts.files)
        new = [
            (level, name, ranges)
            for level, by_name in enumerate(kept)
            for name, samples in by_name.items()
            if (ranges := without(samples.done, parts.held.get((level, name), [])))
        ]
        added, values = list[Path](), list[StoredValues]()
        try:
            before = self.path.read_bytes() if self.path.exists() else b""
            for values in _in_batches(new, kept, math.inf if self._event else LARGEST_PART):
                if not self._event and (added or sum(each.rows.nbytes for each in values) > MOST_INLINE):
                    image = layout.image_of(layout.dump_values, values, stored.names)
                    part = self._folder / _name_of(image)
                    added += [part] * (not part.exists())
                    self._replace(part, image)
                    _sync(self.path.parent)
                    parts, values = parts.including(part.name, values), []
            stored = replace(stored, values=values, parts=list(dict.fromkeys(parts.files)))
            image = layout.image_of(layout.dump, stored, self._event, before)
            self._replace(self.path, image)
        except OSError as error:
            for part in added:
                with suppress(OSError):
                    part.unlink(missing_ok=True)
                    self._folder.rmdir()
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {self.path}: {error.strerror}. What it held before is "
                "intact. Make room or fix the path, and run again",
            ) from error
        self._parts, old, digest = parts, self._identity, hashlib.sha256(image).digest()
        for each in self._sections:
            each._identity = digest if each._identity == old else each._identity

    def _replace(self, path: Path, image: memoryview) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        folder, prefix = path.parent, f".{self.path.name}."
        for leftover in folder.glob(f"{glob.escape(prefix)}{'?' * 32}.tmp"):  # From a job that was killed.
            leftover.unlink(missing_ok=True)
        temporary = folder / f"{prefix}{uuid.uuid4().hex}.tmp"
        try:
            with temporary.open("xb") as file:
                file.write(image)
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):
                shutil.copymode(self.path, temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        _sync(folder)


def _in_batches(
    wanted: Sequence[tuple[int, Name, Ranges]], kept: Sequence[dict[Name, Kept]], most: float
) -> Iterator[list[StoredValues]]:
    """Yield copies of some kept samples, about ``most`` bytes at a time. Only the last batch is smaller."""
    batch, size = list[StoredValues](), 0
    for level, name, ranges in wanted:
        samples = kept[level][name]
        while ranges:
            piece = slice_of(ranges, 0, math.ceil(min((most - size) / samples.buffer[0].nbytes, 2**62)))
            batch.append(StoredValues(level, name, piece, samples.rows(piece)))
            ranges, size = without(ranges, piece), size + batch[-1].rows.nbytes
            if size >= most:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch


def _name_of(image: bytes | memoryview) -> str:
    return f"{hashlib.sha256(image).hexdigest()[:24]}.h5"


def _sync(folder: Path) -> None:
    with suppress(OSError):  # Not every file system can sync a directory.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
