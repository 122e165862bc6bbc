"""The generator. Each statistical check has a false-alarm rate below 1e-5."""

import ctypes
import platform
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from scipy import stats

import firedrake_whitenoise
from firedrake_whitenoise import WhiteNoise
from firedrake_whitenoise._backend.compilation import c_arguments, load_library
from firedrake_whitenoise.random.normals import Generator, Stream

PACKAGE = Path(firedrake_whitenoise.__file__).parent / "random"
ONES = 2**64 - 1

# Counter, key and output, as published with Random123 (D. E. Shaw Research).
KNOWN_ANSWERS = [
    ([0] * 4, [0] * 4, [0x09218EBDE6C85537, 0x55941F5266D86105, 0x4BD25E16282434DC, 0xEE29EC846BD2E40B]),
    (
        [ONES] * 4,
        [ONES] * 4,
        [0x29C24097942BBA1B, 0x0371BBFB0F6F4E11, 0x3C231FFA33F83A1C, 0xCD29113FDE32D168],
    ),
    (
        [0x243F6A8885A308D3, 0x13198A2E03707344, 0xA4093822299F31D0, 0x082EFA98EC4E6C89],
        [0x452821E638D01377, 0xBE5466CF34E90C6C, 0xBE5466CF34E90C6C, 0xC0AC29B7C97C50DD],
        [0xA7E8FDE591651BD9, 0xBAAFD0C30138319B, 0x84A5C1A729E685B9, 0x901D406CCEBC1BA4],
    ),
]


@pytest.fixture(scope="module")
def internals(tmp_path_factory):
    path = tmp_path_factory.mktemp("c") / "internals.c"
    path.write_text(
        f'#include "{PACKAGE}/normals.c"\n'
        "void block(uint64_t (*x)[4], uint64_t *key) { threefry(1, x, key); }\n"
        "void transform(uint64_t *p, uint64_t *q, double *a, double *b) { box_muller(p, q, a, b); }\n"
    )
    return load_library(path, COMM_SELF, {"COUNT": 4})


def box_muller(p, q):
    """The documented transform, with NumPy's functions."""
    radius = np.sqrt(-2 * np.log(((p >> 12) + 0.5) * 2.0**-52))
    angle = 2 * np.pi * ((q >> 10) * 2.0**-54 - 1 / 8)
    return radius * np.cos(angle), radius * np.sin(angle)


def draw(count=4, keys=None, seed=1, index=0, component=0, purpose=0):
    # Keys that count up are the hardest case for a keyed generator.
    keys = np.arange(2**20, dtype=np.uint64).repeat(2).reshape(-1, 2) if keys is None else keys
    generator, out = Generator(COMM_SELF), np.full((len(keys), count), np.nan)
    generator.select(Stream(seed, COMM_SELF), index)
    generator.binder(count, component, purpose)(keys, out)()
    return out


@pytest.mark.parametrize("counter, key, expected", KNOWN_ANSWERS)
def test_known_answers(internals, counter, key, expected):
    x = np.array(counter, np.uint64)
    internals.block(*c_arguments(x, np.array(key, np.uint64)))
    assert x.tolist() == expected


@pytest.mark.parametrize("counter, key, words", KNOWN_ANSWERS)
@pytest.mark.parametrize("vector_units", [True, False])
def test_normals_are_box_muller_of_the_known_answers(counter, key, words, vector_units):
    plain = ["-fno-tree-vectorize", *["-march=x86-64"] * (platform.machine() == "x86_64")]
    library = load_library(
        PACKAGE / "normals.c", COMM_SELF, {"COUNT": 4}, cflags=[] if vector_units else plain
    )
    out, keys, state = (
        np.zeros((70, 4)),
        np.array([counter[:2]] * 70, np.uint64),
        np.array([*key, counter[2]], np.uint64),
    )
    library.normals(*c_arguments(len(keys), keys, state, ctypes.c_uint64(counter[3]), out))
    expected = np.column_stack(box_muller(*np.array(words, np.uint64).reshape(2, 2).T)).ravel()
    assert abs(out - expected).max() < 1e-14


def test_series_match_the_library_functions_out_to_the_last_bits(internals):
    rng = np.random.default_rng(1)
    small = np.uint64(ONES) >> np.arange(64, dtype=np.uint64)
    for p in [small, ~small, *rng.integers(2**64, size=(200, 64), dtype=np.uint64)]:
        q, z = rng.permutation(p), np.empty((2, 64))
        internals.transform(*c_arguments(p, q, *z))
        expected = np.array(box_muller(p, q))
        assert (abs(z - expected) <= 4e-15 * np.hypot(*expected)).all()


def test_moments_and_tails():
    z = draw().ravel()
    for power, mean in enumerate([0, 1, 0, 3, 0, 15], start=1):
        assert abs((z**power).mean() - mean) < 5 * np.sqrt((stats.norm.moment(2 * power) - mean**2) / z.size)
    for threshold in (1, 2, 3, 4, 4.5):
        for beyond in (z > threshold, z < -threshold):
            assert stats.binomtest(beyond.sum(), z.size, stats.norm.sf(threshold)).pvalue > 1e-6
    assert stats.kstest(z, "norm").pvalue > 1e-6


def assert_independent(a, b):
    """Chi-squared on a grid of equally likely boxes, and the correlations of the values and their squares."""
    a, b = a.ravel(), b.ravel()
    rows, columns = ((16 * stats.norm.cdf(z)).astype(int) for z in (a, b))
    assert stats.chisquare(np.bincount(16 * rows + columns, minlength=256)).pvalue > 1e-6
    for power in (1, 2):
        assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 5 / np.sqrt(a.size)


@pytest.mark.parametrize(
    "change",
    [{"seed": 2}, {"seed": [1, 1]}, {"index": 1}, {"index": 2**32}, {"component": 1}, {"purpose": 1}],
    ids=str,
)
def test_independence_between_streams(change):
    assert_independent(draw(1), draw(1, **change))


def test_independence_between_keys_and_within_one():
    z = draw(6)
    assert_independent(z[::2, 0], z[1::2, 0])
    for j in range(1, 6):
        assert_independent(z[:, 0], z[:, j])


def test_the_check_sees_dependence():
    z = draw(2)
    with pytest.raises(AssertionError):
        assert_independent(z[:, 0], (z[:, 1] + 0.01 * z[:, 0]) / np.hypot(1, 0.01))


def test_independence_between_the_cells_of_a_symmetric_mesh():
    mesh = RectangleMesh(200, 200, 1, 1, -1, -1, quadrilateral=True)
    V = FunctionSpace(mesh, "DQ", 0)
    centres = Function(VectorFunctionSpace(mesh, "DQ", 0)).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    z = 100 * WhiteNoise(V, seed=1).dat.data_ro[np.lexsort(centres.round(9).T)].reshape(200, 200)
    assert len(np.unique(z)) == z.size
    assert_independent(z[::2], z[1::2])
    assert_independent(z[:, ::2], z[:, 1::2])
    assert_independent(z[:100], z[:99:-1])
    assert_independent(z[np.triu_indices(200, 1)], z.T[np.triu_indices(200, 1)])


def test_fewer_normals_are_a_prefix_and_keys_stand_alone():
    keys = np.random.default_rng(1).integers(2**64, size=(131, 2), dtype=np.uint64)
    assert np.allclose(draw(10, keys)[:, :3], draw(3, keys), rtol=0, atol=1e-15)
    assert np.array_equal(draw(3, keys)[77:], draw(3, keys[77:]))
