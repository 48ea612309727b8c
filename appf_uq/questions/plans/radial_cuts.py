"""Outages that cut off a part of the feeder, solved without a new factorisation.

The part stays connected, with its devices at zero and without its controls. What its passive
elements still draw is Y·V at the cut, with the Schur complement Y = Y_LL - Y_LD·Y_DD⁻¹·Y_DL of its
dead nodes D onto the live ones L. Constant impedances of -Y at the cut cancel that exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse.linalg import splu

from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.grid.control_table import control_table
from appf_uq.grid.devices import VoltageHold
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.laws import load_law
from appf_uq.grid.outages import Supply
from appf_uq.grid.topology import incidence
from appf_uq.jit.lanes import Array
from appf_uq.model.feeder_model import FeederModel


@dataclass(frozen=True, eq=False)
class Cut:
    name: str
    live: Array
    devices: Array
    """Those that are out."""
    controls: tuple[int, ...]
    """Those that are left."""
    ends: Array
    admittance_s: Array

    @property
    def ports(self) -> dict[tuple[int, int], complex]:
        """The admittances between the ends, and to ground, that make up Y."""
        ends, y = self.ends.tolist(), self.admittance_s
        across = {(ends[i], ends[j]): -y[i, j] for i, j in combinations(range(len(ends)), 2)}
        return {(end, -1): row.sum() for end, row in zip(ends, y, strict=True)} | across


class Cutter:
    def __init__(self, study: FeederModel) -> None:
        self.feeder = feeder = study.extended
        self.supply, elements = Supply(feeder), feeder.elements
        self._applies = not (feeder.is_balanced or study.options.get("watch"))
        self._at_nodes = incidence(elements.conductor_node[:, None], len(feeder.nodes))
        self._admittance_s = (self._at_nodes.T @ elements.primitive_s @ self._at_nodes).tocsr()
        self._most_va = 1e3 * np.hypot(feeder.devices.kw, feeder.devices.kvar).sum()

    @cached_property
    def _sensed(self) -> list[tuple[Array, set[int]]]:
        """For each control, the nodes that it reads, and the elements whose currents it reads."""
        found, owners = [], self.feeder.elements.conductor_element
        for control in self.feeder.controls:
            alone = replace(
                self.feeder,
                regulators=tuple(tap for tap in self.feeder.regulators if tap is control),
                capacitors=tuple(bank for bank in self.feeder.capacitors if bank is control),
            )
            sensors = control_table(alone)[1]
            read = {int(owners[each]) for each in sensors if not isinstance(each, tuple)}
            nodes = [node for each in sensors if isinstance(each, tuple) for node in each]
            nodes += [node for element in read for node in self._nodes(element)]
            found.append((np.array(nodes, int), read))
        return found

    def _nodes(self, element: int) -> Array:
        elements = self.feeder.elements
        return elements.conductor_node[slice(*elements.conductor_start[element : element + 2])]

    def live_without(self, name: str) -> Array:
        return self.supply.live_without([self.feeder.outage_index[name]])

    def cut(self, name: str) -> Cut | None:
        """None for an outage that needs a factorisation of its own."""
        feeder, devices, element = self.feeder, self.feeder.devices, self.feeder.outage_index[name]
        live, is_device = self.live_without(name), element >= len(feeder.elements.names)
        is_dead = np.append(feeder.live & ~live, False)
        out = np.unique(devices.port_device[is_dead[devices.port_nodes].any(axis=1)])
        out = np.array([feeder.driver_index[name]]) if is_device else out
        if not self._applies or not (is_device or is_dead.any()) or self._resists(out, is_dead):
            return None
        kept = [
            k for k, c in enumerate(feeder.controls) if not is_dead[self._nodes(c.element)].any()
        ]
        if any(is_dead[self._sensed[k][0]].any() or element in self._sensed[k][1] for k in kept):
            return None
        if is_device:
            return Cut(name, live, out, tuple(kept), np.zeros(0, int), np.zeros((0, 0)))
        own = slice(*feeder.elements.conductor_start[element : element + 2])
        ends = np.unique([node for node in self._nodes(element) if node >= 0 and live[node]])
        dead, at_ends = np.flatnonzero(is_dead), self._at_nodes[own][:, ends]
        from_dead = self._admittance_s[dead]
        try:
            inside = splu(from_dead[:, dead].tocsc()).solve(from_dead[:, ends].toarray())
        except RuntimeError:
            return None
        y = (at_ends.T @ feeder.elements.primitive_s[own, own] @ at_ends).toarray()
        y -= self._admittance_s[ends][:, dead] @ inside
        is_small = np.abs(y).sum() * feeder.base_v[ends].max(initial=0) ** 2 < self._most_va
        return Cut(name, live, out, tuple(kept), ends, (y + y.T) / 2) if is_small else None

    @cached_property
    def _acting(self) -> tuple[list[int], Array]:
        """The devices that act at a size of zero, and (device, node) for all that they sense."""
        equipment = list(enumerate(self.feeder.devices.equipment))
        holders = [
            k for k, e in equipment if isinstance(e, VoltageHold) or getattr(e, "stores", False)
        ]
        responses = [(k, getattr(each, "response", None)) for k, each in equipment]
        sensed = [(k, node) for k, own in responses if own for node in own.sensed_nodes]
        return holders, np.array(sensed, int).reshape(-1, 2)

    def _resists(self, out: Array, is_dead: Array) -> bool:
        """Whether a size of zero leaves a device acting, or a live one reads a dead node."""
        holders, sensed = self._acting
        reads_dead = is_dead[sensed[:, 1]] & ~np.isin(sensed[:, 0], out)
        return bool(np.isin(holders, out).any() or reads_dead.any())


class CutFlow:
    """One power flow for some cuts that leave the same controls."""

    def __init__(self, study: FeederModel, cuts: Sequence[Cut], outputs: Sequence[str]) -> None:
        feeder, kept, self._study = study.extended, list(cuts[0].controls), study
        self._ports = {
            pair: k for k, pair in enumerate(dict.fromkeys(p for c in cuts for p in c.ports))
        }
        names = [f"load.appf_uq_cut_{k}" for k in range(len(self._ports))]
        self._switch = {
            target.index: k
            for k, target in enumerate(study.targets)
            if target.is_device and target.name == target.element and feeder.is_load[target.index]
        }
        """By device, the column that turns it off."""
        lacking = sorted({k for cut in cuts for k in cut.devices.tolist()} - self._switch.keys())
        vary = [target.name for target in study.targets]
        self._switch |= {device: len(vary) + k for k, device in enumerate(lacking)}
        vary += [f"{feeder.devices.names[device]}:size" for device in lacking]
        self._neutral = np.append(np.ones(len(lacking)), np.zeros(2 * len(names)))
        vary += [f"{name}:{part}" for name in names for part in ("kw", "kvar")]
        options = study.options | {"threads": 1}
        self._flow = PowerFlow(
            _with_impedances(feeder, names, np.array(list(self._ports), int).reshape(-1, 2), kept),
            vary=vary,
            nominal=np.append(study.columns(study.typical_inputs[None])[0], self._neutral),
            start=study.start_state.positions[kept],
            outputs=outputs,
            **options,  # type: ignore[arg-type]
        )

    def solve(self, cuts: Sequence[Cut], columns: Array) -> Solution:
        """All samples of the first cut, and then those of the next."""
        base_v, first = self._study.feeder.base_v, len(self._flow.vary) - 2 * len(self._ports)
        factors = np.empty((len(cuts), len(columns), len(self._flow.vary)))
        factors[..., : columns.shape[1]], factors[..., columns.shape[1] :] = columns, self._neutral
        for own, cut in zip(factors, cuts, strict=True):
            own[:, [self._switch[device] for device in cut.devices.tolist()]] = 0.0
            for pair, admittance_s in cut.ports.items():
                kva, at = (
                    -admittance_s.conjugate() * base_v[pair[0]] ** 2 / 1e3,
                    first + 2 * self._ports[pair],
                )
                own[:, at : at + 2] = kva.real, kva.imag
        return self._flow.solve_block(factors.reshape(-1, factors.shape[2]))


def idle_loss_kw(cut: Cut, feeder: Feeder, magnitude_pu: Array) -> Array:
    """Of the part that is cut off. The ends' angles are taken from the base case."""
    turned = feeder.base_v[cut.ends] * np.exp(1j * np.angle(feeder.base_case_v[cut.ends]))
    volts = magnitude_pu[:, cut.ends] * turned
    return ((volts @ cut.admittance_s) * volts.conj()).real.sum(axis=1) / 1e3


def _with_impedances(feeder: Feeder, names: list[str], ports: Array, controls: list[int]) -> Feeder:
    """With a constant impedance of 1 kW and 1 kvar at each port, and only these controls."""
    devices, ones = feeder.devices, np.ones(len(names))
    kept = [feeder.controls[k] for k in controls]
    changed = replace(
        feeder,
        regulators=tuple(tap for tap in feeder.regulators if tap in kept),
        capacitors=tuple(bank for bank in feeder.capacitors if bank in kept),
        devices=replace(
            devices,
            names=(*devices.names, *names),
            kw=np.append(devices.kw, ones),
            kvar=np.append(devices.kvar, ones),
            law_index=np.append(devices.law_index, np.full(len(names), len(devices.laws))),
            laws=(*devices.laws, load_law(2)),
            equipment=(*devices.equipment, *[None] * len(names)),
            port_start=np.append(
                devices.port_start, devices.port_start[-1] + 1 + np.arange(len(names))
            ),
            port_nodes=np.vstack([devices.port_nodes, ports]),
            port_base_v=np.append(devices.port_base_v, feeder.base_v[ports[:, 0]]),
        ),
    )
    vars(changed)["topology"] = feeder.topology
    return changed
