"""Default surrogates where tails, rare values and kinks matter, against many plain power flows."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.samplers import Mixture, Normal
from appf_uq.surrogates import Collocation, PolynomialChaos, SurrogateWarning, load

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")

SPUR = """
New Circuit.spur basekV=12.47 pu=1.02
New Line.a bus1=sourcebus bus2=a r1=0.3 x1=0.6 r0=0.7 x0=1.6 length=3 units=km
New Line.b bus1=a bus2=b r1=0.4 x1=0.5 r0=0.8 x0=1.4 length=3 units=km
New Load.town bus1=a kV=12.47 kW=1500 pf=0.93
New Load.mill bus1=b kV=12.47 kW=700 pf=0.9
New Load.farm1 phases=1 bus1=b.1 kV=7.2 kW=250 pf=0.9
New Load.farm2 phases=1 bus1=b.2 kV=7.2 kW=150 pf=0.95
New Load.farm3 phases=1 bus1=a.3 kV=7.2 kW=300 pf=0.9
Set VoltageBases=[12.47]
CalcVoltageBases
"""
TURBINE = uq.Wind(2500, bus="b")
SMALL_TURBINE = uq.Wind(800, bus="a", power_curve=((2, 0), (9, 1), (20, 1)))
FAMILY = {
    "wind": ([TURBINE], "generator.*:speed", stats.weibull_min(2, scale=8), False),
    "cut-out": ([TURBINE], "generator.*:speed", stats.weibull_min(2, scale=15), False),
    "two curves": ([TURBINE, SMALL_TURBINE], "generator.*:speed", stats.rayleigh(0, 7), False),
    "outages": ([], "load.*", stats.bernoulli(0.99), True),
    "lognormal": ([], "load.farm*", stats.lognorm(0.5), True),
    "student": ([], "load.mill", stats.t(5, 1, 0.1), False),
    "mixture": ([], "load.farm*", Mixture([Normal(1, 0.05), Normal(3, 0.1)], [0.98, 0.02]), True),
    "volt-watt": ([uq.PV(9000, bus="b", volt_watt=True)], "pvsystem.*", stats.beta(2, 2), False),
    "clipping": ([uq.PV(3000, bus="b", kva=2500)], "pvsystem.*", stats.lognorm(0.5, 0, 0.5), False),
}


def study_of(feeder, der, pattern, law, each):
    inputs = {"demand": uq.vary("load.*", Normal(1, 0.1)), "hard": uq.vary(pattern, law, each=each)}
    return uq.Study(feeder.with_der(der), inputs, controls="frozen", threads=1, tol_pu=1e-7)


def with_truth(study):
    x = study.inputs.sample(200_000, rng=0)
    return study, x, study(x), study.sensitivity(samples=2**16, rng=0).total.to_numpy()


@cache
def member(name):
    return with_truth(study_of(read_script(SPUR), *FAMILY[name]))


def assert_right(surrogate, x, y, totals):
    moving = y.std(axis=0) > 1e-3
    error = np.sqrt(np.mean((surrogate(x) - y) ** 2, axis=0))
    np.testing.assert_allclose(surrogate.std()[moving], y.std(axis=0)[moving], rtol=0.05)
    np.testing.assert_allclose(surrogate.sobol().total[moving], totals[moving], atol=0.03)
    assert (error / surrogate.error)[moving].between(0.5, 2).all()
    assert surrogate.trusted[moving].all()


@pytest.mark.parametrize(("seed", "name"), list(enumerate(FAMILY)))
@pytest.mark.slow
def test_moments_indices_and_the_stated_error_hold(seed, name):
    study, *truth = member(name)
    assert_right(study.fit(rng=seed), *truth)


@pytest.mark.parametrize(
    "case",
    [
        ([uq.Wind(2000, bus="675")], *FAMILY["wind"][1:]),
        ([], "load.67*", stats.bernoulli(0.99), True),
    ],
)
@pytest.mark.slow
def test_on_the_13_bus_feeder(public_feeders, case):
    study, *truth = with_truth(study_of(uq.read(public_feeders / "13Bus/IEEE13Nodeckt.dss"), *case))
    for seed in range(3):
        assert_right(study.fit(rng=seed), *truth)


@pytest.mark.filterwarnings("ignore:The adaptive grid stopped")
def test_a_grid_that_swings_at_a_kink_gives_way_to_a_plainer_one():
    study, _, y, _ = member("cut-out")
    surrogate = study.fit(Collocation(grid="adaptive"), samples=600, rng=1)
    np.testing.assert_allclose(surrogate.std()[3:], y.std(axis=0)[3:], rtol=0.02)


def test_a_turbines_curve_is_stored_and_goes_to_chaospy(tmp_path):
    study, x, y, _ = member("cut-out")
    study.fit(PolynomialChaos(degree=2), output="b.1", rng=1).save(tmp_path / "wind.npz")
    surrogate, truth = load(tmp_path / "wind.npz"), y[:, study.nodes.index("b.1")]
    with pytest.warns(SurrogateWarning, match="curves of hard"):
        polynomial, law = surrogate.to_chaospy()
    power = np.interp(x[:, 1], *surrogate.curves["hard"])
    assert power[x[:, 1] > 25].max() == 0
    assert np.std(polynomial(x[:500, 0], power[:500])[0] - truth[:500]) < 0.02 * truth.std()
    assert law.sample(4000, rule="sobol")[1].mean() == pytest.approx(power.mean(), abs=0.01)
