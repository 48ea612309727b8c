"""Results by bus and by branch as GeoJSON."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.files import PathLike, refuse_existing, write_bytes
from appf_uq.base.storage import Format
from appf_uq.grid.feeder import Feeder
from appf_uq.questions.hosting.record import HostingRecord
from appf_uq.questions.risk.run import Run
from appf_uq.report.drawing.bus_layout import known_points
from appf_uq.report.drawing.places import element_buses, locate

FORMAT = Format("appf-uq map", 1)
_WGS_84 = "EPSG:4326"


def checked_crs(feeder: Feeder, crs: Any) -> str:
    """The name of the system that the feeder's own coordinates are in."""
    if not (named := re.fullmatch(r"(?:(EPSG|ESRI):+)?(\d+)", str(crs).strip().upper())):
        raise ValueError(
            f"crs={crs!r} is no coordinate system. Name that of the circuit's bus coordinates by "
            f"its code, such as EPSG:26917, or {_WGS_84} for longitude and latitude."
        )
    name, points = f"{named[1] or 'EPSG'}:{named[2]}", known_points(feeder.topology)
    if not len(points := points[np.isfinite(points)]):
        raise ValueError(f"{feeder.name} has no bus coordinates. Add a Buscoords command to it.")
    if name == _WGS_84 and (abs(points.real).max() > 180 or abs(points.imag).max() > 90):
        raise ValueError(
            f"The coordinates of {feeder.name} are no longitudes and latitudes: they reach "
            f"{abs(points.real).max():,.0f} and {abs(points.imag).max():,.0f}. Name their system."
        )
    return name


def run_geojson(result: Run, path: PathLike, *, crs: str | int, overwrite: bool = False) -> None:
    """Write each bus's and branch's extremes and risks. ``crs`` is that of the bus coordinates."""
    refuse_existing(path, overwrite)
    feeder, risks = result.feeder, result.violations(everywhere=True)["probability"]
    is_branch = risks.index.get_level_values("limit") == "thermal"

    def by_bus(table: pd.DataFrame) -> Any:
        bus, counts = locate(feeder, table.index)
        return table[counts].groupby(np.array(feeder.topology.buses, object)[bus[counts]])

    voltages = result.voltages(quantiles=())
    buses = by_bus(voltages).agg({"min_pu": "min", "max_pu": "max"})
    buses = buses.join(by_bus(risks[~is_branch].unstack()).max().add_suffix("_risk"), how="outer")
    loadings = result.statistics("loading", quantiles=())[["mean_pu", "max_pu"]]
    overloads = risks[is_branch].droplevel("limit").rename("overload_risk")
    _write(feeder, buses, loadings.add_prefix("loading_").join(overloads), path, crs)


def hosting_geojson(
    result: HostingRecord, path: PathLike, *, crs: str | int, overwrite: bool = False
) -> None:
    """Write the map. A branch has its far bus's figures. ``crs`` is that of the bus coordinates."""
    refuse_existing(path, overwrite)
    feeder = result.study.feeder
    buses = result.by_bus().rename(columns={"lowest_kw": "capacity_kw"})
    if buses.empty:
        raise ValueError("This study has no map. Run it with map_buses=True.")
    far = np.array(feeder.topology.buses, object)[element_buses(feeder)]
    _write(feeder, buses, buses.reindex(far).set_axis(feeder.elements.names), path, crs)


def _write(
    feeder: Feeder, buses: pd.DataFrame, branches: pd.DataFrame, path: PathLike, crs: Any
) -> None:
    """Every bus and branch is a feature. One without coordinates has no geometry."""
    topology, name = feeder.topology, checked_crs(feeder, crs)
    points = [[z.real, z.imag] if np.isfinite(z) else None for z in known_points(topology).tolist()]

    def features(kind: str, table: pd.DataFrame, names: Any, shapes: Any) -> list[Any]:
        rows = json.loads(table.reindex(names).to_json(orient="records", double_precision=9))
        return [
            {"type": "Feature", "geometry": shape, "properties": {"kind": kind, "name": own} | row}
            for own, shape, row in zip(names, shapes, rows, strict=True)
        ]

    ends = [[points[a], points[b]] for a, b in topology.edges.tolist()]
    dots = (point and {"type": "Point", "coordinates": point} for point in points)
    lines = ({"type": "LineString", "coordinates": pair} if all(pair) else None for pair in ends)
    elements = [feeder.elements.names[k] for k in topology.edge_element]
    content = {"type": "FeatureCollection", **FORMAT.header}
    if name != _WGS_84:  # which is GeoJSON's own, with the longitude first
        urn = f"urn:ogc:def:crs:{name.replace(':', '::')}"
        content["crs"] = {"type": "name", "properties": {"name": urn}}
    content["features"] = features("bus", buses, [*topology.buses], dots)
    content["features"] += features("branch", branches, elements, lines)
    write_bytes(path, json.dumps(content).encode())
