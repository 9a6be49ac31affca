"""The check finds each kind of break in the real document, and lets additions pass."""

import copy
import json
from pathlib import Path

import pytest
from breaks import breaks

DOCUMENT = json.loads(Path(__file__).with_name("openapi.json").read_text())
GONE = object()
SESSIONS = "paths|/v1/sessions"
SCHEMAS = "components|schemas"
NEW = f"{SCHEMAS}|NewAnalysis"
RECORD = f"{SCHEMAS}|Record"


def found_after(path, change):
    """`change` is the new value, a function of the old one, or GONE."""
    node = changed = copy.deepcopy(DOCUMENT)
    *steps, last = (
        int(step) if step.isdigit() and len(step) < 3 else step for step in path.split("|")
    )
    for step in steps:
        node = node[step]
    if change is GONE:
        del node[last]
    else:
        node[last] = change(node[last]) if callable(change) else change
    return list(breaks(DOCUMENT, changed))


def plus(item):
    return lambda items: [*items, item]


@pytest.mark.parametrize(
    ("path", "change", "complaint"),
    [
        (SESSIONS, GONE, "POST /v1/sessions: it is gone"),
        (f"{SESSIONS}|get|operationId", "other", "operationId"),
        (f"{SESSIONS}|get|parameters|0", GONE, "parameter limit is gone"),
        (f"{SESSIONS}|get|parameters|0|required", True, "limit is now required"),
        (f"{SESSIONS}|get|parameters|0|schema|maximum", 10, "stricter maximum"),
        (f"{SESSIONS}|get|parameters|0|schema|default", 10, "default of parameter limit"),
        (f"{SESSIONS}|get|requestBody", {"required": True}, "a body is now required"),
        (f"{SESSIONS}|post|responses|201", GONE, "reply 201 is gone"),
        (f"{SESSIONS}|post|requestBody|content|application/json", GONE, "application/json is gone"),
        ("paths|/healthz|get|security", [{"token": []}], "credentials"),
        (f"{NEW}|properties|seed", GONE, "body.seed is gone"),
        (f"{NEW}|required", plus("seed"), "body.seed is now required"),
        (f"{NEW}|properties|prior|type", "integer", "body.prior can no longer be string"),
        (f"{NEW}|properties|observations|minItems", 2, "stricter minItems"),
        (f"{NEW}|properties|observations|items|enum", ["a"], "stricter enum"),
        (f"{SCHEMAS}|Method|oneOf|1", GONE, "body.method"),
        (f"{SCHEMAS}|Role|enum|2", GONE, "role has lost 'carry'"),
        (f"{RECORD}|properties|warnings", GONE, "record.warnings is gone"),
        (f"{RECORD}|required|0", GONE, "record.members may now be left out"),
        (f"{RECORD}|properties|inflation|type", ["number", "null"], "inflation may now be null"),
        (f"{RECORD}|properties|inflation|format", "float", "format double"),
        (f"{SCHEMAS}|Problem|properties|code", GONE, "reply 4XX.code is gone"),
    ],
)
def test_a_break_is_found(path, change, complaint):
    assert any(complaint in line for line in found_after(path, change))


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("paths|/new", {"get": {"responses": {}}}),
        (f"{SESSIONS}|get|parameters", plus({"in": "query", "name": "new", "schema": {}})),
        (f"{SESSIONS}|get|parameters|0|schema|maximum", 10_000),
        (f"{NEW}|properties|new", {"type": "string"}),
        (f"{NEW}|required", []),
        (f"{SCHEMAS}|Method|oneOf", plus({"type": "object", "required": ["new"]})),
        (f"{SCHEMAS}|Role|enum", plus("new")),
        (f"{RECORD}|properties|new", {"type": "string"}),
    ],
)
def test_an_addition_passes(path, change):
    assert found_after(path, change) == []
