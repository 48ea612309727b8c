"""Brings a loaded circuit to its base case: one tight snapshot with its controls acting."""

import numpy as np

from appf_uq.base.words import listing
from appf_uq.grid.script_syntax import BASE_CASE_BEGINS, BASE_CASE_ENDS, LIST_INVERTERS, quoted
from appf_uq.opendss.binding import CONTROL_LIMIT_ERROR, WHOLE_MATRIX, Engine, Item, OpenDSSError
from appf_uq.opendss.errors import ElementError, FeederError, RoundOffError
from appf_uq.opendss.reading.controls import check_sensed_phases, control_notes
from appf_uq.opendss.reading.devices import check_devices
from appf_uq.opendss.reading.exp_control import replace_exp_controls
from appf_uq.opendss.reading.inverters import (
    check_inverter_controls,
    check_monitored_buses,
    clipping_under_volt_var,
    controlled,
    sliver_of_headroom,
    volt_watt_floors,
)
from appf_uq.opendss.reading.islands import (
    dead_nodes,
    island_ties,
    may_be_singular,
    present_ties,
    stranded_generators,
)
from appf_uq.opendss.reading.network import DEVICES, Nodes
from appf_uq.opendss.reading.sanity import check_ratings, check_sources, dropped_shapes
from appf_uq.opendss.reading.voltage_bases import voltage_bases
from appf_uq.opendss.scripts.loader import Loader

MAX_NODES = 500_000
MAX_ITERATIONS = 500
INVERTER_STEPS = (0.7, 0.3, 0.1, 0.03)
"""InvControl's damping factors to try in turn. A steep curve on a weak grid needs a small one."""

START_WITH_HOLDERS = ("_SolveNoControl", "BuildY")
"""A cold start with a voltage-holding generator leaves OpenDSS with a wrong matrix."""

_UNSUPPORTED = ("espvlcontrol", "gicsource", "gicline", "gictransformer")
_ACTING = ("regcontrol", "capcontrol", "invcontrol")
_OTHERS = ("expcontrol", "upfccontrol")
_HELD = ("fuse", "relay", "recloser", "swtcontrol", "storagecontroller", "gendispatcher")


def solve_base_case(loader: Loader) -> int:
    """Leave the solution in ``loader.engine``, and return the limit on control iterations."""
    if not loader.engine.DSS_Get_NumCircuits():
        raise FeederError("It defines no circuit. Read the master file, with 'New Circuit.name'.")
    limit = max(100, loader.engine.Solution_Get_MaxControlIterations())
    _make_snapshot(loader)
    loader.disable_idle_meters()
    replace_exp_controls(loader)
    _check_circuit(loader.engine)
    check_sources(loader)
    for text in control_notes(loader.engine):
        loader.note(text)
    for control in map(loader.engine.find, loader.watt_priority_controls):
        for item in controlled(loader.engine, control):
            loader.run(f"Edit {quoted(item.name)} WattPriority=yes")
    for name, statements in volt_watt_floors(loader.engine):
        loader.run(*statements)
        loader.note(f"The volt-watt curve of {name} ends at zero, where OpenDSS would draw power.")
    loader.run(*(f"Disable {tie.name}" for tie in present_ties(loader.engine)))
    loader.script.append(BASE_CASE_BEGINS)
    _idle_open_devices(loader)
    _open_idle_banks(loader)
    _solve(loader, limit)
    _hold_other_controls(loader)
    loader.script.append(BASE_CASE_ENDS)
    return limit


def has_voltage_holders(engine: Engine) -> bool:
    return any(item.integer("model") == 3 for item in engine.enabled("generator"))


def has_continuous_controls(engine: Engine) -> bool:
    """These act even while taps and capacitors are frozen."""
    return bool(engine.enabled("invcontrol", "upfccontrol"))


def inverter_commands(tolerance: float, step: float) -> str:
    """InvControl's tolerances in step with the solver's: at its default they are their own."""
    scale = min(max(tolerance, 1e-9), 1e-4)
    return (
        f"BatchEdit InvControl..* VoltageChangeTolerance={max(scale, 1e-8):g} "
        f"VarChangeTolerance={250 * scale:g} ActivePChangeTolerance={100 * scale:g} "
        f"DeltaQ_Factor={step} DeltaP_Factor={step} EventLog=no"
    )


def inverter_iterations(step: float, *, acting: bool = True) -> int:
    """Enough control iterations for inverters to settle, and again after each ``acting`` move."""
    return round((500 if acting else 70) / step)


