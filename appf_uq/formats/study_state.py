"""A study with its feeder and its base case as arrays, inside a stored result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from appf_uq.base.storage import Arrays, from_json, part, prefixed, to_json
from appf_uq.formats import feeder_schema
from appf_uq.grid.adding.additions import without_last_der
from appf_uq.grid.feeder import Feeder
from appf_uq.model.criteria import Baseline
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.starts import StartState
from appf_uq.questions.risk import definition
from appf_uq.questions.risk.plan import Plan


def encode(study: FeederModel, plan: Plan, more: Mapping[str, Any]) -> Arrays:
    """``more`` joins the header."""
    start, (recipe, recipe_arrays) = study.start_state, to_json(definition.encode(study, plan))
    header, feeder_arrays = to_json(
        {
            "feeder": feeder_schema.encode(study.unheld),
            "recipe": recipe,
            "start": {"positions": start.positions.tolist(), "words": start.words},
            "places": study.baseline.places,
            **more,
        }
    )
    return {
        "header": np.frombuffer(header.encode(), np.uint8),
        **prefixed("feeder", feeder_arrays),
        **prefixed("recipe", recipe_arrays),
        **prefixed("base", study.baseline.values),
        **prefixed("judged", study.baseline.judged),
    }


def decode(kind: type[FeederModel], state: Arrays) -> tuple[FeederModel, Plan, dict[str, Any]]:
    """The study, which is of this ``kind``, its draws, and the header."""
    header = from_json(state["header"].tobytes(), part(state, "feeder"))
    feeder = feeder_schema.decode(header["feeder"])
    if tuple(header["places"]["line_to_line_pu"]) != feeder.topology.pair_names:
        feeder = _judged_as_in_version_1(feeder)
    study, plan = definition.decode(kind, feeder, header["recipe"], part(state, "recipe"))
    if adoptable := study.layout.adoptable:
        study.feeder = without_last_der(feeder, adoptable, len(study.layout.uptakes))
    # The findings belong to the base case of that run, whatever a later version would find.
    start = header["start"]
    study.start_state = StartState(np.array(start["positions"], np.int64), start["words"])
    study.baseline = Baseline(
        {name: tuple(places) for name, places in header["places"].items()},
        part(state, "base"),
        {name: judged.astype(bool) for name, judged in part(state, "judged").items()},
    )
    return study, plan, header


def _judged_as_in_version_1(feeder: Feeder) -> Feeder:
    topology, pairs = feeder.topology, feeder.topology.ungrounded_pairs
    finding = (
        "This result judges voltages to earth, which not all of its customers see. Read the "
        "circuit again, and run that."
    )
    findings = tuple(dict.fromkeys((finding, *feeder.findings)))
    feeder = replace(feeder, findings=findings, notes=tuple(dict.fromkeys(findings + feeder.notes)))
    vars(feeder)["topology"] = replace(
        topology,
        to_earth=topology.is_phase & ~topology.ungrounded,
        pairs=pairs,
        pair_base_v=np.sqrt(3) * feeder.base_v[pairs[:, 0]],
    )
    return feeder
