"""Signs of a mistake in a model that OpenDSS solves without a word. Each names its fix."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

from appf_uq.base.words import listing
from appf_uq.grid.feeder import Feeder
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.reading.network import DEVICES
from appf_uq.opendss.reading.ratings import has_saved_default_rating
from appf_uq.opendss.scripts.loader import Loader

_FITS = 0.91, 1.1
"""A device's voltage over its rating. Motors are rated up to 9% under their system's voltage."""
_FAR_PU = 0.2
_WOUND = ("transformer", "autotrans")
_REACTIVE = ("line", *_WOUND, "reactor", "capacitor", "vsource")
_POSITIVE = {
    **dict.fromkeys(_WOUND, ("kVs", "kVAs")),
    "capacitor": ("kV",),
    "reactor": ("kV", "kvar"),
    "regcontrol": ("Vreg", "PTRatio", "RemotePTRatio", "CTPrim"),
    "capcontrol": ("PTRatio", "CTRatio"),
    "generator": ("Vpu",),
}
_NOT_NEGATIVE = {
    "pvsystem": ("Pmpp", "kvarMax"),
    "storage": ("kWRated", "kWhRated", "kVA"),
}


def check_ratings(engine: Engine) -> None:
    """OpenDSS divides by these as they are, and then diverges or solves nonsense."""
    for kind, names in (_POSITIVE | _NOT_NEGATIVE).items():
        for item, name in product(engine.enabled(kind), names):
            key = name.lower()
            least = item.numbers(key).min() if kind in _WOUND else item.number(key)
            if least > 0 or (least == 0 and kind in _NOT_NEGATIVE) or _is_unused(item, key):
                continue
            place = f"a winding with {name[:-1]}" if kind in _WOUND else name
            bound = "of 0 or more" if kind in _NOT_NEGATIVE else "above 0"
            raise ElementError(item.name, f"has {place}={least:g}. Give it a value {bound}.")


def _is_unused(item: Item, key: str) -> bool:
    if item.kind in ("capacitor", "reactor"):  # Ohms or farads can stand in for a rating.
        return bool(np.isfinite(item.primitive_s()).all())
    if item.kind == "capcontrol":
        by_voltage = item.text("type") == "voltage" or item.integer("voltoverride")
        return not (by_voltage if key == "ptratio" else item.text("type") == "current")
    if key == "remoteptratio":
        return not item.text("bus")
    return key == "vpu" and item.integer("model") != 3


def check_sources(loader: Loader) -> None:
    """A source at another frequency than the solution's drives nothing."""
    engine = loader.engine
    solved_hz, faults = float(engine.option("frequency")), {}
    for source in engine.enabled("vsource", "isource"):
        if abs((own_hz := source.number("frequency")) - solved_hz) > 1e-3:
            faults[source.name] = (
                f"is at {own_hz:g} Hz in a circuit that is solved at {solved_hz:g} Hz, so it "
                f"drives nothing. Put 'Set DefaultBaseFrequency={solved_hz:g}' before 'New "
                f"Circuit', or give it frequency={solved_hz:g} and baseFreq={solved_hz:g}."
            )
        elif source.kind == "vsource" and not source.number("pu") * source.number("basekv"):
            faults[source.name] = "has no voltage. Give it a basekV and a pu above 0."
    supplies = [source.name for source in engine.enabled("vsource")]
    if all(name in faults for name in supplies):
        raise ElementError(supplies[0], faults[supplies[0]])
    loader.findings += [f"{name} {fault}" for name, fault in faults.items()]


def frequency_findings(engine: Engine) -> Iterator[str]:
    """OpenDSS scales each reactance from its element's base frequency to the solution's."""
    solved_hz, by_hz = float(engine.option("frequency")), defaultdict[float, dict[str, None]](dict)
    for item in engine.enabled(*_REACTIVE):
        if abs((own_hz := item.number("basefreq")) - solved_hz) > 1e-3:
            code = item.link("linecode") if item.kind == "line" else None
            by_hz[own_hz][(code if code and code.number("basefreq") == own_hz else item).name] = (
                None
            )
    for own_hz, names in by_hz.items():
        yield (
            f"These are given at {own_hz:g} Hz, but the circuit is solved at {solved_hz:g} Hz, so "
            f"their reactances are not those that they state: {listing([*names])}. For a grid of "
            f"{own_hz:g} Hz, put 'Set DefaultBaseFrequency={own_hz:g}' before 'New Circuit'."
        )


