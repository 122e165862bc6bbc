"""What a run keeps in its output directory, so that it can go on after a kill.

NAME.json       the finished cases of an experiment, by label
work/           a folder for each case that was begun, with its checkpoints and timings
meshes/         Gmsh's meshes
"""

import hashlib
import json
import os
import time


def read(path):
    """The dict in a JSON file, or an empty one if there is no file."""
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def write(path, entries):
    """Replace a JSON file in one step, so that a kill leaves the old one or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.tmp")
    unfinished.write_text(json.dumps(entries, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    unfinished.replace(path)


def work_folder(output, name, arguments, seed):
    """The folder of a case. Sample counts are not in its name, so raising them keeps the samples taken."""
    identity = [arguments | {"samples": None}, seed]
    if isinstance(arguments.get("samples"), list):
        identity.append(len(arguments["samples"]))
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return output / "work" / f"{name}-{digest[:12]}"


class Work:
    """The unfinished work of one case: checkpoints, and ``notes`` for what they do not hold.

    Without a ``folder`` nothing is saved. ``meshes`` is the folder for Gmsh's meshes, if any.
    """

    def __init__(self, folder=None, meshes=None):
        self.folder, self.meshes = folder, meshes
        self.notes = read(folder / "notes.json") if folder else {}
        self._origin = time.process_time() - self.notes.get("seconds", 0)
        self.save()

    @property
    def seconds(self):
        """The CPU time of the case: in this process, and in earlier ones up to their last `save`."""
        return time.process_time() - self._origin

    def save(self):
        if self.folder:
            write(self.folder / "notes.json", self.notes | {"seconds": self.seconds})

    def checkpoint(self, name):
        return self.folder / f"{name}.h5" if self.folder else None

    def once(self, key, compute):
        """The saved value of ``compute()``, which is called only if there is none."""
        if key not in self.notes:
            self.notes[key] = compute()
            self.save()
        return self.notes[key]
