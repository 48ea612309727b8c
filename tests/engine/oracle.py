"""OpenDSS as the judge of the engine."""

from functools import cache
from pathlib import Path

import numpy as np

import appf_uq as uq
from appf_uq.opendss import read_script

CIRCUITS = Path(__file__).parents[1] / "circuits"
SOLVERS = ("auto", "appf", "chord", "npfs", "newton")
WIDE_BANDS = ("batchedit load..* vminpu=0.6 vmaxpu=1.4",)


@cache
def read(path, commands=()):
    return uq.read(CIRCUITS / path, commands=list(commands))


def two_buses(load="kW=1000 kvar=0 vminpu=0 vlowpu=0 vmaxpu=9", more=""):
    """A stiff 1 kV source behind 0.1 ohm: 2,500 kW is the most that it can deliver."""
    return read_script(
        f"""
        New Circuit.two phases=1 bus1=a.1 basekV=1 pu=1 r1=1e-9 x1=0 r0=1e-9 x0=0
        New Line.ab phases=1 bus1=a.1 bus2=b.1 r1=0.1 x1=0 r0=0.1 x0=0 c1=0 c0=0 normamps=2000
        New Load.b phases=1 bus1=b.1 kV=1 {load}
        {more}
        Set VoltageBases=[1.7320508075688772]
        CalcVoltageBases
        """
    )


def two_bus_voltage(factor):
    return 0.5 + np.sqrt(0.25 - 0.1 * factor)


def random_factors(samples, columns, seed=0):
    """From 0 to 1.5: the base case, all at either end, and independent draws."""
    factors = np.random.default_rng(seed).uniform(0, 1.5, (samples, columns))
    factors[:3] = np.array([1.0, 0.0, 1.5])[:, None]
    return factors


def opendss(feeder, factors, **options):
    return uq.PowerFlow(feeder, solver="opendss", tol_pu=1e-8, **options).solve(factors)


def errors(solution, truth):
    return np.abs(solution.voltage_pu - truth.voltage_pu).max(axis=1)


def assert_agrees(solution, truth, within_pu=1e-6):
    np.testing.assert_array_equal(solution.converged, truth.converged)
    solved = truth.converged
    assert solved.mean() > 0.5
    np.testing.assert_array_equal(solution.positions[solved], truth.positions[solved])
    assert errors(solution, truth)[solved].max() < within_pu
