"""Lists what in a new OpenAPI document would break a client of an old one.

Usage: python3 breaks.py OLD.json NEW.json. The status is 1 if anything would.

Every request that was valid must stay valid, with the same defaults. A reply must keep its fields
and their types, but may gain fields, and its enumerations and choices may gain members.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = dict[str, Any]

METHODS = ("get", "put", "post", "delete", "patch", "head", "options")
TYPES = frozenset({"object", "array", "string", "number", "integer", "boolean", "null"})
LOWER_LIMITS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
UPPER_LIMITS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
OTHER_LIMITS = ("pattern", "multipleOf", "const", "uniqueItems", "not")


def resolve(document: Json, node: Json) -> Json:
    """What a reference points to, with the keywords that stand beside it."""
    while "$ref" in node:
        target = document
        for step in node["$ref"].split("/")[1:]:
            target = target[step]
        node = target | {key: value for key, value in node.items() if key != "$ref"}
    return node


def alternatives(document: Json, schema: Json) -> list[Json]:
    schema = resolve(document, schema)
    choices = schema.get("oneOf") or schema.get("anyOf")
    if not choices:
        return [schema]
    return [each for choice in choices for each in alternatives(document, choice)]


def types(schemas: list[Json]) -> set[str]:
    stated = [schema.get("type", TYPES) for schema in schemas]
    found = {name for each in stated for name in ([each] if isinstance(each, str) else each)}
    return found | {"integer"} if "number" in found else found


@dataclass(frozen=True)
class Comparison:
    """Of the schemas of something that the client sends, or else of something that it reads."""

    old_document: Json
    new_document: Json
    sent: bool

    def schema(self, old: Json, new: Json, place: str) -> Iterator[str]:
        old, new = resolve(self.old_document, old), resolve(self.new_document, new)
        if self.sent and "default" in old and old["default"] != new.get("default"):
            yield from self.default(old["default"], new.get("default"), place)
        olds, news = alternatives(self.old_document, old), alternatives(self.new_document, new)
        if not self.sent and (gained := types(news) - types(olds)):
            yield f"{place} may now be {', '.join(sorted(gained))}"
        for before in olds:
            # A reply that is never null any more breaks nobody.
            if self.sent or before.get("type") != "null":
                yield from min((list(self.single(before, now, place)) for now in news), key=len)

    def default(self, old: Any, new: Any, place: str) -> Iterator[str]:
        if isinstance(old, dict) and isinstance(new, dict):
            for name, value in old.items():
                yield from self.default(value, new.get(name), f"{place}.{name}")
        elif old != new:
            yield f"the default of {place} was {old}, and is {new}"

    def single(self, old: Json, new: Json, place: str) -> Iterator[str]:
        """Compares two schemas that are no choices."""
        if "allOf" in new:
            for part in new["allOf"]:
                yield from self.schema(old, part, place)
            return
        if "allOf" in old:
            yield from min((list(self.schema(part, new, place)) for part in old["allOf"]), key=len)
            return
        lost = types([old]) - types([new])
        if lost and (self.sent or lost == types([old])):
            yield f"{place} can no longer be {', '.join(sorted(lost))}"
        if "enum" in new and "enum" in old:
            yield from (f"{place} has lost {x!r}" for x in old["enum"] if x not in new["enum"])
        if "format" in old and old["format"] != new.get("format"):
            yield f"{place} no longer has the format {old['format']}"
        if self.sent:
            yield from (f"{place} has a stricter {limit}" for limit in stricter(old, new))
        yield from self.fields(old, new, place)
        for keyword in ("items", "additionalProperties", "propertyNames"):
            before, now = old.get(keyword, True), new.get(keyword, True)
            if now is False and before is not False and self.sent:
                yield f"{place} now forbids {keyword}"
            elif before is not False and now is not False and (before, now) != (True, True):
                before, now = ({} if each is True else each for each in (before, now))
                yield from self.schema(before, now, f"{place}[]")

    def fields(self, old: Json, new: Json, place: str) -> Iterator[str]:
        for name, before in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.schema(before, new["properties"][name], f"{place}.{name}")
            else:
                yield f"{place}.{name} is gone"
        was, now = (set(schema.get("required", [])) for schema in (old, new))
        if self.sent:
            yield from (f"{place}.{name} is now required" for name in sorted(now - was))
        else:
            yield from (f"{place}.{name} may now be left out" for name in sorted(was - now))

    def content(self, old: Json, new: Json, place: str) -> Iterator[str]:
        """Compares two request bodies, or two responses."""
        forms = resolve(self.new_document, new).get("content", {})
        for media_type, form in resolve(self.old_document, old).get("content", {}).items():
            if media_type in forms:
                yield from self.schema(form["schema"], forms[media_type]["schema"], place)
            else:
                yield f"{place} as {media_type} is gone"


def stricter(old: Json, new: Json) -> Iterator[str]:
    for limit, value in new.items():
        if (
            (limit in LOWER_LIMITS and (limit not in old or value > old[limit]))
            or (limit in UPPER_LIMITS and (limit not in old or value < old[limit]))
            or (limit in OTHER_LIMITS and value != old.get(limit))
            or (limit == "enum" and limit not in old)
        ):
            yield limit


def operation(old: Json, new: Json, old_document: Json, new_document: Json) -> Iterator[str]:
    sent, read = (Comparison(old_document, new_document, each) for each in (True, False))
    if old.get("operationId") != new.get("operationId"):
        yield "its operationId has changed"
    was_allowed = old.get("security", old_document.get("security")) or [{}]
    allowed = new.get("security", new_document.get("security")) or [{}]
    if any(credentials not in allowed for credentials in was_allowed):
        yield "it needs other credentials"

    was, now = ({(p["in"], p["name"]): p for p in op.get("parameters", [])} for op in (old, new))
    for key, before in was.items():
        if key in now:
            yield from sent.schema(before["schema"], now[key]["schema"], f"parameter {key[1]}")
        else:
            yield f"parameter {key[1]} is gone"
    for key, parameter in now.items():
        if parameter.get("required") and not was.get(key, {}).get("required"):
            yield f"parameter {key[1]} is now required"

    old_body, new_body = old.get("requestBody", {}), new.get("requestBody", {})
    if new_body.get("required") and not old_body.get("required"):
        yield "a body is now required"
    yield from sent.content(old_body, new_body, "body")
    for status, reply in old["responses"].items():
        if status in new["responses"]:
            yield from read.content(reply, new["responses"][status], f"reply {status}")
        else:
            yield f"reply {status} is gone"


def breaks(old: Json, new: Json) -> Iterator[str]:
    for path, item in old["paths"].items():
        for method in filter(item.get, METHODS):
            now = new["paths"].get(path, {}).get(method)
            found = operation(item[method], now, old, new) if now else ["it is gone"]
            yield from (f"{method.upper()} {path}: {each}" for each in found)


def main() -> int:
    old, new = (json.loads(Path(name).read_text()) for name in sys.argv[1:])
    found = list(breaks(old, new))
    print("\n".join(found) or "nothing breaks")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