def _make_snapshot(loader: Loader) -> None:
    engine = loader.engine
    if (mode := engine.option("mode")) != "snap":
        if dropped := dropped_shapes(engine, mode):
            loader.findings.append(dropped)
        else:
            loader.note(f"The script ends in {mode} mode. The base case is a snapshot.")
        loader.run("Set Mode=Snapshot")
    if engine.option("loadmodel") == "admittance":
        loader.run("Set LoadModel=PowerFlow")
        for kind in DEVICES:
            if engine.all(kind):
                loader.run(f"BatchEdit {kind}..* Model=2")
        loader.note("LoadModel=Admittance makes every device a constant impedance (model 2).")
    if engine.option("cktmodel").startswith("pos"):
        loader.note("CktModel=Positive has one phase for three, so all powers are those of one.")
    control_mode = engine.option("controlmode")
    controls = engine.enabled(*_ACTING, *_HELD, *_OTHERS)
    if control_mode == "off" and controls:
        _disable_classes(loader, controls)
        loader.note(f"ControlMode=Off holds {listing([item.name for item in controls])}.")
    elif control_mode not in ("off", "static"):
        loader.note(f"ControlMode={control_mode} needs a clock. Controls act as in static mode.")
    loader.run("Set ControlMode=Static")
    # These cannot move anything, so they are no controls.
    if not engine.enabled("pvsystem", "storage"):
        _disable(loader, engine.enabled("invcontrol"))
    elif engine.enabled("invcontrol"):
        engine.run(LIST_INVERTERS)
    for kind, target in (("regcontrol", "transformer"), ("capcontrol", "capacitor")):
        for control in engine.enabled(kind):
            if cause := _why_idle(control, target):
                _disable(loader, [control])
                loader.note(f"{control.name} {cause}, so it does not act.")


def _why_idle(control: Item, target: str) -> str:
    if target == "transformer" and not control.integer("maxtapchange"):
        return "has MaxTapChange=0"
    if not ((moved := control.link(target)) and moved.integer("enabled")):
        return f"has no enabled {target}"
    by_kvar = target == "capacitor" and not (moved.given("cuf") or moved.given("cmatrix"))
    return "has a bank of 0 kvar" if by_kvar and not moved.numbers("kvar").any() else ""


def _disable(loader: Loader, controls: list[Item]) -> None:
    for control in controls:
        loader.run(f"Edit {quoted(control.name)} enabled=no")


def _disable_classes(loader: Loader, controls: list[Item]) -> None:
    """Editing these one by one would make them set their switches and batteries anew."""
    for kind in dict.fromkeys(control.kind for control in controls):
        loader.run(f"Disable {kind}.*")


def _check_circuit(engine: Engine) -> None:
    for item in engine.enabled(*_UNSUPPORTED):
        fix = f"Replace it, or leave it out with the command 'Disable {item.name}'."
        raise ElementError(item.name, f"is of a class that is not supported. {fix}")
    for item in engine.enabled("vsconverter"):
        raise ElementError(
            item.name,
            "is a VSConverter, for which OpenDSS reads stray memory and gives other answers from "
            f"run to run. Model it as a Generator, with the command 'Disable {item.name}'.",
        )
    if not engine.enabled("vsource"):
        raise FeederError("It has no enabled Vsource. Enable one.")
    if engine.YMatrix_Get_SystemYChanged():
        engine.Solution_BuildYMatrix(WHOLE_MATRIX, True)
    if (count := engine.Circuit_Get_NumNodes()) > MAX_NODES:
        raise FeederError(f"It has {count:,} nodes; the limit is {MAX_NODES:,}. Split it.")
    check_devices(engine)
    check_ratings(engine)
    check_sensed_phases(engine)
    check_monitored_buses(engine)
    check_inverter_controls(engine)


def _idle_open_devices(loader: Loader) -> None:
    """In OpenDSS an open generator still injects, and an open load injects stray memory."""
    items = loader.engine.enabled("load", "generator")
    if names := [item.name for item in items if item.is_open()]:
        for name in names:
            loader.run(f"Close {quoted(name)} 1")
            loader.run(f"Edit {quoted(name)} model=1 kW=0 kvar=0")
        loader.run("Init")
        loader.note(f"These are open, so their power is zero: {listing(names)}.")


def _open_idle_banks(loader: Loader) -> None:
    """Only an open switch leaves OpenDSS a trace of admittance at an ungrounded star point.

    A control takes a bank with a closed switch for closed, so it stays so where that matters.
    """
    acting = loader.engine.enabled("regcontrol", "capcontrol")
    soonest_s = min((control.number("delay") for control in acting), default=0.0)
    for control in loader.engine.enabled("capcontrol"):
        bank = control.link("capacitor")
        if not bank or bank.integers("states").any() or bank.is_open():
            continue
        steps_by_pf = control.text("type") == "powerfactor" and bank.integer("numsteps") > 1
        waits = control.text("type") != "voltage" and control.number("delay") > soonest_s
        switch_matters = steps_by_pf or waits or control.integer("voltoverride")
        if not switch_matters or (not bank.integer("conn") and bank.slots()[-1]):
            loader.run(f"Open {quoted(bank.name)} 1")


