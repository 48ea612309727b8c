"""The ``[hosting]`` and ``[connect]`` tables of a study file."""

import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from appf_uq.base.files import Locate
from appf_uq.formats.toml_sections import NUMBER, Section
from appf_uq.grid.adding.der import DER, KINDS
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.connection.plan import ConnectionOptions
from appf_uq.questions.hosting.plan import HostingOptions, HostingPlan
from appf_uq.samplers.laws import law_tables

_SHARED: dict[str, tuple[type, ...]] = {
    "risk": NUMBER,
    "output": (*NUMBER, str, dict),
    "kind": (str,),
    "criteria": (bool, str, list),
    "voltage_step_pu": NUMBER,
    "regulator_step_bands": NUMBER,
}
_OF_CONNECT = _SHARED | {"samples": (int,), "remedies": (bool,)}
_OF_HOSTING = _SHARED | {
    "placements": (int,),
    "max_penetration": NUMBER,
    "customers": (str, list),
    "buses": (str, list),
    "exclude": (str, list),
    "match_load": (bool,),
    "sizes": (*NUMBER, dict),
    "fixes": (int,),
    "map_buses": (bool, int, str, list),
    "map_samples": (int,),
    "map_max_kw": NUMBER,
}
_NOT_OF_A_TEMPLATE = ("bus", "customer", "name")


def hosting_options(section: Section, study: FeederModel | None, locate: Locate) -> HostingOptions:
    """Mistakes are noted with their lines."""
    known = len(section.document.mistakes)
    options = _given(section.allow("der", *_OF_HOSTING), _OF_HOSTING, locate)
    if "der" in section:
        der = section.section("der")
        with der.blame():
            options["der"] = _template(der)
            options.setdefault("match_load", "kw" not in der)
    if study is not None and len(section.document.mistakes) == known:
        _check(section, lambda: HostingPlan(study, HostingOptions(**options)))
    return HostingOptions(**options)


def connect_options(
    section: Section, study: FeederModel | None, locate: Locate
) -> ConnectionOptions:
    known = len(section.document.mistakes)
    options = ConnectionOptions(**_given(section.allow(*_OF_CONNECT), _OF_CONNECT, locate))
    if study is not None and len(section.document.mistakes) == known:
        _check(section, lambda: options.checked(study))
    return options


def _given(section: Section, keys: dict[str, tuple[type, ...]], locate: Locate) -> dict[str, Any]:
    options = {key: section.get(key, *kinds) for key, kinds in keys.items() if key in section}
    for key in ("sizes", "output"):
        if isinstance(options.get(key), dict):
            with section.blame(key):
                options[key] = law_tables.from_table(options[key], locate)
    return options


def _check(section: Section, attempt: Callable[[], Any]) -> None:
    try:
        attempt()
    except ValueError as error:
        words = re.findall(r"\w+", str(error))
        section.wrong(str(error), *[word for word in words if word in section][:1])


def _template(section: Section) -> DER:
    record = KINDS[section.choice("kind", KINDS, "pv")]
    names = [each.name for each in fields(record) if each.name not in _NOT_OF_A_TEMPLATE]
    if "kva" in section:
        section.require("kw")
    given: dict[str, Any] = {"kw": 1.0} | section.allow("kind", *names).given(*names)
    return record(**given)
