"""Loads a script into OpenDSS, and takes a Feeder out of it."""

from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.words import counted, listing
from appf_uq.grid.devices import Devices
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.head import with_metered_head
from appf_uq.grid.script_syntax import quoted
from appf_uq.grid.shapes import UNUSED_SHAPES
from appf_uq.opendss.binding import Item, OpenDSSError
from appf_uq.opendss.errors import ElementError, FeederError, RoundOffError
from appf_uq.opendss.reading import sanity
from appf_uq.opendss.reading.base_case import solve_base_case
from appf_uq.opendss.reading.controls import ControlReader
from appf_uq.opendss.reading.devices import read_devices
from appf_uq.opendss.reading.inverters import inverter_notes, is_foreign
from appf_uq.opendss.reading.network import (
    DEVICES,
    FOREIGN,
    Nodes,
    live_nodes,
    read_elements,
    read_sources,
)
from appf_uq.opendss.reading.probing import probe
from appf_uq.opendss.reading.ratings import rating_notes
from appf_uq.opendss.reading.round_off import remedies
from appf_uq.opendss.reading.verification import verify
from appf_uq.opendss.reading.voltage_bases import corrected_bases, voltage_bases
from appf_uq.opendss.scripts import files
from appf_uq.opendss.scripts.loader import Loader


def extract(
    source: Path | str,
    commands: tuple[str, ...],
    refuses_missing: bool = False,
    *,
    probed: bool = True,
) -> Feeder:
    """From a file or from text."""
    path = source if isinstance(source, Path) else None
    name = path.name if path else "script"
    with closing(Loader(Path.cwd())) as loader:
        _load(loader, source, commands, refuses_missing)
        try:
            feeder = _despite_round_off(loader, path, commands)
            if probed and not feeder.foreign:
                probe(feeder)
            return feeder
        except ElementError as error:
            raise FeederError(f"{loader.origins.get(error.element, name)}: {error}") from None
        except FeederError as error:
            raise FeederError(f"{name}: {error}") from None
        except OpenDSSError as error:
            raise FeederError(f"{name}: OpenDSS cannot solve the base case: {error}.") from None


def try_beginning(
    source: Path | str, commands: tuple[str, ...], count: int
) -> tuple[str, str] | None:
    """Solve and clear what the first statements build. Returns the next one, after its place."""
    with closing(Loader(Path.cwd(), most_statements=count)) as loader:
        with suppress(FeederError):
            _load(loader, source, commands)
        with suppress(FeederError, OpenDSSError):
            if loader.engine.DSS_Get_NumCircuits():
                loader.load_lines(["CalcVoltageBases", "Solve"], "", limited=False)
        return loader.stopped_at


def _load(
    loader: Loader, source: Path | str, commands: tuple[str, ...], refuses_missing: bool = False
) -> None:
    if isinstance(source, Path):
        loader.load_file(source)
    else:
        loader.load_lines(files.split_lines(source), "script")
    loader.refuses_missing = refuses_missing
    loader.load_lines(files.split_lines("\n".join(commands)), "commands")


def _despite_round_off(loader: Loader, path: Path | None, commands: tuple[str, ...]) -> Feeder:
    script, findings = [*loader.script], [*loader.findings]

    def start_again(statements: list[str]) -> None:
        loader.script, loader.findings = [*script, *statements], [*findings]
        loader.restart()

    try:
        return _extract(loader, path, commands)
    except RoundOffError as error:
        start_again([])
        for statements, notes in list(remedies(loader.engine, error.attempt)):
            start_again(statements)
            with suppress(RoundOffError):
                feeder = _extract(loader, path, commands)
                return replace(feeder, notes=(*feeder.notes, *notes))
        raise


def _extract(loader: Loader, path: Path | None, commands: tuple[str, ...]) -> Feeder:
    control_limit = solve_base_case(loader)
    engine = loader.engine
    nodes = Nodes(engine)
    elements = read_elements(engine, nodes)
    live = live_nodes(engine, nodes, elements)
    voltage_v = np.where(live, engine.voltages()[nodes.slots], 0)
    sources = read_sources(engine, nodes, elements)
    loader.findings += [*sanity.frequency_findings(engine), *sanity.rating_findings(engine)]
    items = engine.enabled(*DEVICES)
    remarks = (*rating_notes(engine), *_shape_notes(items))
    meters = {
        metered.name: meter.integer("terminal")
        for meter in engine.enabled("energymeter")
        if (metered := meter.link("element"))
    }
    foreign = [item.name for item in engine.enabled(*FOREIGN)]
    foreign += [item.name for item in engine.enabled("invcontrol") if is_foreign(engine, item)]
    drawn_kva = engine.drawn_kva(items)

    # From here on the engine no longer holds the base case.
    devices = read_devices(engine, nodes, live)
    drawn_kva[np.diff(devices.port_start) == 0] = 0
    base_v = voltage_bases(loader, nodes, live)
    base_v = corrected_bases(loader, nodes, elements, devices, voltage_v, base_v)
    controls = ControlReader(engine, nodes, elements, voltage_v)
    buses = engine.names("Circuit_Get_AllBusNames")
    coordinates = [(bus, *loader.coordinates[bus]) for bus in buses if bus in loader.coordinates]
    loader.script += [f"SetBusXY {quoted(bus)} {x!r} {y!r}" for bus, x, y in coordinates]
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
        notes=(*loader.notes, *remarks, *_oddities(nodes.names, live, devices)),
        snapshot_script="\n".join(loader.script) + "\n",
        shape_texts=tuple(loader.shape_texts or ()),
        held_controls=tuple(loader.held_controls),
        foreign=tuple(foreign),
        path=path,
        commands=tuple(map(files.without_folders, commands)),
        coordinates=tuple(coordinates),
    )
    try:
        verify(feeder, drawn_kva)
    except RoundOffError as error:
        error.attempt = feeder
        raise
    findings = (*loader.findings, *sanity.findings(feeder))
    notes = (*findings, *feeder.notes, *_grounding_notes(feeder))
    if foreign:
        notes += (f"Only OpenDSS can solve {listing(foreign)}, so it gives the answers.",)
    described = replace(feeder, notes=notes, findings=findings)
    vars(described)["topology"] = feeder.topology
    return with_metered_head(described, meters)


def _shape_notes(devices: list[Item]) -> Iterable[str]:
    if count := sum(bool(item.link("yearly") or item.link("daily")) for item in devices):
        yield f"{UNUSED_SHAPES} of {counted(count, 'device')}. 'appf-uq series' follows them."


def _grounding_notes(feeder: Feeder) -> Iterable[str]:
    devices = feeder.devices
    to_ground = np.flatnonzero((devices.port_nodes < 0).sum(axis=1) == 1)
    adrift = to_ground[feeder.topology.ungrounded[devices.port_nodes[to_ground].max(axis=1)]]
    if names := [devices.names[k] for k in np.unique(devices.port_device[adrift])]:
        yield (
            f"These are connected to ground in a section that has none: {listing(names)}. Its "
            "voltages to ground can have several solutions. Use conn=delta, or ground a winding."
        )


def _oddities(nodes: tuple[str, ...], live: NDArray[np.bool_], devices: Devices) -> Iterable[str]:
    if dead := [nodes[k] for k in np.flatnonzero(~live)]:
        yield f"No source reaches these nodes, so they are at 0 V: {listing(dead)}."
    if idle := [devices.names[k] for k in np.flatnonzero(np.diff(devices.port_start) == 0)]:
        yield f"These devices are open or cut off, so they carry nothing: {listing(idle)}."
    yield from inverter_notes(devices)
