"""Indices that a surrogate cannot support are marked in every file, sentence and figure."""

import json
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.colors import to_hex

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.commands.extra_analyses import Analyses
from appf_uq.report import dominant_input_map, write_report
from appf_uq.report.words.phrases import Outline
from appf_uq.surrogates import plot_bands, plot_indices
from tests.report.results import coarse_at_b, result_of
from tests.report.test_figures import bus_colours
from tests.study.small_studies import RESISTOR

STUDY = """\
feeder = { file = "Master.dss" }
inputs.a = { elements = "load.*", distribution = { type = "uniform", low = 0.8, high = 1.2 } }
inputs.b = { elements = "load.*", distribution = { type = "uniform", low = 0.9, high = 1.1 } }
"""


def test_files_and_sentences_mark_a_node_and_leave_it_out_of_means(tmp_path):
    surrogate, indices = coarse_at_b()
    analyses = Analyses(surrogate, indices)
    analyses.write(tmp_path)
    for name in ("sensitivity", "surrogate_error"):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert set(table["node"][~table["trusted"]]) == {"b.1"}
    assert analyses.summary()["surrogate_untrusted_nodes"] == ["b.1"]
    words = " ".join(analyses.added_to(Outline("", {})).sections["Node voltages"])
    assert "not trusted at 1 node: b.1" in words
    assert "x 0.8, <i>y 0.2. This leaves out 1 node" in words
    write_report(result_of("no causes"), tmp_path / "r.html", sensitivity=indices)
    assert "2 node voltages, by the method sobol. This leaves out 1 node" in (
        tmp_path / "r.html"
    ).read_text("utf-8")


def test_figures_mark_it():
    (surrogate, indices), feeder = coarse_at_b(), result_of("no causes").feeder
    for figure in (
        dominant_input_map(feeder, indices),
        dominant_input_map(feeder, indices.first, trusted=surrogate.trusted),
    ):
        legend = figure.legends[0]
        colours = [to_hex(handle.get_color()) for handle in legend.legend_handles]
        assert [text.get_text() for text in legend.texts] == ["x", "Not trusted", "No value"]
        assert bus_colours(feeder, figure)[1:] == colours
    (mean,), (alone,) = (plot_indices(indices, output=name).axes for name in (None, "b.1"))
    assert mean.containers[0][0].get_width() == pytest.approx(0.8)
    assert "Without 1 output" in mean.get_title("left")
    assert "Not trusted" in alone.get_title("left")
    with pytest.warns(UserWarning, match="too coarse"):
        assert len(plot_bands(surrogate).axes[0].lines[1].get_xdata()) == 1


@pytest.mark.parametrize("flag", ["--quiet", "--json"])
def test_a_failed_cross_check_is_said_first_and_exits_with_1(flag, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("Master.dss").write_text(RESISTOR)
    Path("own.toml").write_text(STUDY)
    Path("other.toml").write_text(STUDY.replace("0.8, high = 1.2", "0.95, high = 1.05"))
    wrong = uq.read_study("other.toml").study.fit(rng=1)
    monkeypatch.setattr(uq.Study, "fit", lambda *_, **__: wrong)
    flags = "--surrogate", "--samples", "50", "--fail-above", "0", "--out", "out", flag
    assert main(["run", "own.toml", *flags]) == 1
    out, err = (" ".join(text.split()) for text in capsys.readouterr())
    key, said = next(iter(json.loads(Path("out/summary.json").read_text()).items()))
    assert key == "cross_check_failure"
    assert "disagree beyond chance" in said
    assert "failed its cross-check" in err
    if flag == "--json":
        assert said in err
        assert json.loads(out)[key] == said
    else:
        assert out.index(said) < out.index(uq.load_result("out/result.nc").answer().headline)
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("disagree beyond chance") < page.index("<section")
    for name in ("surrogate_error", "cross_check"):
        assert not pd.read_csv(f"out/{name}.csv", index_col="node").loc[["home.1"], "trusted"].any()
    assert "power flows" in page  # which the indices then come from
