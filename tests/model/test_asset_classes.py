"""The feeder's head and the risk by asset class, against a plain loop over OpenDSS."""

from collections import Counter

import numpy as np
import opendssdirect
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.samplers import Uniform

BAND = "pf=1 vminpu=0.7"
CIRCUIT = f"""
New Circuit.classes basekV=69 pu=1.03 mvasc3=2000 mvasc1=2000
New Transformer.sub buses=(sourcebus,lsb) conns=(delta,wye) kvs=(69,12.47) kvas=(5000,5000) xhl=6
New Load.neighbours bus1=lsb kV=12.47 kW=3000 {BAND}
New Line.breaker bus1=lsb bus2=a length=0.1 normamps=600
New Line.trunk bus1=a bus2=b r1=0.5 x1=0.5 r0=1 x0=1 length=5 normamps=100
New Load.mill bus1=b kV=12.47 kW=1900 {BAND}
New Transformer.pole phases=1 buses=(b.1,sec.1) kvs=(7.2,0.24) kvas=(25,25) xhl=2 %loadloss=1.2
New Line.drop bus1=sec.1 bus2=house.1 phases=1 rmatrix=[0.04] xmatrix=[0.02] length=1 normamps=150
New Load.house bus1=house.1 phases=1 kV=0.24 kW=30 {BAND}
New Energymeter.head element=line.breaker terminal=1
Set VoltageBases=[69,12.47,0.416]
CalcVoltageBases
"""
CLASSES = {
    "substation": "sourcebus transformer.sub lsb",
    "primary": "line.breaker a line.trunk b",
    "service_transformer": "transformer.pole",
    "secondary": "sec line.drop house",
}
CLASS_OF = {asset: name for name, assets in CLASSES.items() for asset in assets.split()}


def violated_assets(dss, level):
    dss.Solution.LoadMult(level)
    dss.Solution.Solve()
    nodes = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)
    branches = zip(dss.PDElements.AllNames(), dss.PDElements.AllPctNorm(False), strict=True)
    buses = {node.partition(".")[0] for node, v in nodes if abs(v - 1) > 0.05}
    return buses | {name.lower() for name, percent in branches if percent > 100}


@pytest.fixture
def dss():
    dss = opendssdirect.NewContext()
    dss.Commands(CIRCUIT + "Set tolerance=1e-9 maxiterations=100")
    return dss


def assert_classes(table, samples, existing):
    assert list(table.index) == list(CLASSES)
    assert table["assets"].tolist() == [len(assets.split()) for assets in CLASSES.values()]
    for prefix, excused in (("", set()), ("new_", existing)):
        counts = [Counter(CLASS_OF[asset] for asset in each - excused) for each in samples]
        counts = np.array([[each[name] for name in CLASSES] for each in counts])
        np.testing.assert_allclose(table[f"{prefix}probability"], (counts > 0).mean(axis=0))
        np.testing.assert_allclose(table[f"{prefix}expected_assets"], counts.mean(axis=0))


def test_a_run_counts_the_assets_of_each_class(dss, tmp_path):
    study = uq.Study(read_script(CIRCUIT), {"demand": uq.vary("load.*", Uniform(0.5, 1.4))})
    result, existing = study.run(64, rng=1), violated_assets(dss, 1)
    samples = [violated_assets(dss, result.inputs(k)["demand"]) for k in range(64)]
    assert existing == {"transformer.pole"}
    result.save(tmp_path / "result.nc")
    for each in (result, uq.load_result(tmp_path / "result.nc")):
        assert_classes(table := each.by_class(), samples, existing)
    assert table["probability"].between(0.1, 0.9).all()
    assert table["worst_place"]["substation"] == "transformer.sub"
    assert "substation" in result.answer().headline


def test_a_series_counts_an_asset_once(dss):
    levels = [0.6, 1.2, 1.22, 0.8]
    shape = f"New Loadshape.day npts=4 interval=1 mult={levels}\nBatchEdit Load..* daily=day"
    result = uq.TimeSeries(read_script(CIRCUIT + shape), steps=4).run(2, rng=1)
    table = result.by_class()
    assert "Service transformers: 100%, new 0%, new or worse 100%;" in str(result)
    in_any_step = set().union(*(violated_assets(dss, level) for level in levels))
    assert_classes(table, [in_any_step], violated_assets(dss, 1))


@pytest.mark.parametrize(
    ("head", "element", "demand_kw"),
    [(None, "line.breaker", 1930), ("Line.Trunk", "line.trunk", 1930), ("source", "", 4930)],
)
def test_power_and_demand_refer_to_the_head(dss, tmp_path, head, element, demand_kw):
    (tmp_path / "circuit.dss").write_text(CIRCUIT)
    feeder = uq.read(tmp_path / "circuit.dss", head=head)
    violated_assets(dss, 0.7)
    dss.Circuit.SetActiveElement(element or "transformer.sub")
    flow = uq.PowerFlow(feeder).solve(np.full(len(feeder.loads), 0.7))
    assert flow.head_kw == pytest.approx(dss.CktElement.TotalPowers()[0], rel=1e-4)
    assert sum(feeder.customer_demand_kw.values()) == pytest.approx(demand_kw)
