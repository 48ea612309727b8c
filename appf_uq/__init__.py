"""Fast probabilistic power flow and uncertainty quantification for OpenDSS feeders."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from appf_uq.engine.power_flow import PowerFlow as PowerFlow
    from appf_uq.engine.solution import Solution as Solution
    from appf_uq.formats.der_table import read_der as read_der
    from appf_uq.grid.der import DER as DER
    from appf_uq.grid.der import PV as PV
    from appf_uq.grid.der import Battery as Battery
    from appf_uq.grid.der import EVCharger as EVCharger
    from appf_uq.grid.der import Wind as Wind
    from appf_uq.grid.feeder import Feeder as Feeder
    from appf_uq.grid.spreading import spread as spread
    from appf_uq.model.correlation import ByDistance as ByDistance
    from appf_uq.model.correlation import Correlation as Correlation
    from appf_uq.model.limits import Limits as Limits
    from appf_uq.model.variations import vary as vary
    from appf_uq.opendss.errors import FeederError as FeederError
    from appf_uq.opendss.reader import example_feeder as example_feeder
    from appf_uq.opendss.reader import read as read
    from appf_uq.study.result import Result as Result
    from appf_uq.study.study import Study as Study
    from appf_uq.study.study import load_result as load_result
    from appf_uq.study.study_file import read_study as read_study

# Each name's module is imported on first use, so that importing the package costs nothing.
_MODULES = {
    "ByDistance": "model.correlation",
    "Correlation": "model.correlation",
    "Battery": "grid.der",
    "DER": "grid.der",
    "EVCharger": "grid.der",
    "Feeder": "grid.feeder",
    "FeederError": "opendss.errors",
    "Limits": "model.limits",
    "PV": "grid.der",
    "PowerFlow": "engine.power_flow",
    "Result": "study.result",
    "Solution": "engine.solution",
    "Study": "study.study",
    "Wind": "grid.der",
    "example_feeder": "opendss.reader",
    "load_result": "study.study",
    "read": "opendss.reader",
    "read_der": "formats.der_table",
    "read_study": "study.study_file",
    "spread": "grid.spreading",
    "vary": "model.variations",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
