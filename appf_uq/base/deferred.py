"""Libraries that are slow to import, and so are imported on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        module = import_module(self._name)
        if not (hasattr(module, name) or name.startswith("_")):
            import_module(f"{self._name}.{name}")
        return getattr(module, name)


if TYPE_CHECKING:
    import matplotlib as mpl
    import pandas as pd
    import xarray as xr
else:
    mpl, pd, xr = map(_Deferred, ("matplotlib", "pandas", "xarray"))

__all__ = ["mpl", "pd", "xr"]
