"""Surrogates: whole feeders, moving taps, and side by side with chaospy and OpenTURNS."""

import importlib.util
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

import appf_uq as uq
from appf_uq.base.arguments import choice
from appf_uq.bench.measuring import CPU, feeder_at, in_fresh_process, largest_loads, peak_mib
from appf_uq.questions.hosting.map_buses import bus_kinds
from appf_uq.samplers import Inputs, Normal, Uniform
from appf_uq.study.study_file import default_study
from appf_uq.surrogates import Expansion, PolynomialChaos, SurrogateWarning
from appf_uq.surrogates.polynomials.chaospy_export import chaospy

PARTS = ("profile", "taps", "customers", "chaospy", "openturns")
_BASES_OF_THREE, _BASES = (
    [(8, 1.0), (12, 1.0), (14, 0.75)],
    [(2, 1.0), (3, 1.0), (4, 1.0), (8, 0.5)],
)
"""OpenTURNS's degrees and q-norms, for three inputs and for more."""


def run(feeder: str | None = None, *, parts: Sequence[str] = PARTS) -> None:
    """Print the named ``parts``, all on one thread. The first three use the feeder."""
    tables: dict[str, Callable[[], None]] = {
        "profile": lambda: _profiles(feeder),
        "taps": lambda: _moving_taps(feeder),
        "customers": lambda: _every_customer(feeder),
        "chaospy": _against_chaospy,
        "openturns": _against_openturns,
    }
    for part in [choice("--parts", part, PARTS) for part in parts]:
        with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
            tables[part]()
        print()


def _profiles(path: str | None) -> None:
    print("All voltages and their Sobol indices; controls frozen, the largest loads within 20%.")
    print("Time includes the power flows. Errors are in pu, on 2,000 fresh samples.")
    print("loads   nodes  samples  terms  CPU s  wall s  peak MiB  largest  RMS: fresh  reported")
    for loads in sorted({min(count, len(feeder_at(path).loads)) for count in (25, 200)}):
        # A process of its own, so that the peak memory is this fit's.
        print(in_fresh_process(_profile, path, loads))


def _profile(path: str | None, loads: int) -> str:
    feeder = feeder_at(path)
    inputs = {"load": uq.vary(largest_loads(feeder, loads), Uniform(0.8, 1.2), each=True)}
    cpu, wall = time.process_time(), time.perf_counter()
    study = uq.Study(feeder, inputs, controls="frozen", threads=1)
    surrogate = study.fit(PolynomialChaos(), rng=1)
    assert isinstance(surrogate, Expansion)
    surrogate.sobol(by="input")
    cpu, wall, mib = time.process_time() - cpu, time.perf_counter() - wall, peak_mib()
    x = study.inputs.sample(2000, rng=2)
    error = surrogate(x) - study.replace(tol_pu=1e-7)(x)
    return (
        f"{loads:5} {len(study.nodes):7,} {surrogate.samples:8,} {len(surrogate.terms):6,} "
        f"{cpu:6.1f} {wall:7.1f} {mib:9.0f} {np.abs(error).max():8.1e} "
        f"{_rms(error, axis=0).max():11.1e} {surrogate.error.max():9.1e}"
    )


def solar_study(feeder: "uq.Feeder") -> "uq.Study":
    """Ten PV plants that total 80% of the load, under correlated skies, and four load zones."""
    topology = feeder.topology
    phases, levels = bus_kinds(feeder)
    usual = np.isclose(levels, np.median(levels[phases == 3]), rtol=0.1)
    buses = np.flatnonzero((phases == 3) & usual)
    buses = buses[np.argsort(topology.distance_km[buses], kind="stable")]
    kw = round(0.08 * float(np.abs(feeder.devices.kw).sum()), -1)
    sites = buses[np.linspace(0, len(buses) - 1, 12)[1:-1].astype(int)]
    plants = [uq.PV(kw, bus=topology.buses[bus], name=f"plant{k}") for k, bus in enumerate(sites)]
    zones = np.array_split(np.array(feeder.loads), min(4, len(feeder.loads)))
    inputs = {f"zone{k}": uq.vary(zone.tolist(), Normal(1, 0.15)) for k, zone in enumerate(zones)}
    rank = 6 / np.pi * np.arcsin(0.7 / 2)  # of a Gaussian copula of 0.7
    inputs["sun"] = uq.vary("pvsystem.plant*", scipy.stats.beta(2, 2), each=True, correlation=rank)
    return uq.Study(feeder.with_der(plants), inputs, threads=1)


