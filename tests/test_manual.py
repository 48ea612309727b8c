"""The manual's code and every example run, and the manual's links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from appf_uq.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.slow
def test_the_planner_s_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "tutorials" / "planner.md").read_text("utf-8")
    commands = re.findall(r"^appf-uq (.*)", text, re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0] * 8
    assert len(list(tmp_path.glob("*/report.html"))) == 5


@pytest.mark.slow
def test_the_way_from_a_risk_to_a_decision_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "tutorials" / "decision.md").read_text("utf-8")
    (tmp_path / "growth.toml").write_text(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[0])
    commands = re.findall(r"^appf-uq (.*)", text, re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0] * 4
    assert "The best plan is" in capsys.readouterr().out


EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
EXAMPLES.append(EXAMPLES.pop(EXAMPLES.index(ROOT / "examples" / "compare_methods_case118.py")))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda p: p.name)
@pytest.mark.slow
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
