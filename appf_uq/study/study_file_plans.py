"""The ``[plans]``, ``[outages]``, ``[choose]`` and ``[flexible]`` tables of a study file."""

from typing import Any

from appf_uq.base.files import Locate
from appf_uq.formats.circuit_file import read
from appf_uq.formats.toml_sections import NUMBER, Section
from appf_uq.grid.adding.der import DER
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.plans.alternatives import Alternative, split_setting
from appf_uq.questions.plans.outages import chosen_elements
from appf_uq.study.study_file_der import der_records

_KEYS: dict[str, dict[str, tuple[type, ...]]] = {
    "outages": {"elements": (str, list), "samples": (int,)},
    "choose": {"settings": (dict,), "minimise": (str, dict), "risk": NUMBER, "kind": (str,)}
    | {"samples": (int,), "max_trials": (int,)},
    "flexible": {"der": (dict,), "risk": NUMBER, "scenarios": (int,)},
}


def decision_options(top: Section, study: FeederModel | None, locate: Locate) -> dict[str, Any]:
    """Mistakes are noted with their lines."""
    found: dict[str, Any] = {}
    for name, keys in _KEYS.items():
        section = top.section(name).allow(*keys)
        given = {key: section.get(key, *kinds) for key, kinds in keys.items()}
        found[name] = {key: value for key, value in given.items() if value is not None}
    if study and "elements" in found["outages"]:
        with top.section("outages").blame("elements"):
            chosen_elements(study, found["outages"]["elements"])
    if "der" in found["flexible"]:
        with top.section("flexible").blame("der"):
            found["flexible"]["der"] = DER.from_dict(found["flexible"]["der"])
    if "settings" in found["choose"]:
        found["choose"]["settings"] = _ranges(top.section("choose").section("settings"))
    plans = top.section("plans")
    named = {key: _plan(plans.section(lower), study, locate) for lower, key in plans.keys.items()}
    return found | {"plans": {"plans": named} if named else {}}


def _plan(section: Section, study: FeederModel | None, locate: Locate) -> Alternative | None:
    section.allow("feeder", "commands", "der", "settings", "cost")
    feeder, der = None, list[DER]()
    with section.blame("feeder"):
        feeder = (path := section.get("feeder", str)) and read(locate(path))
    for number, own in enumerate(section.sections("der"), 1):
        with own.blame():
            der += der_records(own, feeder or (study.feeder if study else None), locate, number)
    with section.blame():
        return Alternative(
            feeder=feeder or None,
            commands=section.get("commands", list, str, default=()),
            der=der,
            settings=section.get("settings", dict, default={}),
            cost=section.get("cost", *NUMBER),
        )
    return None


def _ranges(section: Section) -> dict[str, Any]:
    """TOML has no tuples, so a range is a table."""
    found = {}
    for lower, key in section.keys.items():
        with section.blame(lower):
            split_setting(key)
            found[key] = given = section.get(lower, dict, list)
            if isinstance(given, dict) and (own := section.section(lower)).allow(
                "low", "high"
            ).require("low", "high"):
                found[key] = own.get("low", *NUMBER), own.get("high", *NUMBER)
    return found
