"""On drawn feeders, what passes causes no new violation in a plain loop over OpenDSS."""

import itertools

import numpy as np
import opendssdirect
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.samplers import Uniform

BUSES = 6
LEVELS = 0.3, 1.0
BAND = "vminpu=0.7 vmaxpu=1.3"
ROUNDING = 3e-5
KINDS = {"pv": uq.PV, "ev": uq.EVCharger, "battery": uq.Battery}


def terminal(bus):
    phases = 1 if "." in bus else 3
    return f"bus1={bus} phases={phases} kv={12.47 * (phases / 3) ** 0.5} {BAND}"


def drawn_bus(rng):
    return f"b{rng.integers(1, BUSES + 1)}{rng.choice(['', '', '.1', '.2', '.3'])}"


def drawn_circuit(rng):
    lines = [f"New Circuit.drawn basekv=12.47 pu={rng.uniform(1, 1.04)} bus1=grid MVAsc3=300"]
    lines += ["Edit Vsource.source MVAsc1=280"]
    lines += ["New Transformer.reg buses=[grid b0] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5"]
    if rng.random() < 0.5:
        lines += ["New RegControl.reg transformer=reg winding=2 vreg=123 band=3 ptratio=60"]
    for k in range(1, BUSES + 1):
        rating = f"normamps={rng.uniform(70, 200)}" * (rng.random() < 0.8)
        lines += [
            f"New Line.l{k} bus1=b{rng.integers(k)} bus2=b{k} r1=0.5 x1=0.4 r0=1 x0=1.2 c1=0 c0=0 "
            f"length={rng.uniform(0.5, 3)} {rating}",
            f"New Load.l{k} {terminal(drawn_bus(rng))} kw={rng.uniform(100, 500)} pf=0.95",
        ]
    kw = rng.uniform(100, 1200)
    lines += [f"New PVSystem.old {terminal(f'b{BUSES}')} pmpp={kw} kva={kw} irradiance=0.6"]
    return "\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases"])


def new_violations(script, requests):
    """At each corner, with the plants, the loads or both, and the batteries either way."""
    dss, found = opendssdirect.NewContext(), 0
    dss.Commands(script + "\nSet tolerance=1e-9 maxiterations=200 maxcontroliter=100")
    for k, (_, bus, _) in enumerate(requests):
        dss.Command(f"New Load.request{k} {terminal(bus)} kw=0 pf=1 status=fixed")
    dss.Solution.Solve()
    taps = [each.TapNumber() for each in dss.RegControls]

    def excess(powers_kw):
        for k, kw in enumerate(powers_kw):
            dss.Command(f"Edit Load.request{k} kw={kw} pf=1")
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        v, loading = np.array(dss.Circuit.AllBusMagPu()), np.array(dss.PDElements.AllPctNorm(False))
        three = np.array(dss.Circuit.AllBusVolts()).view(complex).reshape(-1, 3)
        turns = np.exp(2j * np.pi / 3 * np.arange(3))
        unbalance = abs(three @ turns.conj()) / abs(three @ turns)
        return np.r_[v - 1.05, 0.95 - v, (loading / 100 - 1) / 10, unbalance - 0.02]

    for level, sun, plants, loads, battery in itertools.product(LEVELS, *[(0, 1)] * 3, (-1, 1)):
        for regulator, tap in zip(dss.RegControls, taps, strict=True):
            regulator.TapNumber(tap)
        dss.Command(f"Edit PVSystem.old irradiance={sun}")
        dss.Solution.LoadMult(level)
        signs = {"pv": -plants * sun, "ev": loads, "battery": battery}
        before = excess([0] * len(requests))
        after = excess([signs[kind] * kw for kind, _, kw in requests])
        found += np.sum((before < 0) & (after > ROUNDING))
    return found


@pytest.mark.parametrize("seed", range(12))
def test_what_passes_causes_no_new_violation(seed):
    rng = np.random.default_rng(seed)
    script = drawn_circuit(rng)
    requests = [
        (str(rng.choice(list(KINDS))), drawn_bus(rng), 40 * 1.5**k) for k in rng.permutation(10)
    ]
    units = [KINDS[kind](kw, bus=bus, name=f"r{k}") for k, (kind, bus, kw) in enumerate(requests)]
    study = uq.Study(read_script(script), {"demand": uq.vary("load.*", Uniform(*LEVELS))})
    options = {"samples": 20, "risk": 0.5, "remedies": False, "rng": seed, "threads": 1}
    options["criteria"] = ["overvoltage", "undervoltage", "thermal", "unbalance"]

    queue = study.connect_queue(units, **options)
    passed = [request for request, found in zip(requests, queue, strict=True) if found.passes]
    assert passed
    assert new_violations(script, passed) == 0
    assert new_violations(script, requests) > 0

    for unit, (kind, bus, _) in zip(units[:3], requests, strict=False):
        size_kw = study.connect(unit, **options).largest_kw
        assert new_violations(script, [(kind, bus, size_kw)]) == 0
