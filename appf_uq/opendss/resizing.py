"""The statements that make lines and transformers some times as large."""

from collections.abc import Mapping

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss import child
from appf_uq.opendss.binding import Item, loaded_engine
from appf_uq.opendss.impedances import series_impedances
from appf_uq.opendss.reading.ratings import rating_a
from appf_uq.opendss.scripts.stored_script import screened

_LEAST_KM = 1e-9


def resizing_commands(feeder: Feeder, sizes: Mapping[str, float]) -> list[str]:
    """Each branch gets its ratings times its size, and its series impedance over that."""
    if not sizes:
        return []
    lengths_km = [float(feeder.elements.length_km[feeder.branch_index[name]]) for name in sizes]
    return child.call(__name__, "commands", screened(feeder).snapshot_script, sizes, lengths_km)


def commands(script: str, sizes: Mapping[str, float], lengths_km: list[float]) -> list[str]:
    lengths_km, found = [max(km, _LEAST_KM) for km in lengths_km], []
    with loaded_engine(script) as engine:
        impedances = series_impedances(engine, list(sizes), lengths_km)
        for (name, size), impedance in zip(sizes.items(), impedances, strict=True):
            item = engine.find(name)
            if item.kind == "line":
                normal_a = rating_a(item, None) if item.number("normamps") > 0 else 0.0
                edit = f"{impedance.command(1 / size)} units=km normamps={float(size * normal_a)!r}"
                edit += _scaled(item, size, "emergamps")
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
