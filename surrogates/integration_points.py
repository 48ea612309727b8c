"""Quasi-random draws of the inputs, for integrating a surrogate."""

from collections.abc import Iterator

import numpy as np
import scipy

from appf_uq.base.arguments import Seed
from appf_uq.samplers import Inputs


def sobol_scores(rows: int, size: int, block: int, rng: Seed) -> Iterator[np.ndarray]:
    """Blocks of independent standard normal scores, from one scrambled Sobol sequence."""
    rng = np.random.default_rng(rng)
    # Scrambling costs more than it gains on the late coordinates of a very wide design.
    even = min(size, 512)
    sequence = scipy.stats.qmc.Sobol(max(even, 1), rng=rng)
    block = 1 << int(np.log2(max(block, 1)))
    for start in range(0, rows, block):
        count = min(block, rows - start)
        points = sequence.random(1 << (count - 1).bit_length())[:count, :even]
        rest = rng.standard_normal((count, size - even))
        yield np.hstack([scipy.special.ndtri(points + 2.0**-31), rest])


def random_scores(rows: int, size: int, block: int, rng: Seed) -> Iterator[np.ndarray]:
    """The same from a plain generator, which spares the import of scipy.stats."""
    rng = np.random.default_rng(rng)
    return (rng.standard_normal((min(block, rows - at), size)) for at in range(0, rows, block))


def input_draws(inputs: Inputs, rows: int, width: int, rng: Seed) -> Iterator[np.ndarray]:
    """Blocks of inputs, small enough for ``width`` values per row."""
    block = max(256, 2**22 // max(width, len(inputs)))
    return map(inputs.from_latent, sobol_scores(rows, inputs.latent_size, block, rng))
