"""Reads regulators and switched capacitors.

Their admittances are found by moving them, so the engine's solution is spent afterwards.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, cast

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.words import listing
from appf_uq.grid.controls import (
    NodePair,
    PhaseChoice,
    Regulator,
    Reversal,
    SetPoint,
    SwitchedCapacitor,
)
from appf_uq.grid.elements import Elements
from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss.binding import WHOLE_MATRIX, Engine, Item
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.reading.network import DEVICES, Nodes

_CHOICES: dict[str, PhaseChoice] = {"max": "max", "min": "min", "avg": "mean"}


class ControlReader:
    def __init__(
        self, engine: Engine, nodes: Nodes, elements: Elements, voltage_v: NDArray[np.complex128]
    ) -> None:
        self._engine, self._nodes, self._elements = engine, nodes, elements
        self._element_index = {name: k for k, name in enumerate(elements.names)}
        self._voltage_v = np.append(voltage_v, 0)
        conductor_v = self._voltage_v[elements.conductor_node]
        self._conductor_kw = (conductor_v * (elements.primitive_s @ conductor_v).conj()).real / 1000

    def regulators(self) -> tuple[Regulator, ...]:
        controls = self._engine.enabled("regcontrol")
        _check_sole(controls, "transformer", "tapwinding")
        transformers = [cast(Item, control.link("transformer")) for control in controls]
        for transformer in transformers:
            # Neither the anti-float term nor a neutral impedance follows the tap.
            windings = range(1, transformer.integer("windings") + 1)
            neutrals = [f"wdg={k} rneut=-1" for k in windings if transformer.kind == "transformer"]
            self._engine.run(
                f"Edit {quoted(transformer.name)} ppm_antifloat=0 {' '.join(neutrals)}"
            )
        self._rebuild(controls)
        regulators = tuple(map(self._regulator, controls, transformers))

        for control, regulator, transformer in zip(controls, regulators, transformers, strict=True):
            winding, ratio = control.integer("tapwinding"), 1.25 * regulator.base_ratio
            self._engine.run(f"Edit {quoted(transformer.name)} wdg={winding} tap={ratio!r}")
        self._rebuild(controls)
        for regulator, transformer in zip(regulators, transformers, strict=True):
            scale = np.ones(len(regulator.scaled_admittance_s))
            first = self._elements.conductor_start[regulator.element]
            for other in regulators:
                if other.element == regulator.element:
                    scale[np.array(other.tapped_conductors) - first] = 1 / 1.25
            expected = regulator.scaled_admittance_s * np.outer(scale, scale)
            if abs(expected - transformer.primitive_s()).max() > 1e-9 * (1 + abs(expected).max()):
                raise ElementError(
                    regulator.name,
                    f"taps {transformer.name}, whose taps are not supported. Model it as a "
                    "Transformer, or set MaxTapChange=0 to hold the tap.",
                )
        return regulators

    def capacitors(self) -> tuple[SwitchedCapacitor, ...]:
        controls = self._engine.enabled("capcontrol")
        _check_sole(controls, "capacitor")
        banks = [cast(Item, control.link("capacitor")) for control in controls]
        positions = [closed_steps(bank) for bank in banks]
        switched_on = [not bank.is_open() for bank in banks]
        steps = [bank.integer("numsteps") for bank in banks]
        tables = [[np.zeros_like(bank.primitive_s())] for bank in banks]
        for position in range(1, max(steps, default=0) + 1):
            for bank in banks:
                self._engine.run_all(
                    capacitor_commands(bank.name, position, bank.integer("numsteps"))
                )
            self._rebuild(controls)
            for bank, table in zip(banks, tables, strict=True):
                table.append(bank.primitive_s())
        return tuple(
            replace(
                self._capacitor(
                    controls[k], bank, np.array(tables[k][: steps[k] + 1]), positions[k]
                ),
                counts_as_closed=switched_on[k] and not positions[k],
            )
            for k, bank in enumerate(banks)
        )

    def _rebuild(self, controls: list[Item]) -> None:
        if controls:
            self._engine.Solution_BuildYMatrix(WHOLE_MATRIX, False)

    def _terminal(self, control: Item, item: Item, terminal: int) -> tuple[list[int], list[int]]:
        """The conductors of a terminal, and their nodes."""
        if item.name not in self._element_index:
            problem = f"measures {item.name}. It must measure an enabled line or transformer."
            raise ElementError(control.name, problem)
        first = int(self._elements.conductor_start[self._element_index[item.name]])
        first += (terminal - 1) * item.conductors
        conductors = list(range(first, first + item.conductors))
        return conductors, self._elements.conductor_node[conductors].tolist()

    def _regulator(self, control: Item, transformer: Item) -> Regulator:
        sensed, tapped = control.integer("winding"), control.integer("tapwinding")
        conductors, nodes = self._terminal(control, transformer, sensed)
        phases = transformer.phases
        is_delta = transformer.integers("conns")[sensed - 1] == 1
        turn = _delta_direction(transformer) if phases > 2 else 1
        pairs = [
            (nodes[k], nodes[(k + turn) % max(phases, 2)] if is_delta else nodes[phases])
            for k in range(phases)
        ]
        used, choice = _phases(control, "ptphase", phases)
        remote: tuple[NodePair, ...] = ()
        if control.text("bus"):
            if is_delta and turn < 0:
                raise ElementError(control.name, "senses a Bus from a delta winding. Remove Bus.")
            there = self._nodes.of(control).tolist()
            if not self._voltage_v[there[0]]:
                problem = (
                    f"senses Bus={control.text('bus')}, which no source reaches. Check its name."
                )
                raise ElementError(control.name, problem)
            used, remote = used[:1], ((there[0], there[1] if is_delta else -1),)

        self._engine.run(f"Edit {quoted(transformer.name)} wdg={tapped}")
        low, high = transformer.number("mintap"), transformer.number("maxtap")
        if not (high > low and transformer.integer("numtaps") > 0):
            raise ElementError(transformer.name, "needs MaxTap above MinTap, and NumTaps above 0.")
        step = (high - low) / transformer.integer("numtaps")
        ratio = float(transformer.numbers("taps")[tapped - 1])
        if not low - step / 2 < ratio < high + step / 2:
            problem = f"has tap {ratio:g}, outside MinTap and MaxTap. Widen them, or move the tap."
            raise ElementError(transformer.name, problem)
        star = math.sqrt(3) if phases in (2, 3) and not is_delta else 1.0
        regulator = Regulator(
            name=control.name,
            element=self._element_index[transformer.name],
            tapped_conductors=tuple(self._terminal(control, transformer, tapped)[0]),
            scaled_admittance_s=transformer.primitive_s().copy(),
            base_position=round((ratio - (high + low) / 2) / step),
            base_ratio=ratio,
            ratio_step=step,
            min_ratio=low,
            max_ratio=high,
            max_steps_per_action=control.integer("maxtapchange"),
            direction=1 if tapped == sensed else -1,
            winding_voltages=tuple(pairs[k] for k in used),
            winding_conductors=tuple(conductors[k] for k in used),
            remote_voltages=remote,
            phase_choice=choice,
            terminal_conductors=tuple(conductors),
            winding_base_v=1000 * float(transformer.numbers("kvs")[sensed - 1]) / star,
            pt_ratio=control.number("ptratio"),
            remote_pt_ratio=control.number("remoteptratio"),
            ct_primary_a=control.number("ctprim"),
            set_point=_set_point(control, "vreg", "band", "r", "x", "ldc_z"),
            limit_v=max(control.number("vlimit"), 0.0),
            delay_s=control.number("delay"),
            inverse_time=bool(control.integer("inversetime")),
            reversal=_reversal(control, -self._conductor_kw[conductors].sum()),
        )
        point = regulator.set_point
        has_drop = not remote and (point.line_drop_v or point.line_drop_magnitude_v)
        if transformer.kind == "autotrans" and sensed == 2 and (has_drop or regulator.reversal):
            raise ElementError(
                control.name,
                f"measures the current of {transformer.name}, which is not supported. "
                "Model it as a Transformer, or sense a remote Bus.",
            )
        return regulator

    def _capacitor(
        self, control: Item, bank: Item, admittance_s: NDArray[np.complex128], position: int
    ) -> SwitchedCapacitor:
        element = self._element_index[bank.name]
        own = slice(*self._elements.conductor_start[element : element + 2])
        base = self._elements.primitive_s[own, own].toarray()
        if abs(base - admittance_s[position]).max() > 1e-9:
            problem = "is under a CapControl, so its steps must close in order and on all phases."
            raise ElementError(bank.name, problem)
        admittance_s[position] = base

        monitored, terminal = cast(Item, control.link("element")), control.integer("terminal")
        quantity = {"powerfactor": "pf"}.get(control.text("type"), control.text("type"))
        if quantity == "voltage" and monitored.kind in DEVICES:
            conductors, nodes = list(range(own.start, own.stop)), self._nodes.of(monitored).tolist()
        else:
            conductors, nodes = self._terminal(control, monitored, terminal)
        if quantity != "voltage" and monitored.kind in ("vsource", "autotrans"):
            problem = f"measures the flow in {monitored.name}. Name a line or transformer."
            raise ElementError(control.name, problem)
        phases = min(bank.phases, len(nodes))
        currents, current_choice = _phases(control, "ctphase", phases)
        if quantity == "current" and control.text("ctphase") not in _CHOICES:
            # OpenDSS counts a numbered phase from the first terminal, whichever one is named.
            currents = [control.integer("ctphase") - 1 - (terminal - 1) * monitored.conductors]
        used, voltage_choice = _phases(control, "ptphase", monitored.phases)
        across = bank.integer("conn") and control.text("ptphase") not in _CHOICES

        def sensed(nodes: list[int]) -> tuple[NodePair, ...]:
            return tuple((nodes[k], nodes[(k + 1) % phases] if across else -1) for k in used)

        override_nodes = nodes
        if bus := control.text("vbus").partition(".")[0]:
            override_nodes = self._nodes.at_bus.get(bus, [])
            if len(override_nodes) <= max(used):
                raise ElementError(control.name, f"senses a phase that VBus={bus} does not have.")
        on, off = control.number("onsetting"), control.number("offsetting")
        if quantity == "pf":
            typed = control.given("type")
            on = (on if on >= 0 else 2 + on) if control.given("onsetting") > typed else 0.95
            off = (off if off >= 0 else 2 + off) if control.given("offsetting") > typed else 1.05
        overrides = control.integer("voltoverride") and quantity != "voltage"
        return SwitchedCapacitor(
            name=control.name,
            capacitor=bank.name,
            element=element,
            admittance_s=admittance_s,
            base_position=position,
            bank_kvar=float(bank.numbers("kvar").sum()) * control.number("pctminkvar") / 50,
            quantity=cast(Literal["current", "voltage", "kvar", "pf"], quantity),
            on_setting=on,
            off_setting=off,
            voltages=sensed(nodes),
            voltage_choice=voltage_choice,
            conductors=tuple(conductors[0] + k for k in currents),
            current_choice=current_choice,
            terminal_conductors=tuple(conductors),
            pt_ratio=control.number("ptratio"),
            ct_ratio=control.number("ctratio"),
            override_v=(control.number("vmin"), control.number("vmax")) if overrides else None,
            override_voltages=sensed(override_nodes),
            close_delay_s=control.number("delay"),
            open_delay_s=control.number("delayoff"),
            dead_time_s=control.number("deadtime") * (len(admittance_s) == 2),  # only for one step
        )


def closed_steps(bank: Item) -> int:
    return 0 if bank.is_open() else int(bank.integers("states").sum())


def capacitor_commands(name: str, position: int, steps: int, *, closed: bool = False) -> list[str]:
    """Close a bank's first steps. Its control goes by the switch, and its admittance by both."""
    states = " ".join("1" if step < position else "0" for step in range(steps))
    return [
        f"Edit {quoted(name)} states=[{states}]",
        f"{'Close' if position or closed else 'Open'} {quoted(name)} 1",
    ]


