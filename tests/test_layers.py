"""Each layer imports only what lies below it."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ALLOWED = {
    "samplers": set(),
    "surrogates": {"samplers"},
    "appf_uq/grid": set(),
    "appf_uq/opendss": {"grid"},
    "appf_uq/engine": {"grid", "opendss"},
}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level <= 1, path
                yield from [] if node.level else [(path, node.module)]


@pytest.mark.parametrize("folder", ALLOWED)
def test_a_layer_imports_only_those_below(folder):
    allowed = {f"appf_uq.{name}" for name in (*ALLOWED[folder], Path(folder).name)}
    for path, module in imports(folder):
        if module.startswith("appf_uq"):
            assert ".".join(module.split(".")[:2]) in allowed, f"{path.name} imports {module}"


def test_only_one_layer_talks_to_opendss():
    found = [item for folder in ("appf_uq", "samplers", "surrogates") for item in imports(folder)]
    users = {path.parent.name for path, module in found if module.startswith(("opendssd", "dss"))}
    assert users == {"opendss"}


def test_the_statistical_layers_load_nothing_heavy():
    code = "import sys, appf_uq.samplers, appf_uq.surrogates; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = {name.split(".")[0] for name in done.stdout.split()}
    heavy = {
        "numba",
        "opendssdirect",
        "dss",
        "dss_python_backend",
        "chaospy",
        "SALib",
        "matplotlib",
    }
    assert "numpy" in loaded
    assert not loaded & heavy
