"""Imports run one way, counting those inside functions and under TYPE_CHECKING."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = (
    "base", "jit", "tables", "learning", "samplers", "surrogates", "grid", "opendss", "balanced",
    "engine.kernels", "engine.circuit", "engine.solvers", "engine", "model", "questions.risk",
    "questions.fits", "questions.causes", "questions.methods", "questions.series",
    "questions.findings", "questions.plans", "questions.added_der", "questions.hosting",
    "questions.connection", "questions", "formats",
    "report", "study", "__init__", "commands", "bench", "cli", "__main__",
)  # fmt: skip
NEVER = {
    "grid": {"samplers", "surrogates"},
    "opendss": {"samplers", "surrogates"},
    "balanced": {"samplers", "surrogates"},
    "engine": {"samplers", "surrogates"},
}
BRIDGES = ("_bridge.py", "samplers.py", "surrogates.py")
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("appf_uq."): path
    for folder in ("appf_uq", "samplers", "surrogates")
    for path in (ROOT / folder).rglob("*.py")
    if not (path.parent.name == "appf_uq" and path.name in BRIDGES)
}
FILES["__init__"] = ROOT / "appf_uq" / "__init__.pyi"
FILES["samplers.__init__"] = ROOT / "samplers" / "__init__.pyi"


def named_imports(module):
    """Each import as its full dotted name, down to what is taken from a module."""
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = ["appf_uq", *module.split(".")[: -node.level]] if node.level else []
            source = ".".join([*package, *filter(None, [node.module])])
            yield from (f"{source}.{alias.name}" for alias in node.names)


def file_of(name):
    parts = name.split(".")[1:]
    stems = (
        parts[:depth] + end for depth in range(len(parts), -1, -1) for end in ([], ["__init__"])
    )
    return next(module for module in map(".".join, stems) if module in FILES)


IMPORTS = {
    module: {file_of(name) for name in named_imports(module) if name.split(".")[0] == "appf_uq"}
    for module in FILES
}


def layer_of(module):
    """A folder that is not among the layers fails here."""
    return next(name for name in LAYERS if f"{module}.".startswith(f"{name}."))


def test_no_file_is_part_of_a_cycle():
    assert "questions.risk.summary" in IMPORTS["questions.risk.run"]
    assert "samplers.designs.design" in IMPORTS["samplers.designs.latin"]
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_a_layer_imports_only_those_before_it():
    for module, imported in IMPORTS.items():
        own = layer_of(module)
        allowed = set(LAYERS[: LAYERS.index(own) + 1]) - NEVER.get(own.split(".")[0], set())
        assert {layer_of(each) for each in imported} <= allowed, module


def test_only_one_layer_talks_to_opendss():
    talking = {m for m in FILES for n in named_imports(m) if n.startswith(("opendssd", "dss"))}
    assert {layer_of(module) for module in talking} == {"opendss"}
    assert not any(name.startswith("opendssd") for m in talking for name in named_imports(m))


def test_the_statistical_layers_load_nothing_heavy():
    code = "import sys, appf_uq.surrogates; from appf_uq.samplers import *; print(*sys.modules)"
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
