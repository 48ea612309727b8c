"""Compiled code does what Python and NumPy do with the same source."""

import math
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from appf_uq.compiler import lanes
from appf_uq.compiler.kernel import kernel
from appf_uq.compiler.translation import TranslationError

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
WHOLE, REAL = st.integers(-(2**30), 2**30), st.floats(-1e9, 1e9)


def agrees(compiled, *arguments):
    """Arrays among the arguments are compared after the call."""
    copies = [each.copy() if isinstance(each, np.ndarray) else each for each in arguments]
    assert compiled(*arguments) == (compiled.__wrapped__(*copies) or 0)
    for ours, pythons in zip(arguments, copies, strict=True):
        np.testing.assert_equal(ours, pythons)


@kernel
def arithmetic(a, b, x, y, out):
    divisor, z = abs(b) + 1, complex(x, y)
    product = (z - 2j * a) * z.conjugate() * 0.5 + x
    found = (a + b, a * b, -a, a // divisor, a % divisor, a // 8, a % 8, a / divisor, a >> 3)
    more = (a & b, a | b, a ^ b, min(a, b, 7), max(x, a), abs(x), round(x), int(x), math.floor(y))
    last = (x * y + a, math.sqrt(abs(y)), product.real, product.imag, (a < b) + (x >= y), not a)
    values = (*found, *more, *last)
    for k in tuple(range(len(values))):
        out[k] = values[k]


@given(WHOLE, WHOLE, REAL, REAL)
def test_arithmetic_rounds_as_pythons_does(a, b, x, y):
    agrees(arithmetic, a, b, x, y, np.zeros(24))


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
        if options.extra is not None:
            cube[k, 0, 0] = options.extra[k]


@pytest.mark.parametrize("extra", [None, np.arange(3.0)])
@pytest.mark.parametrize("align", [False, True])
def test_records_arrays_and_named_tuples(extra, align):
    fields = [("flag", bool), ("small", "i1"), ("z", complex), ("large", "u4"), ("span", "i2", 2)]
    rows = [(False, -3, 1j, 2**32 - 1, (1, -2)), (True, 3, 2, 5, (0, 9)), (False, 0, 0, 0, (0, 0))]
    table, cube = np.array(rows, np.dtype(fields, align=align)), np.arange(18, dtype="f4")
    agrees(on_records, table, cube.reshape(3, 2, 3), Options(0.5, align, extra))


def formula(x, y):
    picked = lanes.where((x < y) & (y != 1.0), lanes.minimum(x, 0.25), lanes.maximum(-x, y))
    scaled = lanes.power_of_two(lanes.binary_exponent(abs(y))) * lanes.nearest_integer(4 * x)
    return picked / lanes.sqrt(abs(y)) + scaled - lanes.floor(y)


@kernel
def on_tiles(tile, turned):
    lanes.store(tile, 2, formula(lanes.load(tile, 0), lanes.load(tile, 1)))
    square = lanes.transposed([lanes.load(tile, k) for k in range(lanes.width(tile))])
    for k in tuple(range(lanes.width(tile))):
        lanes.store(turned, k, square[k])
    least = lanes.least_lane(lanes.load(tile, 0))
    return lanes.any_lane(lanes.load(tile, 0) < least) + 2 * (least == tile[0, 3])


@PRECISIONS
def test_vectors_against_numpy(dtype):
    tile, turned = lanes.tile_array(2, lanes.lane_count(dtype), dtype=dtype)
    tile[:] = np.random.default_rng(0).normal(0, 3, tile.shape)
    tile[0, 3] = -20
    assert on_tiles(tile, turned) == 2
    np.testing.assert_allclose(tile[2], formula(*tile[:2]), rtol=8 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(turned, tile.T)


def loses_digits(numbers):
    total = 0
    total += numbers[0]


def counts_from_the_end(numbers):
    return numbers[-1]


def allocates(numbers):
    return {0: numbers}


@pytest.mark.parametrize("function", [loses_digits, counts_from_the_end, allocates])
def test_what_would_differ_from_python_is_refused_with_its_line(function):
    with pytest.raises(TranslationError, match=r"test_translation.py, line \d+"):
        kernel(function)(np.ones(2))


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="C order"):
        wander(np.arange(6)[::2], 1, np.zeros(3, np.int64))
