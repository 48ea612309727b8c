"""Restates each ExpControl as the volt-var curve that it is in a snapshot."""

import math

from appf_uq.opendss.binding import Item
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.loader import Loader

_CURVE_ENDS_PU = 10.0


def replace_exp_controls(loader: Loader) -> None:
    """An InvControl can also be converged tightly, which an ExpControl cannot."""
    engine = loader.engine
    for control in engine.enabled("expcontrol"):
        if not (control.number("vreg") > 0 and control.number("slope") > 0):
            raise ElementError(control.name, "needs a VReg and a Slope above 0. Give it both.")
        if control.integer("preferq"):
            raise ElementError(control.name, "has PreferQ, which is not supported. Set PreferQ=no.")
        names = [name.removeprefix("pvsystem.") for name in control.texts("pvsystemlist")]
        systems = [
            system
            for system in engine.enabled("pvsystem")
            if not names or system.name.removeprefix("pvsystem.") in names
        ]
        buses = engine.names("Circuit_Get_AllBusNames")
        bases_kv = dict(zip(buses, engine.bus_bases_kv().tolist(), strict=True))
        statements = [f'Disable "{control.name}"']
        for system in systems:
            if not (base_kv := bases_kv.get(system.text("bus1").partition(".")[0], 0.0)) > 0:
                problem = (
                    "needs voltage bases. Add 'Set VoltageBases=[...]' and 'CalcVoltageBases'."
                )
                raise ElementError(control.name, problem)
            statements += _as_inv_control(control, system, base_kv)
        for statement in statements:
            loader.run(statement)
        loader.note(
            f"{control.name} acts as a volt-var curve about its VReg, which does not adapt."
        )


def _as_inv_control(control: Item, system: Item, base_kv: float) -> list[str]:
    """An ExpControl counts in the bus's base and kVA; an InvControl in kV and the var limits."""
    kva, rated_kv = system.number("kva"), system.number("kv")
    injected = min(control.number("qmaxlag") * kva, system.number("kvarmax"))
    absorbed = min(control.number("qmaxlead") * kva, system.number("kvarmaxabs"))
    most_kw = system.number("%pmpp") * system.number("pmpp") / 100
    if math.hypot(most_kw, max(injected, absorbed)) > kva and not system.integer("wattpriority"):
        raise ElementError(
            system.name,
            f"can reach its kVA under {control.name}, where its output depends on the past. "
            "Set WattPriority=yes, or raise its kVA.",
        )
    scale = base_kv / (rated_kv / math.sqrt(3) if system.phases > 1 else rated_kv)
    centre_pu = control.number("vreg") + control.number("qbias") / control.number("slope")
    kvar_per_pu = control.number("slope") * kva
    low, high = centre_pu - injected / kvar_per_pu, centre_pu + absorbed / kvar_per_pu
    x = [scale * v_pu for v_pu in (low - _CURVE_ENDS_PU, low, high, high + _CURVE_ENDS_PU)]
    y = [injected / kva] * 2 + [-absorbed / kva] * 2
    name = f"appf_uq_{control.name}_{system.name}".replace(".", "_")
    return [
        f'New "XYCurve.{name}" npts=4 xarray={x} yarray={y}',
        f'Edit "{system.name}" kvarMax={kva!r} kvarMaxAbs={kva!r} WattPriority=yes',
        f'New "InvControl.{name}" DERList=["{system.name}"] Mode=VoltVar VVC_Curve1="{name}" '
        "RefReactivePower=VARMAX",
    ]
