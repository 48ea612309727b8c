"""One load behind a resistor, whose power can be read back from its voltage."""

import numpy as np

import appf_uq as uq
from tests.study.small_studies import factor_at, resistor_feeder


def home_series(inputs=None, **options):
    return uq.TimeSeries(resistor_feeder(), inputs, **{"tol_pu": 1e-8} | options)


def demand_of(series, x=None):
    voltage_pu = np.concatenate([block.magnitude_pu[:, -1] for block in series.stream(x)])
    return 100 * factor_at(voltage_pu)


def columns_of(series, scenarios, window=10**6):
    """(scenarios, steps, columns), as the power flow gets them."""
    going = series.begin(series.inputs.sample(scenarios, rng=1))
    return np.concatenate([going.advance(window) for _ in range(0, series.steps, window)], axis=1)
