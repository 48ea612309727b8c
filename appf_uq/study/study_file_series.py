"""The ``[series]`` table of a study file."""

import datetime
import inspect
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from appf_uq.base.arguments import choice, whole_number
from appf_uq.base.files import Locate
from appf_uq.formats.toml_sections import NUMBER, Section
from appf_uq.grid.feeder import Feeder
from appf_uq.model.variations import checked_patterns, matching_targets
from appf_uq.questions.series import processes
from appf_uq.questions.series.processes import Process
from appf_uq.questions.series.profiles import Profiles, checked_step_s, example_profiles
from appf_uq.questions.series.rules import NAMED_RULES, DurationRule
from appf_uq.questions.series.scoring import METRICS
from appf_uq.samplers.laws.law_tables import from_table
from appf_uq.study.study_file_inputs import read_variation

_PROFILE_KEYS = ("file", "example", "column", *list(inspect.signature(Profiles).parameters)[1:])
_PROCESS_KEYS = {
    "noise": ("distribution", "minutes", "each", "correlation"),
    "days": ("within_days", "keep_weekdays"),
    "pool": (*_PROFILE_KEYS, "replace"),
    "charging": ("arrival_hour", "energy_kwh", "chance"),
}


@dataclass(frozen=True)
class SeriesOptions:
    arguments: dict[str, Any] = field(default_factory=dict)
    """Of ``TimeSeries``, beyond those of the study."""
    processes: dict[str, Process] = field(default_factory=dict)
    scenarios: int | None = None
    uncertainty: bool = True
    against: Path | None = None
    without: Any = ()
    causes: Any = None


def series_options(section: Section, feeder: Feeder | None, locate: Locate) -> SeriesOptions:
    """Mistakes are noted with their lines."""
    section.allow(
        "shapes", "steps", "step_minutes", "begin", "rules", "rule", "profiles", "inputs",
        "start", "scenarios", "uncertainty", "against", "without", "causes",
    )  # fmt: skip
    arguments: dict[str, Any] = {}
    options: dict[str, Any] = {"uncertainty": section.get("uncertainty", bool, default=True)}
    if shapes := section.choice("shapes", ("yearly", "daily", "none")):
        arguments["shapes"] = None if shapes == "none" else shapes
    for key, into in (("steps", arguments), ("scenarios", options)):
        with section.blame(key):
            into[key] = whole_number(key, section.get(key)) if key in section else None
    with section.blame("step_minutes"):
        checked_step_s(minutes := section.get("step_minutes", *NUMBER))
        arguments["step_minutes"] = minutes
    if isinstance(begin := section.get("begin"), datetime.date) or section.get("begin", str):
        arguments["begin"] = str(begin)
    arguments["start"] = section.get("start", str, dict, default="base")
    rules: list[Any] = []
    with section.blame("rules"):
        rules += [choice("rules", name, NAMED_RULES) for name in _listed(section, "rules")]
    for own in section.sections("rule"):
        names = [each.name for each in fields(DurationRule)]
        with own.blame():
            rules.append(DurationRule(**own.allow(*names).given(*names)))
    arguments["rules"] = rules or None
    arguments["profiles"] = tables = {}
    for own in section.sections("profiles"):
        pattern = _patterns(own.allow("elements", *_PROFILE_KEYS), feeder)
        with own.blame("file"):
            if pattern in tables:
                raise ValueError("Two tables name the same elements, or both none. Join them.")
            tables[pattern] = _profiles(own, locate)
    inputs, options["processes"] = section.section("inputs"), {}
    for lower, key in inputs.keys.items():
        with inputs.blame(lower):
            if process := _process(key, inputs.section(lower), feeder, locate):
                options["processes"][key] = process
    with section.blame("against"):
        options["against"] = (path := section.get("against", str)) and locate(path)
    options["without"] = _patterns(section, feeder, "without") or ()
    with section.blame("causes"):
        options["causes"] = [choice("causes", name, METRICS) for name in _listed(section, "causes")]
    return SeriesOptions(arguments, **options)


def _listed(section: Section, key: str) -> list[Any]:
    value = section.get(key, str, list, default=[])
    return [value] if isinstance(value, str) else value


def _patterns(section: Section, feeder: Feeder | None, key: str = "elements") -> Any:
    with section.blame(key):
        if given := _listed(section, key):
            if feeder is not None:
                matching_targets(feeder, checked_patterns(given))
            return checked_patterns(given)
    return None


def _profiles(section: Section, locate: Locate) -> Profiles:
    if name := section.get("example", str):
        return example_profiles()[name]
    if not section.get("file", str):
        raise ValueError('Name the table of profiles, as in file = "meters.csv".')
    table = Profiles(locate(section.get("file")), **section.given(*_PROFILE_KEYS[3:]))
    return table[names] if (names := _listed(section, "column")) else table


def _process(key: str, section: Section, feeder: Feeder | None, locate: Locate) -> Any:
    if not (section.require("type") and (kind := section.choice("type", _PROCESS_KEYS))):
        return None
    section.allow("type", "elements", *_PROCESS_KEYS[kind])
    if kind == "noise":
        variation = read_variation(key, section, feeder, locate)
        if not section.require("minutes") or variation is None:
            return None
        return processes.Noise(variation, section.get("minutes"))
    patterns = _patterns(section, feeder)
    if kind == "days":
        return processes.resample_days(patterns or "*", **section.given(*_PROCESS_KEYS[kind]))
    if not section.require("elements") or patterns is None:
        return None
    if kind == "pool":
        return processes.pool(
            patterns, _profiles(section, locate), replace=section.get("replace", bool, default=True)
        )
    if not section.require("arrival_hour", "energy_kwh"):
        return None
    laws = {name: from_table(section.get(name), locate) for name in _PROCESS_KEYS[kind][:2]}
    return processes.charging(patterns, **laws, **section.given("chance"))
