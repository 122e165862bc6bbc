"""The checkpoint file. Its format is described in docs/checkpoint.md, and every version stays readable."""

from __future__ import annotations

import glob
import hashlib
import io
import os
import shutil
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..statistics.scheme import Scheme
from ..statistics.tally import BY_REPLICATE, GROUPS, POWERS, Array, Sums, Tally, Witnesses

FORMAT = "firedrake-whitenoise MLMC checkpoint"
VERSION = 1


@dataclass(frozen=True)
class StoredLevel:
    """One level, whole: a distributed quantity has been gathered."""

    description: str
    shape: tuple[int, ...]
    tally: Tally
    labels: Array | None  #: One column for each entry of a distributed quantity.


@dataclass(frozen=True)
class Stored:
    """The contents of a checkpoint."""

    seed: str
    goal: str  #: The request that was being served.
    targets: list[int]  #: The numbers of samples that its current stage was working towards.
    levels: list[StoredLevel]
    scheme: Scheme = Scheme()


class CheckpointFile:
    """A checkpoint that is replaced atomically, so that its path never holds a partial one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._identity = self._read = b""

    def changed(self) -> bool:
        """Whether something else has written the file since it was last accepted or written here."""
        # By content, since time stamps drift on the file systems of clusters.
        try:
            with self.path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest() != self._identity
        except (FileNotFoundError, NotADirectoryError):
            return False

    def read(self) -> Stored:
        """Read and verify the file, without opening it for writing."""
        image = self.path.read_bytes()
        try:
            with h5py.File(io.BytesIO(image), "r") as file:
                problem = _problem(file)
                stored = None if problem else _load(file)
        except Exception as error:  # HDF5 reports damage through many types of exception.
            problem, stored = f"is damaged, or is not an HDF5 file ({error})", None
        if stored is None:
            raise self.refusal(problem)
        self._read = hashlib.sha256(image).digest()
        return stored

    def refusal(self, problem: str) -> ValueError:
        """Return the error for a file that cannot be resumed."""
        return ValueError(
            f"The checkpoint {self.path} {problem}. It has been left untouched; "
            "to start afresh, give another path."
        )

    def accept(self) -> None:
        """Allow what was last read to be replaced."""
        self._identity = self._read

    def write(self, stored: Stored) -> None:
        """Replace the file atomically.

        The image is made in memory, since HDF5 does not recover from a failed write.
        """
        if self.changed():
            raise RuntimeError(f"Another job is writing the checkpoint {self.path}. Give each job its own.")
        image = io.BytesIO()
        with h5py.File(image, "w", libver=("v108", "v108")) as file:  # This version checksums its metadata.
            _dump(file, stored)
        try:
            self._replace(image.getbuffer())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {self.path}: {error.strerror}. What it held before is "
                "intact. Make room or fix the path, and run again",
            ) from error
        self._identity = hashlib.sha256(image.getbuffer()).digest()

    def _replace(self, image: memoryview) -> None:
        folder, prefix = self.path.parent, f".{self.path.name}."
        folder.mkdir(parents=True, exist_ok=True)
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
            temporary.replace(self.path)
        finally:
            temporary.unlink(missing_ok=True)
        with suppress(OSError):  # Not every file system can sync a directory.
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _text(value: str) -> np.bytes_:
    # Strings of variable length would live in a heap that HDF5 does not checksum.
    return np.bytes_(value.encode())


def _dump(file: h5py.File, stored: Stored) -> None:
    file.attrs.update(
        format=_text(FORMAT), format_version=VERSION, seed=_text(stored.seed), goal=_text(stored.goal)
    )
    if stored.scheme != Scheme():
        file.attrs.update(sampling=_text(stored.scheme.sampling), group=stored.scheme.group)
    file["targets"] = np.array(stored.targets, dtype=np.int64)
    levels = file.create_group("levels")
    for number, level in enumerate(stored.levels):
        group, tally = levels.create_group(str(number)), level.tally
        group.attrs.update(
            description=_text(level.description),
            samples=tally.count,
            seconds=tally.seconds,
            timed=tally.timed,
        )
        group["shape"] = np.array(level.shape, dtype=np.int64)
        group["indices"] = np.array(tally.done, dtype=np.int64)
        group["witnesses/indices"] = tally.witnesses.indices
        group["witnesses/distances"] = tally.witnesses.distances
        if level.labels is not None:
            group["labels"] = level.labels
        for name, sums in tally.sums.items():
            group[f"{name}/shift"], group[f"{name}/powers"] = sums.shift, sums.powers
            group[name].attrs["square"] = sums.square
    file.attrs["sha256"] = _text(_digest(file))


def _problem(file: h5py.File) -> str:
    if file.attrs.get("format") != _text(FORMAT):
        return "is an HDF5 file, but not an MLMC checkpoint"
    if (version := file.attrs["format_version"]) > VERSION:
        return (
            f"has format version {version}, newer than version {VERSION} that this package reads: "
            "upgrade firedrake-whitenoise"
        )
    return "" if file.attrs["sha256"].decode() == _digest(file) else "is damaged: its checksum does not match"


def _load(file: h5py.File) -> Stored:
    levels = []
    for number in range(len(file["levels"])):
        group = file[f"levels/{number}"]
        sums = {
            name: Sums(group[name]["shift"][:], group[name]["powers"][:], float(group[name].attrs["square"]))
            for name in (*POWERS, *GROUPS.values(), BY_REPLICATE)
            if name in group
        }
        done = [(start, stop) for start, stop in group["indices"][:].tolist()]
        witnesses = Witnesses()
        if "witnesses" in group:
            witnesses = Witnesses(group["witnesses/indices"][:], group["witnesses/distances"][:])
        levels.append(
            StoredLevel(
                group.attrs["description"].decode(),
                tuple(group["shape"][:].tolist()),
                Tally(done, sums, float(group.attrs["seconds"]), int(group.attrs["timed"]), witnesses),
                group["labels"][:] if "labels" in group else None,
            )
        )
    scheme = Scheme(file.attrs.get("sampling", b"random").decode(), int(file.attrs.get("group", 1)))
    return Stored(
        file.attrs["seed"].decode(), file.attrs["goal"].decode(), file["targets"][:].tolist(), levels, scheme
    )


def _digest(file: h5py.File) -> str:
    """Hash the name, type, shape and bytes of every dataset and attribute, in the order of their names."""
    values: dict[str, Any] = {f"@{key}": value for key, value in file.attrs.items() if key != "sha256"}

    def collect(name: str, node: Any) -> None:
        values.update({f"{name}@{key}": value for key, value in node.attrs.items()})
        if isinstance(node, h5py.Dataset):
            values[name] = node

    file.visititems(collect)
    digest = hashlib.sha256()
    for name in sorted(values):
        array = np.asarray(values[name])
        digest.update(f"{name} {array.dtype.str} {','.join(map(str, array.shape))}\n".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
