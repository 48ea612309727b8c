"""A study's feeder with DER of variable size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from appf_uq.base.runner import stop_if_abandoned
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.grid.der import DER
from appf_uq.model.feeder_model import FeederModel
from appf_uq.planning.sites import Floats, Output


class Host:
    """One power flow with a unit at every site. The ``standing`` ones always have their size."""

    def __init__(
        self,
        study: FeederModel,
        units: Sequence[DER],
        output: Output,
        typical_kw: Any = 0.0,
        *,
        standing: Sequence[DER] = (),
        outputs: Sequence[str] = (),
    ) -> None:
        self.study, self.site_count, self._output = study, len(units), output
        self.rating_kw = np.array([abs(unit.kw) for unit in units], dtype=float)
        feeder = study.extended.with_der([*standing, *units])
        added = [record.element for record in feeder.der[len(study.extended.der) :]]
        vary = [target.name for target in study.targets]
        vary += [f"{name}:size" for name in added[len(standing) :]]
        vary += [name + output.suffix for name in added] * output.varies
        self._running = len(added) * output.varies
        # A user's own full solver knows nothing of the added columns.
        options: dict[str, Any] = {
            name: value for name, value in study.options.items() if not callable(value)
        }
        options["threads"] = 1
        typical = output.typical_point(study)[None], np.broadcast_to(typical_kw, (1, len(units)))
        self.flow = PowerFlow(
            feeder,
            vary=vary,
            nominal=self._columns(*typical)[0],
            start=study.start_state.positions,
            outputs=(*study.checked_outputs, *outputs),
            **options,
        )

    def _columns(self, points: Floats, kw: Floats) -> Floats:
        running = np.broadcast_to(points[:, -1:], (len(points), self._running))
        return np.hstack([self.study.columns(points[:, :-1]), kw / self.rating_kw, running])

    def solve(self, points: Floats, kw: Floats | None = None) -> Solution:
        """At (samples, inputs and output) ``points``, with (samples, sites) ``kw`` or no DER."""
        stop_if_abandoned()
        kw = np.zeros((len(points), self.site_count)) if kw is None else kw
        return self.flow.solve_block(self._columns(points, kw))

    def solve_after(self, points: Floats, kw: Floats, state: Any, *, held: bool) -> Solution:
        """With the controls in a ``state`` of positions and modes, or acting from there."""
        stop_if_abandoned()
        return self.flow.solve_after(self._columns(points, kw), state, held=held)
