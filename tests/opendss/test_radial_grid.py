import numpy as np
import pytest

from appf_uq.bench.radial_grid import radial_grid
from appf_uq.opendss import read_script


def test_power_grid_model_solves_the_description_as_opendss_solves_the_script():
    pgm = pytest.importorskip("power_grid_model")
    grid = radial_grid(300, loads=150)
    lines, loads = len(grid.line_from_bus), len(grid.load_bus)
    ids = iter(range(10**6))

    def table(kind, count, **columns):
        array = pgm.initialize_array("input", kind, count)
        array["id"] = [next(ids) for _ in range(count)]
        for name, values in columns.items():
            array[name] = values
        return array

    per_phase = 1000 * np.eye(3)[grid.load_phase]
    z1, z0 = grid.line_z1_ohm, grid.line_z0_ohm
    data = {"node": table("node", lines + 1, u_rated=grid.line_to_line_v)}
    ends = {"from_node": grid.line_from_bus, "to_node": np.arange(lines) + 1}
    series = {"r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag}
    shunts = dict.fromkeys(("c1", "c0", "tan1", "tan0"), 0)
    data["line"] = table("line", lines, from_status=1, to_status=1, **ends, **series, **shunts)
    p, q = (per_phase * values[:, None] for values in (grid.load_kw, grid.load_kvar))
    data["asym_load"] = table(
        "asym_load", loads, node=grid.load_bus, status=1, type=0, p_specified=p, q_specified=q
    )
    strength = {"sk": 1e6 * grid.source_short_circuit_mva, "rx_ratio": grid.source_r_over_x}
    data["source"] = table("source", 1, node=0, status=1, u_ref=grid.source_voltage_pu, **strength)
    solved = pgm.PowerGridModel(data, 60).calculate_power_flow(symmetric=False)["node"]["u_pu"]

    feeder = read_script(grid.script)
    assert (len(feeder.nodes), len(feeder.loads)) == (300, 150)
    np.testing.assert_allclose(abs(feeder.base_case_v) / feeder.base_v, solved.ravel(), atol=1e-7)
    assert 0.95 < solved.min() < 1.0


def test_sizes_past_the_limit_are_refused():
    with pytest.raises(ValueError, match="100,000"):
        radial_grid(100_001)
