"""Reads the loads, generators, PV systems and storage of a solved circuit."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.devices import Devices, Inverter, VoltageHold
from appf_uq.grid.laws import VoltageLaw, current_limited_law, generator_law, load_law
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.reading.inverters import read_inverter, read_responses
from appf_uq.opendss.reading.network import DEVICES, Nodes

_MODELS = {"load": range(1, 9), "generator": (1, 2, 3, 4, 5, 7), "pvsystem": (1, 2)}
_MODELS["storage"] = _MODELS["pvsystem"]
_DEFAULT_BASE_V = 7200.0
_DISPATCHED_OFF = -1e-4
"""What a generator that its dispatch value switches off gives, over its kW."""

_load_law, _generator_law = cache(load_law), cache(generator_law)


def check_devices(engine: Engine) -> None:
    """Refuse what has no law here. This comes before the base case, which some would stall."""
    for item in engine.enabled(*DEVICES):
        if problem := _problem(item):
            raise ElementError(item.name, problem)


def read_devices(engine: Engine, nodes: Nodes, live: NDArray[np.bool_]) -> Devices:
    items = engine.enabled(*DEVICES)
    responses = read_responses(engine, nodes)
    multipliers = Multipliers(engine)
    laws: dict[VoltageLaw, int] = {}
    law_index, powers, ports, bases, start = [], [], [], [], [0]
    equipment: list[Inverter | VoltageHold | None] = []
    ratings_kw = []
    for item in items:
        conductors = nodes.of(item)
        if not item.is_open() and live[conductors[conductors >= 0]].any():
            ports += port_pairs(item, conductors.tolist())
            bases += [port_base_v(item)] * item.phases
        start.append(len(ports))
        multiplier = multipliers.of(item)
        law_index.append(laws.setdefault(_law(item, multiplier), len(laws)))
        powers.append(_demand(engine, item, multiplier))
        if item.kind == "storage":
            ratings_kw.append((item.name, item.number("kwrated")))
        elif item.kind == "generator" and 0 <= -powers[-1][0] < item.number("kw"):
            ratings_kw.append((item.name, item.number("kw")))
        if item.kind == "pvsystem" or item.name in responses:
            response = responses.get(item.name)
            equipment.append(read_inverter(engine, item, -powers[-1][0], response))
        elif item.kind == "generator" and item.integer("model") == 3:
            limits = item.number("minkvar"), item.number("maxkvar")
            equipment.append(VoltageHold(item.number("vpu"), *limits))
        else:
            equipment.append(None)
    kw, kvar = np.array(powers, float).reshape(-1, 2).T.copy()
    return Devices(
        names=tuple(item.name for item in items),
        kw=kw,
        kvar=kvar,
        law_index=np.array(law_index, np.intp),
        laws=tuple(laws),
        equipment=tuple(equipment),
        port_start=np.array(start, np.intp),
        port_nodes=np.array(ports, np.intp).reshape(-1, 2),
        port_base_v=np.array(bases, float),
        ratings_kw=tuple(ratings_kw),
    )


class Multipliers:
    """What the circuit's options make of each device's own kW."""

    def __init__(self, engine: Engine) -> None:
        self._year = engine.Solution_Get_Year()
        self._growth = (1 + engine.Solution_Get_pctGrowth() / 100) ** (self._year - 1)
        self._loads = engine.Solution_Get_LoadMult()
        self._generators = engine.Solution_Get_GenMult()
        self._price = float(engine.option("pricesignal"))

    def of(self, item: Item) -> float:
        if item.kind == "load":
            return self._growth_of(item) * (1.0 if item.integer("status") else self._loads)
        if item.kind != "generator":
            return 1.0
        level = self._loads * (self._growth if self._year else 1.0)
        signal = {"loadlevel": level, "price": self._price}.get(item.text("dispmode"), math.inf)
        if signal < item.number("dispvalue") > 0 and not item.integer("forceon"):
            return _DISPATCHED_OFF
        return 1.0 if item.text("status") == "fixed" else self._generators

    def _growth_of(self, load: Item) -> float:
        if not self._year:
            return 1.0
        if not (shape := load.link("growth")):
            return self._growth
        rates = dict(zip(shape.numbers("year").round(), shape.numbers("mult"), strict=True))
        growth, rate = 1.0, 1.0
        for year in range(int(next(iter(rates))), self._year):
            rate = rates.get(year, rate)
            growth *= rate
        return growth


def port_pairs(item: Item, conductors: list[int]) -> list[tuple[int, int]]:
    if item.integer("conn"):
        return [(conductors[k], conductors[(k + 1) % len(conductors)]) for k in range(item.phases)]
    return [(conductors[k], conductors[-1]) for k in range(item.phases)]


def port_base_v(item: Item) -> float:
    deciding = ("kv", "conn", "phases") if item.kind in ("load", "pvsystem") else ("kv", "conn")
    if not any(map(item.given, deciding)):
        return _DEFAULT_BASE_V
    is_star = item.phases in (2, 3) and not item.integer("conn")
    return 1000 * item.number("kv") / (math.sqrt(3) if is_star else 1.0)


def _problem(item: Item) -> str:
    model = item.integer("model")
    if model not in _MODELS[item.kind]:
        return f"has model={model}, which needs a user library. Choose a built-in model."
    if not item.number("kv") > 0:
        return f"has kV={item.number('kv'):g}; it must be positive."
    if item.kind in ("load", "generator"):
        if not math.isfinite(item.number("kw") + item.number("kvar")):
            return (
                f"has kW={item.number('kw'):g} and pf={item.number('pf'):g}. Give a number for kW, "
                "with a decimal point, and a pf between -1 and 1 but not 0."
            )
        if item.kind == "load" and model == 8 and not item.given("zipv"):
            return "has model=8 but no ZIPV. Give its seven numbers."
    if item.is_open() and not all(item.is_open(k + 1) for k in range(item.phases)):
        return "is only partly open. Open all its phases, or define one device for each."
    if item.kind == "load":
        if item.number("rneut") >= 0 and not item.integer("conn") and item.slots()[-1]:
            return "has an Rneut, which OpenDSS cancels. Ground its neutral with a Reactor instead."
        return ""
    if item.integer("balanced") and item.phases == 3 and (item.kind != "generator" or model == 7):
        return "has Balanced=yes, which is not supported. Set Balanced=no."
    if item.kind == "generator":
        return ""
    if item.text("controlmode") == "gfm":
        return "is grid-forming, which is not supported. Model it as a Vsource."
    if item.kind == "storage":
        return ""
    if item.integer("limitcurrent") and item.integer("conn") and item.phases == 1:
        return "has LimitCurrent on a one-phase delta, where OpenDSS cuts its output. Use conn=wye."
    if not (kva := item.number("kva")) > 0:
        return f"has kVA={kva:g}; it must be positive."
    return ""


def _law(item: Item, multiplier: float) -> VoltageLaw:
    model, min_pu, max_pu = item.integer("model"), item.number("vminpu"), item.number("vmaxpu")
    if item.kind == "load":
        return _load_law(
            model,
            low_pu=item.number("vlowpu"),
            min_pu=min_pu,
            max_pu=max_pu,
            exponents=(item.number("cvrwatts"), item.number("cvrvars")),
            zipv=tuple(item.numbers("zipv").tolist()) if model == 8 else (),
            multiplier=multiplier,
        )
    if item.kind == "pvsystem" and model == 1 and item.integer("limitcurrent"):
        return current_limited_law(min_pu)
    scale = 1 / 3 if item.integer("conn") and item.phases == 1 else 1.0
    return _generator_law(model, min_pu=min_pu, max_pu=max_pu, impedance_scale=scale)


def _demand(engine: Engine, item: Item, multiplier: float) -> tuple[float, float]:
    model = item.integer("model")
    if item.kind == "load":
        kw, kvar = item.number("kw"), item.number("kvar")
        return kw * multiplier, kvar * (1.0 if model in (6, 7) else multiplier)
    if item.kind != "generator":
        kw, kvar = engine.inverter_output(item)
        return -kw, -kvar
    kw, kvar = item.number("kw"), item.number("kvar")
    if model == 3:
        kvar = -float(engine.drawn_kva([item])[0].imag)
    elif model not in (4, 5):
        kvar *= 0.0 if multiplier == _DISPATCHED_OFF else multiplier
    return -kw * multiplier, -kvar
