"""The page as a file, without a browser."""

import base64
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.questions.causes.explanation import Explanation
from appf_uq.report import write_report
from tests.report.results import DEMAND, HOSTILE_KEYS, KINDS, chain, result_of


class Page(HTMLParser):
    def __init__(self, result, folder, **options):
        super().__init__()
        self.tags, self.links, self._texts = [], [], []
        write_report(result, folder / "report.html", overwrite=True, **options)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self._texts)

    def handle_starttag(self, name, attributes):
        self.tags.append(name)
        self.links += [value for key, value in attributes if key in ("href", "src")]

    def handle_data(self, text):
        if self.cdata_elem is None:
            self._texts.append(text)
        elif text.startswith("{"):
            self.data = json.loads(text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_every_result_states_its_answer_and_assumptions(kind, tmp_path):
    result = result_of(kind)
    page, answer = Page(result, tmp_path), result.answer()
    said = (answer.headline, *answer.caveats, *result.violations().index[:1].unique("place"))
    for sentence in (*said, *result.assumptions().values()):
        assert sentence in page.text
    assert not {"nan", "nan%", "inf", "None."} & set(page.text.split())
    assert all(link.startswith(("#", "data:")) for link in page.links)


def test_hostile_names_add_no_element(tmp_path):
    page = Page(result_of("hostile"), tmp_path)
    assert (page.tags.count("script"), page.tags.count("img")) == (2, 0)
    assert all(name in page.text for name in (*HOSTILE_KEYS, "</title><b>$x^$"))


def test_a_histogram_matches_the_samples(tmp_path):
    result = result_of("no causes")
    voltages = result.study([result.inputs(k) for k in range(result.samples)])[:, -1]
    points, violations = map(Page(result, tmp_path).data.get, ("points", "violations"))
    assert points["name"][-1] == result.study.nodes[-1]
    shares = (np.frombuffer(base64.b64decode(points["shares"]), np.uint8)[-32:] / 255) ** 2
    counts, edges = np.histogram(voltages, 32)
    np.testing.assert_allclose(shares.cumsum(), counts.cumsum() / len(voltages), atol=0.012)
    np.testing.assert_allclose([points["min"][-1], points["max"][-1]], edges[[0, -1]], atol=3e-5)
    row = violations["name"].index(points["name"][-1])
    assert violations["risk"][row] == pytest.approx(np.mean(voltages < 0.95), abs=1e-7)


def test_shortened_risk_curves_lose_nothing(tmp_path):
    result = result_of("example")
    for limit, by_kind in Page(result, tmp_path).data["curves"].items():
        whole, kept = result.risk_curve(limit), by_kind["any"]
        drawn = np.interp(whole.index, kept["threshold"], kept["risk"])
        np.testing.assert_allclose(drawn, whole["probability"], atol=1e-7)


def test_failed_samples_are_listed(tmp_path):
    result = result_of("some failed")
    text = Page(result, tmp_path).text
    assert 10 < result.failed_count < result.samples
    assert f"No solution was found for {result.failed_count} of 256 samples" in text
    assert f"{result.failed.index[0]} {result.failed['status'].iloc[0]}" in text
    assert f"Mean of {result.failed_count} failed {result.failed['demand'].mean():.3f}" in text


def test_a_surrogate_and_its_indices_get_sections(tmp_path):
    result = result_of("hostile")
    surrogate = result.study.fit(rng=1)
    page = Page(result, tmp_path, surrogate=surrogate, sensitivity=surrogate.sobol())
    assert f"by {surrogate.max_error.max():.1e} pu at most" in page.text
    assert "Mean total" in page.text
    assert set(page.data["sensitivity"]["labels"]) <= set(HOSTILE_KEYS)
    assert page.tags.count("img") == 0
    assert "Error of the surrogate" not in Page(result, tmp_path).text


def test_a_reopened_result_gives_the_same_page_without_matplotlib(tmp_path):
    result = result_of("ungrounded")
    result.save(tmp_path / "result.nc")
    result.report(tmp_path / "first.html")
    script = (
        "import sys, appf_uq as uq; uq.load_result('result.nc').report('second.html');"
        "sys.exit('matplotlib' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "first.html").read_bytes() == (tmp_path / "second.html").read_bytes()


def test_a_failure_leaves_the_earlier_page(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path, result = tmp_path / "report.html", result_of("no causes")
    path.write_text("earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"report\.html"):
        write_report(result, path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        write_report(result, tmp_path / "missing" / "report.html")


def test_ten_thousand_nodes_all_at_risk_stay_under_10_mb(tmp_path):
    wiring = "\n".join(
        f"New Line.section_number_{k} bus1={f'bus_number_{k // 3 - 1}' if k > 2 else 'head'} "
        f"bus2=bus_number_{k} length=0.2 units=km r1=0.3 x1=0.3 normamps=100\n"
        f"New Load.customer_number_{k} bus1=bus_number_{k} kV=12.47 kW=2"
        for k in range(3333)
    )
    study = uq.Study(chain("", extra=wiring), DEMAND, limits=(1.1, 1.2))
    page = Page(study.run(32, rng=1).with_explanation(Explanation()), tmp_path)
    assert len(page.data["violations"]["name"]) >= len(page.data["points"]["name"]) > 10_000
    assert (tmp_path / "report.html").stat().st_size < 10e6
