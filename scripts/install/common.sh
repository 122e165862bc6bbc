# What with-firedrake and the installers beside this file share.

firedrake=2026.10.0
petsc=3.26.0 # the version of petsc4py that this Firedrake pins
cache=${XDG_CACHE_HOME:-$HOME/.cache}/firedrake-whitenoise

# Prints the first conda package manager on the path, and fails if there is none.
conda_manager() { type -P micromamba || type -P mamba || type -P conda; }

# from_conda_forge create|install PREFIX PACKAGE...
# The user's own list of channels is overridden, since builds from two channels do not link together.
from_conda_forge() {
    "$(conda_manager)" "$1" --yes --quiet --prefix "$2" --override-channels --channel conda-forge "${@:3}"
}

# Installs those of the given Debian packages that are missing.
from_debian() {
    local package missing=() root=(env DEBIAN_FRONTEND=noninteractive)
    for package; do
        [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    step "with apt-get, as root: ${missing[*]}"
    ((EUID == 0)) || root=(sudo "${root[@]}")
    "${root[@]}" dpkg --configure --pending
    "${root[@]}" apt-get update -qq
    "${root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Puts the environment $1, which one of the installers made, in front of whatever else the user has.
activate() {
    unset PETSC_DIR PETSC_ARCH PYTHONHOME VIRTUAL_ENV
    export PATH=$1/bin:$PATH PYTHONNOUSERSITE=1 PIP_USER=0 PIP_REQUIRE_VIRTUALENV=0
    [[ -d $1/conda-meta ]] || export VIRTUAL_ENV=$1
}

step() { printf '[%4d s] %s\n' "$SECONDS" "$*"; }

# Runs two functions at once. Unlike a background job, a pipeline stops at Ctrl-C, and fails if either part does.
side_by_side() { "$1" >&2 | "$2" >&2; }

# Pip takes a package for installed as soon as its metadata are there, but writes the file INSTALLER last.
forget_unfinished_packages() {
    local record
    for record in "$1"/lib/python*/site-packages/*.dist-info; do
        [[ -e $record/INSTALLER ]] || rm -rf "$record"
    done
}

# has PREFIX PACKAGE
has() { compgen -G "$1/lib/python*/site-packages/$2-*.dist-info/INSTALLER" >/dev/null; }

pip_install() { python3 -m pip install --quiet "$@"; }

# Everything must compile against the same PETSc and MPI, so builds are neither isolated nor taken from pip's cache.
pip_build() { pip_install --no-build-isolation --no-cache-dir "$@"; }
