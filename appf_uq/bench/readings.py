"""Samples given readings, beside OpenDSS's power flows."""

import time

import numpy as np

import appf_uq as uq
from appf_uq.bench.measuring import CPU, feeder_at, print_row
from appf_uq.opendss.solver import OpenDSSSolver
from appf_uq.samplers import Normal

_STD_PU, _STD_SHARE = 1e-3, 0.005


def run(
    feeder: str | None = None, *, meters: int = 100, samples: int = 1000, seeds: int = 5
) -> None:
    """CPU time on one thread, with frozen controls and every load uncertain.

    The readings are the source's kW and kvar, and voltages at random nodes. On the clock are the
    conditioning with its set-up, and all voltages of the samples. OpenDSS has the same tolerance,
    and the last column counts its power flows in that time.
    """
    inputs = {
        "demand": uq.vary("load.*", Normal(1, 0.1)),
        "customers": uq.vary("load.*", Normal(1, 0.2), each=True),
    }
    study = uq.Study(feeder_at(feeder).with_head("source"), inputs, controls="frozen", threads=1)
    print_row("", "CPU, s", "steps", "× OpenDSS")
    columns = study.columns(study.inputs.sample(100, rng=0))
    with OpenDSSSolver(study.feeder, study.targets, acting=False, tolerance=1e-5) as peer:
        peer.magnitudes(columns[:2])
        peer_s = CPU.timed(peer.magnitudes, columns)[1] / len(columns)
    for seed in range(seeds + 1):
        readings, began = _readings(study, meters, seed), time.process_time()
        now = study.given(readings)
        now.flow.solve_block(now.columns(now.inputs.sample(samples, rng=seed)))
        cpu_s, steps = time.process_time() - began, vars(now.inputs)["chains"].steps
        if seed:  # The first compiles the kernels.
            print_row(f"Trial {seed}", f"{cpu_s:.2f}", f"{steps}", f"{cpu_s / peer_s:.0f}")


def _readings(study: uq.Study, count: int, seed: int) -> list[tuple[str, str, float, float]]:
    rng = np.random.default_rng(seed)
    truth, live = study.solve(study.inputs.sample(1, rng=rng)), np.flatnonzero(study.feeder.live)
    nodes = rng.choice(live, min(max(count - 2, 0), len(live)), replace=False)
    rows = [(study.nodes[k], "voltage_pu", truth.magnitude_pu[0, k], _STD_PU) for k in nodes]
    std = _STD_SHARE * abs(truth.head_kw[0])
    rows += [("source", "kw", truth.head_kw[0], std), ("source", "kvar", truth.head_kvar[0], std)]
    return [(place, what, rng.normal(value, std), std) for place, what, value, std in rows]
