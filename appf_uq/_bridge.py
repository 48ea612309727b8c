"""Make a checkout's top-level ``samplers/`` and ``surrogates/`` import as parts of ``appf_uq``.

A wheel holds them as real sub-packages, which take precedence over the two bridge modules.
"""

import importlib.util
import sys
from pathlib import Path


def load_from_checkout(name: str) -> None:
    """Replace the bridge module ``name`` by the package of that name beside ``appf_uq/``."""
    folder = Path(__file__).resolve().parent.parent / name.rpartition(".")[2]
    spec = importlib.util.spec_from_file_location(name, folder / "__init__.py")
    if spec is None or spec.loader is None:
        raise ImportError(f"{folder} is not a package")
    sys.modules[name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
