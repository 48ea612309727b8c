"""Loads at the end of one resistor break a limit when their sum is large: a linear event."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import appf_uq as uq
from appf_uq.commands.printing import to_json
from appf_uq.formats.summaries import run_summary
from appf_uq.opendss import read_script
from appf_uq.samplers import Normal, Uniform
from tests.study.small_studies import RESISTOR, home_voltage, resistor_study
from tests.surrogates.linear_events import shapley_effects

SPREADS = np.array([0.2, 0.12, 0.06, 0.1, 0.03, 0.01])
KEYS = list("abcdef")


@cache
def shared_wire(count):
    (line,) = [line for line in RESISTOR.splitlines() if "Load.home" in line]
    part = line.replace("kw=100", f"kw={100 / count}")
    loads = [part.replace("Load.home", f"Load.{key}") for key in KEYS[:count]]
    return read_script(RESISTOR.replace(line, "\n".join(loads)))


def linear_study(chance, count=3, rho=0.0, overload=None):
    """A study with this chance of undervoltage, and the exact effects for any chance."""
    spreads, correlation = SPREADS[:count], np.eye(count)
    correlation[0, 2] = correlation[2, 0] = rho
    std = np.sqrt(spreads @ correlation @ spreads) / count
    low_pu = home_voltage(1 - special.ndtri(chance) * std)
    loading_pu = None
    if overload:
        factor = 1 - special.ndtri(overload) * std
        loading_pu = 100 * factor / home_voltage(factor) / 130
    study = uq.Study(
        shared_wire(count),
        {k: uq.vary(f"load.{k}", Normal(1, s)) for k, s in zip(KEYS, spreads, strict=False)},
        correlation={("a", "c"): rho} if rho else None,
        limits=uq.Limits(low_pu=low_pu, high_pu=None, loading_pu=loading_pu),
        solver="chord",
        threads=1,
        tol_pu=1e-8,
    )
    return study, lambda p=chance: shapley_effects(spreads, correlation, p)


@pytest.mark.parametrize(
    ("chance", "count", "rho"),
    [(0.3, 3, 0), (0.01, 3, 0.6), (1e-6, 3, -0.5), (0.999, 3, 0), (0.2, 6, 0.6), (1e-4, 6, 0.6)],
)
def test_shares_match_the_closed_form(chance, count, rho):
    study, exact = linear_study(chance, count, rho)
    found = study.causes(rng=1)
    assert list(found.by_violation.index) == ["any", "undervoltage"]
    assert list(found.by_violation.columns) == KEYS[:count]
    np.testing.assert_allclose(found.by_violation, [exact()] * 2, atol=0.04)
    np.testing.assert_allclose(found.by_violation.sum(axis=1), 1)
    low, high = found.interval()
    assert ((high - low) < 0.12).all(axis=None)
    assert not found.notes


def test_each_limit_and_place_has_its_own_shares():
    study, exact = linear_study(0.2, overload=1e-5)
    found = study.causes(rng=1)
    assert abs(exact(0.2) - exact(1e-5)).max() > 0.15
    np.testing.assert_allclose(found.by_violation.loc["thermal"], exact(1e-5), atol=0.04)
    assert list(found.by_place.index) == [("undervoltage", "home.1"), ("thermal", "line.wire")]
    np.testing.assert_allclose(found.by_place, [exact(0.2), exact(1e-5)], atol=0.04)
    assert found.violations.events.loc[("thermal", "any", ""), "probability"] == pytest.approx(
        1e-5, rel=0.2
    )


def test_intervals_of_a_rare_event_cover():
    study, exact = linear_study(1e-4, rho=0.6)
    ends = [study.causes(max_runs=256, further_runs=8000, rng=s).interval() for s in range(16)]
    low, high = np.array(ends)[:, :, 0].swapaxes(0, 1)
    assert np.mean((low <= exact()) & (exact() <= high)) >= 0.92


def test_an_event_that_never_or_always_happens_has_no_shares():
    found = resistor_study(Uniform(0.9, 1.1), limits=uq.Limits(low_pu=0.99)).causes(rng=1)
    assert found.by_violation.isna().all(axis=None)
    assert found.interval()[1].isna().all(axis=None)
    assert found.by_place.empty
    assert found.notes[0].startswith("Any: it happened in all 32,768 samples")
    assert found.notes[2].startswith("Overvoltage: it happened in none")


def test_the_summary_of_a_feeder_that_always_violates_turns_to_what_gets_worse():
    result = resistor_study(Uniform(0.5, 1.5), limits=uq.Limits(low_pu=0.99)).run(100, rng=1)
    said = result.answer().causes
    assert said[0].startswith("Any violation: it happened in all")
    assert said[1] == "Share in any new or worsened violation: demand 100%."
    assert "Share in the spread of the lowest voltage: demand 100%." in said


def test_a_collapse_is_a_violation_with_causes():
    # The feeder collapses past a factor of 6.25, and no sample that is solved breaks a limit.
    limits = uq.Limits(low_pu=0.01, high_pu=2, loading_pu=None)
    inputs = {
        "demand": uq.vary("load.*:size", Uniform(0.25, 8.25)),
        "idle": uq.vary("load.*", Uniform(0.9999, 1.0001)),
    }
    study = resistor_study(limits=limits).replace(inputs=inputs)
    found = study.causes(max_runs=2048, search=(), rng=1)
    assert found.violations.events["probability"].iloc[0] == pytest.approx(0.25, abs=0.04)
    assert found.by_violation.loc["any", "demand"] > 0.99
    assert "without a solution" in found.violations.method


def test_a_result_tells_and_stores_the_causes_of_its_violations(tmp_path):
    study, exact = linear_study(0.05)
    result = study.run(500, rng=1)
    found, answer = result.explanation().causes, result.answer()
    share, low, high = (t.loc["any", "a"] for t in (found.by_violation, *found.interval()))
    words = f"{low:.0%} to {high:.0%}"
    assert answer.causes[0].startswith(f"Share in any violation: a {share:.0%} ({words}), b")
    result.report(tmp_path / "report.html")
    assert f"<b>{share:.0%}</b> <small>{words}" in (tmp_path / "report.html").read_text("utf-8")
    first = json.loads(to_json(run_summary(result, answer, {})))["violation_causes"][0]
    assert (first["limit"], first["kind"], first["place"]) == ("any", "any", "")
    np.testing.assert_allclose(list(first["shares"].values()), exact(), atol=0.04)
    result.save(tmp_path / "result.nc")
    reopened = uq.load_result(tmp_path / "result.nc")
    assert reopened.answer() == answer
    pd.testing.assert_frame_equal(reopened.explanation().causes.by_place, found.by_place)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="search"):
        resistor_study().causes(search=["low"])
    with pytest.raises(ValueError, match="by_place"):
        resistor_study().causes(max_runs=64, rng=1).interval("by_node")
