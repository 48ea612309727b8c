import numpy as np
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script


def named(feeder, mask):
    return {feeder.nodes[k] for k in np.flatnonzero(mask)}


def test_neutrals_are_found_whatever_their_number(circuits):
    feeder = uq.read(circuits / "neutral_wire.dss")
    assert named(feeder, ~feeder.topology.is_phase) == {"s.1", "b.1", "b.7"}
    assert named(feeder, feeder.topology.is_customer) == {"b.2", "b.3", "b.4"}
    assert not feeder.topology.ungrounded.any()
    floating = uq.read(circuits / "neutral_wire.dss", commands=["BatchEdit Reactor..* enabled=no"])
    assert floating.topology.ungrounded.sum() == 9
    assert named(floating, ~floating.topology.is_phase) == {"s.1", "b.1", "b.7"}


def test_an_ungrounded_section_has_pairs(circuits):
    feeder = uq.read(circuits / "floating_delta.dss")
    assert named(feeder, ~feeder.topology.ungrounded) == {f"sourcebus.{k}" for k in "123"}
    pairs = [(feeder.nodes[a], feeder.nodes[b]) for a, b in feeder.topology.ungrounded_pairs]
    assert pairs == [(f"{bus}.{a}", f"{bus}.{b}") for bus in "srb" for a, b in ("12", "23", "31")]


@pytest.mark.parametrize("name", ["split_phase", "mesh", "regulators_per_phase"])
def test_grounded_circuits_have_only_phases(circuits, name):
    topology = uq.read(circuits / f"{name}.dss").topology
    assert topology.is_phase.all()
    assert topology.ungrounded_pairs.shape == (0, 2)


def test_a_faulted_phase_is_still_a_phase(circuits):
    feeder = uq.read(circuits / "mesh.dss", commands=["Edit Fault.tree r=0.001"])
    assert (abs(feeder.base_case_v) / feeder.base_v).min() < 0.01
    assert feeder.topology.is_phase.all()


def test_distances_follow_the_shortest_closed_path():
    feeder = read_script(
        """New Circuit.c basekV=12.47 bus1=s
        New LineCode.miles r1=0.1 x1=0.1 units=mi
        New Line.a bus1=s bus2=a length=500 units=m
        New Line.b bus1=a bus2=b linecode=miles length=1
        New Line.shortcut bus1=s bus2=b length=0.1 units=km
        New Line.beyond bus1=b bus2=cut length=1
        New Transformer.t buses=[b low] kVs=[12.47 0.48]
        Open Line.shortcut 2
        Open Line.beyond 1"""
    )
    topology = feeder.topology
    assert topology.buses == ("s", "a", "b", "cut", "low")
    np.testing.assert_allclose(topology.distance_km, [0, 0.5, 2.109344, np.nan, 2.109344])
    assert topology.parent.tolist() == [-1, 0, 1, -1, 2]
    assert topology.edges.tolist() == [[0, 1], [1, 2], [0, 2], [2, 3], [2, 4]]
    assert feeder.elements.names[topology.edge_element[2]] == "line.shortcut"
    assert named(feeder, ~topology.is_phase) == {"cut.1", "cut.2", "cut.3"}


def test_public_feeders(public_feeders):
    topology = uq.read(public_feeders / "37Bus/ieee37.dss").topology
    assert topology.ungrounded.tolist() == [False] * 3 + [True] * 114
    feeder = uq.read(public_feeders / "4Bus-YD-Bal/4Bus-YD-Bal.DSS")
    assert named(feeder, ~feeder.topology.is_phase) == {"n2.4"}
