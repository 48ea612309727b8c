"""Trials in which OpenDSS is the truth, and noisy meters read it."""

import warnings

import numpy as np
import pandas as pd

import appf_uq as uq
from appf_uq.samplers import Normal

STD_PU = 1e-3


def study_of(feeder, controls, own_law=None):
    inputs = {
        "demand": uq.vary("load.*", Normal(1, 0.1)),
        "customers": uq.vary("load.*", own_law or Normal(1, 0.2), each=True),
    }
    return uq.Study(feeder, inputs, controls=controls, threads=1)


def truths(study, meters, trials, seed):
    """For each trial: the readings, the true voltages, and which live nodes have no meter."""
    rng, live = np.random.default_rng(seed), study.feeder.live & study.feeder.topology.is_phase
    nodes = rng.choice(np.flatnonzero(live), meters, replace=False)
    unmetered = live & ~np.isin(np.arange(len(live)), nodes)
    flow = study.power_flow(solver="opendss", tol_pu=1e-6)
    solution = flow.solve(study.columns(study.inputs.sample(trials, rng=rng)))
    head = solution.head_kw, solution.head_kvar
    for k in np.flatnonzero(solution.converged):
        rows = [(study.nodes[n], "voltage_pu", solution.magnitude_pu[k, n], STD_PU) for n in nodes]
        std = 0.005 * np.nanmean(head[0])
        rows += [
            ("source", name, each[k], std) for name, each in zip(("kw", "kvar"), head, strict=True)
        ]
        readings = pd.DataFrame(rows, columns=["place", "quantity", "value", "std"])
        readings["value"] += readings["std"] * rng.standard_normal(len(readings))
        yield readings, solution.magnitude_pu[k], unmetered


def coverage(study, readings, truth, unmetered, samples=200):
    """The share of 95% intervals that hold, and the study given the readings."""
    with warnings.catch_warnings(action="ignore"):
        now = study.given(readings)
    voltages = now(now.inputs.sample(samples, rng=1))
    low, high = np.nanquantile(voltages, [0.025, 0.975], axis=0, method="weibull")
    return np.mean(((low - 1e-5 <= truth) & (truth <= high + 1e-5))[unmetered]), now
