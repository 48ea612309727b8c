"""Where the feeder under study begins, in a circuit that may hold its neighbours too."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from appf_uq.base.names import nearest_hint
from appf_uq.base.words import listing
from appf_uq.grid.circuit import Circuit
from appf_uq.grid.zones import Head, outermost, source_side, terminal_buses

AnyCircuit = TypeVar("AnyCircuit", bound=Circuit)


def with_head(feeder: AnyCircuit, head: str | Iterable[str]) -> AnyCircuit:
    """This feeder, beginning at a line or transformer, at several, or at the ``"source"``.

    Demand, penetration, uptake, reverse flow and peak refer to what lies behind the head.
    """
    given = [head] if isinstance(head, str) or not isinstance(head, Iterable) else head
    names = [str(name).strip().lower() for name in given]
    if names in (["source"], [feeder.sources[0].name]):
        return _with(feeder, ())
    for name in names or [""]:
        if name not in feeder.branch_index:
            raise ValueError(
                f"head: {feeder.name} has no line or transformer {name!r}. Name one, such as "
                f"{next(iter(feeder.branch_index), 'line.breaker')!r}, or 'source'."
                f"{nearest_hint(name, feeder.branch_index)}"
            )
    found = outermost(feeder, feeder.topology, names)
    if idle := [name for name in names if name not in found]:
        raise ValueError(
            f"head: opening {listing(idle)} would cut no further load off from the source, so no "
            "feeder begins there. Name every branch that supplies the feeder, and only those."
        )
    return _with(feeder, tuple(found.items()))


def with_metered_head(feeder: AnyCircuit, meters: Mapping[str, int]) -> AnyCircuit:
    """From the metered elements and their terminals. A meter behind another one is passed over."""
    topology = feeder.topology
    metered = {name: terminal for name, terminal in meters.items() if name in feeder.branch_index}
    found = outermost(feeder, topology, metered) if metered else {}
    if metered and not found:
        note = (
            f"The meter on {listing(list(metered))} parts no load from the source, so the source "
            "is the feeder's head."
        )
        return _with(feeder, (), notes=(*feeder.notes, note))
    return _with(feeder, tuple((name, metered[name]) for name in found))


def head_name(feeder: Circuit) -> str:
    return listing([name for name, _ in feeder.head], 3) or "the source"


def head_signs(feeder: Circuit) -> list[float]:
    """For each element of the head, 1 if power into its metered terminal enters the feeder."""
    outside = source_side(feeder, feeder.topology, [name for name, _ in feeder.head])
    return [
        1.0 if outside[terminal_buses(feeder, feeder.topology, name)[terminal]] else -1.0
        for name, terminal in feeder.head
    ]


def _with(feeder: AnyCircuit, head: Head, notes: tuple[str, ...] | None = None) -> AnyCircuit:
    changed = replace(feeder, head=head, notes=notes or feeder.notes)
    vars(changed)["topology"] = feeder.topology
    return changed
