"""A line or a transformer of another size."""

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.samplers import Normal

SEASONAL = """
New Circuit.c basekv=12.47 bus1=grid
New Linecode.wire nphases=3 r1=0.3 x1=0.6 r0=0.9 x0=1.8 c1=0 c0=0 units=mi normamps=100
New Line.coded bus1=grid bus2=a linecode=wire length=5280 units=ft
New Line.seasonal bus1=a bus2=b r1=0.2 x1=0.4 c1=0 c0=0 length=2 units=km seasons=2 ratings=[90 150]
New Line.unrated bus1=b bus2=c r1=0.2 x1=0.4 c1=0 c0=0 length=1 units=km
New Transformer.t buses=[c d] kvs=[12.47 0.48] kvas=[500 500] xhl=5 %loadloss=1 normhkva=450
New Load.d bus1=d kv=0.48 kw=400 pf=0.9
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""
TWINS = [
    "New Line.coded2 bus1=grid bus2=a linecode=wire length=1 units=mi",
    "New Line.seasonal2 bus1=a bus2=b r1=0.2 x1=0.4 c1=0 c0=0 length=2 units=km",
    "New Line.unrated2 bus1=b bus2=c r1=0.2 x1=0.4 c1=0 c0=0 length=1 units=km",
    "New Transformer.t2 buses=[c d] kvs=[12.47 0.48] kvas=[500 500] xhl=5 %loadloss=1",
]
DOUBLED = uq.Alternative(settings={"line.*:size": 2, "transformer.*:size": 2})


def test_a_size_of_two_is_a_second_one_in_parallel():
    feeder = read_script(SEASONAL)
    doubled, twins = DOUBLED.applied_to(feeder), uq.Alternative(commands=TWINS).applied_to(feeder)
    np.testing.assert_allclose(doubled.base_case_v, twins.base_case_v, rtol=1e-6)
    assert abs(doubled.base_case_v / feeder.base_case_v).max() > 1.01
    before, after = feeder.elements, doubled.elements
    np.testing.assert_allclose(after.conductor_rating_a, 2 * before.conductor_rating_a)
    np.testing.assert_allclose(after.length_km, before.length_km)


@pytest.mark.parametrize("name", ["13Bus/IEEE13Nodeckt.dss", "4Bus-YY-Bal/4Bus-YY-Bal.DSS"])
def test_every_line_halves_its_impedance_and_keeps_its_length(public_feeders, name):
    feeder = uq.read(public_feeders / name)
    before = feeder.elements
    after = uq.Alternative(settings={"line.*:size": 2}).applied_to(feeder).elements
    is_line = np.char.startswith(before.names, "line.")[before.conductor_element]
    near, far = (np.flatnonzero(is_line & (before.conductor_terminal == k)) for k in (1, 2))
    across_s = [each.primitive_s[near][:, far].toarray() for each in (before, after)]
    np.testing.assert_allclose(across_s[1], 2 * across_s[0], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(after.length_km, before.length_km)


def test_a_size_applies_to_the_line_as_the_other_settings_leave_it():
    plan = uq.Alternative(settings={"line.coded:size": 3, "line.coded:normamps": 120})
    elements = plan.applied_to(read_script(SEASONAL)).elements
    first = elements.conductor_start[elements.names.index("line.coded")]
    assert elements.conductor_rating_a[first] == 360


def test_a_balanced_case_equals_the_case_with_that_branch(tmp_path):
    def study(r_pu, x_pu, mva):
        path = tmp_path / f"case{mva}.m"
        path.write_text(
            "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 10;\n"
            "mpc.bus = [1 3 0 0 0 0 1 1 0 12 1 1.1 0.9; 2 1 4 1 0 0 1 1 0 12 1 1.1 0.9];\n"
            "mpc.gen = [1 0 0 99 -99 1 10 1 99 0];\n"
            f"mpc.branch = [1 2 {r_pu} {x_pu} 0.01 {mva} 0 0 0 0 1 -360 360];\n"
        )
        return uq.Study(uq.read(path), {"demand": uq.vary("load.*", Normal(1, 0.1))})

    planned, built = study(0.1, 0.2, 4).with_plan({"line.*:size": 2}), study(0.05, 0.1, 8)
    for name in ("magnitude_pu", "loading_pu"):
        values = (getattr(each.solve([[1.2]]), name) for each in (planned, built))
        np.testing.assert_allclose(*values, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"line.coded:size": 0}, "above 0"),
        ({"line.coded:size": "big"}, "above 0"),
        ({"line.codd:size": 2}, "line.coded"),
        ({"capacitor.c:size": 2}, "kvar"),
    ],
)
def test_bad_sizes_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        uq.Alternative(settings=settings).applied_to(read_script(SEASONAL))


def test_a_resized_line_keeps_its_unit_of_length():
    study = uq.Study(read_script(SEASONAL), {"demand": uq.vary("load.*", Normal(1, 0.1))})
    size, length = {"line.coded:size": 2}, {"line.coded:length": 9000}
    first, second = (study.with_plan(a).with_plan(b) for a, b in ((size, length), (length, size)))
    np.testing.assert_allclose(first([[1.0]]), second([[1.0]]), atol=1e-6)
