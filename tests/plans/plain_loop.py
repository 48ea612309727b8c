"""A plain OpenDSS loop, as a planner would write it, and the study that it judges."""

from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

import appf_uq as uq
from appf_uq.samplers import LatinHypercube, Normal

EXAMPLE = Path(uq.__file__).parent / "opendss" / "example.dss"
LIMITS = 0.97, 1.05


def study_of(feeder=None, **options):
    inputs = {"demand": uq.vary("load.*", Normal(1.1, 0.15))}
    limits = uq.Limits(low_pu=LIMITS[0], high_pu=LIMITS[1], loading_pu=None, unbalance_pu=None)
    options = {"controls": "frozen", "tol_pu": 1e-8, "limits": limits} | options
    return uq.Study(feeder or uq.example_feeder(), inputs, **options)


def demands(study, samples, seed):
    return LatinHypercube().design(study.inputs, samples, rng=seed).draws(0, samples).x[:, 0]


def by_opendss(study, commands, factors, settle_after=False):
    """The means of the figures. Controls start where the mean demand leaves them."""
    engine, rows = opendssdirect.NewContext(), []
    before = "\n".join(study.feeder.commands)
    text, commands = engine.Text.Commands, "\n".join(commands)
    for factor in factors:
        if study.controls_act or not rows:
            text(f"Redirect {EXAMPLE}\n{before}\n{commands * settle_after}")
            text("Set Tolerance=1e-10 MaxIterations=200 MaxControlIter=200\nSolve")
            text("Set LoadMult=1.1\nSolve\n" + commands * (not settle_after))
            text("Set ControlMode=Off" * (not study.controls_act))
        text(f"Set LoadMult={factor}\nSolve")
        magnitude_pu = np.array(engine.Circuit.AllBusMagPu())
        live, unserved_kw = magnitude_pu[magnitude_pu > 0.1], 0.0
        for load in engine.Loads:
            unserved_kw += factor * load.kW() * (max(engine.CktElement.VoltagesMagAng()[::2]) < 10)
        violates = live.min() < LIMITS[0] or live.max() > LIMITS[1]
        rows.append([violates, unserved_kw, engine.Circuit.Losses()[0] / 1e3])
    engine.Basic.ClearAll()
    return pd.DataFrame(rows, columns=["probability", "unserved_kw", "loss_kw"]).mean()


def assert_agrees(row, expected):
    found = row[expected.index].to_numpy(float)
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-3, err_msg=str(row.name))
