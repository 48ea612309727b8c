"""Circuits and studies that the tests of the study layer share."""

from functools import cache

import numpy as np

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.samplers import Normal, Uniform

DROP = 0.04
"""R·P / V² of the resistor feeder at a factor of 1."""

RESISTOR = """
New Circuit.resistor phases=1 basekv=1 pu=1 bus1=source.1 R1=1e-7 X1=0 R0=1e-7 X0=0
New Line.wire phases=1 bus1=source.1 bus2=home.1 rmatrix=[0.4] xmatrix=[0] cmatrix=[0] normamps=130
New Load.home phases=1 bus1=home.1 kv=1 kw=100 kvar=0 vminpu=0.01 vlowpu=0.001 vmaxpu=2
Set VoltageBases=[1.7320508075688772]
CalcVoltageBases
"""


@cache
def resistor_feeder():
    """A stiff 1 kV source, 0.4 ohm and 100 kW, so that v = (1 + sqrt(1 - 4·DROP·factor)) / 2."""
    return read_script(RESISTOR)


def home_voltage(factor):
    return (1 + np.sqrt(1 - 4 * DROP * np.asarray(factor))) / 2


def factor_at(voltage_pu):
    return voltage_pu * (1 - voltage_pu) / DROP


def resistor_study(law=None, **options):
    inputs = {"demand": uq.vary("load.*", law or Normal(1, 0.15))}
    return uq.Study(resistor_feeder(), inputs, **options)


def example_study(**options):
    inputs = {
        "demand": uq.vary("load.*", Normal(1, 0.15)),
        "homes": uq.vary("load.homes_a*", Normal(1, 0.3), each=True, correlation=0.4),
        "sun": uq.vary("pvsystem.*", Uniform(0, 1)),
    }
    return uq.Study(uq.example_feeder(), inputs, **options)


def draws_of(result):
    """All samples of a run at once, for sums by plain NumPy."""
    options = result.run_options
    design = options["sampler"].design(result.study.inputs, options["samples"], rng=options["rng"])
    return design.draws()


def assert_same_statistics(first, second, atol=2e-5):
    """To twice the solver's tolerance."""
    assert first.samples == second.samples
    for of in ("voltage", "loading", "unbalance", "totals"):
        np.testing.assert_allclose(
            first.statistics(of), second.statistics(of), atol=atol, rtol=atol
        )
    assert first.risks().equals(second.risks())
    assert first.violations().sort_index().equals(second.violations().sort_index())
    assert first.positions().equals(second.positions())
    assert first.worst().index.equals(second.worst().index)