def _moving_taps(path: str | None) -> None:
    study = solar_study(feeder_at(path))
    judged = study.baseline.judged["magnitude_pu"]
    x = study.inputs.sample(min(100_000, 20_000_000 // len(study.nodes)), rng=2)
    solution = study.replace(tol_pu=1e-7).solve(x)
    x, truth = x[solution.converged], solution.magnitude_pu[solution.converged]

    def risk(voltages: np.ndarray) -> float:
        return float(np.mean(np.abs(voltages[:, judged] - 1).max(axis=1) > 0.05))

    states = len(np.unique(solution.positions, axis=0))
    print(f"Controls acting, ten PV plants and four load zones: {len(x):,} fresh samples reach")
    print(f"{states:,} states of the controls, and leave 0.95 to 1.05 pu in {risk(truth):.4f}.")
    print("expansion in          CPU s  RMS pu  worst node  reported  largest    risk")
    fits: dict[str, Callable[[], Any]] = {
        "inputs alone": lambda: PolynomialChaos().fit(study, study.inputs, rng=1, unit="pu"),
        "inputs and positions": lambda: study.fit(PolynomialChaos(), rng=1),
    }
    for name, fit in fits.items():
        surrogate, seconds = CPU.timed(fit)
        voltages = surrogate(x)
        error = voltages - truth
        print(
            f"{name:20} {seconds:6.1f} {_rms(error):7.1e} {_rms(error, axis=0).max():11.1e} "
            f"{surrogate.error.max():9.1e} {np.abs(error).max():8.1e} {risk(voltages):7.4f}"
        )


def _every_customer(path: str | None) -> None:
    study = default_study(feeder_at(path)).study.replace(threads=1)
    x = study.inputs.sample(4000, rng=0)
    x = x[study.solve(x).converged]
    print(f"The default study, with {len(study.inputs):,} inputs, on {len(x):,} fresh samples.")
    print("Variance missed, of nodes that vary by over 0.001 pu; true over stated error.")
    print("  nodes  fit s  sampled indices s   worst  median    true/stated  flow us  surrogate us")
    chosen = study.nodes[:: max(len(study.nodes) // 100, 1)][:100]
    for each in (study, study.replace(watch=chosen)):
        each(x[:64])
        surrogate, fit_s = CPU.timed(each.fit, rng=1)
        sampling_s = CPU.timed(each.sensitivity, rng=1)[1]
        (truth, flow_s), (voltages, own_s) = CPU.timed(each, x), CPU.timed(surrogate, x)
        moving = (spread := truth.std(axis=0, dtype=float)) > 1e-3
        error = _rms(voltages - truth, axis=0)[moving]
        missed, ratio = (error / spread[moving]) ** 2, error / surrogate.error.to_numpy()[moving]
        print(
            f"{len(each.nodes):7,} {fit_s:6.1f} {sampling_s:18.1f} {missed.max():7.1%} "
            f"{np.median(missed):7.1%} {ratio.min():6.2f} to {ratio.max():4.2f} "
            f"{1e6 * flow_s / len(x):8.0f} {1e6 * own_s / len(x):13.0f}"
        )


def _against_chaospy() -> None:
    cp, inputs = chaospy(), _cube(10)
    x = inputs.sample(400, rng=0)
    y = _voltage_drop(x)
    PolynomialChaos(degree=1).fit_data(x, y, inputs).sobol()  # neither side pays for imports
    began = time.process_time()
    fit = PolynomialChaos(degree=2).fit_data(x, y, inputs, designed=True)  # chaospy checks no law
    ours = fit.sobol().total.to_numpy()[0]
    middle = time.process_time()
    law = cp.Iid(cp.Uniform(-1, 1), 10)
    theirs = cp.Sens_t(cp.fit_regression(cp.generate_expansion(2, law), x.T, y), law)
    our_s, their_s = middle - began, time.process_time() - middle
    print("Degree-2 fit and total indices: 10 inputs, 400 samples, one output.")
    print("appf-uq s  chaospy s   ratio  largest difference of an index")
    print(
        f"{our_s:9.4f} {their_s:10.2f} {their_s / our_s:7,.0f}  {np.abs(ours - theirs).max():.1e}"
    )


def _against_openturns() -> None:
    if importlib.util.find_spec("openturns") is None:
        print("OpenTURNS is not installed; pip install '.[bench]' adds it.")
        return
    print("RMS error over the standard deviation, on the same random samples: the geometric mean")
    print("of three designs. OpenTURNS (LARS) gets the best of several bases, chosen in hindsight.")
    print("model         inputs  samples  appf-uq  OpenTURNS  ratio")
    models = [("Ishigami", _ishigami, 3), ("g-function", _g_function, 8)]
    models += [("borehole", _borehole, 8), ("voltage drop", _voltage_drop, 10)]
    for name, model, size in models:
        inputs = _cube(size)
        fresh = inputs.sample(2000, rng=9)
        truth, bases = model(fresh), _BASES_OF_THREE if size == 3 else _BASES
        for samples in (100, 250):
            errors = []
            for seed in range(3):
                x = inputs.sample(samples, rng=seed)
                ours = PolynomialChaos().fit_data(x, model(x), inputs, rng=0)(fresh)[:, 0]
                theirs = [_openturns(x, model(x), fresh, degree, q) for degree, q in bases]
                errors.append([_rms(ours - truth), min(_rms(each - truth) for each in theirs)])
            mine, best = np.exp(np.log(errors).mean(axis=0)) / truth.std()
            print(f"{name:13} {size:6} {samples:8} {mine:8.1e} {best:10.1e} {mine / best:6.2g}")


def _openturns(x: np.ndarray, y: np.ndarray, fresh: np.ndarray, degree: int, q: float) -> Any:
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    size = x.shape[1]
    order = (
        ot.HyperbolicAnisotropicEnumerateFunction(size, q)
        if q < 1
        else ot.LinearEnumerateFunction(size)
    )
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * size, order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        ot.Sample(x),
        ot.Sample(y[:, None]),
        ot.JointDistribution([ot.Uniform(-1, 1)] * size),
        ot.FixedStrategy(basis, order.getBasisSizeFromTotalDegree(degree)),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    return np.array(algorithm.getResult().getMetaModel()(fresh))[:, 0]


def _cube(size: int) -> Inputs:
    return Inputs({f"x{i}": Uniform(-1, 1) for i in range(size)})


def _rms(values: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(values**2, axis=axis))


def _ishigami(x: np.ndarray) -> np.ndarray:
    a, b, c = np.pi * x.T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def _g_function(x: np.ndarray) -> np.ndarray:
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    return np.prod((2 * np.abs(x) + a) / (1 + a), axis=1)


def _borehole(x: np.ndarray) -> np.ndarray:
    low = np.array([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045])
    rw, r, tu, hu, tl, hl, length, kw = (low + (x + 1) / 2 * (high - low)).T
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


def _voltage_drop(x: np.ndarray) -> np.ndarray:
    """The far end of a synthetic line with ten loads."""
    return np.sqrt(1 - 0.16 * (1 + 0.5 * x) @ (1 / np.arange(1, 11)))
