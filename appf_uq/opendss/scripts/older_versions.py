"""Words of other versions of OpenDSS, which this one rejects."""

import re
from collections.abc import Callable

from appf_uq.grid.script_syntax import parameters

OPTIONS_WITHOUT_EFFECT = {
    *("adiakoptics", "allowforms", "allowprogressbar", "coverage", "giscolor", "giscoords"),
    *("gisthickness", "linkbranches", "num_subcircuits", "pypath", "usemylinkbranches"),
}
COMMANDS_WITHOUT_EFFECT = {"aggregateprofiles", "fncspublish", "helicspublish", "tear_circuit"}

_SECOND_CLASSES = re.compile(r"\b(pvsystem|storage|invcontrol|storagecontroller)2(?=\.)", re.I)
_OTHER_MODEL = re.compile(r"(?<![^\s,])mod(?:el?)? *= *[4-8](?![^\s,])", re.I)
_VAR_LIMITS = {"kvarlimit": "kvarMax", "kvarlimitneg": "kvarMaxAbs"}
_RENAMED = {
    "pvsystem": {"pctpmpp": "%Pmpp", **_VAR_LIMITS},
    "storage": {"pctkwrated": "%kWRated", "%idlingkvar": "", **_VAR_LIMITS},
    "invcontrol": {"vv_refreactivepower": "RefReactivePower"},
    "storagecontroller": dict.fromkeys(("pftarget", "%pfband", "%ratekvar"), ""),
}
"""An empty name stands for a property that is gone."""


def with_present_classes(statement: str, note: Callable[[str], None]) -> str:
    for found in _SECOND_CLASSES.findall(statement) if "2." in statement else ():
        note(f"The class {found.lower()}2 of an older OpenDSS is read as {found.lower()}.")
    return _SECOND_CLASSES.sub(r"\1", statement) if "2." in statement else statement


def with_present_properties(kind: str, properties: str, note: Callable[[str], None]) -> str:
    renamed = _RENAMED.get(kind, {})
    if not any(name in properties.lower() for name in renamed):
        return properties
    kept = []
    for entry in parameters(properties):
        if (name := renamed.get(entry.name)) is not None:
            value = entry.value.partition("_")[0] if kind == "invcontrol" else entry.raw
            fate = f"is read as {name}" if name else "no longer exists, and is left out"
            note(f"The {kind} property {entry.name} is of an older OpenDSS. It {fate}.")
            kept += [f"{name}={value}"] * bool(name)
        else:
            kept.append(str(entry))
    return " ".join(kept)


def with_known_model(kind: str, properties: str, note: Callable[[str], None]) -> str:
    """EPRI's OpenDSS takes an inverter of any other model for one of constant power."""
    if kind not in ("pvsystem", "storage") or not _OTHER_MODEL.search(properties):
        return properties
    note(f"A {kind} has no model above 3. As in EPRI's OpenDSS, such a one is read as model=1.")
    return _OTHER_MODEL.sub("model=1", properties)


def asks_for_watt_priority(properties: str) -> bool:
    """An InvControl once said for its inverters what each now says for itself."""
    return "varmax_watts" in properties.lower()