def check_sensed_phases(engine: Engine) -> None:
    """OpenDSS reads stray memory for a phase that is not there, so no two runs need agree."""
    for control in engine.enabled("regcontrol"):
        transformer, phase = cast(Item, control.link("transformer")), control.integer("ptphase")
        if (bus := control.text("bus")) and 1 < phase <= transformer.phases:
            fix = f"Write Bus={bus.partition('.')[0]}.{phase} and PTPhase=1."
            raise ElementError(control.name, f"has PTPhase={phase} with a remote Bus. {fix}")
    for control in engine.enabled("capcontrol"):
        if not (monitored := control.link("element")):
            continue
        quantity, counts = control.text("type"), {}
        if quantity == "voltage" or (control.integer("voltoverride") and not control.text("vbus")):
            counts["PTPhase"] = monitored.phases
        if quantity == "current":
            counts["CTPhase"] = len(monitored.slots())
        for name, count in counts.items():
            if (phase := control.integer(name.lower())) > count:
                raise ElementError(
                    control.name,
                    f"has {name}={phase}, which {monitored.name} does not have. "
                    "It counts that element's conductors from 1, and is no node number.",
                )


def _check_sole(controls: list[Item], target: str, *part: str) -> None:
    """No two controls may move the same ``part`` of one element."""
    seen = set()
    for control in controls:
        name = cast(Item, control.link(target)).name
        if (key := (name, *map(control.integer, part))) in seen:
            raise ElementError(control.name, f"shares {name} with another control. Keep one.")
        seen.add(key)


