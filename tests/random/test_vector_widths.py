"""Builds for narrower vectors than this processor's give the same stream."""

import platform
from pathlib import Path

import numpy as np
import pytest
from firedrake import COMM_SELF

import firedrake_whitenoise
from firedrake_whitenoise._backend.compilation import c_arguments, load_library

PACKAGE = Path(firedrake_whitenoise.__file__).parent

# The flags, and the number of doubles in a vector. They only take instructions away from the processor's.
BUILDS = {
    "at most 256 bits": (["-mno-avx512f"], (2, 4)),
    "128 bits": (["-mno-avx2", "-mprefer-vector-width=128"], (2,)),
    "128 bits without FMA": (["-mno-avx"], (2,)),
}

pytestmark = [
    pytest.mark.skipif(platform.machine() != "x86_64", reason="The flags are for x86."),
    pytest.mark.parametrize("flags, widths", BUILDS.values(), ids=BUILDS),
]


def build(folder, file, function, defines, flags, widths):
    path = folder / "narrow.c"
    path.write_text(f'#include "{PACKAGE / file}"\nint width(void) {{ return WIDTH; }}\n{function}\n')
    library = load_library(path, COMM_SELF, defines, cflags=flags)
    assert library.width() in widths
    return library


def test_every_key_has_the_normals_of_its_own_counter(tmp_path, flags, widths):
    """The keys differ and end within a batch. The plain cipher has its known answers in test_normals.py."""
    cipher = "void block(uint64_t (*x)[4], uint64_t *key) { threefry(1, x, key); }"
    library = build(tmp_path, "random/normals.c", cipher, {"COUNT": 7}, flags, widths)
    rng, tag = np.random.default_rng(1), 5 << 24
    keys, state = (rng.integers(2**64, size=size, dtype=np.uint64) for size in [(131, 2), 5])
    out = np.full((len(keys) + 1, 7), np.nan)
    library.normals(*c_arguments(len(keys), keys, state, tag, out))

    words = np.array([[*key, state[4], tag + k] for key in keys for k in range(2)], np.uint64)
    for counter in words:
        library.block(*c_arguments(counter, state))
    p, q = words.reshape(-1, 2).T
    radius = np.sqrt(-2 * np.log(((p >> 12) + 0.5) * 2.0**-52))
    expected = radius * np.exp(2j * np.pi * ((q >> 10) * 2.0**-54 - 1 / 8))
    assert abs(out[:-1] - expected.view(float).reshape(-1, 8)[:, :7]).max() < 1e-14
    assert np.isnan(out[-1]).all()


@pytest.mark.parametrize("rows", [4, 7])
def test_a_cells_share_is_its_factor_times_its_normals(tmp_path, flags, widths, rows):
    share = "void share(double *b, double *z, double *H) { load(b, z, H); }"
    library = build(tmp_path, "cells/load.c", share, {"ROWS": rows, "COLUMNS": 5, "SHARED": 0}, flags, widths)
    # Whole numbers make the sums exact in any order.
    rng = np.random.default_rng(1)
    b, z, H = (rng.integers(1, 1000, size).astype(float) for size in [rows, 5, (5, rows)])
    expected = b + z @ H
    library.share(*c_arguments(b, z, H))
    assert np.array_equal(b, expected)
