"""Every solver beside the best OpenDSS loop, on one thread each and at equal achieved error."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

import appf_uq as uq
from appf_uq.bench.equal_error import TOLERANCES, loosest, matching_run, speed_cells
from appf_uq.bench.measuring import (
    OPENDSS_DEFAULT_TOLERANCE,
    SPREAD,
    Run,
    Task,
    feeder_at,
    in_fresh_process,
    largest_loads,
    print_row,
    time_engine,
    time_opendss,
)

_OPENDSS_TOLERANCES = [each for each in TOLERANCES if each <= 1e-2]
_WIDE_BANDS = "batchedit load..* vminpu=0.6 vmaxpu=1.4"
_SHARE_OF_SAMPLES = {"npfs": 0.1, "newton": 0.0}
"""The slow solvers have no set-up worth spreading, so they get fewer samples."""


def run(
    feeder: str | None = None,
    *,
    samples: int = 100_000,
    errors: Sequence[float] = (1e-4, 1e-6),
    solvers: Sequence[str] = ("auto", "chord", "appf", "npfs", "newton"),
    largest: int = 0,
    watch: int = 0,
    controls: str = "frozen",
    volt_var: bool = False,
    checked: int = 200,
) -> None:
    """Every solver beside the best OpenDSS loop: samples per second, achieved error, memory.

    --largest varies only that many loads, --watch reads only that many nodes, and --volt-var puts
    the circuit's PV systems on IEEE 1547's category B curve. Errors are of --checked samples.
    """
    as_written = feeder_at(feeder)
    jumps = any(law.jumps for law in as_written.devices.laws)
    circuit = uq.read(feeder, commands=[_WIDE_BANDS]) if jumps and feeder else as_written
    if volt_var:
        circuit, as_written = (f.with_inverter_control(volt_var="B") for f in (circuit, as_written))
    spaced = np.linspace(0, len(circuit.nodes) - 1, min(watch, len(circuit.nodes))).astype(int)
    watched = tuple(circuit.nodes[k] for k in spaced) or None
    task = Task(circuit, largest_loads(circuit, largest), controls, watched, checked)
    print(
        f"{circuit.name}: {len(task.vary):,} loads times N(1, {SPREAD}), controls {controls}, "
        f"{len(watched or circuit.nodes):,} voltage magnitudes read, one thread.\n"
        f"Errors are the largest over {checked} samples, against OpenDSS at a tolerance of 1e-10."
    )
    if circuit is not as_written and jumps:
        print(
            "Some loads' laws jump, which makes solutions ambiguous, so errors are measured with "
            "wider voltage bands.\nRows marked * time the circuit as written at the same settings."
        )
    truth = time_opendss(task, 1e-10, 0.0)
    untimed = cache(partial(time_opendss, task, least_s=0.0))
    for wanted_pu in errors:
        print(f"\nAn error of at most {wanted_pu:g} pu")
        titles = "samples", "samples/s", "× OpenDSS", "error, pu", "other taps", "peak, MiB"
        print_row("solver, tolerance", *titles)
        tolerance = loosest(untimed, _OPENDSS_TOLERANCES, wanted_pu, truth)[0]
        peer = in_fresh_process(time_opendss, task, tolerance, 2.0)
        _print_run(f"OpenDSS, {tolerance:g}", peer, peer, truth)
        if tolerance != OPENDSS_DEFAULT_TOLERANCE and wanted_pu >= OPENDSS_DEFAULT_TOLERANCE:
            default = in_fresh_process(time_opendss, task, OPENDSS_DEFAULT_TOLERANCE, 2.0)
            _print_run(f"OpenDSS default, {OPENDSS_DEFAULT_TOLERANCE:g}", default, peer, truth)
        chosen = {}
        for solver in solvers:
            count = int(samples * _SHARE_OF_SAMPLES.get(solver, 1.0))
            timed = partial(in_fresh_process, time_engine, task, solver, samples=count)
            chosen[solver], ours = matching_run(timed, wanted_pu, peer, truth)
            basis = f" ({ours.basis_size})" if ours.basis_size else ""
            _print_run(f"{solver}{basis}, {chosen[solver]:.1g}", ours, peer, truth)
        if jumps and solvers:
            native, solver = replace(task, feeder=as_written), solvers[0]
            peer = in_fresh_process(time_opendss, native, tolerance, 2.0)
            ours = in_fresh_process(time_engine, native, solver, chosen[solver], samples)
            _print_run(f"OpenDSS, {tolerance:g} *", peer, peer, None)
            _print_run(f"{solver}, {chosen[solver]:.1g} *", ours, peer, None)


def _print_run(label: str, run: Run, peer: Run, truth: Run | None) -> None:
    accuracy = ("", "")
    if truth is not None:
        error, other_taps = run.errors(truth)
        accuracy = (f"{error:.1e}", f"{other_taps:.1%}")
    print_row(label, f"{run.samples:,}", *speed_cells(run, peer), *accuracy, f"{run.peak_mib:.0f}")
