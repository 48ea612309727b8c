"""A reader who has only the page finds each question's answers, on a laptop and on a phone."""

import re
import shutil
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypdf import PdfReader

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.questions.causes.explanation import Explanation
from appf_uq.report import feeder_map
from appf_uq.report.words.phrases import percent, rounded
from appf_uq.report.words.series import figure
from appf_uq.samplers import Mixture, Normal, Uniform
from tests.report.browser import SETTLED, pairs_in, search
from tests.report.results import CIRCUITS, DEMAND, chain, result_of

expect = pytest.importorskip("playwright.sync_api").expect
SCREENS = {"laptop": {"width": 1280, "height": 650}, "phone": {"width": 360, "height": 600}}
LONG_NAME = "the_north_farm_behind_the_old_mill_and_its_second_barn"


@cache
def study():
    inputs = DEMAND | {"sun": uq.vary("pvsystem.*", Uniform(0, 1))}
    return uq.Study(uq.example_feeder(), inputs)


@cache
def year():
    """One overload in the whole year, at 18:00 on its 200th day, and low voltages every night."""
    demand = np.ones((365, 24))
    demand[:, 2], demand[199, 18] = 2.0, 5.0
    profiles = {"load.*": uq.Profiles(demand.ravel(), step_minutes=60, unit="multiplier")}
    return uq.TimeSeries(
        chain("abcdefghij", load_kw=90), profiles=profiles, limits=(0.97, 1.05)
    ).run()


def series():
    shapes = uq.example_profiles()
    profiles = {"load.*": shapes["demand"], "pvsystem.*": shapes["sun"]}
    inputs = {"demand": uq.vary("load.*", Normal(1.3, 0.1))}
    rules = ["limits", uq.DurationRule("long", low_pu=0.96, allowed_hours=1)]
    made = uq.TimeSeries(study().feeder, inputs, profiles=profiles, steps=96, rules=rules)
    return made.run(8, rng=1)


_MAKERS = {
    "estimate": lambda: study().estimate([("source", "kw", 4100, 30)], samples=200, rng=1),
    "plans": lambda: study().plans({"less": {"load.*:size": 0.95}}, samples=1000, rng=1),
    "outages": lambda: study().outages("line.t1*", samples=32, rng=1),
    "choice": lambda: study().choose({"load.*:size": [0.5, 2]}, risk=0.5, samples=64, rng=1),
    "flexible": lambda: series().series.flexible(uq.PV(3000, bus="t20"), scenarios=3, rng=1),
    "run": lambda: result_of("example"),
    "series": series,
    "hosting": lambda: study().hosting_capacity(placements=60, map_buses=4, rng=1),
    "connection": lambda: study().connect(uq.PV(900, bus="t20"), samples=40, rng=1),
    "queue": lambda: study().connect_queue(
        [uq.PV(5, bus="t9", name=LONG_NAME), uq.PV(900, bus="t20")], samples=40, rng=1
    ),
}


@cache
def found(kind):
    with warnings.catch_warnings(action="ignore"):
        return _MAKERS[kind]()


def answers(kind):
    result = found(kind)
    if kind == "run":
        return [percent(result.risk().probability)]
    if kind in ("plans", "choice"):
        return [percent(each) for each in result.table()["probability"][1:]]
    if kind == "estimate":
        return [percent(result.times()["probability"].iloc[0])]
    if kind == "outages":
        return ["line.t1", f"{rounded(result.table().loc['line.t1', 'unserved_kw'])} kW"]
    if kind == "flexible":
        return [f"{rounded(result.fixed_cap_kw)} kW"]
    if kind == "series":
        hours, rule = result.scenarios()["violation_hours"].mean(), result.rules()["probability"]
        return [
            figure(hours),
            result.worst_day_name,
            result.operations()["mean"].idxmax(),
            rule.idxmax(),
        ]
    if kind == "hosting":
        return [f"{rounded(result.capacity.kw)} kW", result.capacity.place]
    return (
        ["Fails", f"{rounded(result.largest_kw)} kW"] if kind == "connection" else ["5 kW in all"]
    )


@pytest.mark.parametrize("screen", SCREENS)
@pytest.mark.parametrize("kind", _MAKERS)
def test_the_answer_is_on_the_first_screen_and_every_control_works(visit, kind, screen):
    page = visit(found(kind), **SCREENS[screen])
    for text in answers(kind):
        expect(page.locator(".tiles").get_by_text(text).first).to_be_in_viewport(ratio=1)
    search(page, "school")
    expect(page.locator(".inspector h3")).to_have_text("Bus school")
    shown = page.evaluate(
        """[...document.querySelectorAll("button, canvas")].map((each) => {
          each.click();
          return document.querySelector("main").textContent + tooltip.element.textContent;
        }).join(" ")"""
    )
    assert not re.search("NaN|undefined|null|Infinity|false", shown)
    assert page.evaluate("document.documentElement.scrollWidth") == SCREENS[screen]["width"]


