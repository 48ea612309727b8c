import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_hex

import appf_uq as uq
from appf_uq.report import dominant_input_map, feeder_map, voltage_envelope
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.bus_layout import lay_out
from appf_uq.report.drawing.profile import bus_positions, voltage_points
from tests.report.results import CIRCUITS, HOSTILE_KEYS, chain, result_of


def png(figure):
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=30)
    return picture.getvalue()


def bus_colours(feeder, figure):
    dots = figure.axes[0].collections[2]
    at = dict(zip(map(tuple, dots.get_offsets()), map(to_hex, dots.get_facecolors()), strict=True))
    return [at[tuple(xy)] for xy in lay_out(feeder).xy]


def test_the_envelope_spans_the_voltages_and_no_more():
    result = result_of("example")
    axes, table = voltage_envelope(result).axes[0], result.voltages()
    for band, columns in zip(
        axes.collections, (["min_pu", "max_pu"], ["q01_pu", "q99_pu"]), strict=False
    ):
        heights = np.concatenate([path.vertices[:, 1] for path in band.get_paths()])
        np.testing.assert_allclose(np.unique(heights), np.unique(table[columns]))
    assert [line.get_ydata()[0] for line in axes.lines[-2:]] == [0.95, 1.05]


@pytest.mark.parametrize("kind", ["all failed", "no limits", "one bus", "watch list", "ungrounded"])
def test_the_envelope_draws_awkward_results(kind):
    figure = voltage_envelope(result_of(kind))
    assert png(figure).startswith(b"\x89PNG")
    assert bool(figure.axes[0].collections) == (kind != "all failed")


def test_a_profile_follows_each_wire():
    points = voltage_points(result_of("no causes"))
    before = dict(zip(points.index, points.index[points["upstream"]], strict=True))
    assert [before[node] for node in ("c.2", "a.3", "head.1")] == ["b.2", "head.3", "head.1"]


def test_a_profile_shows_ungrounded_buses_line_to_line_and_omits_dead_and_neutral_nodes():
    names = voltage_points(result_of("ungrounded")).index
    assert [name for name in names if name.startswith("b.")] == ["b.1.2", "b.2.3", "b.3.1"]
    for kind in ("dead nodes", "neutral"):
        points = voltage_points(result_of(kind))
        assert len(points) < len(result_of(kind).feeder.nodes)
        assert points["min_pu"].min() > 0.7


def test_without_lengths_a_profile_counts_branches():
    script = "".join(f"New Reactor.{b} bus1={a} bus2={b} x=1\n" for a, b in ("pq", "qr", "rs"))
    feeder = chain("", extra=f"New Reactor.p bus1=head bus2=p x=1\n{script}")
    positions, label = bus_positions(feeder)
    assert (positions.tolist(), label) == ([0, 1, 2, 3, 4], "Branches from the source")


@pytest.mark.parametrize(
    ("values", "per_bus"),
    [
        ({"HEAD": 0, "a": 1, "b": 0.5}, "max"),
        ({"head.1": 0, "a.1": 1, "a.2": 0.2, "b.3": 0.5}, "max"),
        (pd.Series({"head.1": 0, "a.1": 1, "a.2": 7, "b.3": 0.5}), "min"),
        ([0, 1, 0.5, np.nan], "max"),
        (np.array([0, 0, 0, 1, 1, 1, 0.25, 0.5, 0.75, *[np.nan] * 3]), "mean"),
    ],
)
def test_a_map_takes_values_by_bus_or_node(values, per_bus):
    feeder = chain("abc")
    expected = [to_hex(colormaps["viridis"](at)) for at in (0.0, 1.0, 0.5)] + [palette.NO_VALUE]
    assert bus_colours(feeder, feeder_map(feeder, values, per_bus=per_bus)) == expected


def test_dead_nodes_and_infinities_do_not_stretch_the_scale():
    feeder = uq.read(CIRCUITS / "island.dss")
    values = abs(feeder.base_case_v) / feeder.base_v
    values[0] = np.inf
    figure = feeder_map(feeder, values)
    assert 0.9 < figure.axes[1].get_ylim()[0] < figure.axes[1].get_ylim()[1] < 1.1
    assert bus_colours(feeder, figure)[0] == to_hex(colormaps["viridis"](1.0))


@pytest.mark.parametrize("values", [None, {}, {"a": 0}, {"a": -3, "b": -3}])
def test_a_map_needs_no_spread_of_values(values):
    assert png(feeder_map(chain("ab"), values)).startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {"heat": 1}}, "'heat' is no node or bus of chain. Did you mean 'head'"),
        ({"values": [1, 2]}, "9 nodes or 3 buses"),
        ({"values": {"a": 1}, "per_bus": "sum"}, "'max', 'min', 'mean'"),
        ({"values": {"a": 1}, "limits": (2, 1)}, "a low value and a higher one"),
        ({"values": {"a": 1}, "cmap": "rainbows"}, "rainbows"),
    ],
)
def test_a_map_names_the_mistake(options, message):
    with pytest.raises(ValueError, match=message):
        feeder_map(chain("ab"), **options)


def test_each_node_shows_its_dominant_input():
    feeder = chain("ab")
    shares = {"head.1": [0, 0], "a.1": [0.9, 0.1], "a.2": [0.4, 0.6], "b.1": [0.2, 0.8]}
    figure = dominant_input_map(feeder, pd.DataFrame(shares, ["demand", "sun"]).T)
    legend = figure.legends[0]
    key = {
        text.get_text(): to_hex(handle.get_color())
        for text, handle in zip(legend.texts, legend.legend_handles, strict=True)
    }
    assert bus_colours(feeder, figure) == [key["No value"], key["demand"], key["sun"]]
    rings = figure.axes[0].collections[3]
    assert list(map(to_hex, rings.get_edgecolors())) == [key["sun"]]
    np.testing.assert_array_equal(rings.get_offsets(), lay_out(feeder).xy[[1]])


def test_inputs_past_the_colours_share_one():
    feeder = chain("abcdefghij", load_kw=100)
    figure = dominant_input_map(feeder, pd.DataFrame(np.eye(10), list("abcdefghij")))
    assert [text.get_text() for text in figure.legends[0].texts[6:8]] == ["6", "Any of 3 more"]


def test_names_are_never_read_as_mathematics():
    result = result_of("hostile")
    indices = pd.DataFrame(np.eye(2), ["=1+1", "head"], ["$a^$", HOSTILE_KEYS[1]])
    dominant = dominant_input_map(result.feeder, indices)
    assert len(dominant.legends[0].texts) == 3  # matplotlib tends to drop labels that start with _
    labelled = feeder_map(result.feeder, {"head": 1}, label="$^$")
    for figure in (voltage_envelope(result), dominant, labelled):
        assert png(figure).startswith(b"\x89PNG")  # "$a^$" as mathematics is a syntax error


def test_a_thinned_envelope_keeps_its_extremes(monkeypatch):
    result = result_of("example")
    whole = voltage_envelope(result).axes[0]
    monkeypatch.setattr("appf_uq.report.drawing.figures._MOST_DRAWN", 10)
    monkeypatch.setattr("appf_uq.report.drawing.figures._STRIPS", 5)
    thinned = voltage_envelope(result).axes[0]
    assert len(thinned.collections[0].get_paths()) < len(whole.collections[0].get_paths()) / 3
    assert thinned.get_ylim() == pytest.approx(whole.get_ylim())
