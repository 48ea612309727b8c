"""Restates each ExpControl as the volt-var curve that it is in a snapshot."""

import math
import re
from contextlib import suppress

from appf_uq.grid.devices import Inverter
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss.binding import Engine, Item, OpenDSSError
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.scripts.loader import Loader

_CURVE_ENDS_PU = 10.0
_FOUND = 0.01
_SETTLED_PU = 2e-4
_MOVING = (
    "has a VReg that moves from step to step, which a time series cannot follow. Hold it between "
    "VRegMin and VRegMax, with a command such as 'Edit {} VRegTau=0 VReg={:g}'."
)


def replace_exp_controls(loader: Loader) -> None:
    """An InvControl can also be converged tightly, which an ExpControl cannot."""
    engine = loader.engine
    for control in engine.enabled("expcontrol"):
        if not control.number("slope") > 0:
            raise ElementError(control.name, "needs a Slope above 0. Give it one.")
        if control.integer("preferq"):
            raise ElementError(control.name, "has PreferQ, which is not supported. Set PreferQ=no.")
        names = [name.removeprefix("pvsystem.") for name in control.texts("pvsystemlist")]
        systems = [
            system
            for system in engine.enabled("pvsystem")
            if not names or system.name.removeprefix("pvsystem.") in names
        ]
        bases_kv = engine.bus_bases_kv()
        statements = [f"Disable {quoted(control.name)}"]
        for system in systems:
            if not (base_kv := bases_kv.get(system.text("bus1").partition(".")[0], 0.0)) > 0:
                problem = (
                    "needs voltage bases. Add 'Set VoltageBases=[...]' and 'CalcVoltageBases'."
                )
                raise ElementError(control.name, problem)
            statements += _as_inv_control(
                control, system, base_kv, _band(loader, control, system, base_kv)
            )
        loader.run(*statements)
        loader.note(
            f"{control.name} acts as a volt-var curve about a VReg that does not adapt. At their "
            "kVA its inverters keep their watts, where in OpenDSS earlier vars may hold those back."
        )


def check_fixed_references(engine: Engine, feeder: Feeder) -> None:
    """A reference that follows the voltage ties each step's power flow to the one before."""
    for control in engine.all("expcontrol"):
        least, most = control.number("vregmin"), control.number("vregmax")
        if control.number("vregtau") <= 0 and least <= control.number("vreg") <= most:
            continue
        for name, inverter in zip(feeder.devices.names, feeder.devices.equipment, strict=True):
            if not (isinstance(inverter, Inverter) and inverter.response):
                continue
            stand_in = _stand_in(control, name)
            curve = inverter.response.volt_var
            if not (curve and engine.has("xycurve", stand_in)):
                continue
            if curve.x == tuple(engine.find(f"xycurve.{stand_in}").numbers("xarray")):
                raise ElementError(control.name, _MOVING.format(control.name, (least + most) / 2))


def _stand_in(control: Item, system: str) -> str:
    return re.sub(r"[.\"']", "_", f"appf_uq_{control.name}_{system}")


def _band(loader: Loader, control: Item, system: Item, base_kv: float) -> tuple[float, float]:
    """The voltages between which it gives only its bias.

    With VReg=0 its reference follows the voltage, until that first leaves VRegMin to VRegMax.
    From then on each inverter's reference stays where it is, and VReg reads 0.01.
    """
    engine, least, most = loader.engine, control.number("vregmin"), control.number("vregmax")
    if control.number("vreg") <= 0:
        with suppress(OpenDSSError):
            loader.run(f"Set MaxControlIter={max(engine.Solution_Get_MaxControlIterations(), 500)}")
            loader.run("Solve")
    if (reference := control.number("vreg")) <= 0:
        return least, most
    if reference == _FOUND:
        v_pu = abs(engine.voltages()[system.slots()[: system.phases]]).mean() / (1000 * base_kv)
        kvar_pu = engine.inverter_output(system)[1] / system.number("kva") - control.number("qbias")
        reference = float(v_pu + kvar_pu / control.number("slope"))
        for end, side in ((least, -1), (most, 1)):
            reference = end if side * (reference - end) > -_SETTLED_PU else reference
    return reference, reference


def _as_inv_control(
    control: Item, system: Item, base_kv: float, band: tuple[float, float]
) -> list[str]:
    """An ExpControl counts in the bus's base and kVA; an InvControl in kV and the var limits."""
    kva, rated_kv = system.number("kva"), system.number("kv")
    injected = min(control.number("qmaxlag") * kva, system.number("kvarmax"))
    absorbed = min(control.number("qmaxlead") * kva, system.number("kvarmaxabs"))
    scale = base_kv / (rated_kv / math.sqrt(3) if system.phases > 1 else rated_kv)
    bias, kvar_per_pu = control.number("qbias"), control.number("slope") * kva
    shift_pu = bias / control.number("slope")
    low = band[0] + shift_pu - injected / kvar_per_pu
    high = band[1] + shift_pu + absorbed / kvar_per_pu
    flat = [*band] * (band[0] < band[1])
    x = [scale * v_pu for v_pu in (low - _CURVE_ENDS_PU, low, *flat, high, high + _CURVE_ENDS_PU)]
    y = [injected / kva] * 2 + [bias] * len(flat) + [-absorbed / kva] * 2
    name = _stand_in(control, system.name)
    return [
        f'New "XYCurve.{name}" npts={len(x)} xarray={x} yarray={y}',
        f"Edit {quoted(system.name)} kvarMax={kva!r} kvarMaxAbs={kva!r} WattPriority=yes"
        + " PFPriority=no" * system.integer("pfpriority"),
        f'New "InvControl.{name}" DERList=[{quoted(system.name)}] Mode=VoltVar '
        f"VVC_Curve1={quoted(name)} RefReactivePower=VARMAX",
    ]
