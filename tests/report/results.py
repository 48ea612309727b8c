"""Results of every kind that a report must cope with, each made once."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.questions.causes.explanation import Explanation
from appf_uq.samplers import ImportanceSampling, Inputs, Normal, Uniform
from appf_uq.surrogates import PolynomialChaos

CIRCUITS = Path(__file__).parents[1] / "circuits"
DEMAND = {"demand": uq.vary("load.*", Normal(1, 0.15))}
HOSTILE_BUSES = ("</script><script>alert(1)</script>", "=1+1", "$a^$&lt;<!--", "__proto__")
HOSTILE_KEYS = ("<img src=x onerror=alert(2)>", "_$style$\u2028\"'")


def chain(buses, *, name="chain", load_kw=900, extra=""):
    """Equal rated lines in a row, with a load at each bus."""
    lines = [f'New "Circuit.{name}" bus1=head basekV=12.47 pu=1.0']
    for before, bus in zip(("head", *buses), buses, strict=False):
        lines += [
            f'New "Line.{bus}" bus1="{before}" bus2="{bus}" length=2 units=km normamps=180',
            "~ r1=0.6 x1=0.5 r0=0.6 x0=0.5 c1=0 c0=0",
            f'New "Load.{bus}" bus1="{bus}" kV=12.47 kW={load_kw} vminpu=0 vlowpu=0',
        ]
    return read_script("\n".join([*lines, extra, "Set VoltageBases=[12.47]", "CalcVoltageBases"]))


def _run(feeder, inputs=DEMAND, *, sampler="lhs", samples=256, **options):
    return uq.Study(feeder, inputs, **options).run(samples, sampler=sampler, rng=1)


def _example():
    inputs = DEMAND | {"sun": uq.vary("pvsystem.*", Uniform(0, 1))}
    return _run(uq.example_feeder(), inputs, samples=2000)


def _hostile():
    inputs = {key: uq.vary("load.*", Normal(1, 0.1)) for key in HOSTILE_KEYS}
    return _run(chain(HOSTILE_BUSES, name="</title><b>$x^$"), inputs)


def _both_sides():
    """Nodes that are too low in some samples and too high in others, and all sorts of branch."""
    extra = """
        New Line.spur bus1=a bus2=spur length=1 units=km
        New Transformer.step buses=[spur low] kVs=[12.47 12.47] kVAs=[500 500]
        New Load.far_farm bus1=low kV=12.47 kW=100"""
    feeder = chain("abcdefghijkl", load_kw=130, extra=extra)
    return _run(feeder, {"demand": uq.vary("load.*", Uniform(-2, 2))}, samples=300)


_MAKERS = {
    "both sides": _both_sides,
    "example": _example,
    "hostile": _hostile,
    "no violations": lambda: _run(chain("ab", load_kw=50)),
    "no limits": lambda: _run(
        chain("ab"), limits=uq.Limits(low_pu=None, high_pu=None, loading_pu=None, unbalance_pu=None)
    ),
    "no causes": lambda: _run(chain("abc")),
    "no spread": lambda: _run(chain("abc"), {"demand": uq.vary("load.*", 1.5)}),
    "one sample": lambda: _run(chain("abc"), samples=1, sampler="srs"),
    "one bus": lambda: _run(chain("", extra="New Load.only bus1=head kV=12.47 kW=100")),
    "some failed": lambda: _run(chain("abc"), {"demand": uq.vary("load.*", Uniform(1, 9))}),
    "all failed": lambda: _run(chain("abc"), {"demand": uq.vary("load.*", Uniform(90, 99))}),
    "weighted": lambda: _run(
        chain("abc"), sampler=ImportanceSampling({"demand": Normal(1.3, 0.3)})
    ),
    "many keys": lambda: _run(
        chain("abcdefghij", load_kw=100),
        {bus: uq.vary(f"load.{bus}", Normal(1, 0.3)) for bus in "abcdefghij"},
    ),
    "watch list": lambda: _run(chain("abcd"), watch=["d.2", "b.1"]),
    "ungrounded": lambda: _run(uq.read(CIRCUITS / "floating_delta.dss")),
    "frozen": lambda: _run(uq.read(CIRCUITS / "regulators_per_phase.dss"), controls="frozen"),
    "dead nodes": lambda: _run(uq.read(CIRCUITS / "island.dss")),
    "neutral": lambda: _run(uq.read(CIRCUITS / "neutral_wire.dss")),
}
KINDS = tuple(_MAKERS)


@cache
def result_of(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # failed samples are the point of some
        result = _MAKERS[kind]()
        # Causes take thousands of power flows, each slow where it fails.
        skipped = result.failed_count or kind in ("no causes", "both sides")
        return result.with_explanation(Explanation() if skipped else result.explanation())


@cache
def failing_starts():
    """A run with frozen controls, and its table of starts. In both, some samples fail."""
    extra = """
        New Transformer.r buses=[c d] kVs=[12.47 12.47] kVAs=[9000 9000]
        New RegControl.r transformer=r winding=2 vreg=122 band=2 ptratio=60"""
    inputs = {"demand": uq.vary("load.*", Uniform(0.2, 5))}
    with warnings.catch_warnings(action="ignore"):
        result = _run(chain("abc", extra=extra), inputs, samples=48, controls="frozen")
        starts = result.study.start_dependence(32, rng=1)
    return result.with_explanation(Explanation(start_dependence=starts))


@cache
def coarse_at_b():
    """A plane and its indices, for a chain. Bus a is 80% due to x; at b it misses 1/3 of y's."""

    def model(x):
        plane = 2 * x[:, 0] + x[:, 1]
        return 1 + 0.01 * np.c_[plane, plane, x[:, 1] + 0.5 * (x[:, 1] ** 2 - 1)]

    inputs, outputs = Inputs({"x": Normal(), "<i>y": Normal()}), ["a.1", "a.2", "b.1"]
    with warnings.catch_warnings(action="ignore"):
        fit = PolynomialChaos(degree=1).fit(model, inputs, samples=2000, rng=1, outputs=outputs)
        return fit, fit.sobol()
