from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import appf_uq as uq
from appf_uq.report.drawing.bus_layout import Layout, _diagram, lay_out
from tests.report.results import CIRCUITS, chain


def located(feeder, points):
    return replace(feeder, coordinates=tuple((bus, *xy) for bus, xy in points.items()))


def positions(feeder):
    return dict(zip(feeder.topology.buses, lay_out(feeder).xy.tolist(), strict=True))


def assert_no_crossings(layout):
    """The boxes around two edges' strokes may touch only if the edges share a bus."""
    corners = layout.paths()
    low = np.minimum(corners[:, :-1], corners[:, 1:]).reshape(-1, 1, 2)
    high = np.maximum(corners[:, :-1], corners[:, 1:]).reshape(-1, 1, 2)
    touch = np.all((low <= high.swapaxes(0, 1)) & (low.swapaxes(0, 1) <= high), axis=2)
    first, second = (layout.edges[strokes // 3] for strokes in np.nonzero(touch))
    assert (first[:, :, None] == second[:, None, :]).any(axis=(1, 2)).all()


@given(st.lists(st.integers(0, 12), min_size=1, max_size=90))
def test_a_diagram_of_any_tree_has_no_crossings(steps_back):
    parent = np.array([-1, *(max(k - back, 0) for k, back in enumerate(steps_back))])
    points = _diagram(list(range(len(parent))), parent)
    edges = np.column_stack([parent, np.arange(len(parent))])[1:]
    every = np.ones(len(edges), bool)
    assert len(np.unique(points)) == len(points)
    assert_no_crossings(Layout(points.view(float).reshape(-1, 2), edges, every, every, ""))


def test_a_feeder_without_coordinates_becomes_a_diagram_that_fills_a_page():
    layout = lay_out(replace(uq.example_feeder(), coordinates=()))
    assert "not to scale" in layout.note
    assert layout.xy.max(axis=0).min() > 0.4
    assert_no_crossings(layout)


def test_coordinates_keep_their_shape():
    feeder = uq.example_feeder()
    layout, given_xy = lay_out(feeder), feeder.topology.xy
    expected = (given_xy - given_xy.min(axis=0)) / np.ptp(given_xy, axis=0).max()
    np.testing.assert_allclose(layout.xy, expected, atol=1e-12)
    assert layout.note == ""


def test_buses_between_located_ones_are_spaced_by_line_length():
    found = positions(located(chain("abcd"), {"head": (0, 0), "d": (8, 4)}))
    np.testing.assert_allclose([found[bus] for bus in "ab"], [[0.25, 0.125], [0.5, 0.25]])


@pytest.mark.parametrize("kept", [slice(0, 20), slice(5, None, 4), slice(120, None), slice(7, 8)])
def test_any_part_of_the_coordinates_gives_every_bus_its_own_place(kept):
    feeder = uq.example_feeder()
    layout = lay_out(replace(feeder, coordinates=feeder.coordinates[kept]))
    assert pdist(layout.xy).min() > 1e-5
    assert "coordinates" in layout.note


def test_buses_at_one_point_are_drawn_apart():
    feeder = located(chain("abc"), {"head": (0, 0), "a": (5, 0), "b": (5, 0), "c": (5, 0)})
    assert pdist(lay_out(feeder).xy).min() > 0.05


def test_a_placeholder_at_the_origin_does_not_shrink_the_map():
    far = {"head": (5e5, 4e6), "a": (0, 0), "b": (5e5 + 100, 4e6)}
    np.testing.assert_allclose(positions(located(chain("ab"), far))["a"], [0.5, 0], atol=1e-9)


def test_degrees_of_longitude_shrink_with_latitude():
    corner = {"head": (10.0, 60.0), "a": (10.01, 60.0), "b": (10.01, 60.01)}
    np.testing.assert_allclose(positions(located(chain("ab"), corner))["b"], [0.5, 1], atol=1e-3)


@pytest.mark.parametrize("points", [{}, {"sourcebus": (0, 0), "a": (1, 0), "b": (1, 1)}])
def test_dead_parts_and_open_switches_are_drawn(points):
    feeder = located(uq.read(CIRCUITS / "island.dss"), points)
    layout = lay_out(feeder)
    assert pdist(layout.xy).min() > 0.01
    opened = feeder.topology.edge_element[~layout.closed]
    assert [feeder.elements.names[k] for k in opened] == ["line.switch"]


def test_a_mesh_keeps_all_its_edges():
    feeder = uq.read(CIRCUITS / "mesh.dss")
    layout = lay_out(feeder)
    np.testing.assert_array_equal(np.sort(layout.edges), np.sort(feeder.topology.edges))
    assert pdist(layout.xy).min() > 0.01
