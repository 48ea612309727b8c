"""Which places one repair would mend together."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from appf_uq.grid.feeder import Feeder
from appf_uq.questions.added_der.criteria import CRITERIA, Gauges

NO_HEADROOM = 0.02
"""A penetration under which a feeder is said to be full."""
AREA_KM = 1.0
_TOGETHER = ("overvoltage", "locked_overvoltage")


def mended_with(feeder: Feeder, gauges: Gauges, criterion: str, place: str) -> set[int]:
    """A branch or a regulator is mended alone. A voltage is mended with all within a kilometre."""
    names = _TOGETHER if criterion in _TOGETHER else (criterion,)
    offered = np.concatenate([gauges.criterion_places(CRITERIA.index(name)) for name in names])
    if criterion in ("thermal", "regulator_step", "reverse_flow"):
        return {k for k in offered.tolist() if gauges.places[k] == place}
    topology = feeder.topology
    index = {bus: k for k, bus in enumerate(topology.buses)}
    origin, tree = index[place.partition(".")[0]], topology.supply_tree(1e-6)[:-1, :-1]
    near = np.isfinite(dijkstra(tree, False, origin, limit=AREA_KM))
    return {k for k in offered.tolist() if near[index[gauges.places[k].partition(".")[0]]]}
