"""The page in a real browser."""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import appf_uq as uq
from appf_uq.report.words.phrases import percent
from tests.report.browser import MAP, SETTLED, pairs_in, search
from tests.report.results import (
    HOSTILE_BUSES,
    HOSTILE_KEYS,
    KINDS,
    coarse_at_b,
    failing_starts,
    result_of,
)

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect

DRAWN_ALIKE = ("both sides", "example", "frozen", "neutral", "one sample", "weighted")
"""Results that give the script no case that the others lack."""
RELEASED = Path(__file__).parents[1] / "released"


def pixel_of(page, bus):
    """Where a bus is in the window, once the map is in view."""
    page.locator(MAP).scroll_into_view_if_needed()
    page.evaluate(SETTLED)
    box = page.locator(MAP).bounding_box()
    at = page.evaluate("(bus) => [map.x, map.y].map((of) => of[buses.name.indexOf(bus)])", bus)
    return np.add(at, [box["x"], box["y"]])


def colour_of(page, bus):
    x, y = pixel_of(page, bus)
    shot = page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
    return "rgb({}, {}, {})".format(*np.rint(255 * imread(io.BytesIO(shot))[0, 0]).astype(int))


def key_colour(page, label):
    swatch = page.locator(".key li").filter(has_text=re.compile(f"^{label}$")).locator("i")
    return swatch.evaluate("(element) => getComputedStyle(element).backgroundColor")


def chance(risk):
    if not risk.probability:
        return f"none seen (under {percent(risk.ci_high)})"
    return f"{percent(risk.probability)} ({percent(risk.ci_low)} to {percent(risk.ci_high)})"


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in DRAWN_ALIKE])
@pytest.mark.slow
def test_every_button_works_on_a_phone(visit, kind):
    page = visit(kind, width=360)
    expect(page.locator(".headline")).to_have_text(result_of(kind).answer().headline)
    shown = page.evaluate(
        """() => {
          const texts = [...document.querySelectorAll("button")].map((button) => {
            button.click();
            return document.querySelector("main").textContent;
          });
          buses.name.slice(0, 8).forEach((_, bus) => {
            reveal(bus);
            texts.push(document.querySelector(".inspector").textContent);
          });
          map.canvas.repaint();
          return texts.join(" ");
        }"""
    )
    assert not re.search("NaN|undefined|null|Infinity|false", shown)
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_hovering_and_picking_show_a_bus_and_its_numbers(visit):
    page, row = visit("example"), result_of("example").voltages(details=True).loc["mill.3"]
    page.mouse.move(*pixel_of(page, "mill"))
    assert row["probability"] > 0
    expect(page.locator("#tooltip b")).to_have_text("mill")
    expect(page.locator("#tooltip")).to_contain_text(f"undervoltage {percent(row['probability'])}")
    page.mouse.click(*pixel_of(page, "mill"))
    page.locator(".inspector").get_by_role("button", name="Phase 3").click()
    expect(page.get_by_role("img", name="Histogram of mill.3")).to_be_visible()
    expect(page.locator("#tooltip")).to_be_hidden()
    median = re.search(r"Median([\d.]+) pu", page.locator(".inspector").text_content())[1]
    assert float(median) == pytest.approx(row["q50_pu"], abs=6e-5)


def test_the_wheel_zooms_at_the_pointer_and_dragging_pans(visit):
    page = visit("example")
    mill, school = (pixel_of(page, bus).round() for bus in ("mill", "school"))
    page.mouse.move(*mill)
    page.wait_for_timeout(250)  # the map ignores the wheel while the page is scrolling
    page.mouse.wheel(0, -300)
    page.wait_for_timeout(50)
    np.testing.assert_allclose(pixel_of(page, "mill"), mill, atol=2)
    assert np.hypot(*(pixel_of(page, "school") - mill)) > 2 * np.hypot(*(school - mill))
    page.mouse.down()
    page.mouse.move(*(mill + np.array([60, 25])), steps=3)
    page.mouse.up()
    np.testing.assert_allclose(pixel_of(page, "mill") - mill, [60, 25], atol=2)
    page.get_by_label("Fit the whole feeder").click()
    np.testing.assert_allclose(pixel_of(page, "school"), school, atol=1)


def test_the_map_works_by_keyboard(visit):
    page = visit("example")
    search(page, " DAIRY.2")
    expect(page.get_by_role("img", name="Histogram of dairy.2")).to_be_visible()
    page.keyboard.press("Tab")
    expect(page.locator(MAP)).to_be_focused()
    for key in ("+", *["ArrowLeft"] * 4, "Enter"):
        page.keyboard.press(key)
    picked = page.locator(".inspector h3").text_content().removeprefix("Bus ")
    assert pixel_of(page, picked)[0] < pixel_of(page, "dairy")[0] - 60
    search(page, "nowhere")
    expect(page.locator(".search output")).to_contain_text("No such bus")


