"""A pandapower net's own battery has the sign of every other battery."""

import numpy as np
import pandas as pd
import pytest

import appf_uq as uq

pp = pytest.importorskip("pandapower")


@pytest.mark.parametrize("p_mw", [0.2, -0.2])
def test_positive_values_discharge(p_mw, tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 2, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 0.5)
    pp.create_storage(net, 1, p_mw, 1)
    pp.to_json(net, str(tmp_path / "net.json"))
    feeder, expected_kw = uq.read(tmp_path / "net.json"), []
    for given_mw in (0.2, -0.1):
        net.storage["p_mw"] = -given_mw
        pp.runpp(net, numba=False)
        expected_kw.append(1000 * net.res_ext_grid["p_mw"].sum())

    def head_kw(column, values):
        profiles = {"storage.*": pd.DataFrame({column: values})}
        return next(uq.TimeSeries(feeder, profiles=profiles, step_minutes=60).stream()).head_kw

    np.testing.assert_allclose(head_kw("factor", [1, -0.5]), expected_kw, atol=0.05)
    np.testing.assert_allclose(head_kw("battery (kW)", [200, -100]), expected_kw, atol=0.05)
    with pytest.warns(UserWarning, match="pandapower's p_mw while it charges"):
        head_kw("p_mw", [0.2, -0.1])
