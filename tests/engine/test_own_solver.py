"""A user's solver gives that solver's answers, in few calls, with a feeder and without one."""

import numpy as np
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.samplers import Inputs, Normal
from appf_uq.surrogates import PolynomialChaos

ANOTHER_MODEL = [
    "BatchEdit Load..* model=8 zipv=[0.4 0.3 0.3 0.4 0.3 0.3 0.5]",
    "Edit Line.l3 length=0.45",
    "Edit Line.l55 length=0.5",
]


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += len(x)
        return self.function(x)


@pytest.fixture(scope="module")
def feeder(public_feeders):
    return uq.read(public_feeders / "123Bus/IEEE123Master.dss")


@pytest.fixture(scope="module")
def other(public_feeders):
    return uq.read(public_feeders / "123Bus/IEEE123Master.dss", commands=ANOTHER_MODEL)


def solver_of(circuit, feeder, **options):
    flow = uq.PowerFlow(circuit, start=feeder.base_positions, tol_pu=1e-8, threads=1, **options)
    return lambda factors: flow.solve(factors).voltage_pu


def by_zone(x):
    return x[:, np.arange(91) * x.shape[1] // 91]


def accelerated(feeder, solver, x, seed=0, controls="frozen"):
    """The largest error of each sample and the calls, with a feeder or else as a black box."""
    slow, factors = Counted(solver), by_zone(x)
    if feeder is None:
        inputs = Inputs({f"x{k}": Normal(1, 0.15) for k in range(x.shape[1])})
        fast = uq.accelerate(lambda x: abs(slow(by_zone(x))), inputs, rng=seed)
        errors, stated = fast(x) - abs(solver(factors)), fast.calls
    else:
        flow = uq.PowerFlow(feeder, solver="appf", full_solver=slow, tol_pu=1e-4, controls=controls)
        errors, stated = flow.solve(factors).voltage_pu - solver(factors), flow.calls.calls
    assert stated == slow.calls
    return abs(errors).max(axis=1), slow.calls


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 20))]
)
@pytest.mark.parametrize(("inputs", "most_calls"), [(7, 300), (91, 1000)])
@pytest.mark.parametrize("with_feeder", [True, False])
def test_another_model_is_learnt_in_few_calls(feeder, other, with_feeder, inputs, most_calls, seed):
    x = np.random.default_rng(seed).normal(1, 0.15, (10_000, inputs))
    solver = solver_of(other, feeder, controls="frozen")
    errors, calls = accelerated(feeder if with_feeder else None, solver, x, seed)
    assert calls <= most_calls
    assert np.quantile(errors, 0.99) <= 1e-4


def test_an_opendss_loop_is_followed_at_the_default_tolerance(feeder, other):
    solver = Counted(solver_of(other, feeder, controls="frozen", solver="opendss"))
    factors = by_zone(np.random.default_rng(1).normal(1, 0.1, (2000, 7)))
    flow = uq.PowerFlow(feeder, controls="frozen", solver="appf", full_solver=solver)
    errors = abs(flow.solve(factors).voltage_pu - solver.function(factors)).max(axis=1)
    assert np.quantile(errors, 0.99) <= 1e-5
    assert 0 < flow.diagnostics.error_pu <= 1e-5
    assert solver.calls < 400


@pytest.mark.parametrize(("same", "share"), [(True, 0.1), (False, 0.25)])
def test_acting_controls_end_where_the_solver_s_do(feeder, other, same, share):
    x = np.random.default_rng(2).normal(1, 0.15, (3000, 91 if same else 7))
    solver = solver_of(feeder if same else other, feeder)
    errors, calls = accelerated(feeder, solver, x, controls="acting")
    assert calls <= share * len(x)
    assert np.quantile(errors, 0.99) <= 1e-4
    assert errors.max() < 1e-3  # A tap is 6e-3.


def test_a_solver_whose_controls_do_not_act_is_not_overruled(feeder):
    x = np.random.default_rng(3).normal(1, 0.2, (1500, 7))
    errors, _ = accelerated(feeder, solver_of(feeder, feeder, controls="frozen"), x, 0, "acting")
    assert errors.max() <= 1e-4


UNLEARNABLE = {
    "step": lambda f: 1e-3 * (f > 1),
    "small step": lambda f: 3e-4 * (f > 1.1),
    "step in a tail": lambda f: 1e-3 * (f > 1.4),
    "band": lambda f: 1e-3 * (abs(f - 1.05) < 0.015),
    "noise": lambda f: 3e-4 * np.sin(1e7 * f),
    "failure": lambda f: np.where(f > 1.3, np.nan, 0.0),
}


@pytest.mark.filterwarnings("ignore:A check against")
@pytest.mark.parametrize("name", UNLEARNABLE)
@pytest.mark.parametrize("with_feeder", [True, False])
def test_what_cannot_be_learnt_goes_to_the_solver(feeder, other, with_feeder, name):
    smooth = solver_of(other, feeder, controls="frozen")
    x = np.random.default_rng(4).normal(1, 0.15, (3000, 7))

    def solver(factors):
        return smooth(factors) + UNLEARNABLE[name](factors[:, :1])

    if name == "failure":
        flow = uq.PowerFlow(feeder, solver="appf", full_solver=solver, controls="frozen")
        fast = uq.accelerate(
            lambda x: abs(solver(by_zone(x))), Inputs({f"x{k}": Normal(1, 0.15) for k in range(7)})
        )
        found = flow.solve(by_zone(x)).magnitude_pu if with_feeder else fast(x)
        np.testing.assert_array_equal(np.isnan(found[:, 0]), x[:, 0] > 1.3)
    else:
        assert accelerated(feeder if with_feeder else None, solver, x)[0].max() <= 1e-4