def _phases(control: Item, name: str, count: int) -> tuple[list[int], PhaseChoice]:
    setting = control.text(name)
    if setting in _CHOICES:
        return list(range(count)), _CHOICES[setting]
    return [int(setting) - 1 if 0 < int(setting) <= count else 0], "mean"


def _delta_direction(transformer: Item) -> int:
    """Whether each delta winding runs to the next phase or to the one before."""
    conns, kvs = transformer.integers("conns"), transformer.numbers("kvs")
    if conns[0] == conns[1]:
        return 1
    high_side_is_delta = conns[0 if kvs[0] >= kvs[1] else 1] == 1
    return 1 if high_side_is_delta == bool(transformer.integer("leadlag")) else -1


def _set_point(control: Item, *names: str) -> SetPoint:
    """The forward settings decide which kind of line drop counts, if any, in either direction."""
    voltage, band, r, x, z = map(control.number, names)
    if not (control.number("r") or control.number("x") or control.number("ldc_z") > 0):
        return SetPoint(voltage, band)
    return (
        SetPoint(voltage, band, 0j, z)
        if control.number("ldc_z")
        else SetPoint(voltage, band, complex(r, x))
    )


def control_notes(engine: Engine) -> Iterator[str]:
    """Settings that OpenDSS takes without a word and never uses, and its other surprises."""
    for control in engine.enabled("regcontrol"):
        if reversal := _reversal(control, 0.0):
            point = reversal.set_point
            used = {"revR": point.line_drop_v.real, "revX": point.line_drop_v.imag}
            used["rev_Z"] = point.line_drop_magnitude_v
            if unused := [
                key for key, value in used.items() if control.number(key.lower()) != value
            ]:
                yield (
                    f"{control.name} ignores {' and '.join(unused)}, as in OpenDSS. Reverse line "
                    "drop counts only beside a forward one of the same form: R and X, or LDC_Z."
                )
    for control in engine.enabled("capcontrol"):
        early = [
            0 < control.given(key) < control.given("type") for key in ("onsetting", "offsetting")
        ]
        if control.text("type") == "powerfactor" and any(early):
            yield f"{control.name} ignores settings before type=pf, as in OpenDSS. Put it first."
        bank = control.link("capacitor")
        has_steps_left = bank and (bank.integer("numsteps") > 1 or not closed_steps(bank))
        if has_steps_left and control.text("type") != "voltage" and engine.enabled("invcontrol"):
            yield (
                f"{control.name} acts once the inverters have settled. In OpenDSS it may also act "
                "on their way there, which depends on their damping and on the solution before."
            )
    if names := [item.name for item in engine.enabled("storage") if item.integer("limitcurrent")]:
        yield f"LimitCurrent has no effect on storage, as in OpenDSS: {listing(names)}."


def _reversal(control: Item, forward_kw: float) -> Reversal | None:
    if not (control.integer("reversible") or control.integer("cogen")):
        return None
    mode: Literal["reverse", "neutral", "cogen"] = (
        "cogen" if control.integer("cogen") else "reverse"
    )
    if control.integer("revneutral"):
        mode = "neutral"
    threshold_kw = control.number("revthreshold")
    return Reversal(
        set_point=_set_point(control, "revvreg", "revband", "revr", "revx", "rev_z"),
        threshold_kw=threshold_kw,
        delay_s=control.number("revdelay"),
        mode=mode,
        reversed_in_base_case=bool(forward_kw < -threshold_kw),
        neutral_delay_s=control.number("tapdelay"),
    )
