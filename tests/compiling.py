"""Makes gcc quicker on the thousands of small kernels that the tests generate, without changing their code.

Of the time that a kernel takes, over half goes into parsing PETSc's headers, and a third into linking.
"""

import hashlib
import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

#: Every kernel of PyOP2's begins with these, in this order.
HEADERS = "#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n"


def speed_up():
    import firedrake  # noqa: F401  It must be the one to start PETSc.
    import petsctools
    from pyop2 import compilation
    from pyop2.configuration import configuration

    from firedrake_whitenoise._backend.matrices import loop

    command = petsctools.get_petscvariables()["CC"]
    compilation.set_default_compiler(command)  # Otherwise PyOP2 asks for its name and version at each kernel.
    compiler = compilation.sniff_compiler(command)()
    if not isinstance(compiler, compilation.LinuxGnuCompiler):
        return
    if shutil.which("mold") and not configuration["ldflags"]:
        configuration["ldflags"] = os.environ["PYOP2_LDFLAGS"] = "-fuse-ld=mold"
    flags = [*compiler.cflags, *petsctools.get_petsc_dirs(prefix="-I", subdir="include")]
    variants = [flags, [*flags, *loop._FLAGS]]
    key = hashlib.sha256(repr((compiler, variants, petsctools.get_petscconf_h())).encode()).hexdigest()[:16]
    folder = Path(configuration["cache_dir"], "headers", key)
    # gcc opens this if the header is included a second time.
    write_once(folder / "complex.h", lambda path: path.write_text("#include_next <complex.h>\n"))
    for number, variant in enumerate(variants):
        write_once(folder / "complex.h.gch" / str(number), partial(precompile, [command, *variant]))
    # For a kernel's first #include, gcc takes the file in there that has the kernel's flags, if there is one.
    os.environ["C_INCLUDE_PATH"] = os.pathsep.join(filter(None, [str(folder), os.getenv("C_INCLUDE_PATH")]))


def precompile(command, path):
    header = path.with_suffix(".h")
    header.write_text(HEADERS)
    subprocess.run([*command, "-c", "-x", "c-header", header, "-o", path], check=True)


def write_once(path, write):
    """Make a file that appears whole, since other processes may be making or reading it."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parents[1]) as scratch:
            write(made := Path(scratch, "made"))
            made.replace(path)
