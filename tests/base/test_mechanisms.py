"""Written schemas."""

import dataclasses

import pytest

from appf_uq.base.storage import Schema
from appf_uq.formats import feeder_schema
from appf_uq.questions.risk import definition

SCHEMAS = {**feeder_schema.SCHEMAS, "Limits": definition.LIMITS}


@pytest.mark.parametrize("name", SCHEMAS)
def test_a_schema_stores_every_field_of_its_record(name):
    schema = SCHEMAS[name]
    stored = {schema.renamed.get(field, field) for field in schema.fields.split()}
    stored |= set(schema.optional.split())
    within_another = {
        "shape_texts",
        "is_screened",
    }  # The script holds the one, and lacks the other.
    assert stored == {field.name for field in dataclasses.fields(schema.kind)} - within_another


def test_a_renamed_or_added_attribute_leaves_the_file_as_it_is():
    @dataclasses.dataclass
    class Later:
        size_kw: float
        added: int = 7

    schema = Schema(Later, "kw added", renamed={"kw": "size_kw"})
    assert schema.decode({"kw": 2.0}) == Later(2.0, 7)
    assert schema.encode(Later(2.0)) == {"kw": 2.0, "added": 7}
