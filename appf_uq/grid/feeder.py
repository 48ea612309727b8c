"""The feeder that users hold: a circuit, and the ways to make another from it."""

from dataclasses import dataclass

from appf_uq.grid.adding import additions
from appf_uq.grid.circuit import Circuit
from appf_uq.grid.head import with_head


@dataclass(frozen=True, eq=False, repr=False)
class Feeder(Circuit):
    """An unbalanced multi-phase circuit. Get one from :func:`appf_uq.read`."""

    with_der = additions.with_der
    with_inverter_control = additions.with_inverter_control
    with_head = with_head
