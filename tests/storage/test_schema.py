"""The schema's names are the format, and the schema leaves out no field."""

import dataclasses
import json
from pathlib import Path

import pytest

from spsur_py.storage import FORMAT
from spsur_py.storage.schema import SCHEMA

PINNED = json.loads((Path(__file__).parent / f"format{FORMAT}" / "entries.json").read_text())


def with_parts(kind):
    return [kind, *(inner for part in kind.parts.values() for inner in with_parts(part))]


def test_the_kinds_and_entries_are_those_of_the_format():
    """To add one, add it to the file. To rename or remove one, write a migration."""
    assert {name: " ".join(sorted(kind.entries)) for name, kind in SCHEMA.items()} == PINNED


@pytest.mark.parametrize("name", SCHEMA)
def test_a_kind_holds_each_field_of_its_class_once(name):
    assert len(set(SCHEMA[name].entries)) == len(SCHEMA[name].entries)
    for kind in with_parts(SCHEMA[name]):
        if dataclasses.is_dataclass(kind.cls) and kind.read is None:
            fields = {field.name for field in dataclasses.fields(kind.cls)}
            assert fields == {*kind.fields.values(), *kind.parts, *kind.unstored}, kind.place
