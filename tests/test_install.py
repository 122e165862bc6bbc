"""The install scripts, with stand-ins for the package managers and for Python."""

import shutil
import subprocess
import time
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
TOOLS = "bash cat cp dirname env flock mkdir rm sed sleep touch".split()

# It logs its arguments. The file `stop-at` names a call that it leaves half done, and `hold` makes it wait.
MANAGER = """#!/usr/bin/env bash
echo "${0##*/} $*" >>$HOME/log
while [[ -e $HOME/hold ]]; do sleep 0.05; done
prefix=$5
[[ $1 == install ]] && exit
[[ ! -e $prefix ]] || exit 1
mkdir -p $prefix/{bin,conda-meta,etc,share/openmpi}
[[ $(cat $HOME/stop-at) != create ]] || exit 1
echo "# defaults" >$prefix/etc/openmpi-mca-params.conf
for name in mpicc mpic++; do echo compiler=long-name >$prefix/share/openmpi/$name-wrapper-data.txt; done
cp $HOME/bin/python3 $prefix/bin
"""
PYTHON = """#!/usr/bin/env bash
packages=${0%/bin/*}/lib/python3/site-packages
[[ $1 != -c ]] || { [[ -e $packages/firedrake-1.dist-info ]]; exit; }
[[ $* == *--no-deps* ]] || exit 0
name=${*: -1} && name=${name%==*}
[[ ! -e $packages/$name-1.dist-info ]] || exit 0
echo "build $name" >>$HOME/log
mkdir -p $packages/$name-1.dist-info
[[ $(cat $HOME/stop-at) != $name ]] && touch $packages/$name-1.dist-info/INSTALLER
"""


class Machine:
    """A home folder, and a path with nothing on it but basic tools and a Python without Firedrake."""

    def __init__(self, home):
        self.home, self.cache = home, home / ".cache/firedrake-whitenoise"
        (home / "bin").mkdir()
        (home / "log").touch(), (home / "stop-at").touch()
        for tool in TOOLS:
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        self.add("python3", PYTHON)

    def add(self, name, text=MANAGER, folder="bin"):
        path = self.home / folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755)

    def start(self, command=("with-firedrake", "test", "bash", "-c", "type -P python3"), **variables):
        environment = {"HOME": str(self.home), "PATH": str(self.home / "bin"), **variables}
        script, *arguments = command
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(["bash", SCRIPTS / script, *arguments], env=environment, **pipes)

    def run(self, *command, succeeds=True, **variables):
        process = self.start(*command, **variables)
        output = process.communicate()[0]
        assert (process.returncode == 0) == succeeds, output
        return output

    def log(self):
        return (self.home / "log").read_text().splitlines()


@pytest.fixture
def machine(tmp_path):
    if not shutil.which("flock"):
        pytest.skip("The install scripts are for Linux.")
    return Machine(tmp_path)


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_any_manager_installs_once_and_from_conda_forge_alone(machine, manager):
    machine.add(manager)
    for _ in range(2):
        assert machine.run().endswith(f"{machine.cache}/conda-forge/bin/python3\n")
    create, *builds = machine.log()
    assert create.startswith(f"{manager} create") and "--override-channels --channel conda-forge " in create
    assert create.count("--channel") == 1 and "::" not in create
    assert sorted(builds) == ["build firedrake", "build h5py", "build libsupermesh"]
    wrapper = machine.cache / "conda-forge/share/openmpi/mpicc-wrapper-data.txt"
    assert wrapper.read_text().endswith("/bin/gcc\n")


@pytest.mark.parametrize("step", ["create", "h5py", "libsupermesh", "firedrake"])
def test_an_interrupted_install_repeats_only_the_step_that_it_did_not_finish(machine, step):
    machine.add("micromamba")
    (machine.home / "stop-at").write_text(step)
    machine.run(succeeds=False)
    (machine.home / "stop-at").write_text("")
    machine.run()
    steps = [line.split()[1] for line in machine.log()]
    assert sorted(steps) == sorted(["create", "h5py", "libsupermesh", "firedrake", step])


def test_a_second_clone_waits_for_the_first_ones_install(machine):
    machine.add("micromamba")
    (machine.home / "hold").touch()
    first = machine.start()
    while not machine.log():
        time.sleep(0.05)
    second = machine.start()
    waiting = second.stdout.readline()
    (machine.home / "hold").unlink()
    assert waiting.startswith("Waiting for another process")
    for process in first, second:
        assert process.communicate()[0].endswith("conda-forge/bin/python3\n")
    assert len(machine.log()) == 4


def test_without_a_manager_the_debian_build_says_how_to_have_the_quick_install(machine):
    assert "put micromamba" in machine.run(succeeds=False)
    for name in "apt-get", "dpkg", "sudo":
        machine.add(name, "#!/usr/bin/env bash\nexit 1")
    output = machine.run(succeeds=False)
    assert "from Debian's packages" in output and "put micromamba" in output


def test_an_earlier_debian_build_is_kept_unless_the_other_is_asked_for(machine):
    machine.add("micromamba")
    venv = machine.cache / "venv"
    machine.add("python3", PYTHON, venv / "bin")
    machine.add("INSTALLER", "", venv / "lib/python3/site-packages/firedrake-1.dist-info")
    (venv / ".complete").touch()
    assert machine.run() == f"{venv}/bin/python3\n"
    assert machine.run(WHITENOISE_INSTALL="conda-forge").endswith("conda-forge/bin/python3\n")
    assert machine.run(WHITENOISE_INSTALL="debian") == f"{venv}/bin/python3\n"
    assert "Give conda-forge or debian" in machine.run(WHITENOISE_INSTALL="spack", succeeds=False)


def test_gmsh_without_a_wheel_comes_from_conda_forge_but_not_into_the_users_own_environment(machine):
    machine.add("micromamba")
    machine.run()
    machine.run(("install/gmsh", machine.cache / "conda-forge"))
    assert machine.log()[-1].endswith(
        "--override-channels --channel conda-forge --freeze-installed python-gmsh"
    )
    assert "python3-gmsh" in machine.run(("install/gmsh", machine.home), succeeds=False)
