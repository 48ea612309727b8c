"""The statements that make lines and transformers some times as large."""

from collections.abc import Mapping

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss import child
from appf_uq.opendss.binding import Item, loaded_engine
from appf_uq.opendss.impedances import series_impedances
from appf_uq.opendss.reading.network import length_unit
from appf_uq.opendss.reading.ratings import rating_a
from appf_uq.opendss.scripts.stored_script import screened

_LEAST_LENGTH = 1e-9


def resizing_commands(feeder: Feeder, sizes: Mapping[str, float]) -> list[str]:
    """Each branch gets its ratings times its size, and its series impedance over that."""
    if not sizes:
        return []
    return child.call(__name__, "commands", screened(feeder).snapshot_script, sizes)


def commands(script: str, sizes: Mapping[str, float]) -> list[str]:
    found = []
    with loaded_engine(script) as engine:
        items = list(map(engine.find, sizes))
        lengths = [max(i.number("length"), _LEAST_LENGTH) if i.kind == "line" else 1 for i in items]
        impedances = series_impedances(engine, list(sizes), lengths)
        for (name, size), item, impedance in zip(sizes.items(), items, impedances, strict=True):
            if item.kind == "line":
                normal_a = rating_a(item, None) if item.number("normamps") > 0 else 0.0
                edit = f"{impedance.command(1 / size)} units={length_unit(item)}"
                edit += f" normamps={float(size * normal_a)!r}{_scaled(item, size, 'emergamps')}"
            else:  # Its impedances are in percent of its kVA.
                edit = f"Edit {quoted(name)}{_scaled(item, size, 'kvas', 'normhkva', 'emerghkva')}"
            found.append(edit + _scaled(item, size, "ratings") * (len(item.numbers("ratings")) > 1))
    return found


def _scaled(item: Item, size: float, *names: str) -> str:
    values = {
        name: item.numbers(name).tolist() if name in ("kvas", "ratings") else [item.number(name)]
        for name in names
    }
    return "".join(
        f" {name}=[{' '.join(repr(size * each) for each in own)}]" for name, own in values.items()
    )