@pytest.fixture
def studies(feeder, other):
    """With the other model as a function, and as a feeder."""

    def make(controls):
        zones = np.array_split(feeder.loads, 5)
        inputs = {f"z{k}": uq.vary(z.tolist(), stats.norm(1, 0.1)) for k, z in enumerate(zones)}
        start = dict(zip(feeder.control_names, feeder.base_positions.tolist(), strict=True))
        options = {"controls": controls, "start": start, "limits": (0.975, 1.06), "tol_pu": 1e-4}
        true = uq.Study(other, inputs, **options)
        flow = true.power_flow(tol_pu=1e-8)
        solver = Counted(lambda factors: flow.solve(factors).voltage_pu)
        return uq.Study(feeder, inputs, solver="appf", full_solver=solver, **options), true, solver

    return make


def test_a_run_and_its_causes_are_the_solver_s_and_say_so(studies, tmp_path):
    study, true, solver = studies("frozen")
    result, truth = study.run(5000, rng=1), true.run(5000, rng=1)
    for column in ("mean_pu", "std_pu"):
        np.testing.assert_allclose(result.voltages()[column], truth.voltages()[column], atol=2e-5)
    assert f"Your own solver solved {solver.calls} of 5,000 samples" in str(result.answer())
    assert result.explanation().causes is not None
    assert solver.calls < 0.02 * study.flow.calls.samples
    result.save(tmp_path / "r.nc")
    with pytest.raises(ValueError, match="your own full_solver, which no file holds"):
        uq.load_result(tmp_path / "r.nc").repeat()


@pytest.mark.parametrize("controls", ["frozen", "acting"])
def test_a_fit_spends_fewer_calls_than_a_plain_one(studies, controls):
    study, true, solver = studies(controls)
    surrogate, x = study.fit(PolynomialChaos(degree=2), rng=1), true.inputs.sample(500, rng=2)
    plain = true.fit(PolynomialChaos(degree=2), rng=1)
    assert (
        solver.calls
        < (plain.samples + 256 if controls == "frozen" else study.flow.calls.samples) / 2
    )
    typical, of_plain = (
        np.median(abs(each(x) - true(x)).max(axis=1)) for each in (surrogate, plain)
    )
    assert typical < of_plain + 1e-4


def test_what_the_solver_cannot_be_asked_is_refused(studies):
    study = studies("acting")[0]
    for question in (study.hosting_capacity, study.start_dependence):
        with pytest.raises(ValueError, match="Your own full_solver cannot solve"):
            question()
    with pytest.raises(ValueError, match="cannot hold given positions"):
        study.flow.solve(study.flow.base_inputs, positions=study.flow.start)


def test_a_cheap_model_spares_more_calls():
    inputs = Inputs({name: Normal(0, 1) for name in "abc"})

    def cheap(x):
        return np.sin(3 * x) * np.abs(x[:, ::-1])

    x, calls = inputs.sample(3000, rng=1), []
    for like in (cheap, None):
        fast = uq.accelerate(lambda x: cheap(x) + 0.01 * x**2, inputs, like=like, rng=1)
        np.testing.assert_allclose(fast(x), cheap(x) + 0.01 * x**2, atol=1e-4)
        calls.append(fast.calls)
    assert calls[0] < 300 < calls[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be a number above 0"),
        ({"like": 3}, "like must be a function"),
        ({"like": lambda x: x[:, :1]}, "like gave 1 outputs, but the model gave 2"),
    ],
)
def test_mistakes_are_named(options, message):
    inputs = Inputs({name: Normal(0, 1) for name in "ab"})
    with pytest.raises(ValueError, match=message):
        uq.accelerate(np.sin, inputs, **options)(inputs.sample(50, rng=1))


def test_the_head_s_power_is_the_solver_s_when_the_source_varies(public_feeders):
    feeder = uq.read(public_feeders / "34Bus" / "ieee34Mod1.dss")
    inputs = {
        "demand": uq.vary("load.*", Normal(0.9, 0.12)),
        "source": uq.vary("vsource.source:pu", Normal(1.02, 0.01)),
    }
    plain = uq.Study(feeder, inputs, controls="frozen", start="base")
    flow = plain.power_flow(tol_pu=1e-8)
    scale = np.where(np.char.startswith(flow.vary, "load."), 1.05, 1.0)
    study = plain.replace(
        solver="appf", tol_pu=1e-3, full_solver=lambda x: flow.solve(scale * x).voltage_pu
    )
    x = study.inputs.sample(2000, rng=2)
    found, truth = study.solve(x).head_kvar, flow.solve(scale * plain.columns(x)).head_kvar
    assert study.flow.calls.calls < 1000
    np.testing.assert_allclose(found, truth, atol=0.01 * np.ptp(truth))


@pytest.mark.parametrize("model", [lambda x: x[:, [0]] * x[:, [1]], lambda x: np.sin(3 * x[:, :1])])
def test_smooth_models_that_no_plane_shows_are_learnt(model):
    inputs = uq.samplers.Inputs(dict.fromkeys("abcd", uq.samplers.Uniform(0, 1)))
    fast, x = uq.accelerate(model, inputs, tolerance=1e-3, rng=1), inputs.sample(5000, rng=2)
    assert np.mean(abs(fast(x) - model(x)) <= 1e-3) >= 0.99
    assert fast.calls < 500
