"""The time of a hosting-capacity study."""

import appf_uq as uq
from appf_uq.bench.measuring import CPU, feeder_at, print_row
from appf_uq.samplers import Normal, Uniform


def run(feeder: str | None = None, *, placements: int = 1000, threads: int = 2) -> None:
    """The default study of ``appf-uq hosting``: PV at any customer, with the controls acting."""
    study = default_study(feeder_at(feeder), threads)
    study.hosting_capacity(placements=2, map_buses=False, rng=0)  # compiles
    print(f"{study.feeder.name}: {placements:,} placements, {threads} threads")
    print_row("", "wall, s", "CPU, s", "power flows", "unsolved", "map buses", "capacity")
    for name, options in (("without the map", {"map_buses": False}), ("with the map", {})):
        result, cpu_s = CPU.timed(study.hosting_capacity, placements=placements, rng=1, **options)
        seconds = f"{result.seconds:.1f}", f"{cpu_s:.1f}"
        counts = sum(result.statuses.values()), result.unsolved, len(result.buses())
        print_row(name, *seconds, *(f"{n:,}" for n in counts), f"{result.capacity.penetration:.1%}")


def default_study(feeder: uq.Feeder, threads: int) -> uq.Study:
    inputs = {
        "demand": uq.vary("load.*", Uniform(0.3, 1.0)),
        "customers": uq.vary("load.*", Normal(1.0, 0.15), each=True),
    }
    return uq.Study(feeder, inputs, threads=threads)
