"""Install what setup.cfg requires, with some comma-separated extras, if this Python lacks any of it."""

import configparser
import importlib.util
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

HERE = Path(__file__).parent


def declared(extras):
    config = configparser.ConfigParser()
    config.read(HERE.parents[1] / "setup.cfg", encoding="utf-8")
    lists = [config["options"]["install_requires"], *(config["options.extras_require"][x] for x in extras)]
    return [Requirement(line) for each in lists for line in each.splitlines() if line]


def is_met(requirement):
    try:
        return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
    except metadata.PackageNotFoundError:
        # Gmsh comes without metadata if it is not from PyPI.
        return requirement.name == "gmsh" and importlib.util.find_spec("gmsh") is not None


def pip_installs(*requirements):
    return subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *requirements]) == 0


def main(extras):
    missing = {each.name: f"{each.name}{each.specifier}" for each in declared(extras) if not is_met(each)}
    if "firedrake" in missing:
        sys.exit(
            f"This needs {missing['firedrake']}, not {metadata.version('firedrake')}. "
            "Upgrade it, or deactivate it to have another installed."
        )
    if missing:
        print(f"Installing into {sys.prefix}:", *missing.values(), flush=True)
    gmsh = missing.pop("gmsh", None)
    if missing and not pip_installs(*missing.values()):
        sys.exit(1)
    if gmsh and not pip_installs(gmsh):
        sys.exit(subprocess.call(["bash", HERE / "gmsh", sys.prefix]))


if __name__ == "__main__":
    main(sys.argv[1].split(","))
