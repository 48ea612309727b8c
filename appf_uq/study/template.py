"""The commented study file that ``appf-uq init`` writes. Its inputs are the default uncertainty."""

import json
import re
from importlib import resources

from appf_uq.grid.devices import VoltageHold, WindTurbine
from appf_uq.grid.feeder import Feeder

_LOADS = """\
[inputs.demand]  # the whole feeder's load level
elements = "load.*"
distribution = { type = "normal", mean = 1.0, std = 0.1 }

[inputs.customers]  # each load around that level
elements = "load.*"
distribution = { type = "normal", mean = 1.0, std = 0.15 }
each = true
# correlation = 0.3  # or { length_km = 2.0 }, { file = "meters.csv" } or a matrix
"""
_FOLLOWING = """\
[inputs.demand]  # the load level; generators that hold a voltage follow it, to spare the slack
elements = {elements}"""
_CASE_LIMITS = """\
name = "case"  # each bus's own, and else 0.95 to 1.05; "en50160"; or set low_pu and high_pu
loading_pu = 1.0  # of the case's rating, where there is one; false turns a limit off
"""
_SUN = """\
[inputs.sun]  # the share of the base case's irradiance
elements = "pvsystem.*"
distribution = { type = "beta", a = 2.0, b = 2.0 }
"""
_WIND = """\
[inputs.wind]  # wind speed in m/s
elements = {elements}
distribution = {{ type = "weibull", shape = 2.0, scale = 8.0 }}
"""
_GENERATION = """\
[inputs.generation]  # the output of generators and storage
elements = {elements}
distribution = {{ type = "normal", mean = 1.0, std = 0.1 }}
"""


def template(
    feeder: Feeder, path: str | None, var_limits: bool | None = None, head: list[str] | None = None
) -> str:
    """For the circuit at ``path``, or for the bundled one."""
    source = f"file = {_quoted(path)}" if path else 'example = true  # or file = "Master.dss"'
    if head:
        source += f"\nhead = {_quoted(head)}"
    text = resources.files(__package__).joinpath("template.toml").read_text("utf-8")
    if feeder.is_balanced:
        key = (
            "# var_limits = false"
            if var_limits is None
            else f"var_limits = {json.dumps(var_limits)}"
        )
        text = re.sub(
            "# commands = .*",
            f"{key}  # whether generators keep to their var limits",
            text,
            count=1,
        )
        text = re.sub('name = "ansi-a".*\n.*\nunbalance_pu.*\n', _CASE_LIMITS, text)
        text = re.sub(r'(?s)\[controls\].*?\n\n|, "opendss"', "", text)
    return text.replace("# INPUTS", default_inputs_text(feeder)).replace("# FEEDER", source, 1)


def default_inputs_text(feeder: Feeder) -> str:
    devices = feeder.devices
    classes = dict.fromkeys(name.partition(".")[0] for name in devices.names)
    turbines = [
        f"{name}:speed"
        for name, equipment in zip(devices.names, devices.equipment, strict=True)
        if isinstance(equipment, WindTurbine)
    ]
    loads = _LOADS
    if feeder.has_generation and feeder.zones.has_stations:
        # Existing PV and wind must not: light load at their full output is the case that matters.
        pairs = zip(devices.names, devices.equipment, strict=True)
        plants = [name for name, each in pairs if isinstance(each, VoltageHold)]
        if plants == [name for name in devices.names if name.startswith("generator.gen")]:
            plants = ["generator.gen*"]
        following = _quoted(["load.*", *plants])
        loads = _FOLLOWING.format(elements=following) + loads[loads.index("\ndistribution") :]
    tables = [loads] * ("load" in classes) + [_SUN] * ("pvsystem" in classes)
    tables += [_WIND.format(elements=_quoted(turbines))] * bool(turbines)
    if classes and not tables:
        tables = [_GENERATION.format(elements=_quoted([f"{kind}.*" for kind in classes]))]
    return "\n".join(tables)


def _quoted(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)
