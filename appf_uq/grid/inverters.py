"""What a PV inverter puts out, stated plainly for one inverter at one instant."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.devices import Inverter, VoltageResponse


def sensed_pu(response: VoltageResponse, voltage_v: NDArray[np.complex128]) -> float:
    magnitudes = [abs(voltage_v.item(node)) if node >= 0 else 0.0 for node in response.sensed_nodes]
    return sum(magnitudes) / len(magnitudes) / response.sensed_base_v


def kvar_per_kw(power_factor: float) -> float:
    return math.copysign(math.sqrt(1 / power_factor**2 - 1), power_factor) if power_factor else 0.0


def with_response(inverter: Inverter, response: VoltageResponse | None) -> Inverter:
    """The inverter with other functions, and with the priority that OpenDSS then gives it."""
    own = inverter.own_priority or inverter.priority
    priority = own
    # Volt-watt lowers P until it fits beside the vars. At a set power factor they fall with it.
    if own != "watt" and response and not response.volt_var:
        priority = "var"
        if power_factor := inverter.power_factor:
            limit = inverter.max_kvar if power_factor > 0 else inverter.max_absorbed_kvar
            priority = "pf" if limit >= inverter.kva * math.sqrt(1 - power_factor**2) else "var"
    if response is inverter.response and priority == inverter.priority:
        return inverter
    return replace(inverter, response=response, priority=priority, own_priority=own)


def output_at(inverter: Inverter, voltage_v: NDArray[np.complex128]) -> tuple[float, float]:
    v_pu = sensed_pu(inverter.response, voltage_v) if inverter.response else 1.0
    return inverter_output(inverter, inverter.dc_kw, v_pu)


def inverter_output(inverter: Inverter, dc_kw: float, v_pu: float = 1.0) -> tuple[float, float]:
    """kW and kvar from panel power ``dc_kw``, where the inverter senses ``v_pu``."""
    kva, response = inverter.kva, inverter.response
    running = dc_kw >= inverter.stop_below_kw
    efficiency = inverter.efficiency(dc_kw / kva) if inverter.efficiency else 1.0
    kw = min(dc_kw * efficiency, inverter.max_kw) if running else 0.0
    if response and response.volt_watt:
        bases = {
            "pmpp": inverter.pmpp_kw,
            "available": dc_kw * efficiency,
            "max_kw": inverter.max_kw,
            "kva": kva,
        }
        kw = min(kw, response.volt_watt(v_pu) * bases[response.watt_base])
    kw = max(kw, 0.0)

    if response and response.volt_var:
        share = response.volt_var(v_pu)
        limit = inverter.max_kvar if share >= 0 else inverter.max_absorbed_kvar
        available = math.sqrt(max(kva**2 - kw**2, 0.0))
        kvar = share * (available if response.var_base == "available" else limit)
    elif inverter.power_factor is None:
        kvar = inverter.kvar
    else:
        kvar = kw * kvar_per_kw(inverter.power_factor)
    scale = kw / inverter.full_vars_from_kw if kw < inverter.full_vars_from_kw else 1.0
    if kw < inverter.no_vars_below_kw or (inverter.vars_need_sun and not running):
        scale = 0.0
    kvar = min(max(kvar, -scale * inverter.max_absorbed_kvar), scale * inverter.max_kvar)

    if (size := math.hypot(kw, kvar)) <= kva:
        return kw, kvar
    if inverter.priority == "pf":
        return kw * kva / size, kvar * kva / size
    if inverter.priority == "watt":
        kw = min(kw, kva)
        return kw, math.copysign(math.sqrt(kva**2 - kw**2), kvar)
    kvar = min(max(kvar, -kva), kva)
    return math.sqrt(kva**2 - kvar**2), kvar
