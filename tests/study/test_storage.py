import csv

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from opendssdirect import dss
from scipy import stats

import appf_uq as uq
from appf_uq.base.result import write_csv
from appf_uq.questions.causes.causes import Causes
from appf_uq.questions.causes.explanation import Explanation
from appf_uq.samplers import SRS, Empirical, ImportanceSampling, Mixture, Normal, Uniform
from tests.study.small_studies import assert_same_statistics, resistor_feeder, resistor_study


@pytest.fixture(scope="module")
def result():
    feeder = uq.example_feeder().with_der(
        [uq.Wind(300, bus="t20", name="w"), uq.EVCharger(40, customer="load.school", name="ev")]
    )
    inputs = {
        "demand": uq.vary("load.*", Empirical([0.5, 0.8, 1.1, 1.2, 1.4])),
        "homes": uq.vary(
            "load.homes_a?", Normal(1, 0.2), each=True, correlation=0.5 + np.eye(5) / 2
        ),
        "sun": uq.vary("pvsystem.*", stats.beta(2, 2), each=True, correlation=uq.ByDistance(5)),
        "wind": uq.vary("generator.w:speed", stats.weibull_min(2, scale=8)),
        "car": uq.vary("load.ev", Mixture([0, 1], [0.7, 0.3])),
    }
    study = uq.Study(
        feeder.with_inverter_control(volt_var="B"),
        inputs,
        correlation={("demand", "car"): 0.3},
        start={"demand": 1.2},
        limits=uq.Limits(low_pu=0.975),
        solver="chord",
        tol_pu=1e-7,
    )
    shares = pd.DataFrame({"demand": [0.9]}, index=["undervoltage"])
    explanation = Explanation(Causes(shares, shares, "given"), study.start_dependence(32))
    return study.run(400, sampler="sobol", rng=7).with_explanation(explanation)


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("résultats du réseau") / "result.nc"
    result.save(path)
    return path


def test_a_result_reopens_whole_and_repeats(result, saved):
    reopened = uq.load_result(saved)
    assert_same_statistics(result, reopened)
    assert reopened.answer() == result.answer()
    assert reopened.assumptions() == result.assumptions()
    assert reopened.explanation().start_dependence.equals(result.explanation().start_dependence)
    assert reopened.feeder.der == result.feeder.der
    assert reopened.inputs(123).equals(result.inputs(123))
    assert_same_statistics(result, reopened.repeat())


def test_xarray_opens_the_file_with_labels_and_units(result, saved):
    with xr.open_dataset(saved) as stored:
        xr.testing.assert_equal(stored, result.to_xarray())
        mean = stored["voltage_mean_pu"].sel(node="mill.3")
        assert (mean.attrs["units"], mean["bus"], mean["phase"]) == ("pu", "mill", 3)
        assert mean == result.voltages().loc["mill.3", "mean_pu"]
        assert stored["risk_probability"].sel(limit="all", kind="any") == result.risk().probability
        assert stored.attrs["seed"] == "7"


def test_a_weighted_run_repeats_and_an_own_sampler_is_named(tmp_path):
    class Mine(SRS):
        pass

    study, path = resistor_study(solver="chord"), tmp_path / "r.nc"
    weighted = study.run(500, sampler=ImportanceSampling({"demand": Normal(1.1, 0.2)}))
    weighted.save(path)
    assert_same_statistics(weighted, uq.load_result(path).repeat())
    with pytest.raises(FileExistsError, match="overwrite=True"):
        weighted.save(path)
    study.run(50, sampler=Mine()).save(path, overwrite=True)
    with pytest.raises(ValueError, match="own sampler, Mine"):
        uq.load_result(path).repeat()


def test_missing_foreign_damaged_and_newer_files_are_refused(saved, tmp_path):
    path = tmp_path / "r.nc"
    with pytest.raises(FileNotFoundError):
        uq.load_result(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="is not an appf-uq result"):
        uq.load_result(path)
    path.write_bytes(saved.read_bytes()[:50_000])
    with pytest.raises(ValueError, match="damaged"):
        uq.load_result(path)
    path.write_bytes(saved.read_bytes())
    with h5netcdf.File(path, "a") as file:
        file.attrs["version"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        uq.load_result(path)


@pytest.mark.parametrize("sample", ["worst", "overvoltage", 17])
def test_opendss_solves_an_exported_sample_to_the_same_voltages(result, sample, tmp_path):
    result.export(tmp_path / "sample.dss", sample)
    engine = dss.NewContext()
    engine.Commands((tmp_path / "sample.dss").read_text())
    theirs = pd.Series(engine.Circuit.AllBusMagPu(), engine.Circuit.AllNodeNames())
    ours = result.study([result.inputs(sample)])[0]
    np.testing.assert_allclose(theirs[list(result.study.nodes)], ours, atol=2e-6)
    if sample == "overvoltage":
        assert theirs.max() == pytest.approx(result.voltages()["max_pu"].max(), abs=2e-6)


def test_names_stay_text_in_csv_files(tmp_path):
    inputs = {"=1+1": uq.vary("load.*", Uniform(-1, -0.5)), '@x,"y"': uq.vary("load.*", 1.0)}
    uq.Study(resistor_feeder(), inputs).run(20).to_csv(tmp_path)
    with (tmp_path / "worst.csv").open(newline="") as file:
        header, first, *_ = csv.reader(file)
    assert header[-2:] == ["'=1+1", '\'@x,"y"']
    assert -1 < float(first[-2]) < -0.5


def test_csv_files_are_as_pandas_writes_them(tmp_path):
    table = pd.DataFrame(
        {
            "real": [1 / 3, np.nan, -np.inf, 1e-30],
            "single": np.float32([0.1, 2, 3, np.nan]),
            "text": ['a,"b"', None, "nan", "two\nlines"],
            "whole": [1, 2, 3, 10**12],
            "flag": [True, False, True, True],
        }
    )
    write_csv(table, tmp_path / "table.csv")
    expected = table.reset_index().to_csv(index=False, float_format="%.9g", lineterminator="\n")
    assert (tmp_path / "table.csv").read_bytes().decode() == expected
