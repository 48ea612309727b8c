"""A study's inputs carried over to another feeder, so that both are solved on the same samples."""

import zlib
from collections.abc import Mapping
from dataclasses import fields, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.controls import Regulator, SwitchedCapacitor
from appf_uq.grid.feeder import Feeder
from appf_uq.model.criteria import Baseline
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.starts import Start
from appf_uq.model.uptake import Uptake, with_uptakes
from appf_uq.model.variations import Variation, found_targets, vary

_NO_SETTINGS = (
    "base_position",
    "base_ratio",
    "counts_as_closed",
    "scaled_admittance_s",
    "admittance_s",
)


def sized(sizes: Mapping[str, float]) -> dict[str, Variation]:
    """Factors on sizes, as inputs that do not vary."""
    return {
        f"size of {pattern}": replace(vary(f"{pattern}:size", factor), stored=True)
        for pattern, factor in sizes.items()
    }


class Carried:
    """Patterns are matched afresh, and an input keeps its value by its name.

    An element that only the other feeder has may need an input of its own. That is drawn from its
    law, with the sample as the seed.
    """

    def __init__(
        self, study: FeederModel, feeder: Feeder, sizes: Mapping[str, float] = MappingProxyType({})
    ) -> None:
        study.refuse_own_solver("another feeder")
        extended, variations = with_uptakes(feeder, study.variations), dict(sized(sizes))
        for key, each in study.variations.items():
            if isinstance(each, Uptake):
                variations[key] = each  # type: ignore[assignment]
            elif patterns := [p for p in each.patterns if found_targets(extended, [p], False)]:
                variations[key] = Variation(
                    tuple(patterns), each.distribution, each.each, None, True
                )
        self.model = FeederModel(
            feeder,
            variations or {"none": vary(feeder.sources[0].name, 1.0)},
            limits=study.limits,
            start=_start(study, feeder, set(variations)),
            _held=_still_held(study, feeder),
            **study.options,
        )
        known = {name: k for k, name in enumerate(study.input_names)}
        self._source = np.array([known.get(name, -1) for name in self.model.input_names])
        for key, columns in self.model.groups.items():
            fresh = [self.model.input_names[k] for k in columns if self._source[k] < 0]
            if fresh and getattr(study.variations.get(key), "correlation", None) is not None:
                raise ValueError(
                    f"{fresh[0]} is new, and has no correlation with the other elements of the "
                    f"input {key!r}. Narrow that input's pattern."
                )
        self._known_baseline = study.baseline

    def inputs(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """The other feeder's x for the study's."""
        own, fresh = x.take(self._source, axis=1), np.flatnonzero(self._source < 0)
        if len(fresh):
            seeds = [zlib.crc32(row.tobytes()) for row in x]
            levels = np.array([np.random.default_rng(seed).random(len(fresh)) for seed in seeds])
            for k, column in zip(fresh, levels.T, strict=True):
                own[:, k] = self.model.inputs.marginals[k].ppf(column)
        return own

    def judge_by_first_base_case(self) -> None:
        """A violation is then new unless the study's own base case has it."""
        own, known, values = self.model.baseline, self._known_baseline, {}
        for output, places in own.places.items():
            judged = np.flatnonzero(known.judged[output])
            by_name = {known.places[output][k]: known.values[output][k] for k in judged}
            sound = float(output in ("magnitude_pu", "line_to_line_pu"))
            values[output] = np.array([by_name.get(place, sound) for place in places])
        self.model.baseline = Baseline(own.places, values, own.judged)


def _still_held(study: FeederModel, feeder: Feeder) -> dict[str, int]:
    """A measured control acts again if its settings differ, or the element that it moves."""
    measured = {each.name: each for each in study.feeder.controls if each.name in study.held}
    held = {}
    for control in feeder.controls:
        if (known := measured.get(control.name)) is None:
            continue
        is_set_alike = _settings(study.feeder, known) == _settings(feeder, control)
        before_s, now_s = _moved_s(study.feeder, known), _moved_s(feeder, control)
        if is_set_alike and before_s.shape == now_s.shape and np.allclose(before_s, now_s):
            held[control.name] = study.held[control.name]
    return held


def _settings(feeder: Feeder, control: Regulator | SwitchedCapacitor) -> dict[str, Any]:
    """Without what the base case decides, and with names for indices, which a plan shifts."""
    elements, nodes = feeder.elements, (*feeder.nodes, "ground")
    owner, settings = elements.conductor_element, {}
    for name in (each.name for each in fields(control) if each.name not in _NO_SETTINGS):
        value = getattr(control, name)
        if name == "element":
            value = elements.names[value]
        elif name.endswith("voltages"):
            value = [(nodes[first], nodes[second]) for first, second in value]
        elif name.endswith("conductors"):
            value = [
                (elements.names[owner[k]], k - elements.conductor_start[owner[k]]) for k in value
            ]
        elif name == "reversal" and value:
            value = replace(value, reversed_in_base_case=False)
        settings[name] = value
    return settings


def _moved_s(feeder: Feeder, control: Regulator | SwitchedCapacitor) -> NDArray[Any]:
    """The admittance of a bank's steps, or that of a transformer at its neutral taps."""
    if isinstance(control, SwitchedCapacitor):
        return control.admittance_s
    ratios = np.ones(len(control.scaled_admittance_s))
    first = feeder.elements.conductor_start[control.element]
    for tap in feeder.regulators:
        if tap.element == control.element:
            ratios[np.array(tap.tapped_conductors) - first] = tap.base_ratio
    return control.scaled_admittance_s * np.outer(ratios, ratios)


def _start(study: FeederModel, feeder: Feeder, keys: set[str]) -> Start:
    if isinstance(study.start, str):
        return study.start
    names = keys | set(feeder.control_names)
    return {name: value for name, value in study.start.items() if name.partition("[")[0] in names}
