"""How a result stores the plans that it has tried."""

from typing import Any

from appf_uq.base.codec import Converter
from appf_uq.base.storage import Schema
from appf_uq.formats import feeder_schema
from appf_uq.grid.adding.der import DER
from appf_uq.grid.feeder import Feeder
from appf_uq.questions.added_der.under_plans import TriedPlan
from appf_uq.questions.plans.alternatives import Alternative

SCHEMAS: dict[str, Any] = {
    "DER": Converter(DER, lambda unit: unit.to_dict(), DER.from_dict),
    "Feeder": Converter(Feeder, feeder_schema.encode, feeder_schema.decode),
    "Alternative": Schema(Alternative, "feeder commands der settings cost"),
    "TriedPlan": Schema(TriedPlan, "plan found"),
}
