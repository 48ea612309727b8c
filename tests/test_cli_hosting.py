import json

import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.base.progress import ProgressBar
from appf_uq.cli import main
from tests.study.small_studies import DROP, RESISTOR, factor_at

STUDY = """
[feeder]
file = "resistor.dss"

[inputs.demand]
elements = "load.*"
distribution = 0.5

[hosting]
placements = 10
map_buses = false
sizes = { type = "lognormal", mean = 1.0, std = 0.3 }

[hosting.der]
kind = "ev"
kw = 7
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "resistor.dss").write_text(RESISTOR)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path


def summary_of(capsys, *arguments):
    assert main(["hosting", *arguments, "--json", "--quiet"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_feeder_gives_words_tables_and_figures_and_keeps_earlier_ones(folder, capsys):
    (folder / "resistor.dss").write_text(RESISTOR.replace("home.1", "@home.1"))
    command = ["hosting", "resistor.dss", "--placements", "80", "--load", "0.5", "--out", "out"]
    assert main([*command, "--map-max-kw", "400", "--criteria", "overvoltage"]) == 0
    assert "overvoltage at @home.1" in " ".join(capsys.readouterr().out.split())
    summary = json.loads((folder / "out/hosting.json").read_text())
    low_demand = 0.5 * (1 - 1.645 * 0.15)
    assert summary["capacity"]["penetration"] == pytest.approx(low_demand - factor_at(1.05), 0.03)
    assert pd.read_csv("out/buses.csv")["bus"].tolist() == ["'@home"]
    assert len(pd.read_csv("out/placements.csv")) == 80
    for name in ("risk_curve.png", "map.png"):
        assert (folder / "out" / name).read_bytes().startswith(b"\x89PNG")

    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--no-map"]) == 0
    assert not (folder / "out/map.png").exists()


def test_flags_take_precedence_over_the_file(capsys):
    charging = summary_of(capsys, "study.toml")
    assert charging["capacity"]["limit"] == "undervoltage"
    assert charging["capacity"]["penetration"] == pytest.approx(factor_at(0.95) - 0.5, 0.011)
    setup = uq.read_study("study.toml")
    found = setup.study.hosting_capacity(**vars(setup.hosting) | {"rng": setup.seed}).capacity
    assert found.kw == charging["capacity"]["kw"]

    flags = "--der", "pv", "--volt-watt", "--risk", "20%", "--max-penetration", "50%"
    solar = summary_of(capsys, "study.toml", *flags)
    assert (solar["risk"], solar["capacity"]["limit"]) == (0.2, None)
    assert solar["capacity"]["ci_high"] is None
    assert "volt-watt" in solar["assumptions"]["Added DER"]
    assert (charging["folder"], solar["folder"]) == ("study-hosting", "study-hosting-2")


def test_the_capacity_of_a_feeder_at_its_limit_does_not_tend_to_zero(folder, capsys):
    (folder / "resistor.dss").write_text(RESISTOR.replace("normamps=130", "normamps=500"))
    flags = "resistor.dss", "--der", "ev", "--load", "1.1,1.3", "--risk", "1%", "--no-map"
    strict = summary_of(capsys, *flags, "--kind", "new_or_worsened")["capacity"]["penetration"]
    usual = summary_of(capsys, *flags)["capacity"]["penetration"]
    assert strict < 0.02
    # It takes this much to lower the home by 0.005 pu, at a demand of 2 and of 1.1.
    least, most = (factor_at((1 + (1 - 4 * DROP * d) ** 0.5) / 2 - 0.005) - d for d in (2, 1.1))
    assert least < usual < most


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("placements = 10", "placments = 10", "line 10: .* Did you mean 'placements'"),
        ("placements = 10", "risk = 5", "line 10: risk must lie between 0 and 1"),
        ("kw = 7", 'volt_var = "B"', r"line 16: \[hosting.der\] has no key 'volt_var'"),
    ],
)
def test_mistakes_in_the_table_have_their_lines(folder, old, new, message):
    (folder / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(ValueError, match=message):
        uq.read_study("study.toml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["study.toml", "--load", "0.2,1"], "own inputs give the load level"),
        (["resistor.dss", "--buses", "home"], "--kw"),
        (["resistor.dss", "--der", "ev", "--volt-var", "b"], "has no 'volt_var'"),
    ],
)
def test_bad_flags_leave_nothing_behind(folder, capsys, arguments, message):
    assert main(["hosting", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not list(folder.glob("*-hosting"))


@pytest.mark.parametrize(
    ("command", "figures"),
    [
        (["hosting", "study.toml", "--placements", "300", "--threads", "1"], "capacity"),
        (["compare", "resistor.dss", "--samples", "64", "--samplers", "srs,lhs"], "reference"),
    ],
)
def test_an_interrupted_command_resumes(command, figures, monkeypatch, capsys):
    def interrupt(bar, done, planned):
        if done:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(ProgressBar, "__call__", interrupt)
        assert main(command) == 130
    assert "to resume" in capsys.readouterr().err
    assert main([*command, "--json"]) == 0
    resumed = capsys.readouterr()
    assert "Resuming after" in resumed.err
    assert main([*command, "--json", "--quiet"]) == 0
    assert json.loads(resumed.out)[figures] == json.loads(capsys.readouterr().out)[figures]
