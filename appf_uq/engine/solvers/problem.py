"""Everything about a feeder and its inputs that all solvers share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from appf_uq.engine.circuit.anchor import Anchor, linearise, tune_inverters
from appf_uq.engine.circuit.control_rule import ControlRule
from appf_uq.engine.circuit.equations import Equations
from appf_uq.engine.circuit.factorisation import Solve
from appf_uq.engine.circuit.network import Network
from appf_uq.engine.circuit.port_powers import Drive
from appf_uq.engine.circuit.readout import StateRows
from appf_uq.engine.solvers.newton import Iterate, Newton
from appf_uq.grid.control_table import control_table
from appf_uq.grid.targets import Target
from appf_uq.jit.lanes import Array


class Problem:
    def __init__(
        self,
        network: Network,
        targets: Sequence[Target],
        nominal: Array | None,
        *,
        tol_pu: float,
        mismatch_pu: float,
    ) -> None:
        self.network, self.tol_pu, self.mismatch_pu = network, tol_pu, mismatch_pu
        self.drive = Drive(network, targets)
        self.nominal = self.drive.base_inputs if nominal is None else nominal.copy()
        self.nominal[self.drive.branch_columns] = 1.0  # Anchors have the impedances as given.
        table, self._sensors = control_table(network.feeder)
        self.rule = ControlRule(table, network.feeder.max_control_iterations)

    @cached_property
    def sensors(self) -> sparse.csr_array:
        return StateRows(self.network).sensors(self._sensors)

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.drive)

    @cached_property
    def anchor(self) -> Anchor:
        """At the nominal inputs, or at the base case if those have no solution."""
        equations, network, drive = self.equations, self.network, self.drive
        base, nominal = map(equations.case, drive.rows(np.stack([drive.base_inputs, self.nominal])))
        voltage, case = network.reference, base
        moved = np.any(network.start != network.feeder.base_positions)
        if len(drive.responders):
            tune_inverters(linearise(equations, voltage, base, whole_jacobian=True), nominal.drive)
        if moved or np.any(self.nominal != drive.base_inputs) or network.feeder.der:
            still = np.zeros_like(voltage)
            newton = Newton(equations, self._factorise, self.rule, self.sensors, still, 0.0)
            with np.errstate(all="ignore"):
                found = newton.rough().converge(Iterate(still, nominal, 0, True))
            if found.solved:
                voltage, case = voltage + found.deviation, found.case
        return linearise(equations, voltage, case, whole_jacobian=True)

    def newton(self, *, baseline: bool) -> Newton:
        """The baseline factors with SuperLU. The other is for samples that a fast solver leaves."""
        guess = np.nan_to_num(self.anchor.voltage - self.network.reference)
        factorise = self.equations.pattern.superlu if baseline else self._factorise
        settings = (self.rule, self.sensors, guess, self.tol_pu, self.mismatch_pu)
        return Newton(self.equations, factorise, *settings)

    def _factorise(self, a: Array, b: Array) -> Solve:
        factors = self.equations.pattern.factorise(a, b)
        has_pivots = np.isfinite(factors.inverse_diagonal).all()
        return factors if has_pivots else self.equations.pattern.superlu(a, b)
