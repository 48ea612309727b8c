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

    def _repr_html_(self) -> str:
        # The process that reads circuits must not wait for these.
        import pandas as pd

        from appf_uq.base.result import notebook_view

        devices = self.devices
        powers = pd.DataFrame({"kw": devices.kw}, pd.Index(devices.names, name="device"))
        names = pd.Series([*self.elements.names, *devices.names, *self.control_names], dtype=str)
        kinds = names.str.partition(".")[0].rename("class").value_counts().to_frame()
        return notebook_view(repr(self).strip("<>"), {"elements": kinds, "devices": powers})
