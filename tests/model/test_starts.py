import numpy as np
import pytest
from opendssdirect import dss

import appf_uq as uq
from appf_uq.samplers import Normal, Uniform
from tests.study.small_studies import example_study

REGULATORS = [f"regcontrol.regulator_{phase}" for phase in "abc"]


def opendss_taps(load_factor, irradiance):
    engine = dss.NewContext()
    engine.Commands(uq.example_feeder().script + "Set Tolerance=1e-9 MaxIterations=100\nSolve")
    engine.Commands(
        f"Set LoadMult={load_factor}\nBatchEdit PVSystem..* irradiance={irradiance}\nSolve"
    )
    return [regulator.TapNumber() for regulator in engine.RegControls]


@pytest.mark.parametrize(
    ("start", "load_factor", "irradiance"),
    [
        ("mean", 0.6, 0.5),
        ("Base", 1, 1),
        ("peak", 0.6 + 0.1 * 1.644854, 0.05),
        ("light", 0.6 - 0.1 * 1.644854, 0.95),
        ({"Demand": 1.3}, 1.3, 0.5),
        ([1.2, 0.0], 1.2, 0),
    ],
)
def test_controls_start_where_opendss_settles(start, load_factor, irradiance):
    inputs = {
        "demand": uq.vary("load.*", Normal(0.6, 0.1)),
        "sun": uq.vary("pvsystem.*", Uniform(0, 1)),
    }
    study = uq.Study(uq.example_feeder(), inputs, start=start, controls="frozen")
    taps = study.solve([[0.1, 0.9]]).taps[0]
    assert taps.tolist() == opendss_taps(load_factor, irradiance)


def test_positions_can_be_given_and_are_checked():
    study = example_study(start={REGULATORS[1]: -7})
    mean = example_study().start_state.positions
    assert study.flow.start.tolist() == [mean[0], -7, *mean[2:]]
    for start, words in [
        ({REGULATORS[0]: 17}, "from -16 to 16"),
        ({"capcontrol.town": 0.5}, "from 0 to 1"),
        ({"demnd": 1}, "Did you mean 'demand'"),
        ("maen", "Did you mean 'mean'"),
    ]:
        with pytest.raises(ValueError, match=words):
            example_study(start=start)


def test_the_dependence_on_the_start_is_that_of_separate_runs():
    study = example_study(controls="frozen")
    table = study.start_dependence(600, rng=2)
    for start in ("mean", "light"):
        risk = study.replace(start=start).run(600, rng=2).risk()
        np.testing.assert_allclose(
            table.loc[start].iloc[:3], [risk.value, risk.ci_low, risk.ci_high]
        )
    assert table.loc["light", "ci_low"] > table.loc["mean", "ci_high"]
    assert "By where the controls start" in str(study.run(200, rng=2).answer())