def test_colours_follow_the_key_in_every_mode(visit):
    result = result_of("hostile")
    page, bus = visit("hostile"), HOSTILE_BUSES[-1]
    voltage = result.voltages(details=True).loc[f"{bus}.1"]
    assert voltage["probability"] > 0.5
    assert 0.25 < result.statistics("loading")["q99_pu"][f"line.{bus}"] < 0.5
    cause = result.explanation().causes.by_node.loc[f"{bus}.1"].idxmax()
    expected = {
        "Loading": "25% to 50%",
        "Main cause": re.escape(cause[:2]) + r"[\s\S]*",
        "New risk": "None seen",
        "Risk": "50% or more",
    }
    for mode, label in expected.items():
        page.get_by_label("Colour by").get_by_role("button", name=mode, exact=True).click()
        assert colour_of(page, bus) == key_colour(page, label), mode
    near = result.voltages().loc[f"{HOSTILE_BUSES[0]}.1"]
    assert near["q01_pu"] < 0.95 < near["q99_pu"] < 0.97
    for mode, label in {"Low voltage": "Under 0.95", "High voltage": "0.95 to 0.97"}.items():
        page.get_by_role("button", name=mode).click()
        assert colour_of(page, HOSTILE_BUSES[0]) == key_colour(page, label), mode


def test_hostile_names_stay_text(visit):
    page = visit("hostile", sensitivity=result_of("hostile").study.sensitivity(samples=64, rng=1))
    assert page.title().startswith("Feeder </title><b>$x^$")
    for bus in HOSTILE_BUSES:
        search(page, bus)
        expect(page.locator(".inspector h3")).to_have_text(f"Bus {bus}")
        page.mouse.move(*pixel_of(page, bus))
        expect(page.locator("#tooltip b")).to_have_text(bus)
        expect(page.locator("#loading tbody")).to_contain_text(f"line.{bus}")
    expect(page.locator("#sensitivity")).to_contain_text(HOSTILE_KEYS[0])
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)


def test_a_picked_bus_shows_its_indices_and_the_map_greys_what_is_not_trusted(visit):
    surrogate, indices = coarse_at_b()
    page = visit("no causes", width=360, surrogate=surrogate, sensitivity=indices)
    panel = page.locator(".indices")
    search(page, "a.1")
    expect(panel.locator("h4")).to_have_text(["Indices of a.1trusted"])
    expect(panel.locator("tbody th")).to_have_text(["x", "<i>y"])
    expect(panel.locator("td").first).to_have_text("0.8000.800 to 0.800")
    search(page, "b.1")
    expect(panel.locator(".flag")).to_have_text("not trusted")
    expect(panel).to_contain_text(re.compile(r"RMS error[67]\.\de-03 pu"))  # 0.01 / sqrt(2)
    low, high = map(float, panel.locator("td small").first.text_content().split(" to "))
    assert (low, high) == pytest.approx((2 / 3, 1), abs=0.06)
    search(page, "c.1")
    expect(panel).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.get_by_label("Fit the whole feeder").click()
    page.get_by_label("Colour by").get_by_role("button", name="Sensitivity").click()
    assert colour_of(page, "b") == key_colour(page, "Not trusted")
    assert colour_of(page, "a") == key_colour(page, "x")


@pytest.mark.parametrize("method", ["sobol", "morris"])
def test_sampled_indices_come_with_their_own_intervals(visit, method):
    found = result_of("hostile").study.sensitivity(method, samples=64, rng=1)
    page, node = visit("hostile", sensitivity=found), "__proto__.2"
    search(page, node)
    key = found.dominant[node]
    shown = page.locator(".indices td small").first.text_content().split(" to ")
    expected = [end.loc[node, key] for end in found.interval()]
    assert list(map(float, shown)) == pytest.approx(expected, rel=0.01)
    expect(page.locator(".indices .flag")).to_have_count(0)


def test_lists_sort_filter_page_and_lead_to_the_map(visit):
    page, table = visit("example"), result_of("example").statistics("loading")
    section = page.locator("#loading")
    names = section.locator("tbody th")
    section.get_by_role("button", name="Highest").click()
    section.get_by_role("button", name="Next").click()
    peaks = table["max_pu"]
    np.testing.assert_allclose(peaks[names.all_text_contents()], peaks.nlargest(24)[12:], atol=1e-4)
    section.get_by_role("searchbox").fill("MILL")
    expect(names).to_have_text(["transformer.mill"])
    names.get_by_role("button").click()
    expect(page.get_by_role("img", name="Histogram of transformer.mill")).to_be_in_viewport()


