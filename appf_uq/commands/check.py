"""``appf-uq check``: what a feeder and its study are, or all that is wrong with them."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from appf_uq.base.words import counted
from appf_uq.commands.arguments import read_source
from appf_uq.commands.printing import to_json, wrapped
from appf_uq.questions.risk.plan import Plan
from appf_uq.report.words.assumptions import study_assumptions
from appf_uq.report.words.phrases import EXTREME_WORDS, finding_lines, value_words
from appf_uq.report.words.series import series_assumptions
from appf_uq.study.study import Study


def run(args: argparse.Namespace) -> int:
    source = args.source or ("study.toml" if Path("study.toml").exists() else None)
    setup = read_source(source, args)
    study, plan = setup.study, Plan.of(replace(setup.run_options, sampler="lhs"))
    words, base_case = study_assumptions(study), _base_case(study)
    words = {"Feeder": words["Feeder"], "Base case": _base_case_words(base_case)} | words
    cap = "At most " * bool(plan.precision)
    words["Samples"] = f"{cap}{plan.samples:,} of {len(study.inputs):,} inputs, seed {plan.seed}."
    if setup.series:
        over_time = series_assumptions(setup.time_series())
        words |= {
            f"Series, {topic.lower()}": text
            for topic, text in over_time.items()
            if text != words.get(topic)
        }
    findings = study.feeder.findings
    if args.json:
        facts = {
            "feeder": study.feeder.name,
            "findings": findings,
            "nodes": len(study.feeder.nodes),
            "loads": len(study.feeder.loads),
            "inputs": {key: len(columns) for key, columns in study.groups.items()},
            "samples": plan.samples,
            "base_case": base_case,
        }
        print(to_json({"mistakes": [], **facts, "assumptions": words}))
    else:
        lines = [*finding_lines(findings), *(f"{topic}: {text}" for topic, text in words.items())]
        print(wrapped("\n".join(lines)))
        print(
            f"It can run, but see {counted(len(findings), 'finding')} above."
            if findings
            else "No mistakes."
        )
    return 0


def _base_case(study: Study) -> dict[str, dict[str, Any]]:
    """Per limit: the most extreme place, and how many places break it."""
    found: dict[str, dict[str, Any]] = {}
    for check in study.criteria:
        extreme = int((check.sign * check.base).argmax())
        entry = found.setdefault(check.name, {"violations": 0})
        entry["violations"] += int(check.existing.sum())
        if "place" not in entry or check.sign * (check.base[extreme] - entry["value_pu"]) > 0:
            entry.update(place=check.places[extreme], value_pu=float(check.base[extreme]))
    return found


def _base_case_words(base_case: dict[str, dict[str, Any]]) -> str:
    sentences = [
        f"The {EXTREME_WORDS[limit]} is {value_words(limit, entry['value_pu'])}, at "
        f"{entry['place']}"
        + (f"; places past the limit: {entry['violations']:,}." if entry["violations"] else ".")
        for limit, entry in base_case.items()
    ]
    return " ".join(sentences) or "No limit applies to any place."