def dropped_shapes(engine: Engine, mode: str) -> str | None:
    """Call it while the engine is as the script left it, in a mode that follows shapes."""
    keys = {"daily": ["daily"], "yearly": ["yearly", "daily"], "dutycycle": ["duty", "daily"]}
    devices = engine.enabled(*DEVICES)
    shaped = [item for item in devices if any(map(item.link, keys.get(mode, ["daily"])))]
    if not shaped:
        return None
    hour = engine.Solution_Get_dblHour()
    words = (
        f"The script ends in {mode} mode at hour {hour:g}, but the base case is a snapshot without "
        f"shapes, in which these have their full power: {listing([item.name for item in shaped])}."
    )
    loads = engine.enabled("load")
    full_kw = sum(load.number("kw") for load in loads)
    if (
        hour
        and full_kw
        and not engine.YMatrix_Get_SystemYChanged()
        and engine.Solution_Get_Converged()
    ):
        kw = engine.drawn_kva(loads).real.sum()
        words += (
            f" At that hour the loads draw {kw:,.0f} of their {full_kw:,.0f} kW; to study that "
            f"level, add 'Set LoadMult={kw / full_kw:.3g}' to the script or the commands."
        )
    return f"{words} For any other moment, set each kW or irradiance, or vary it around that value."


def rating_findings(engine: Engine) -> Iterator[str]:
    if names := [line.name for line in engine.enabled("line") if has_saved_default_rating(line)]:
        yield (
            f"These have 400 A and 600 A, the defaults that 'Save Circuit' writes out, so they "
            f"count as unrated: {listing(names)}. Give each, or its line code, its real NormAmps."
        )


def findings(feeder: Feeder) -> Iterator[str]:
    devices, topology = feeder.devices, feeder.topology
    voltage_v, base_v = np.append(feeder.base_case_v, 0), np.append(feeder.base_v, 1)
    connected = np.diff(devices.port_start) > 0
    if feeder.loads and not connected[: len(feeder.loads)].any():
        yield (
            f"No source reaches any load, so nothing can violate a limit: {listing(feeder.loads)}. "
            "Close the open switch, or correct the bus names."
        )

    ends = voltage_v[devices.port_nodes]
    own_pu = abs(ends[:, 0] - ends[:, 1]) / devices.port_base_v
    bus_pu = (abs(ends) / base_v[devices.port_nodes]).max(axis=1, initial=0)
    phases = np.append(topology.is_phase, False)[devices.port_nodes].sum(axis=1)
    first = devices.port_nodes.max(axis=1, initial=0)
    # On a bus that sags or swells, a device is far from its rating with good reason.
    nominal_pu = np.where(
        topology.ungrounded[first] & (phases == 2),
        np.sqrt(3) * base_v[first] / devices.port_base_v,
        own_pu / np.maximum(bus_pu, 1e-30),
    )
    misfit = _outside(own_pu) & ((phases == 0) | _outside(nominal_pu))
    misfit &= (devices.kw + 1j * devices.kvar)[devices.port_device] != 0
    worst = {devices.names[devices.port_device[k]]: own_pu[k] for k in np.flatnonzero(misfit)}
    if worst:
        shown = [f"{name} ({share:.0%})" for name, share in worst.items()]
        yield (
            f"These get a voltage far from their own kV, so they do not have the power that they "
            f"state: {listing(shown)}. Check their nodes, and that kV is what lies across a "
            "one-phase device (7.2 on a 12.47 kV wye), but between the phases for any other."
        )

    first, second = topology.pairs.T
    places = np.append(np.flatnonzero(topology.to_earth), first)
    v_pu = abs(feeder.base_case_v / feeder.base_v)[topology.to_earth]
    v_pu = np.append(v_pu, abs(voltage_v[first] - voltage_v[second]) / topology.pair_base_v)
    if len(far := np.unique(topology.node_bus[places[abs(v_pu - 1) > _FAR_PU]])):
        yield (
            f"These buses are over {_FAR_PU:.0%} from their voltage base in the base case: "
            f"{listing([topology.buses[bus] for bus in far])}. Check the loads' kW, the "
            "lines' units, the windings' kV and 'Set VoltageBases'."
        )


def _outside(share: np.ndarray) -> np.ndarray:
    return (share < _FITS[0]) | (share > _FITS[1])