def test_unrated_lines_and_dead_buses_are_flagged(visit):
    page = visit("dead nodes")
    row = page.locator("#loading tr")
    expect(row.filter(has_text="line.spur")).to_contain_text("unrated")
    expect(row.filter(has_text="line.a")).not_to_contain_text("unrated")
    search(page, "d")
    expect(page.locator(".inspector")).to_contain_text("Dead")
    assert colour_of(page, "d") == key_colour(page, "Not judged")


def test_the_script_rounds_chances_as_the_text_does(visit):
    chances = [*(np.arange(4001) / 4000).tolist(), 1e-5, 3e-9, 1 - 1e-5, 1 - 1e-9]
    shown = visit("one bus").evaluate("(chances) => chances.map(percent)", chances)
    assert shown == list(map(percent, chances))


def test_the_risk_at_a_limit_is_read_by_keyboard_and_touch(visit):
    result, page = result_of("both sides"), visit("both sides", width=375)
    card, field = page.locator("#limits .card").first, page.get_by_label("Undervoltage limit")

    def at(*thresholds):
        return {
            f"{title} at {limit:g} pu": chance(
                result.risk_curve("undervoltage", kind=kind).loc[limit]
            )
            for limit in thresholds
            for kind, title in {"any": "Undervoltage", "new": "New undervoltage"}.items()
        }

    assert "Any violation" not in page.locator("#limits").text_content()
    assert pairs_in(card) == at(0.95)
    typed = {"0.93": [0.93], " ,93 PU": [0.93], "0.7": [0.7], "1,25": [1.25]}
    for text, thresholds in (typed | {"0.9167": [0.9165, 0.917]}).items():
        field.fill(text)
        assert pairs_in(card) == at(*thresholds), text
    field.press("ArrowUp")
    field.press("ArrowUp")
    assert pairs_in(card) == at(0.9175)
    for text in ("93", "", "0.9.3", "-0.93", "0.93%"):
        field.fill(text)
        assert card.get_by_role("status").text_content() == "Type a number from 0.7 to 1.3 pu."
    tapped = []
    for x in (120, 220):
        card.locator("canvas").tap(position={"x": x, "y": 80})
        tapped.append(float(field.input_value()))
        assert pairs_in(card) == at(tapped[-1])
    assert tapped[0] < tapped[1]
    page.get_by_label("Overload limit").fill("60,25%")
    shown = pairs_in(page.locator("#limits"))["Overload at 60.25%"]
    assert shown == chance(result.risk_curve("thermal").loc[0.6025])


def test_failed_samples_are_named_beside_the_intervals_that_they_widen(visit):
    result, page = failing_starts(), visit(failing_starts())
    alone = result.study.run(32, rng=1).failed_count
    assert 0 < alone < result.failed_count
    expect(page.locator("tr", has_text="this study")).to_contain_text(f"{alone} of 32 failed")
    expect(page.locator("#controls")).to_contain_text("Failed samples count as violations")
    for part in ("#answer", ".inspector", "#violations", "#limits", "#loading", "#controls"):
        said = f"{result.failed_count} of 48 samples failed. They count as violations"
        assert said in page.locator(part).text_content(), part


def test_stored_results_give_a_page(visit):
    page = visit(uq.load_result(RELEASED / "result_v1.nc"))
    expect(page.locator(".failures")).to_have_count(0)
    page = visit(uq.load_result(RELEASED / "result_v2.nc"))
    expect(page.locator("#limits")).to_contain_text("limits differ by voltage class")
    expect(page.locator(".failures")).to_have_count(0)


def test_a_bus_shows_each_risk_apart_and_every_figure_rounded_once(visit):
    result = result_of("both sides")
    page, risks = visit("both sides"), result.violations(everywhere=True)
    assert (risks.loc["l.1", "probability"] > 0.1).tolist() == [True, True]
    shown = page.evaluate(
        """[points, branches].flatMap((table) => table.name.map((name, row) => {
          const panel = make("div");
          inspect(panel, table.bus[row], name);
          return [name, [...panel.querySelectorAll(".pairs div")].map(
            (pair) => [...pair.children].map((part) => part.textContent))];
        }))"""
    )
    shown = {name: dict(pairs) for name, pairs in shown}
    for of, scale, digits, unit in (("voltage", 1, 4, " pu"), ("loading", 100, 1, "%")):
        for name, row in result.statistics(of, details=True).iterrows():
            base, low, q01, q50, q99, high = (
                f"{scale * row[f'{column}_pu']:.{digits}f}"
                for column in ("base", "min", "q01", "q50", "q99", "max")
            )
            expected = {"Risk": "unrated, so not judged"}
            if row["judged"]:
                expected = {
                    f"Risk of {limit.replace('thermal', 'overload')}": chance(risk)
                    for limit, risk in risks.xs(name).iterrows()
                }
            assert shown[name] == expected | {
                "Base case": base + unit,
                "Median": q50 + unit,
                "1% to 99%": f"{q01} to {q99}{unit}",
                "All samples": f"{low} to {high}{unit}",
            }, name


