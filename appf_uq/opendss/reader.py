"""From an OpenDSS script to a Feeder."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.words import listing
from appf_uq.grid.devices import Devices
from appf_uq.grid.feeder import Feeder
from appf_uq.opendss import files
from appf_uq.opendss.base_case import solve_base_case, voltage_bases
from appf_uq.opendss.binding import OpenDSSError
from appf_uq.opendss.controls import ControlReader
from appf_uq.opendss.devices import read_devices
from appf_uq.opendss.errors import ElementError, FeederError
from appf_uq.opendss.inverters import inverter_notes
from appf_uq.opendss.loader import Loader
from appf_uq.opendss.network import DEVICES, Nodes, live_nodes, read_elements, read_sources
from appf_uq.opendss.verification import verify


def read(path: str | os.PathLike[str], *, commands: Iterable[str] = ()) -> Feeder:
    """Read an OpenDSS circuit, run ``commands`` on it, and solve its base case.

    Statements that would show, write or run anything are skipped, and listed in ``feeder.notes``.
    Raises FeederError, a ValueError, unless the result reproduces OpenDSS's base case to 1e-6 pu.
    """
    found = files.find(Path.cwd(), os.path.expanduser(path))
    return _read(lambda loader: loader.load_file(found), found, commands)


def read_script(text: str, *, commands: Iterable[str] = ()) -> Feeder:
    """Like :func:`read`, for a circuit given as text, such as ``feeder.script``."""
    return _read(
        lambda loader: loader.load_lines(files.split_lines(text), "script"), None, commands
    )


@cache
def example_feeder() -> Feeder:
    """A synthetic 12.47 kV feeder with a regulator, a switched capacitor and rooftop PV."""
    return read_script(resources.files(__package__).joinpath("example.dss").read_text("utf-8"))


def _read(load: Callable[[Loader], None], path: Path | None, commands: Iterable[str]) -> Feeder:
    commands = (commands,) if isinstance(commands, str) else tuple(commands)
    source = path.name if path else "script"
    loader = Loader(Path.cwd())
    try:
        load(loader)
        loader.load_lines(files.split_lines("\n".join(commands)), "commands")
        try:
            return _extract(loader, path, commands)
        except ElementError as error:
            raise FeederError(f"{loader.origins.get(error.element, source)}: {error}") from None
        except FeederError as error:
            raise FeederError(f"{source}: {error}") from None
        except OpenDSSError as error:
            raise FeederError(f"{source}: OpenDSS cannot solve the base case: {error}.") from None
    finally:
        loader.engine.close()


def _extract(loader: Loader, path: Path | None, commands: tuple[str, ...]) -> Feeder:
    control_limit = solve_base_case(loader)
    engine = loader.engine
    nodes = Nodes(engine)
    elements = read_elements(engine, nodes)
    live = live_nodes(engine, nodes, elements)
    solution = engine.voltages().copy()
    voltage_v = np.where(live, solution[nodes.slots], 0)
    sources = read_sources(engine, nodes, elements)
    items = [item for kind in DEVICES for item in engine.enabled(kind)]
    drawn_kva = np.array([solution[i.slots()] @ i.currents_a().conj() / 1000 for i in items])

    # From here on the engine no longer holds the base case.
    devices = read_devices(engine, nodes, live)
    drawn_kva[np.diff(devices.port_start) == 0] = 0
    base_v = voltage_bases(loader, nodes, live)
    controls = ControlReader(engine, nodes, elements, voltage_v)
    buses = engine.names("Circuit_Get_AllBusNames")
    coordinates = [(bus, *loader.coordinates[bus]) for bus in buses if bus in loader.coordinates]
    loader.script += [f'SetBusXY "{bus}" {x!r} {y!r}' for bus, x, y in coordinates]
    feeder = Feeder(
        name=engine.Circuit_Get_Name(),
        nodes=nodes.names,
        base_v=base_v,
        base_case_v=voltage_v,
        live=live,
        elements=elements,
        sources=sources,
        devices=devices,
        regulators=controls.regulators(),
        capacitors=controls.capacitors(),
        max_control_iterations=control_limit,
        notes=(*loader.notes, *_oddities(nodes.names, live, abs(voltage_v) / base_v, devices)),
        script="\n".join(loader.script) + "\n",
        path=path,
        commands=commands,
        coordinates=tuple(coordinates),
    )
    verify(feeder, drawn_kva)
    notes = tuple(_grounding_notes(feeder))
    return replace(feeder, notes=feeder.notes + notes) if notes else feeder


def _grounding_notes(feeder: Feeder) -> Iterable[str]:
    devices = feeder.devices
    to_ground = np.flatnonzero((devices.port_nodes < 0).sum(axis=1) == 1)
    adrift = to_ground[feeder.topology.ungrounded[devices.port_nodes[to_ground].max(axis=1)]]
    if names := [devices.names[k] for k in np.unique(devices.port_device[adrift])]:
        yield (
            f"These are connected to ground in a section that has none: {listing(names)}. Its "
            "voltages to ground can have several solutions. Use conn=delta, or ground a winding."
        )


def _oddities(
    nodes: tuple[str, ...], live: NDArray[np.bool_], v_pu: NDArray[np.float64], devices: Devices
) -> Iterable[str]:
    if dead := [nodes[k] for k in np.flatnonzero(~live)]:
        yield f"No source reaches these nodes, so they are at 0 V: {listing(dead)}."
    if idle := [devices.names[k] for k in np.flatnonzero(np.diff(devices.port_start) == 0)]:
        yield f"These devices are open or cut off, so they carry nothing: {listing(idle)}."
    yield from inverter_notes(devices)
    highest: dict[str, float] = {}
    for node, magnitude in zip(nodes, v_pu.tolist(), strict=True):
        bus = node.rpartition(".")[0]
        highest[bus] = max(highest.get(bus, 0.0), magnitude)
    if odd := [bus for bus, magnitude in highest.items() if magnitude and abs(magnitude - 1) > 0.2]:
        yield (
            f"These buses are over 20% from their voltage base: {listing(odd)}. "
            "Check that 'Set VoltageBases' lists their line-to-line kV."
        )
