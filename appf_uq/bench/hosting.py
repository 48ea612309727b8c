"""The time of a hosting-capacity study."""

import os
import time
from typing import Any

import appf_uq as uq
from appf_uq.samplers import Normal, Uniform


def run(
    feeder: str | os.PathLike[str] | None = None,
    *,
    placements: int = 1000,
    levels: int = 20,
    threads: int = 2,
) -> None:
    """The default study of ``appf-uq hosting``: PV at any customer, with the controls acting."""
    inputs = {
        "demand": uq.vary("load.*", Uniform(0.3, 1.0)),
        "customers": uq.vary("load.*", Normal(1.0, 0.15), each=True),
    }
    study = uq.Study(uq.read(feeder) if feeder else uq.example_feeder(), inputs, threads=threads)
    study.hosting_capacity(placements=2, levels=[0.01], map_buses=False, rng=0)  # compiles
    print(f"{study.feeder.name}: {placements:,} placements, {levels} levels, {threads} threads")
    cases: dict[str, dict[str, Any]] = {
        "to the first crossing": {"map_buses": False},
        "the same, with the map": {},
        "every level up to 100%": {"map_buses": False, "all_levels": True, "max_penetration": 1},
    }
    columns = "wall, s", "CPU, s", "power flows", "unsolved", "map buses", "capacity"
    print(f"{'':<24}" + "".join(f"{column:>13}" for column in columns))
    for name, options in cases.items():
        began_cpu_s = time.process_time()
        result = study.hosting_capacity(placements=placements, levels=levels, rng=1, **options)
        print(
            f"{name:<24}{result.seconds:>13.1f}{time.process_time() - began_cpu_s:>13.1f}"
            f"{sum(result.statuses.values()):>13,}{result.unsolved:>13,}"
            f"{len(result.buses()):>13,}{result.capacity.penetration:>13.1%}",
            flush=True,
        )
