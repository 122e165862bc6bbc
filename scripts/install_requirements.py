"""Install what setup.cfg requires, with some comma-separated extras, if this Python lacks any of it."""

import configparser
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement


def installed_version(requirement):
    try:
        return metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return None


config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
lists = [
    config["options"]["install_requires"],
    *(config["options.extras_require"][x] for x in sys.argv[1].split(",")),
]

missing = []
for requirement in map(Requirement, " ".join(lists).split()):
    version = installed_version(requirement)
    if version is None or not requirement.specifier.contains(version, prereleases=True):
        if requirement.name == "firedrake":
            sys.exit(
                f"This needs {requirement}, not {version}. Upgrade it, or deactivate it to have one built."
            )
        missing.append(str(requirement))
if missing:
    print(f"Installing into {sys.prefix}:", *missing, flush=True)
    sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]))
