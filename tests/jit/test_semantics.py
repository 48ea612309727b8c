"""Compiled code does what Python and NumPy do with the same source."""

import math
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import config, literal_unroll

from appf_uq.jit import lanes
from appf_uq.jit.kernel import kernel, step

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
WHOLE, REAL = st.integers(-(2**30), 2**30), st.floats(-1e9, 1e9)


def agrees(compiled, *arguments):
    """Arrays among the arguments are compared after the call."""
    copies = [each.copy() if isinstance(each, np.ndarray) else each for each in arguments]
    assert compiled(*arguments) == compiled.__wrapped__(*copies)
    for ours, pythons in zip(arguments, copies, strict=True):
        np.testing.assert_equal(ours, pythons)


@kernel
def arithmetic(a, b, x, y, out):
    divisor, z = abs(b) + 1, complex(x, y)
    product = (z - 2j * a) * z.conjugate() * 0.5 + x
    found = (a + b, a * b, -a, a // divisor, a % divisor, a // 8, a % 8, a / divisor, a >> 3)
    more = (a & b, a | b, a ^ b, min(a, b, 7), max(x, a), abs(x), round(x), int(x), math.floor(y))
    last = (x * y + a, math.sqrt(abs(y)), product.real, product.imag, (a < b) + (x >= y), not a)
    k, values = 0, found + more + last
    for value in literal_unroll(values):
        out[k] = value
        k += 1  # noqa: SIM113 (an unrolled loop takes no enumerate)


@given(WHOLE, WHOLE, REAL, REAL)
def test_arithmetic_rounds_as_pythons_does(a, b, x, y):
    agrees(arithmetic, a, b, x, y, np.zeros(24))


@step
def first_past(numbers, limit):
    for k in range(len(numbers)):
        if numbers[k] > limit:
            return k, True
    return -1, False


@kernel
def wander(numbers, limit, out):
    total, left = 0, len(numbers)
    for number in numbers[min(1, len(numbers)) :]:
        if number == limit or not 0 < number < 90:
            continue
        if total > 200 and number % 2:
            break
        total += number if number > 40 else -1
    while left > 0 and numbers[left - 1] != limit:
        left -= 1
    for k in range(len(numbers) - 1, -1, -2):
        numbers[k], out[0] = out[0], numbers[k]
    out[1], out[2] = first_past(numbers, limit)
    return 1000 * total + left


@given(st.lists(st.integers(-20, 99), max_size=30), st.integers(0, 99))
def test_branches_and_loops(numbers, limit):
    agrees(wander, np.array(numbers, np.int64), limit, np.zeros(3, np.int64))


class Options(NamedTuple):
    scale: float
    doubles: bool
    extra: Any


@kernel
def on_records(table, cube, options):
    for k in range(len(table)):
        row = table[k]
        row["flag"] |= row["small"] < 0
        row["z"] = row["z"] * options.scale + int(row["large"]) + row["span"][1]
        cube[k, 1, 2] = cube[k][0, 1] * (2 if options.doubles else 1)
        copy_extra(options.extra, cube, k)


@step
def copy_extra(extra, cube, k):
    if extra is not None:
        cube[k, 0, 0] = extra[k]


@pytest.mark.parametrize("extra", [None, np.arange(3.0)])
@pytest.mark.parametrize("align", [False, True])
def test_records_arrays_and_named_tuples(extra, align):
    fields = [("flag", bool), ("small", "i1"), ("z", complex), ("large", "u4"), ("span", "i2", 2)]
    rows = [(False, -3, 1j, 2**32 - 1, (1, -2)), (True, 3, 2, 5, (0, 9)), (False, 0, 0, 0, (0, 0))]
    table, cube = np.array(rows, np.dtype(fields, align=align)), np.arange(18, dtype="f4")
    agrees(on_records, table, cube.reshape(3, 2, 3), Options(0.5, align, extra))


@step
def formula(x, y):
    picked = lanes.where((x < y) & (y != 1.0), lanes.minimum(x, 0.25), lanes.maximum(-x, y))
    scaled = lanes.power_of_two(lanes.binary_exponent(abs(y))) * lanes.nearest_integer(4 * x)
    return picked / lanes.sqrt(abs(y)) + scaled - lanes.floor(y)


@kernel
def on_tiles(tile, rows, turned, back):
    lanes.store(tile, 2, formula(lanes.load(tile, 0), lanes.load(tile, 1)))
    lanes.read_square(tile, rows, 0, turned, 0)
    lanes.write_square(turned, back, rows, 0)
    least = lanes.least_lane(lanes.load(tile, 0))
    return lanes.any_lane(lanes.load(tile, 0) < least) + 2 * (least == tile[0, 3])


@PRECISIONS
def test_vectors_against_numpy(dtype):
    tile, turned, back = lanes.tile_array(3, lanes.lane_count(dtype), dtype=dtype)
    tile[:] = np.random.default_rng(0).normal(0, 3, tile.shape)
    tile[0, 3] = -20
    assert on_tiles(tile, np.arange(len(tile)), turned, back) == 2
    np.testing.assert_allclose(tile[2], formula(*tile[:2]), rtol=8 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(turned, tile.T)
    np.testing.assert_array_equal(back, tile)


@kernel
def pitfalls(out):
    for k in (1, 2, 3):
        out[0] = k
        if k == 2:
            break
    [a, b] = out[1], out[2]
    out[1], out[2], out[3] = a or 5.0, int(b) // -2, out[-1]


def test_ordinary_python_means_the_same():
    agrees(pitfalls, np.array([0.0, 0.0, 7.0, 0.0, 9.0]))


def test_an_array_with_gaps_is_refused():
    options = Options(1.0, True, np.arange(6.0)[::2])
    with pytest.raises(TypeError, match="C order"):
        on_records(np.zeros(0), np.zeros(0), options)


@pytest.mark.parametrize("reading", ["tile[row, 0]", "lanes.least_lane(lanes.load(tile, row))"])
def test_bounds_checks_reach_the_parts_of_a_kernel(reading, monkeypatch, tmp_path):
    monkeypatch.setenv("APPF_UQ_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    monkeypatch.setattr(config, "BOUNDSCHECK", 1)
    names = {"lanes": lanes, "__name__": __name__}
    names["part"] = step(eval(f"lambda tile, row: {reading}", names))
    read, tile = kernel(eval("lambda tile, row: part(tile, row)", names)), np.ones((2, 8))
    assert read(tile, 1) == 1
    with pytest.raises(IndexError):
        read(tile, 2)
