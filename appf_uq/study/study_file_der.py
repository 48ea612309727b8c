"""The ``[[der]]`` and ``[[inverters]]`` tables of a study file."""

from dataclasses import fields

from appf_uq.base.files import Locate
from appf_uq.formats.der_table import read_der
from appf_uq.formats.toml_sections import NUMBER, Section
from appf_uq.grid.adding.der import DER, KINDS
from appf_uq.grid.adding.spreading import spread
from appf_uq.grid.feeder import Feeder
from appf_uq.samplers.laws.law_tables import FILE_KEYS

_SPREADING = ("penetration", "customers", "exclude", "match_load", "seed")
_INVERTER_SETTINGS = ("volt_var", "volt_watt", "power_factor")


def with_der(feeder: Feeder | None, top: Section, locate: Locate) -> Feeder | None:
    """The feeder with what is right in those tables. Without one, they are only checked."""
    for number, section in enumerate(top.sections("der"), 1):
        with section.blame(*(key for key in ("file", "bus", "customer") if key in section)):
            records = der_records(section, feeder, locate, default_seed=number)
            feeder = feeder and feeder.with_der(records)
    for section in top.sections("inverters"):
        pattern = section.allow("elements", *_INVERTER_SETTINGS).get("elements", str, default="*")
        with section.blame():
            settings = section.given(*_INVERTER_SETTINGS)
            feeder = feeder and feeder.with_inverter_control(pattern, **settings)
    return feeder


def der_records(
    section: Section, feeder: Feeder | None, locate: Locate, default_seed: int
) -> tuple[DER, ...]:
    if "file" in section:
        path = locate(str(section.allow("file", *FILE_KEYS).get("file")))
        return read_der(path, **section.given(*FILE_KEYS))
    kind = section.choice("kind", KINDS)
    kinds = KINDS.values() if kind is None else [KINDS[kind]]
    names = dict.fromkeys(each.name for record in kinds for each in fields(record))
    section.allow("kind", "file", *names, *_SPREADING)
    if not section.require("kind", "kw") or kind is None:
        return ()
    record = KINDS[kind](**section.given(*names))
    if "penetration" not in section:
        for key in filter(section.__contains__, _SPREADING):
            section.wrong(f"{key} needs a penetration to spread.", key)
        return (record,)
    if feeder is None:
        return ()
    return spread(
        feeder,
        record,
        penetration=section.get("penetration", *NUMBER, default=0),
        customers=section.get("customers", str, list, default="load.*"),
        exclude=section.get("exclude", str, list, default=()),
        match_load=section.get("match_load", bool, default=False),
        rng=section.get("seed", int, default=default_seed),
    )
