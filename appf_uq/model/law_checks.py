"""Laws that would be ignored, or that cannot mean what their author did."""

from collections.abc import Sequence

import numpy as np

from appf_uq.grid.devices import Inverter, WindTurbine
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import SET_BY_VALUE, Target
from appf_uq.samplers import Empirical, Marginal
from appf_uq.tables.cells import is_power
from appf_uq.tables.measurements import SCALED

_LEVELS = np.linspace(1e-9, 1 - 1e-9, 101)
_LEAST_POWER_FACTOR = 0.1
_LEAST_WIND_SPEED = 3.0
"""In m/s. As the median of a factor on a generator's output, it would be far out of the usual."""
_DOUBTED = {"load": (3, 10), "pvsystem": (1.6, 2)}
_REFUSED = (10, 50)
"""Sizes of a factor's median and of its 95% quantile. A load scaled by its mean stays under."""
_REFUSED_CHANCE, _DOUBTED_CHANCE = 1e-2, 1e-6
"""Of an impedance factor at or below 0. It adds up over the elements that have their own."""
_USUAL_IMPEDANCE = (0.5, 2)
_KEEP_POSITIVE = (
    "Use a lognormal law, or bound it: Truncated(law, 0.5, 1.5), or min in a study file."
)


def check_law(feeder: Feeder, targets: Sequence[Target], law: Marginal) -> None:
    if any(t.is_branch for t in targets) and (low := law.ppf(_REFUSED_CHANCE)) <= 0:
        raise ValueError(
            f"An impedance factor lies above 0, and 1 leaves the impedance as it is, but this law "
            f"reaches {low:.4g}. {_KEEP_POSITIVE}"
        )
    devices = [(t, feeder.devices.equipment[t.index]) for t in targets if t.is_device]
    power_factors = [pair for pair in devices if pair[0].quantity == "pf"]
    for target, equipment in power_factors:
        if isinstance(equipment, Inverter) and equipment.response and equipment.response.volt_var:
            raise ValueError(
                f"{target.name!r} would have no effect: a volt-var curve sets the vars of "
                f"{target.element}. Leave it out of the pattern, or turn its volt-var off."
            )
    if power_factors:
        values = law.ppf(_LEVELS)
        if len(wrong := values[(abs(values) > 1) | (abs(values) < _LEAST_POWER_FACTOR)]):
            raise ValueError(
                f"A power factor's size lies from {_LEAST_POWER_FACTOR} to 1, but this law reaches "
                f"{wrong[-1]:.4g}. Bound it: Truncated(law, 0.8, 1), or min and max in a study "
                "file. For both signs, use a mixture."
            )
    generators = [(t, e) for t, e in devices if t.name.startswith("generator.") and not t.quantity]
    if generators and (median := float(law.ppf(0.5))) >= _LEAST_WIND_SPEED:
        target, equipment = generators[0]
        advice = "Only an added wind turbine takes a wind speed, as :speed"
        if isinstance(equipment, WindTurbine):
            advice = "For a wind speed, end the pattern in :speed"
        raise ValueError(
            f"This law would multiply the output of {target.element} by about {median:.3g}. "
            f"{advice}; if a factor is meant, end the pattern in :size."
        )


def factor_doubt(feeder: Feeder, targets: Sequence[Target], law: Marginal) -> str:
    """Why a factor looks like a reading, or "". Measurements that are far out are refused."""
    if branches := [target for target in targets if target.is_branch]:
        return _impedance_doubt(branches[0], law)
    source = getattr(law, "base", law)  # under any bounds
    unit = getattr(source, "unit", "")
    factors = [
        target
        for target in targets
        if target.is_device and target.quantity not in (*SET_BY_VALUE, "size")
        # A factor on 1 kW is the power itself, as with load shapes in OpenDSS.
        if abs(abs(feeder.devices.kw[target.index]) - 1) > 1e-6 or unit.lower() in ("w", "mw")
    ]
    if not factors:
        return ""
    kinds = {target.element.partition(".")[0]: target for target in reversed(factors)}
    kind = "pvsystem" if "pvsystem" in kinds else next(iter(kinds))
    low, median, high = law.ppf([0.05, 0.5, 0.95])
    sizes = np.array([abs(median), max(-low, high)])
    if unit == SCALED:  # a charger that is mostly idle is far above its mean while it charges
        sizes[1] *= kind == "pvsystem"
    is_large = np.any(sizes >= _DOUBTED.get(kind, _DOUBTED["load"]))
    if not (is_large or is_power(unit.partition("/")[0])):
        return ""
    target, is_measured = kinds[kind], isinstance(source, Empirical)
    base_kw = abs(feeder.devices.kw[target.index])
    guess = "W/m² or kW" if kind == "pvsystem" else "kW"
    sign = f"are in {unit}" if unit not in ("", "%", SCALED) else f"look like {guess}"
    fix = f"Divide them by the base case's {base_kw:.4g} kW"
    if is_measured:
        fix = (
            'To convert them, read them with scale = "mean" or scale = "peak", whichever the base '
            f"case stands for, or with the number to divide by, such as its {base_kw:.4g} kW"
        )
    doubt = (
        f"This law multiplies the power of {target.element} by {low:.4g} to {high:.4g} in 90% of "
        f"samples: its values {sign}, not factors. {fix}. If such a factor is meant, end the "
        "pattern in :size."
    )
    if is_measured and unit != SCALED and np.any(sizes >= _REFUSED):
        raise ValueError(doubt)
    return doubt


def _impedance_doubt(target: Target, law: Marginal) -> str:
    least, median = law.ppf([_DOUBTED_CHANCE, 0.5])
    if not _USUAL_IMPEDANCE[0] <= median <= _USUAL_IMPEDANCE[1]:
        return (
            f"This law multiplies the impedance of {target.element} by about {median:.3g}. It "
            "should be a factor, not ohms or a percentage: 1.05 means 5% more than in the circuit."
        )
    return (
        f"This law can put the impedance of {target.element} at or below 0, and such a sample "
        f"fails as a bad input. {_KEEP_POSITIVE}"
    ) * bool(least <= 0)


def idle_doubt(feeder: Feeder, targets: Sequence[Target]) -> str:
    """Why factors can change nothing, or ""."""
    devices = feeder.devices
    for target in targets:
        if not target.is_device or target.quantity in SET_BY_VALUE:
            return ""
        k = target.index
        if (
            devices.kw[k]
            or devices.kvar[k]
            or isinstance(devices.equipment[k], Inverter | WindTurbine)
        ):
            return ""
    return (
        f"It has no effect: all that it multiplies, such as {targets[0].element}, has no power in "
        "the base case. Give them their power there, in pandapower with a scaling above 0."
    )
