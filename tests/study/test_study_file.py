import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.formats.toml_sections import StudyFileError, parse
from appf_uq.questions.risk.definition import fingerprint
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import Precision, Sobol
from appf_uq.study import study_file
from appf_uq.study.template import template
from tests.study.small_studies import RESISTOR, resistor_feeder

PLAIN = """\
[feeder]
file = "réseau nord/new/Master.dss"

[inputs.Été]
elements = "load.*"
distribution = { type = "normal", mean = 1, std = 0.1 }
""".replace("Été", '"Été"')

FULL = """\
version = 1
[feeder]
example = true
commands = ["Edit Load.mill kW=100"]
[[der]]
kind = "pv"
kw = 100
name = "roof"
penetration = 0.1
[[der]]
file = "der.csv"
[inverters]
elements = "roof*"
volt_var = "B"
[inputs.demand]
elements = "load.*"
distribution = { type = "measured", file = "meters.csv", column = "demand" }
[inputs.sun]
elements = ["pvsystem.*"]
distribution = { type = "beta", a = 2, b = 2 }
each = true
correlation = { length_km = 5, floor = 0.5 }
[inputs.wind]
elements = "generator.*:speed"
distribution = { type = "scipy.rayleigh", scale = 6, max = 20 }
[dependence]
pairs = [["demand", "wind", -0.3]]
[sampler]
method = "sobol"
replicates = 8
samples = 1e3
seed = 4
absolute_precision = 0.2
[solver]
method = "chord"
tol_pu = 1e-6
threads = 1
[controls]
mode = "frozen"
start = { "regcontrol.regulator_a" = 2 }
[limits]
name = "ansi-b"
high_pu = 1.04
loading_pu = false
customers_only = true
[surrogate]
degree = 1
[sensitivity]
method = "shapley"
"""

WRONG = """\
[feeder]
example = true
[inputs.demand]
elements = "laod.*"
distribution = { type = "normal", mean = 1, sd = 0.1 }
[inputs.sun]
elements = "pvsystem.*"
distribution = { type = "betta", a = 2, b = 2 }
correlation = 0.5
[inputs.fine]
elements = "load.mill"
distribution = 1.0
[sampler]
sample = 100
method = "sobel"
seed = -1
precision = 0,05
[solver]
watch = ["mil.1"]
[limits]
low_pu = 95
[control]
mode = "frozen"
[[der]]
kind = "pv"
kw = 5
bus = "scool"
"""


def mistakes_of(path):
    with pytest.raises(StudyFileError) as caught:
        uq.read_study(path)
    return [(each.line, each.message) for each in caught.value.mistakes]


def identity(setup):
    return fingerprint(setup.study, Plan.of(setup.run_options))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "réseau nord" / "new").mkdir(parents=True)
    (tmp_path / "réseau nord" / "new" / "Master.dss").write_text(RESISTOR)
    return tmp_path / "study.toml"


def test_every_section_reaches_the_study(path):
    path.write_text(FULL)
    path.with_name("der.csv").write_text("kind,kw,bus,name\nwind,200,t20,hill\n")
    path.with_name("meters.csv").write_text("demand;other\n0,5;1\n0,7;2\n1,2;3\n")
    setup = uq.read_study(path)
    study, feeder = setup.study, setup.study.feeder
    assert feeder.devices.kw[feeder.devices.names.index("load.mill")] == 100
    demand_kw = sum(kw for kw in feeder.devices.kw if kw > 0)
    assert sum(der.kw for der in feeder.der[:-1]) == pytest.approx(0.1 * demand_kw)
    assert {der.volt_var for der in feeder.der[:-1]} == {"B"}
    assert feeder.der[-1].element == "generator.hill"
    assert study.inputs.mean[0] == pytest.approx(0.8)
    assert study.inputs.marginals[-1].support() == (0, 20)
    scores = study.inputs.normal_correlation()
    assert scores[0, -1] == pytest.approx(2 * np.sin(-0.3 * np.pi / 6))
    assert 0.5 < scores[1, 2] < 1
    assert study.limits == uq.Limits(
        low_pu=0.917, high_pu=1.04, loading_pu=None, customers_only=True
    )
    flow = study.flow
    assert (flow.solver, flow.tol_pu, flow.controls, flow.start[0]) == ("chord", 1e-6, "frozen", 2)
    assert vars(setup.run_options) == {
        "samples": 1000,
        "sampler": Sobol(replicates=8),
        "rng": 4,
        "precision": Precision(absolute=0.2),
    }
    assert (setup.surrogate.builder.degree, setup.sensitivity) == (
        1,
        study_file.SensitivityOptions("shapley"),
    )