def _solve(loader: Loader, control_limit: int) -> None:
    has_inverters = has_continuous_controls(loader.engine)
    steps = list(INVERTER_STEPS if has_inverters else INVERTER_STEPS[:1])
    tolerances = [1e-10, 1e-9, 1e-8, 1e-7]  # Round-off keeps some circuits from the first.
    islands_tied = has_bases = False
    restoring: list[str] = []
    while True:
        length = len(loader.script)
        limit = control_limit + has_inverters * inverter_iterations(steps[0])
        if has_inverters:
            loader.run(inverter_commands(tolerances[0], steps[0]))
        loader.run(
            f"Set Algorithm=Normal Tolerance={tolerances[0]} MaxIterations={MAX_ITERATIONS} "
            f"MaxControlIter={limit}"
        )
        hunts = False
        try:
            loader.run(*START_WITH_HOLDERS * has_voltage_holders(loader.engine), "Solve")
        except OpenDSSError as error:
            if error.number != CONTROL_LIMIT_ERROR:
                raise
            hunts = True
        engine = loader.engine
        solved = not hunts and engine.Solution_Get_Converged()
        solved = solved and np.isfinite(engine.voltages()).all()
        is_suspect = not islands_tied and (not solved or may_be_singular(engine))
        if is_suspect and (ties := island_ties(engine)):
            # Some models divide by their voltage, however low.
            plain = [f"Edit {quoted(item.name)} model=1" for item in stranded_generators(engine)]
            loader.script[length:] = [*ties.values(), *plain, "Init"]
            length, islands_tied = len(loader.script), True
        elif solved:
            loader.run(*restoring)
            return
        elif hunts and not restoring and (clipping := clipping_under_volt_var(engine)):
            restoring = [sliver_of_headroom(item, undone=True) for item in clipping]
            loader.script[length:] = map(sliver_of_headroom, clipping)
            length = len(loader.script)
        elif not (hunts or has_bases or all(engine.bus_bases_kv().values())):
            # Without a base, OpenDSS holds a neutral's round-off against its own tiny voltage.
            loader.script[length:] = ["MakeBusList"]
            nodes, dead = dead_nodes(engine)
            voltage_bases(loader, nodes, ~dead)
            length, has_bases = len(loader.script), True
        elif len(untried := steps if hunts else tolerances) > 1:
            del untried[0]
        elif hunts:
            raise FeederError(
                f"The controls of its base case do not settle: {_hunting(engine)} keep "
                "moving. Widen their bands, or add the command 'Set ControlMode=Off'."
            )
        else:
            raise RoundOffError("", _divergence(engine))
        del loader.script[length:]
        loader.restart()


def _hunting(engine: Engine) -> str:
    """The controls whose equipment still moves."""
    watched = [(item, "transformer", "taps") for item in engine.enabled("regcontrol")]
    watched += [(item, "capacitor", "states") for item in engine.enabled("capcontrol")]
    seen: dict[str, set[str]] = {}
    engine.run("Set MaxControlIter=1000000")
    for _ in range(12):
        engine.Solution_SolveNoControl()
        engine.Solution_CheckControls()
        for control, target, state in watched:
            if moved := control.link(target):
                seen.setdefault(control.name, set()).add(moved.text(state))
    moving = [name for name, states in seen.items() if len(states) > 1]
    others = [item.name for item in engine.enabled("invcontrol", *_HELD)]
    return listing(moving or others or list(seen))


def _divergence(engine: Engine) -> str:
    nodes = Nodes(engine)
    before = engine.voltages()[nodes.slots]
    engine.run("Set MaxIterations=1 MinIterations=1")
    engine.Solution_SolveNoControl()
    change = abs(engine.voltages()[nodes.slots] - before) / (abs(before) + 1)
    worst = nodes.names[int(np.argmax(np.nan_to_num(change, nan=np.inf)))]
    return (
        f"Its base case does not converge in {MAX_ITERATIONS} iterations; the voltage moves most "
        f"at node {worst}. Look there for too much load or generation, a wrong kV or a missing "
        "ground. If a load sits at the edge of its band, widen that with Vminpu and Vmaxpu."
    )


def _hold_other_controls(loader: Loader) -> None:
    engine = loader.engine
    held = engine.enabled(*_HELD)
    clocks = [c for c in engine.enabled("capcontrol") if c.text("type") in ("time", "follow")]
    if held or clocks:
        _disable_classes(loader, held)
        _disable(loader, clocks)
        loader.run("Solve")
        loader.held_controls = [item.name for item in held + clocks]
        names = listing(loader.held_controls)
        loader.note(f"These controls keep their base-case state in every sample: {names}.")