def test_a_series_tells_when_any_place_is_violated_and_its_calendar_drops_no_day(visit):
    result = year()
    by_hour, by_days = (result.when(by).loc["line.a", "thermal"] for by in ("hour", "days"))
    assert by_hour[by_hour > 0].to_dict() == {18: 1}
    assert by_days[by_days > 0].to_dict() == {"day 197": 1}
    assert result.when().loc["j.1", "undervoltage"][2] == 365
    page = visit(result, **SCREENS["phone"])
    expect(page.locator("#where [role=status]")).to_contain_text(f"of {len(result.violations())}")
    page.locator("#where .filters").get_by_text("Overload").click()
    page.locator("#where").get_by_role("button", name="line.a").click()
    shown = pairs_in(page.locator(".inspector"))
    assert (shown["Mean hours"], shown["Worst hour"], shown["Worst days"]) == (
        "1",
        "18:00",
        "day 197",
    )
    page.evaluate(SETTLED)
    darkest = page.get_by_role("img", name="Calendar of overload").evaluate(
        """(canvas) => {
          const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
          return data.filter((red, k) => k % 4 === 0 && red === 63 && data[k + 1] === 13).length;
        }"""
    )
    assert 0 < darkest < 20
    page.locator("#where .scroll").evaluate("(table) => table.scrollBy(900, 0)")
    assert page.locator("#where tbody th").first.bounding_box()["x"] > 0


def test_a_series_says_so_where_the_phase_that_is_sought_has_no_violation(visit):
    script = """New Circuit.uneven basekV=11 R1=6 X1=1 R0=6 X0=1
    New Load.heavy bus1=sourcebus.1 phases=1 kV=6.35 kW=700 vminpu=0.5
    New Load.light bus1=sourcebus.2 phases=1 kV=6.35 kW=1
    Set VoltageBases=[11]
    CalcVoltageBases"""
    with pytest.warns(UserWarning, match="all steps are the same"):
        flat = uq.TimeSeries(read_script(script), steps=24, limits=uq.Limits(unbalance_pu=None))
    page = visit(flat.run(rng=1))
    assert "All alike" in page.locator(".tiles").inner_text()
    for name, told in (("heavy", "Undervoltage"), ("light", "No violation was seen here")):
        search(page, name)
        assert told in page.locator(".inspector .place").inner_text()


def test_a_comparison_says_what_got_worse_and_names_both_sides(visit):
    result = year()
    page = visit(result, comparison=result.compare(without="load.j"))
    said = "Beside the same feeder without load.j, chain as studied is worse in losses, lowest"
    expect(page.locator(".headline")).to_contain_text(said)
    expect(page.locator(".headline")).to_contain_text(", and better in highest voltage.")
    expect(page.locator("#comparison thead")).to_contain_text(
        "chain as studiedThe same feeder without"
    )


def test_hosting_shows_any_bus_and_says_where_it_was_solved(visit):
    result, page = found("hosting"), visit(found("hosting"))
    solved = result.buses()
    for bus, row in solved.iterrows():
        search(page, bus)
        shown = pairs_in(page.locator(".inspector"))
        assert (shown["Capacity"], shown["Solved at"]) == (f"{rounded(row.capacity_kw)} kW", "here")
    search(page, next(bus for bus in result.plan.map_buses.represented if bus not in solved.index))
    expect(page.locator(".inspector")).to_contain_text(
        re.compile("the nearest: |No plant was tried")
    )


def test_search_opens_every_bus_and_load_of_a_feeder(visit, public_feeders):
    folder = public_feeders / "123Bus"
    feeder = uq.read(folder / "IEEE123Master.dss")
    result = uq.Study(feeder, DEMAND, limits=(0.99, 1.05)).run(64, rng=1)
    page = visit(result.with_explanation(Explanation()))
    text = (folder / "IEEE123Loads.DSS").read_text().lower()
    loads = dict(re.findall(r"^new load\.(\S+)\s+bus1=(\S+)", text, re.MULTILINE))
    typed = [*feeder.topology.buses, *loads, *(f"load.{name}" for name in loads)]
    opened = page.evaluate(
        """(names) => Object.fromEntries(names.map((name) => {
          const input = Object.assign(document.querySelector(".search input"), { value: name });
          input.dispatchEvent(new KeyboardEvent("keydown", { key: "Enter" }));
          const text = (part) => document.querySelector(`.inspector ${part}`)?.textContent;
          return [name, [text("h3"), text("h4")]];
        }))""",
        typed,
    )
    risks = result.violations()["probability"].xs("undervoltage", level="limit")
    for bus in feeder.topology.buses:
        assert opened[bus][0] == f"Bus {bus}"
        if len(own := risks[risks.index.str.startswith(f"{bus}.")]):
            assert own.get(opened[bus][1].removeprefix("Voltage of ")) == own.max(), bus
    assert len(loads) == 91
    for name, place in loads.items():
        bus, *wires = place.split(".")
        assert opened[name] == opened[f"load.{name}"]
        assert opened[name][1] in [f"Voltage of {bus}.{wire}" for wire in wires or "123"], name