def test_an_index_and_its_interval_are_rounded_once(visit):
    found = coarse_at_b()[1]
    found = replace(
        found,
        tables={name: 0 * table + 0.5004 for name, table in found.tables.items()},
        margins={name: 0 * table + 0.0104 for name, table in found.tables.items()},
        unexplained=0 * found.unexplained + [0, 0, 0.334],
    )
    page = visit("no causes", sensitivity=found)
    search(page, "a.1")
    expect(page.locator(".indices td").first).to_have_text("0.5000.490 to 0.511")
    search(page, "b.1")
    expect(page.locator(".indices td").first).to_have_text("0.5000.326 to 0.674")
    expect(page.locator(".indices")).to_contain_text("Variance it misses33.4%")


def test_loads_are_found_and_filters_combine(visit):
    page, table = visit("both sides"), result_of("both sides").violations(details=True)
    search(page, "FARM")
    expect(page.locator(".inspector h3")).to_have_text("Bus low")
    expect(page.locator(".inspector .note b")).to_have_text("load.far_farm")

    def listed(section, *filters):
        for title in filters:
            page.locator(f"{section} .filters").get_by_text(title, exact=True).click()
        return page.locator(f"{section} [data-slot] tbody th").all_text_contents()

    assert listed("#loading", "Lines", "Unrated") == ["line.spur"]
    assert sorted(listed("#loading", "Rated")) == [f"line.{bus}" for bus in "abcdefghijkl"]
    assert listed("#loading", "Transformers") == ["transformer.step"]
    new = table[table["kind"] == "new"].xs("undervoltage", level="limit").index
    assert listed("#violations", "New", "Undervoltage") == new[:12].tolist()
    page.locator("#violations").get_by_role("searchbox").fill("load.l")
    assert sorted(listed("#violations", "All kinds")) == ["l.1", "l.2", "l.3"]


def test_back_and_the_keyboard_keep_the_place_and_hidden_columns_have_a_sign(visit):
    page = visit("both sides", width=375)
    forward = page.locator("#loading").get_by_role("button", name="Next")
    forward.focus()
    for _ in range(2):
        page.keyboard.press("Enter")
        page.evaluate(SETTLED)
    expect(forward).to_be_focused()
    expect(page.locator("#loading").get_by_role("status")).to_have_text("13 to 14 of 14")
    link = page.locator("#loading .link").last
    link.focus()
    before = link.bounding_box()["y"]
    page.keyboard.press("Enter")
    expect(page.locator(MAP)).to_be_in_viewport()
    page.go_back()
    expect(link).to_be_focused()
    page.evaluate(SETTLED)
    assert link.bounding_box()["y"] == pytest.approx(before, abs=1)

    for width, sign in ((375, "visible"), (1200, "hidden")):
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate(SETTLED)
        table = page.locator("#loading .scroll")
        assert table.evaluate("(at) => getComputedStyle(at, '::before').visibility") == sign
        edge = imread(io.BytesIO(table.screenshot()))[5, -3, :3]
        assert (edge.max() < 0.9) == (sign == "visible")


def test_charts_are_redrawn_for_paper_and_back(visit):
    page = visit("frozen")
    page.evaluate("addEventListener('beforeprint', () => (window.onPaper = map.width))")
    on_screen = page.evaluate("map.width")
    assert 3 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 9
    assert page.evaluate("onPaper") <= 700 < on_screen == page.evaluate("map.width")


def test_packed_data_draw_the_same_map(visit, monkeypatch):
    def drawn():
        tab = visit("example")
        tab.wait_for_selector(MAP)
        tab.evaluate(SETTLED)
        return tab.locator("script[type=module]").count(), tab.locator(MAP).first.screenshot()

    plain = drawn()
    monkeypatch.setattr("appf_uq.report.pages.page._PACKED_FROM_BYTES", 0)
    assert (plain[0], drawn()) == (0, (1, plain[1]))
