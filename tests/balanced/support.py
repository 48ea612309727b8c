"""pandapower's cases, and its power flow as the oracle."""

import copy
import warnings
from functools import cache

import numpy as np

CASES = ("case30", "case33bw", "case118", "case2869pegase", "create_cigre_network_lv")


@cache
def _loaded(name):
    import pandapower.networks

    with warnings.catch_warnings(action="ignore"):
        return getattr(pandapower.networks, name)()


def network(name):
    """A copy of one of pandapower's nets, which a test may change."""
    return copy.deepcopy(_loaded(name))


def oracle_pu(net, var_limits=False, **options):
    """pandapower's complex voltages, with 0 at dead buses. It fills the net's result tables."""
    import pandapower as pp

    options = {"tolerance_mva": 1e-9, "max_iteration": 30} | options
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(
            net, numba=False, calculate_voltage_angles=True, enforce_q_lims=var_limits, **options
        )
    result = net.res_bus.loc[net.bus.index]
    return np.nan_to_num((result.vm_pu * np.exp(1j * np.radians(result.va_degree))).to_numpy())


def base_case_pu(feeder):
    return feeder.base_case_v / feeder.base_v


def base_case_loading(feeder):
    """Of each rated element by name, straight from its admittances."""
    elements = feeder.elements
    current_a = elements.primitive_s @ np.append(feeder.base_case_v, 0)[elements.conductor_node]
    shares = abs(current_a) / elements.conductor_rating_a
    loading = np.maximum.reduceat(shares, elements.conductor_start[:-1])
    return {elements.names[k]: loading[k] for k in np.flatnonzero(elements.rated)}


@cache
def _every_kind():
    import pandapower as pp

    net = pp.create_empty_network("kinds", f_hz=60, sn_mva=7)
    for index, kv in {3: 110, 5: 110, 7: 110, 8: 110, 30: 10, 31: 10, 40: 0.4}.items():
        pp.create_bus(net, kv, index=index, geodata=(index, 2.5))
    pp.create_buses(net, 8, 20, index=range(20, 28), min_vm_pu=0.93, max_vm_pu=1.07)
    net.bus.loc[27, "in_service"] = False
    pp.create_ext_grid(net, 3, 1.02, 0.1)
    pp.create_gen(net, 8, 0, 1.02, slack=True)
    ends = [(3, 5), (5, 7), (7, 8), (3, 7), (20, 21), (22, 23), (23, 20), (21, 27), (23, 25)]
    for index, (near, far) in enumerate([*ends, (25, 26), (20, 23)]):
        pp.create_line_from_parameters(
            net, near, far, 2 + index / 3, 0.2, 0.35, 210, 0.4,
            g_us_per_km=2, parallel=1 + index % 2, df=0.9, in_service=index != 10,
        )  # fmt: skip
    for bus, line in ((20, 6), (23, 8)):
        pp.create_switch(net, bus, line, "l", closed=False)
    pp.create_switch(net, 21, 22, "b")
    pp.create_switch(net, 23, 24, "b", z_ohm=0.3, in_ka=0.2)
    pp.create_switch(net, 24, 25, "b", closed=False)
    tap = {"tap_neutral": 0, "tap_changer_type": "Ratio", "tap_step_percent": 1.5}
    for hv, lv, hv_kv, lv_kv, sn_mva, side in (
        (5, 20, 112, 20.5, 25, "hv"),
        (7, 20, 110, 21, 25, "hv"),
        (24, 40, 20, 0.41, 0.63, "lv"),
    ):
        pp.create_transformer_from_parameters(
            net, hv, lv, sn_mva, hv_kv, lv_kv, 0.5, 9, sn_mva, 0.3, 150,
            tap_side=side, tap_pos=-1, df=0.8, **tap,
        )  # fmt: skip
    pp.create_switch(net, 20, 1, "t", closed=False)
    pp.create_transformer3w_from_parameters(
        net, 7, 23, 30, 110, 20.4, 10.5, 40, 25, 15, 10, 7, 12, 0.3, 0.32, 0.35, 30, 0.2, 150, 330,
        tap_side="mv", tap_pos=1, **tap,
    )  # fmt: skip
    pp.create_impedance(net, 30, 31, 0.01, 0.03, 10, 0.012, 0.035, gf_pu=0.001, bt_pu=0.02)
    pp.create_loads(net, [5, 22, 31, 40, 26, 27], [20, 9, 5, 0.3, 1, 1], 0.1, scaling=0.9)
    pp.create_load(net, 23, 4, 2, const_z_p_percent=30, const_i_p_percent=20, const_i_q_percent=60)
    pp.create_load(net, 20, 99, in_service=False)
    pp.create_sgen(net, 24, 2, 0.8, scaling=0.5, min_q_mvar=-0.2, max_q_mvar=0.2)
    pp.create_gen(net, 21, 3, 1.05, min_q_mvar=-1, max_q_mvar=1, scaling=0.7)
    pp.create_gen(net, 22, 1, 1.05, min_q_mvar=0, max_q_mvar=0.5)
    pp.create_gen(net, 3, 5, 1.02)
    pp.create_storage(net, 20, -1, 4, 0.2)
    pp.create_shunt(net, 20, -0.5, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 7, 1, 0.5, 2, 0.7)
    pp.create_motor(net, 30, 0.8, 0.85, efficiency_percent=92, loading_percent=70)
    pp.create_dcline(
        net, 5, 31, 2, 1.5, 0.02, 1.02, 1.05,
        min_q_from_mvar=-2, max_q_from_mvar=2, min_q_to_mvar=-1, max_q_to_mvar=1,
    )  # fmt: skip
    return net


def every_kind():
    """A small meshed net with each element that is modelled, open switches and dead buses."""
    return copy.deepcopy(_every_kind())
