"""Places copies of one DER at random customers."""

import math
from typing import Any

import numpy as np

from appf_uq.base.names import Patterns
from appf_uq.grid.adding.additions import MAX_DER
from appf_uq.grid.adding.der import DER
from appf_uq.grid.feeder import Feeder


def spread(
    feeder: Feeder,
    template: DER,
    *,
    penetration: float,
    customers: Patterns = "load.*",
    exclude: Patterns = (),
    match_load: bool = False,
    rng: Any = None,
) -> tuple[DER, ...]:
    """Copies of ``template`` whose kW add up to ``penetration`` times the customers' demand.

    The customers are those behind the feeder's head that match and are not excluded. They are
    taken in random order, and again in that order once each has one. With the same ``rng``, a
    higher penetration therefore only adds to a lower one. Each copy has the template's size or,
    with ``match_load``, its customer's demand; the last is cut to fit. A template's name becomes
    the start of the copies' names.
    """
    if template.bus or template.customer or template.connection:
        raise ValueError("A template to spread takes no bus, customer or connection. Remove it.")
    if not 0 <= penetration < math.inf:
        raise ValueError(f"penetration must be 0 or more, such as 0.3 for 30%, not {penetration}.")
    demand_kw = feeder.customers(customers, exclude)
    eligible = list(demand_kw)
    order = np.random.default_rng(rng).permutation(len(eligible))
    own_kw = np.array([demand_kw[name] for name in eligible])
    sizes_kw = own_kw[order] if match_load else np.full(len(order), abs(template.kw))
    total_kw = penetration * own_kw.sum()
    rounds = total_kw / sizes_kw.sum()
    if rounds * len(order) > MAX_DER:
        raise ValueError(
            f"That takes about {rounds * len(order):,.0f} DER; the limit is {MAX_DER:,}. "
            "Give the template more kW. A penetration of 0.3 means 30%."
        )
    sizes_kw = np.tile(sizes_kw, math.ceil(rounds))
    sizes_kw = np.minimum(sizes_kw, total_kw - (np.cumsum(sizes_kw) - sizes_kw))
    copies = []
    for k, size_kw in enumerate(sizes_kw[sizes_kw > 1e-9 * total_kw].tolist()):
        name = template.name and f"{template.name}_{k + 1}"
        copies.append(
            template.resized(size_kw, customer=eligible[order[k % len(order)]], name=name)
        )
    return tuple(copies)
