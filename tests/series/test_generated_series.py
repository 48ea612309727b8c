"""Circuits drawn over shapes, storage and the order of properties, against OpenDSS on its own."""

import re

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.opendss import read_script
from tests.series.time_oracle import by_opendss, streamed

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")

NETWORK = """New Circuit.drawn basekV=12.47 pu=1.02
New Line.out bus1=sourcebus bus2=town r1=0.3 x1=0.5 r0=0.7 x0=1.4 length=6 units=km
New XYCurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.9 0.96 0.97]
New XYCurve.heat npts=2 xarray=[0 100] yarray=[1.1 0.7]
{}
Set VoltageBases=[12.47]
CalcVoltageBases
Set Tolerance=1e-10 MaxIterations=100
Solve
"""
REFUSALS = "drops its vars|cannot follow|has kW=0 and pf=0|base case does not converge"


class Drawing:
    def __init__(self, seed):
        self.rng, self.lines, self.edits = np.random.default_rng(seed), [], []

    def one(self, *options):
        return options[self.rng.integers(len(options))]

    def some(self, *options):
        return [each for each in options if self.one(0, 0, 1)]

    def shape(self, low, high, actual_kw=0, kind="LoadShape"):
        """Defines one, and returns its name."""
        one, name, points = self.one, f"s{len(self.lines)}", self.one(1, 3, 7, 7, 24)
        scale = one(1, 1, actual_kw or 1)

        def values():
            drawn = self.rng.uniform(low, high, points) * (self.rng.random(points) > 0.15)
            return (scale * drawn).round(3).tolist()

        hours = np.cumsum(self.rng.choice([0.5, 1, 2.25, 4], points))
        listed = f"interval=0 hour={(hours - one(0, hours[0])).tolist()}"
        times = one("interval=1", "minterval=30", "interval=3", "sinterval=2700", listed, listed)
        if kind == "TShape":
            self.lines.append(f"New TShape.{name} npts={points} {times} temp={values()}")
            return name
        more = self.some(f"qmult={values()}", "interpolation=edge")
        self.lines.append(f"New {kind}.{name} npts={points} {times} mult={values()} ")
        self.lines[-1] += " ".join(more)
        if scale != 1:
            one(self.lines, self.lines, self.edits).append(f"Edit {kind}.{name} useactual=yes")
        return name

    def shapes(self, *limits, prefix="", **options):
        keys = self.one(["yearly"], ["daily"], ["daily", "yearly"], ["duty", "daily"], ["duty"])
        return [f"{prefix}{key}={self.shape(*limits, **options)}" for key in keys]

    def device(self, name, first, properties):
        """In any order, and some of them in a later edit."""
        properties = list(self.rng.permutation([each for each in properties if each]))
        cut = self.one(len(properties), self.rng.integers(len(properties) + 1))
        self.lines.append(f"New {name} bus1=town kV=12.47 {first} {' '.join(properties[:cut])}")
        self.edits += [f"Edit {name} {' '.join(properties[cut:])}"] * bool(properties[cut:])

    def load(self, name):
        size = self.one("kW=600", "kW=600", "kVA=700", "xfkVA=900", "kWh=90000", "")
        status, model = self.one("fixed", "exempt", "variable"), self.one(2, 5, 6, 7, 3)
        more = self.some("pf=0.93", "pf=-0.9", "kvar=150", f"status={status}", f"model={model}")
        self.device(name, "vminpu=0.7 vmaxpu=1.3", [size, *more, *self.shapes(0.1, 1.3, 800)])

    def generator(self, name):
        more = self.some("pf=0.93", "kvar=150", f"model={self.one(2, 4, 5, 7)}", "dutystart=5")
        more.append(self.one("", "", "", "status=fixed"))
        self.device(name, "", ["kW=500", *more, *self.shapes(0.1, 1.3, 800)])

    def pvsystem(self, name):
        more = self.some("pf=-0.95", "kvar=200", "irradiance=0.8", "EffCurve=eff", "%Pmpp=80")
        more += self.some(f"dutystart={self.one(6, 2.5)}", "VarFollowInverter=yes")
        more += self.some("%CutIn=35 %CutOut=10", "%PMinNoVars=10 %PMinkvarMax=40")
        if self.one(0, 1):
            more += ["P-TCurve=heat", self.one("", "temperature=40")]
            more += self.shapes(10, 60, prefix="T", kind="TShape")
        self.device(name, "kVA=1000 Pmpp=950", [*more, *self.shapes(0, 1.1, 1.05)])

    def storage(self, name):
        mode = self.one("", "", "DispMode=Follow", "DispMode=Follow", "DispMode=External")
        more = [mode, self.one("%Stored=50", "%Stored=50", "%Stored=20", "kWhStored=700", "")]
        more.append(self.one("", "", "State=Charging", "State=Discharging", "kW=150", "kW=-200"))
        more += self.some("pf=0.9", "kvar=100", "EffCurve=eff", "%kWRated=70", "%IdlingkW=3")
        more += self.some("ChargeTrigger=0.3", "DischargeTrigger=0.7", "TimeChargeTrig=5")
        more += self.some("%Charge=40", "%Discharge=60", "%Reserve=35", "%EffCharge=80")
        more += self.some(self.one("WattPriority=yes", "PFPriority=yes", "VarFollowInverter=yes"))
        more += self.some("%PMinNoVars=10 %PMinkvarMax=40", "kvarMax=80 kvarMaxAbs=80")
        more += self.one([], *[self.shapes(-1.1, 1.1, 300)] * 3)
        self.device(name, "kWRated=500 kVA=520 kWhRated=1500", more)

    def script(self):
        self.load("Load.first")
        for k in range(2):
            make = self.one(self.load, self.generator, self.pvsystem, self.storage, self.storage)
            make(f"{make.__name__}.d{k}")
        if not self.one(0, 1, 2, 3):
            self.edits.append(f"New Load.twin like=first bus1=town {self.one('', 'kW=200')}")
        self.edits += self.some("Set LoadMult=0.8", "Set GenMult=1.2", "Set Year=3")
        return NETWORK.format("\n".join(self.lines + self.edits))


def error_pu(seed):
    drawing = Drawing(seed)
    script, minutes = drawing.script(), drawing.one(60, 60, 20, 90)
    options = {"shapes": drawing.one("yearly", "daily"), "step_minutes": minutes, "tol_pu": 1e-7}
    series = uq.TimeSeries(read_script(script), steps=60, threads=1, **options)
    return abs(streamed(series)[0] - by_opendss(series, script)[0]).max()


@settings(max_examples=40)
@given(st.integers(0, 10_000))
def test_a_series_is_refused_by_name_or_equals_opendss_at_every_step(seed):
    try:
        assert error_pu(seed) < 2e-6
    except ArithmeticError:
        reject()
    except ValueError as error:
        if not re.search(REFUSALS, str(error)):
            raise
