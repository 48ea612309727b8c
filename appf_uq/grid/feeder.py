"""The feeder that users hold: a circuit, and the ways to make another from it."""

from collections.abc import Iterable
from dataclasses import dataclass

from appf_uq.grid import additions
from appf_uq.grid.circuit import Circuit
from appf_uq.grid.der import DER, CurveChoice


@dataclass(frozen=True, eq=False, repr=False)
class Feeder(Circuit):
    """An unbalanced multi-phase circuit. Get one from :func:`appf_uq.read`."""

    def with_der(self, records: Iterable[DER]) -> "Feeder":
        """This feeder with PV, wind, batteries or chargers added.

        Nothing is solved: ``base_case_v`` and the controls' positions stay those without them.
        """
        return additions.with_der(self, records)

    def with_inverter_control(
        self,
        pattern: str = "pvsystem.*",
        *,
        volt_var: CurveChoice = None,
        volt_watt: CurveChoice = None,
        power_factor: float | None = None,
    ) -> "Feeder":
        """This feeder with these functions, as in ``PV``, on the PV systems that match.

        They replace any InvControl over those systems. Nothing is solved, as in :meth:`with_der`.
        """
        return additions.with_inverter_control(self, pattern, volt_var, volt_watt, power_factor)
