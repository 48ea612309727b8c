"""Latin supercube sampling (Owen, 1998): Sobol points in groups, each in an order of its own."""

from dataclasses import dataclass

import numpy as np

from appf_uq.base.arguments import Seed, whole_number

from ..laws.inputs import Inputs, random_stream
from .design import Design, Segment
from .latin import shuffle_keys, shuffled
from .sobol import SobolDesign, reversed_points

_GROUP = 8


@dataclass(frozen=True, kw_only=True)
class LatinSupercube:
    """Balances what happens within each eight inputs, and leaves the rest to chance.

    The groups follow the copula's principal components, and then the order of the inputs.
    """

    replicates: int = 16

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        """A design of `samples` draws. A `sequential` one may be cut short at its `stops`."""
        design = SupercubeDesign(inputs, samples, self.replicates, rng, sequential)
        whole_number("samples", samples, 1, design.replicates * 2**30)
        return design


class SupercubeDesign(SobolDesign):
    kind = "lss"

    def _points(self, segment: Segment, first: int, rows: int, bits: int) -> np.ndarray:
        width = self.inputs.latent_size
        groups = -(-width // _GROUP)
        keys = shuffle_keys(segment.size, groups, random_stream(self._entropy, segment.start, 0))
        order = segment.earlier + shuffled(first, rows, segment.size, keys).astype(np.intp)
        return reversed_points(order, _GROUP, bits).reshape(rows, -1)[:, :width].copy()
