"""Logarithm and exponential on lanes, which LLVM would otherwise take one lane at a time."""

import math

import numpy as np

from appf_uq.jit.kernel import inline
from appf_uq.jit.lanes import (
    Lanes,
    binary_exponent,
    maximum,
    minimum,
    nearest_integer,
    power_of_two,
    splat,
    width,
)

_LN2 = math.log(2)
_SQRT2 = math.sqrt(2)
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(13)])


@inline
def log(x: Lanes) -> Lanes:
    """For a positive x, from the series of 2·atanh(s) after scaling x to between √½ and √2."""
    exponent = binary_exponent(x * _SQRT2)
    scaled = x * power_of_two(-exponent)
    s = (scaled - 1.0) / (scaled + 1.0)
    series = splat(x, 0.0)
    for term in range(3 if width(x) == 16 else 8, -1, -1):
        series = series * (s * s) + 2.0 / (2 * term + 1)
    return series * s + exponent * _LN2


@inline
def exp(x: Lanes) -> Lanes:
    """Saturates beyond ±80."""
    bounded = minimum(80.0, maximum(-80.0, x))
    exponent = nearest_integer(bounded * (1 / _LN2))
    rest = bounded - exponent * _LN2
    series = splat(x, 0.0)
    for term in range(7 if width(x) == 16 else 12, -1, -1):
        series = series * rest + _INVERSE_FACTORIALS[term]
    return series * power_of_two(exponent)