def test_all_mistakes_are_listed_at_once_with_lines_and_nearest_names(path):
    path.write_text(WRONG)
    ((line, message),) = mistakes_of(path)  # The syntax comes first.
    assert (line, "decimal point" in message) == (17, True)
    path.write_text(WRONG.replace("0,05", "0.05"))
    expected = [
        (4, "Did you mean 'load.*'"),
        (5, "Did you mean 'std'"),
        (8, "Did you mean 'beta'"),
        (9, "each = true"),
        (14, "Did you mean 'samples'"),
        (15, "Did you mean 'sobol'"),
        (16, "from 0 up"),
        (19, "Did you mean 'mill.1'"),
        (21, "per unit"),
        (22, "Did you mean 'controls'"),
        (27, "Did you mean 'school'"),
    ]
    found = mistakes_of(path)
    assert [line for line, _ in found] == [line for line, _ in expected]
    for (_, message), (_, words) in zip(found, expected, strict=True):
        assert words in message


def test_a_missing_circuit_does_not_hide_other_mistakes(path):
    path.write_text(PLAIN.replace("Master", "Mastr") + "each = 1\n", encoding="utf-8")
    (first, circuit), (second, each) = mistakes_of(path)
    assert (first, second) == (2, 7)
    assert "Did you mean 'Master.dss'" in circuit
    assert "true or false" in each


@pytest.mark.parametrize(
    "saved",
    [
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.encode("latin-1"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("/", "\\").encode(),
        PLAIN.replace("/", "\\\\").encode(),
        PLAIN.replace("réseau nord/new/Master.dss", "R\\u00c9SEAU NORD/NEW/master.DSS").encode(),
        PLAIN.replace("[feeder]", "[Feeder]")
        .replace("std", "STD")
        .replace("load", "Load")
        .encode(),
    ],
    ids=["windows", "latin-1", "utf-16", "backslashes", "escaped", "name-case", "key-case"],
)
def test_a_file_reads_the_same_however_it_was_saved(path, saved):
    path.write_text(PLAIN, encoding="utf-8")
    clean = identity(uq.read_study(path))
    path.write_bytes(saved)
    assert identity(uq.read_study(path)) == clean


def test_the_template_is_the_default_study_and_its_commented_examples_work(path):
    text = template(uq.example_feeder(), None)
    path.write_text(text)
    assert identity(uq.read_study(path)) == identity(study_file.default_study(uq.example_feeder()))
    path.write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", text))
    setup = uq.read_study(path)
    assert setup.study.feeder.der
    assert setup.study.correlation
    assert setup.surrogate
    assert setup.hosting.der.kw == 8
    assert "pvsystem" not in template(resistor_feeder(), "Master.dss")


def test_newer_and_oversized_files_are_refused(path):
    path.write_text("version = 2\n[novelty]\n")
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        uq.read_study(path)
    path.write_bytes(b"#" * (study_file.MAX_BYTES + 1))
    with pytest.raises(ValueError, match="limit of 4 MiB"):
        uq.read_study(path)


@given(st.lists(st.text(alphabet="ab=[]{}\"'\\#., 1", max_size=12), min_size=1, max_size=6))
def test_any_text_is_parsed_or_gets_mistakes_on_its_own_lines(lines):
    try:
        mistakes = parse("f", lines).document.mistakes
    except StudyFileError as error:
        mistakes = error.mistakes
    assert all(1 <= each.line <= len(lines) for each in mistakes)


@pytest.mark.parametrize("value", ["true", '"x"', "-3", "nan", "[[1], 2]", "{ a = 1 }", "[]"])
def test_a_wrong_value_anywhere_is_a_mistake_and_no_crash(path, value):
    keys = {
        "inputs.x": "elements distribution each correlation",
        "der": "kind kw bus penetration seed",
        "inverters": "elements volt_var power_factor",
        "dependence": "pairs file",
        "sampler": "samples seed precision replicates proposal",
        "solver": "tol_pu threads watch",
        "controls": "start",
        "limits": "name low_pu customers_only",
        "surrogate": "degree q method",
    }
    tables = [
        f"[{name}]\n" + "".join(f"{key} = {value}\n" for key in each.split())
        for name, each in keys.items()
    ]
    path.write_text(PLAIN + "".join(tables), encoding="utf-8")
    assert len(mistakes_of(path)) >= 10
