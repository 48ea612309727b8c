"""Impedance factors in OpenDSS, against circuits that are written with other impedances."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss import export_script, impedances, read_script
from appf_uq.opendss.binding import loaded_engine
from appf_uq.opendss.impedances import shunt_admittance
from appf_uq.opendss.solver import OpenDSSSolver

CIRCUITS = sorted((Path(__file__).parents[1] / "circuits").glob("*.dss"))
EVERY_KIND = """
New Circuit.odd basekv=12.47 bus1=s
New LineCode.km nphases=3 units=km rmatrix=[.3|.1 .31|.09 .1 .32]
~ xmatrix=[.8|.4 .8|.35 .4 .8] cmatrix=[300|-20 300|-10 -20 300]
New LineCode.fifty nphases=3 basefreq=50 units=mi r1=.2 x1=.4 r0=.6 x0=1.2 c1=12 c0=6
New WireData.w GMRac=0.0244 diam=0.721 Rac=0.306 Runits=mi radunits=in gmrunits=ft
New LineSpacing.sp nconds=4 nphases=3 units=ft x=[-4 -1.5 3 0] h=[28 28 28 24]
New LineGeometry.reduced nconds=4 nphases=3 spacing=sp wires=[w w w w] reduce=y
New LineGeometry.whole nconds=4 nphases=3 spacing=sp wires=[w w w w] reduce=n
New Line.sequence bus1=s bus2=a r1=.1 x1=.2 r0=.3 x0=.7 c1=200 c0=100 length=2 units=kft
New Line.coded bus1=a bus2=b linecode=km length=3000 units=ft
New Line.fifty bus1=b bus2=c linecode=fifty length=500 units=m
New Line.geometry bus1=c bus2=d geometry=reduced length=800 units=m
New Line.spacing bus1=d bus2=e spacing=sp wires=[w w w w] length=.4 units=mi
New Line.neutral bus1=e.1.2.3.0 bus2=f.1.2.3.4 geometry=whole length=1 units=kft
New Line.switch bus1=f bus2=g switch=y
New Line.single phases=1 bus1=g.2 bus2=h.2 r1=.3 x1=.3 length=.5
New Line.open_phase bus1=a bus2=e linecode=km length=2 units=km
New Line.open_end bus1=a bus2=g linecode=km length=2 units=km
New XfmrCode.ct phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[50 50 50] %Rs=[.6 1.2 1.2]
~ xhl=2.04 xht=2.04 xlt=1.36 %noloadloss=.2 %imag=.5
New Transformer.split XfmrCode=ct buses=[h.2 x.1.0 x.0.2]
New Transformer.earthed buses=[g y.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500]
~ xhl=5 %loadloss=1.2 %imag=1 %noloadloss=.3 ppm=5 wdg=2 rneut=2 xneut=1 tap=1.025
New Transformer.three windings=3 buses=[d t u] conns=[wye wye delta] kvs=[12.47 4.16 2.4]
~ kvas=[900 600 300] xhl=6 xht=9 xlt=4 %Rs=[.4 .5 .6] %imag=2
New Transformer.idle buses=[c t] kvs=[12.47 4.16] kvas=[500 500] xhl=5 %imag=1 %noloadloss=.3
New Transformer.reg buses=[b r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.001 %loadloss=.00001
~ %imag=.1
New RegControl.reg transformer=reg winding=2 vreg=124 band=1 ptratio=60
New Load.r bus1=r kv=12.47 kw=900
New Load.x phases=1 bus1=x.1.2 kv=.24 kw=20
New Load.y bus1=y.1.2.3.4 kv=.48 kw=300
New Load.t bus1=t kv=4.16 kw=300
New Load.f phases=1 bus1=f.1.4 kv=7.2 kw=200
Open Line.open_phase 1 2
Open Line.open_end 2
Open Transformer.idle 2
Set VoltageBases=[12.47 4.16 2.4 .48 .208]
CalcVoltageBases
"""
VARY = [f"{name}:impedance" for name in ("line.a", "transformer.reg", "transformer.t", "line.a")]


def written(line=1.0, regulator=1.0, transformer=1.0):
    """A line that is longer but no more capacitive, and windings with other percentages."""
    return f"""
New Circuit.written basekv=12.47 bus1=s
New Line.a bus1=s bus2=a r1=.3 x1=.6 r0=.7 x0=1.9 c1={300 / line} c0={90 / line} length={4 * line}
New Transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[5000 5000] %imag=.5
~ xhl={regulator} %loadloss={0.2 * regulator}
New RegControl.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60
New Transformer.t buses=[r b] conns=[delta wye] kvs=[12.47 .48] kvas=[2000 2000] %imag=2
~ %noloadloss=.4 xhl={5 * transformer} %loadloss={transformer}
New Load.b bus1=b kv=.48 kw=1800 pf=.9
Set VoltageBases=[12.47 .48]
CalcVoltageBases
"""


feeder_of = cache(read_script)


def block(feeder, matrix, name):
    k = feeder.branch_index[name]
    own = slice(*feeder.elements.conductor_start[k : k + 2])
    return matrix[own, own].toarray()


def solved_v(script, nodes):
    with loaded_engine(script) as engine:
        return engine.voltages()[engine.node_slots(nodes)]


def assert_primitives_scale(feeder, opened=()):
    names = list(feeder.branch_index)
    shunts = shunt_admittance(feeder, list(feeder.branch_index.values()))
    factors = np.random.default_rng(0).uniform(0.7, 1.4, (2, len(names)))
    targets = parse_targets(feeder, [f"{name}:impedance" for name in names])
    with OpenDSSSolver(feeder, targets, acting=False, tolerance=1e-7) as solver:
        assert solver.solve(factors).converged.all()
        for name, factor in zip(names, factors[-1], strict=True):
            whole, shunt = (block(feeder, m, name) for m in (feeder.elements.primitive_s, shunts))
            np.testing.assert_allclose(
                solver.engine.find(name).primitive_s(),
                shunt + (whole - shunt) / factor,
                rtol=0,
                atol=abs(whole).max() * (1e-3 if name in opened else 1e-13),
                err_msg=name,
            )


def test_only_the_series_part_of_every_kind_of_branch_scales():
    opened = ("line.open_phase", "line.open_end", "transformer.idle")
    assert_primitives_scale(feeder_of(EVERY_KIND), opened)


@pytest.mark.slow
@pytest.mark.parametrize("path", CIRCUITS, ids=lambda path: path.stem)
def test_only_the_series_part_scales_in_every_circuit(path):
    assert_primitives_scale(uq.read(path), ["line.switch"] * (path.stem == "island"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", ["37Bus/ieee37.dss", "123Bus/IEEE123Master.dss", "8500-Node/Master.dss"]
)
def test_only_the_series_part_scales_in_public_feeders(public_feeders, path):
    assert_primitives_scale(uq.read(public_feeders / path))


def test_the_shunt_of_a_line_is_its_charging_and_needs_no_opendss(monkeypatch):
    monkeypatch.setattr(impedances, "loaded_engine", None)
    feeder = feeder_of(written())
    shunt = shunt_admittance(feeder, [feeder.branch_index["line.a"]])
    nanofarads = 4 * (300 * np.eye(3) + (90 - 300) / 3)
    expected = np.kron(np.eye(2), 1j * np.pi * 60e-9 * nanofarads)
    np.testing.assert_allclose(block(feeder, shunt, "line.a"), expected, atol=1e-14)
    assert shunt.nnz == 18


def test_the_shunt_of_a_near_ideal_regulator_is_its_magnetising_branch_at_its_tap():
    feeder = feeder_of(EVERY_KIND)
    shunts = shunt_admittance(feeder, [feeder.branch_index["transformer.reg"]])
    ratio = feeder.regulators[0].base_ratio
    assert ratio != 1
    magnetising_s, anti_float_s = 1e-3 * 5 / (12.47 * ratio) ** 2, 0.5e-6 * 5 / 12.47**2
    found = block(feeder, shunts, "transformer.reg")
    assert found[4, 4] == pytest.approx(-1j * (magnetising_s + anti_float_s), rel=1e-8)
    assert not found[:4, 4:].any()


def test_samples_and_their_exports_match_circuits_written_with_those_impedances():
    feeder = feeder_of(written())
    x = np.array([[1.5, 3, 0.5, 1.2], [0.4, 0.5, 1.3, 1], [1, 1, 1, 1]])
    with OpenDSSSolver(feeder, parse_targets(feeder, VARY), acting=True, tolerance=1e-10) as solver:
        found = solver.solve(x)
    assert len(set(found.positions[:, 0])) == 3
    for row, voltage_v, positions in zip(x, found.voltage_v, found.positions, strict=True):
        script = written(row[0] * row[3], row[1], row[2])
        script += f"RegControl.reg.TapNum={positions[0]}\nSet ControlMode=Off Tolerance=1e-10\n"
        expected = solved_v(script + "Set MaxIterations=100\nSolve", feeder.nodes)
        np.testing.assert_allclose(voltage_v, expected, rtol=1e-8)
        for held in (positions, None):
            exported = export_script(feeder, VARY, row, held)
            np.testing.assert_allclose(solved_v(exported, feeder.nodes), expected, rtol=1e-8)


def test_a_factor_at_or_below_zero_is_neither_solved_nor_exported():
    feeder, x = feeder_of(written()), [[1, 0, 1, 1], [-1, 1, 1, -1], [1, 1, 1, 1]]
    with OpenDSSSolver(feeder, parse_targets(feeder, VARY), acting=True, tolerance=1e-8) as solver:
        assert solver.solve(x).converged.tolist() == [False, False, True]
    with pytest.raises(ValueError, match="impedance factors above 0"):
        export_script(feeder, VARY, x[0])