def test_dead_loads_and_lines_are_found(visit):
    page = visit("dead nodes")
    for name in ("cut_off", "load.opened", "line.stray", "half_fed"):
        search(page, name)
        message, panel = (
            page.locator(at).text_content() for at in (".search output", ".inspector")
        )
        assert "no source reaches it" in message + panel or name in panel, name
        assert "No such" not in message
    expect(page.locator(".tiles")).to_contain_text("Load cut off")


def test_the_risk_of_any_violation_at_a_typed_limit_holds_that_of_a_run(visit):
    result, page = result_of("example"), visit("example")
    expect(page.locator(".overall")).to_contain_text(f"is {percent(result.risk().probability)}.")
    page.get_by_label("Undervoltage limit").fill("0.96")
    moved = result.study.replace(limits=replace(result.limits, low_pu=0.96))
    exact = percent(moved.run(**result.run_options).risk().probability)
    expect(page.locator(".overall")).to_contain_text(f"is {exact}.")
    page.get_by_label("Overvoltage limit").fill("1.049")
    ends = re.findall(r"([\d.]+)%", page.locator(".overall").text_content())
    moved = result.study.replace(limits=replace(result.limits, low_pu=0.96, high_pu=1.049))
    risk = 100 * moved.run(**result.run_options).risk().probability
    assert 100 * result.risk().probability < float(ends[0]) - 0.05 <= risk <= float(ends[-1]) + 0.05


def test_a_few_failed_samples_are_said_once(visit):
    inputs = {"demand": uq.vary("load.*", Mixture([1, 50], [0.999, 0.001]))}
    with warnings.catch_warnings(action="ignore"):
        result = uq.Study(chain("abc"), inputs).run(2000, rng=1)
    assert 0 < result.failed_count <= 10
    page = visit(result.with_explanation(Explanation()))
    expect(page.locator(".failures")).to_have_count(0)
    expect(page.locator(".warning")).to_contain_text(f"{result.failed_count} of 2,000 samples have")


def test_a_printed_queue_is_a_document(visit, tmp_path):
    page = visit(found("queue"))
    page.locator("#places").get_by_role("searchbox").fill("t2")
    page.pdf(path=tmp_path / "queue.pdf", format="A4")
    sheets = [
        "".join(each.extract_text().split()) for each in PdfReader(tmp_path / "queue.pdf").pages
    ]
    whole = "".join(sheets)
    assert whole.count("Notstudied") == whole.count("Assumptions") == 2
    for text in (LONG_NAME, 'lteredby"t2"', "Request2:"):
        assert text in whole
    assert re.search(r"Printedon20\d\d-\d\d-\d\d", sheets[0])
    assert any(
        all(word in sheet for word in ("Sign-o", "Decision", "Checkedby")) for sheet in sheets
    )


def test_a_notebook_shows_tables_and_figures():
    feeder = uq.read(CIRCUITS / "island.dss")
    studies = uq.Study(feeder, {"<b>": DEMAND["demand"]}), year().series
    for shown, text in zip(
        (feeder, *studies), ("load.cut_off", "&lt;b&gt;", "8,760 steps"), strict=True
    ):
        assert "<table" in shown._repr_html_()
        assert text in shown._repr_html_()
    assert feeder_map(feeder)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_every_page_works_in_firefox(tmp_path):
    marionette = pytest.importorskip("marionette_driver.marionette")
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("Firefox is not installed")
    firefox = marionette.Marionette(bin=program, headless=True, port=0, gecko_log=str(tmp_path))
    try:
        firefox.start_session()
        for kind in _MAKERS:
            found(kind).report(path := tmp_path / f"{kind}.html")
            firefox.navigate(path.as_uri())
            tiles = firefox.find_element("css selector", ".tiles").text.lower()
            assert all(text.lower() in tiles for text in answers(kind))
            firefox.find_element("css selector", ".search input").send_keys("school\ue007")
            assert firefox.find_element("css selector", ".inspector h3").text == "Bus school"
            canvases = firefox.find_elements("css selector", "canvas")
            assert all(each.get_attribute("width") for each in canvases)  # only painting sets it
            has_list = kind not in ("choice", "flexible")  # Their tables need no script.
            drawn = ".toolbar + .scroll, [data-block] td" if has_list else "td"
            assert firefox.find_elements("css selector", drawn), kind
    finally:
        firefox.cleanup()
