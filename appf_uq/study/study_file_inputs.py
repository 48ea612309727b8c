"""The ``[inputs]`` and ``[dependence]`` tables of a study file."""

from dataclasses import replace
from typing import Any

from appf_uq.base.files import Locate
from appf_uq.base.words import listing
from appf_uq.formats.toml_sections import Section
from appf_uq.grid.adding.der import DER
from appf_uq.grid.feeder import Feeder
from appf_uq.model.correlation import ByDistance, Correlation, key_pairs
from appf_uq.model.uptake import Uptake, uptake, with_uptakes
from appf_uq.model.variations import (
    Variation,
    checked_laws,
    copula_of,
    matching_targets,
    outage,
    vary,
)
from appf_uq.samplers.laws.law_tables import FILE_KEYS, from_table, laws_from_table

_MEASURED = ("scale", *FILE_KEYS)


def read_inputs(
    inputs: Section, feeder: Feeder | None, locate: Locate
) -> dict[str, Variation | Uptake]:
    """Those that are right."""
    sections = {
        key: inputs.section(lower)
        for lower, key in inputs.keys.items()
        if inputs.get(lower, dict) is not None
    }
    uptakes = [key for key, each in sections.items() if "der" in each or "share" in each]
    found: dict[str, Variation | Uptake | None] = dict.fromkeys(sections)
    for key in uptakes:  # first, because the others may vary their DER
        section = sections.pop(key)
        if each := _uptake(section, locate):
            with section.blame("customers"):
                feeder, found[key] = feeder and with_uptakes(feeder, {key: each}), each
    for key, section in sections.items():
        if "outage" in section:
            with section.blame("outage"):
                section.allow("elements", "outage").require("elements")
                found[key] = out = outage(section.get("elements"), section.get("outage"))
                _ = feeder and matching_targets(feeder, out.patterns)
            continue
        section.allow("elements", "distribution", "each", "correlation")
        found[key] = read_variation(key, section, feeder, locate)
    return {key: each for key, each in found.items() if each}


def _uptake(section: Section, locate: Locate) -> Uptake | None:
    section.allow("der", "share", "customers", "exclude", "match_load").require("der", "share")
    customers = section.get("customers", str, list, default="load.*")
    exclude = section.get("exclude", str, list, default=())
    match_load, found = section.get("match_load", bool, default=False), None
    if (table := section.get("der", dict)) is not None:
        with section.blame("der"):
            found = uptake(DER.from_dict(table), share=0)
    if found and "share" in section:
        with section.blame("share"):
            share = from_table(section.get("share"), locate)
            return uptake(
                found.der, share=share, customers=customers, exclude=exclude, match_load=match_load
            )
    return None


def read_variation(
    key: str, section: Section, feeder: Feeder | None, locate: Locate
) -> Variation | None:
    known = len(section.document.mistakes)
    complete = section.require("elements", "distribution")
    elements, each = section.get("elements", str, list), section.get("each", bool)
    law = correlation = None
    if elements is not None:
        for pattern in elements if isinstance(elements, list) and elements else [elements]:
            with section.blame("elements"):
                patterns = vary(pattern, 1.0).patterns
                if feeder is not None:
                    matching_targets(feeder, patterns)
    if "distribution" in section:
        with section.blame("distribution"):
            law = laws_from_table(section.get("distribution"), locate)
            if isinstance(law, dict) and not each:
                raise ValueError(
                    f"The file has several columns. Set column to one of {listing([*law], 30)}"
                    ", or set each = true to give every element the column of its name."
                )
    if "correlation" in section:
        with section.blame("correlation"):
            correlation = _correlation(section, locate)
        if not each:
            section.wrong("A correlation needs each = true.", "correlation")
    if not complete or feeder is None or len(section.document.mistakes) > known:
        return None
    with section.blame("distribution"):
        variation = vary(elements, law, each=bool(each), correlation=correlation)
        targets = matching_targets(feeder, variation.patterns)
        checked_laws(feeder, variation, targets)
        if isinstance(law, dict) and correlation is None:  # as measured, unless it is stated
            correlation = _measured(section.section("distribution"), locate)
            variation = replace(variation, correlation=correlation)
        with section.blame("correlation"):
            if correlation is not None:
                copula_of(feeder, correlation, [f"{key}[{t.name}]" for t in targets], targets)
            return variation
    return None


def _correlation(owner: Section, locate: Locate) -> Correlation | ByDistance | None:
    if not isinstance(owner.get("correlation"), dict):
        return Correlation(owner.get("correlation"))
    section = owner.section("correlation")
    if "file" in section:
        return _measured(section.allow("file", *_MEASURED), locate)
    if "length_km" in section:
        return ByDistance(**section.allow("length_km", "floor").given("length_km", "floor"))
    section.allow("value", "kind", "repair", "labels", "df", "length_km", "file")
    if section.require("value"):
        return Correlation(**section.given("value", "kind", "repair", "labels", "df"))
    return None


def _measured(section: Section, locate: Locate) -> Correlation:
    return Correlation.measured(locate(str(section.get("file"))), **section.given(*_MEASURED))


def read_dependence(section: Section, inputs: Section, locate: Locate) -> Any:
    keys = list(inputs.keys.values())
    pairs: dict[tuple[str, str], float] = {}
    section.allow("pairs", "df", "file", *_MEASURED)
    if section.get("file", str) is not None:
        with section.blame("file"):
            pairs = key_pairs(_measured(section, locate), keys)
    for entry in section.get("pairs", list, default=()):
        with section.blame("pairs"):
            if not isinstance(entry, list) or len(entry) != 3:
                raise ValueError(f'Write each pair as ["demand", "sun", 0.3], not {entry!r}.')
            if keys:
                pairs |= key_pairs({(str(entry[0]), str(entry[1])): entry[2]}, keys)
    if "df" in section:
        with section.blame("df"):
            return _student(pairs, keys, section.get("df"))
    return pairs or None


def _student(pairs: Any, keys: list[str], df: Any) -> Correlation:
    """Among the keys that any pair names."""
    if not (labels := [key for key in keys if any(key in pair for pair in pairs)]):
        raise ValueError("df needs pairs of keys that correlate. Add some, or remove it.")
    matrix = [[pairs.get((a, b), pairs.get((b, a), float(a == b))) for b in labels] for a in labels]
    return Correlation(matrix, labels=tuple(labels), df=df)
