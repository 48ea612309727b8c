"""What a PV inverter puts out, stated plainly for one inverter at one instant."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.devices import Inverter, VoltageResponse


def sensed_pu(response: VoltageResponse, voltage_v: NDArray[np.complex128]) -> float:
    def at(node: int) -> complex:
        return voltage_v.item(node) if node >= 0 else 0j

    values = [abs(at(a) - at(b)) / base_v for a, b, base_v in response.sensors]
    choice = response.sensed_choice
    return (
        sum(values) / len(values) if choice == "mean" else {"max": max, "min": min}[choice](values)
    )


def kvar_per_kw(power_factor: float) -> float:
    return math.copysign(math.sqrt(1 / power_factor**2 - 1), power_factor) if power_factor else 0.0


def with_response(inverter: Inverter, response: VoltageResponse | None) -> Inverter:
    """The inverter with other functions, and with the priority that OpenDSS then gives it."""
    own = inverter.own_priority or inverter.priority
    priority = own
    # Volt-watt lowers P until it fits beside the vars. At a set power factor they fall with it.
    keeps_own = own == "watt" or (own == "pf" and inverter.power_factor is not None)
    if not keeps_own and response and not response.volt_var:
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
    sign = -1.0 if inverter.stores and dc_kw < 0 else 1.0
    kw = min(sign * dc_kw * efficiency, inverter.max_kw) if running else 0.0
    if response and response.volt_watt and sign > 0:
        bases = {
            "pmpp": inverter.pmpp_kw,
            "available": dc_kw * efficiency,
            "max_kw": inverter.max_kw,
            "kva": kva,
        }
        kw = min(kw, response.volt_watt(v_pu) * bases[response.watt_base])
    kw = max(kw, 0.0)

    on_curve = bool(response and response.volt_var)
    if response and response.volt_var:
        share = min(max(response.volt_var(v_pu), -1.0), 1.0)
        limit = inverter.max_kvar if share >= 0 else inverter.max_absorbed_kvar
        available = math.sqrt(max(kva**2 - kw**2, 0.0))
        wanted = share * (available if response.var_base == "available" else limit)
    elif inverter.power_response:
        kw, wanted = map(float, following_power(inverter, dc_kw * efficiency**running, kw))
    elif inverter.power_factor is None:
        wanted = inverter.kvar
    else:
        wanted = sign * kw * kvar_per_kw(inverter.power_factor)
    scale = kw / inverter.full_vars_from_kw if kw < inverter.full_vars_from_kw else 1.0
    if kw < inverter.no_vars_below_kw or (inverter.vars_need_sun and not running):
        scale = 0.0
    if running and 0 < inverter.daylight_kw <= dc_kw * efficiency:
        scale = 1.0
    kvar = min(max(wanted, -scale * inverter.max_absorbed_kvar), scale * inverter.max_kvar)
    if inverter.priority == "pf" and kvar != wanted and scale == 1 and not on_curve:
        kw *= kvar / wanted

    if (size := math.hypot(kw, kvar)) <= kva:
        return sign * kw, kvar
    if inverter.priority == "pf":
        return sign * kw * kva / size, kvar * kva / size
    if inverter.priority == "watt":
        kw = min(kw, kva)
        return sign * kw, math.copysign(math.sqrt(kva**2 - kw**2), kvar)
    kvar = min(max(kvar, -kva), kva)
    return sign * math.sqrt(kva**2 - kvar**2), kvar


def following_power(inverter: Inverter, panel_kw: Any, kw: Any) -> tuple[Any, Any]:
    """The kW and kvar that a watt-pf or watt-var function asks for, for numbers or arrays.

    ``panel_kw`` is after the inverter's losses, and ``kw`` is what it would give of that.
    """
    response, kva = inverter.power_response, inverter.kva
    assert response is not None
    sensed_kw = panel_kw * inverter.max_kw / inverter.pmpp_kw
    if response.sets == "pf":
        factor = np.clip(response.curve(sensed_kw / inverter.pmpp_kw), -1, 1)
        ratio = np.sqrt(1 - factor**2) / np.where(factor == 0, np.inf, factor)
        return kw, ratio * (sensed_kw if inverter.priority == "var" else kw)

    rated_kw, curve = min(kva, inverter.pmpp_kw), response.curve
    share = curve(sensed_kw / rated_kw)
    limit = np.where(share >= 0, inverter.max_kvar, inverter.max_absorbed_kvar)
    kw = np.where(kw > 0, panel_kw, 0.0)  # Under this function, OpenDSS ignores %Pmpp.
    if response.var_base == "available":
        share, capped_kw = np.clip(share, -1, 1), np.minimum(kw, rated_kw)
        too_large = np.hypot(sensed_kw, share * np.sqrt(kva**2 - capped_kw**2)) > kva
        kw = np.where(too_large, np.minimum(kw, kva), capped_kw)
        return kw, np.clip(share * np.sqrt(kva**2 - kw**2), -limit, limit)
    # At a limit the inverter stays on its curve, and gives up watts instead.
    x, y = np.array(curve.x), np.array(curve.y)
    reach = np.where(
        abs(share) >= 1, np.where(share > 0, *(_x_at(x, y, end) for end in (1, -1))), 1
    )
    kvar = np.clip(share, -1, 1) * limit
    left = np.searchsorted(x[1:-1], sensed_kw / rated_kw)
    slope = np.diff(y)[left] / np.diff(x)[left]
    a, b = slope * limit / rated_kw, (y[left] - slope * x[left]) * limit
    on_circle = (np.sqrt(np.maximum((1 + a**2) * kva**2 - b**2, 0)) - a * b) / (1 + a**2)
    too_large = np.hypot(sensed_kw * reach, kvar) > kva
    kvar = np.where(too_large, curve(on_circle / rated_kw) * limit, kvar)
    return np.minimum(kw, np.where(too_large, on_circle, reach * rated_kw)), kvar


def _x_at(x: NDArray[np.float64], y: NDArray[np.float64], level: float) -> float:
    """Where a curve first has this level, or else where its last piece would."""
    spanning = np.flatnonzero(((y[:-1] - level) * (y[1:] - level) <= 0) & (np.diff(y) != 0))
    k = spanning[0] if len(spanning) else len(x) - 2
    return float(x[k] + (level - y[k]) * (x[k + 1] - x[k]) / (y[k + 1] - y[k] or np.inf))
