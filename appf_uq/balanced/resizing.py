"""A balanced case with some of its branches larger or smaller."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from appf_uq.grid.feeder import Feeder


def resized(feeder: Feeder, sizes: Mapping[str, float]) -> Feeder:
    """Each gets its rating times its size, and its series impedance over that.

    Nothing is solved, as in ``with_der``.
    """
    if not sizes:
        return feeder
    elements, factors = feeder.elements, np.ones(len(feeder.elements.names))
    factors[[feeder.branch_index[name] for name in sizes]] = list(sizes.values())
    factors = factors[elements.conductor_element]
    more_s = sparse.diags_array(factors - 1) @ (elements.primitive_s - elements.shunt_s)
    elements = replace(
        elements,
        primitive_s=sparse.csr_array(elements.primitive_s + more_s),
        conductor_rating_a=elements.conductor_rating_a * factors,
    )
    script = f"{feeder.snapshot_script}! Sizes {sorted(sizes.items())}\n"
    return replace(feeder, elements=elements, snapshot_script=script)
