"""The commented study file that ``appf-uq init`` writes. Its inputs are the default uncertainty."""

import json

from appf_uq.grid.devices import WindTurbine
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
_HEAD = """\
# A study for appf-uq. Check it with "appf-uq check study.toml" and run it with
# "appf-uq run study.toml". Paths are relative to this file. Lines with # are comments.
version = 1

[feeder]
{feeder}
# commands = ["batchedit load..* vminpu=0.8"]  # OpenDSS commands to run after it

# Add DER without editing the circuit: "pv", "wind", "battery" or "ev".
# [[der]]
# kind = "pv"
# kw = 8.0
# penetration = 0.3  # of the load, at random customers; or bus = "NAME"; or file = "der.csv"

# Give PV systems the smart-inverter functions of IEEE 1547.
# [inverters]
# volt_var = "B"
# volt_watt = true

# What is uncertain. Each input is a factor on the base case, and factors multiply.
# These are generic guesses: replace them with what you know of this feeder.
# Distributions: normal, uniform, beta, lognormal, weibull, triangular, measured, mixture.
{inputs}
# [dependence]
# pairs = [["demand", "sun", 0.3]]  # rank correlations between inputs

[sampler]
method = "lhs"  # "srs", "sobol", or "importance" for rare violations
samples = 10000
seed = 1
# precision = 0.05  # stop once the risk is known to 5% of itself; samples is then the cap

[solver]
method = "auto"  # "appf", "npfs", "newton", "opendss"
tol_pu = 1e-5

[controls]
mode = "acting"  # "frozen" holds regulators and capacitors at their start
start = "mean"  # "base", "peak", "light"

[limits]
name = "ansi-a"  # "ansi-b", "en50160"; or set low_pu and high_pu
loading_pu = 1.0  # of the normal rating, where there is a real one; false turns a limit off
unbalance_pu = 0.02
customers_only = false

[sensitivity]
causes = true  # name the main causes in the summary and the report
# method = "sobol"  # also write every node's indices; or "shapley", "morris"

# Fit a polynomial chaos expansion of the voltages, and write it with its error and its Sobol
# indices, cross-checked with SALib.
# [surrogate]
# type = "chaos"
# degree = 2

# The settings of "appf-uq hosting study.toml", which draws the load level from the inputs above.
# [hosting]
# risk = 0.05  # the accepted chance of a new violation
# placements = 1000
# der = {{ kind = "pv", kw = 8.0 }}  # without kw, each unit matches its customer's demand
"""


def template(feeder: Feeder, path: str | None) -> str:
    """For the circuit at ``path``, or for the bundled one."""
    source = f"file = {_quoted(path)}" if path else 'example = true  # or file = "Master.dss"'
    return _HEAD.format(feeder=source, inputs=default_inputs_text(feeder))


def default_inputs_text(feeder: Feeder) -> str:
    devices = feeder.devices
    classes = dict.fromkeys(name.partition(".")[0] for name in devices.names)
    turbines = [
        f"{name}:speed"
        for name, equipment in zip(devices.names, devices.equipment, strict=True)
        if isinstance(equipment, WindTurbine)
    ]
    tables = [_LOADS] * ("load" in classes) + [_SUN] * ("pvsystem" in classes)
    tables += [_WIND.format(elements=_quoted(turbines))] * bool(turbines)
    if classes and not tables:
        tables = [_GENERATION.format(elements=_quoted([f"{kind}.*" for kind in classes]))]
    return "\n".join(tables)


def _quoted(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)
