"""What a command changed in an entity's state, as a JSON Patch (RFC 6902).

Only `add`, `replace` and `remove` are used. A list can be added to at its end, or an element of it
changed. Any other change replaces it whole.
"""

from collections.abc import Iterator, Sequence

from ..values import Json, JsonObject, json_equal

_END_OF_LIST = "-"


def changes_between(stored: JsonObject, before: JsonObject, after: JsonObject) -> list[JsonObject]:
    """Return the patch for a stored state that some code read as `before`, and made into `after`.

    A stored field that the code does not know is kept, and one that only the code knows is added.
    """
    return list(_of_object("", stored, before, after))


def changed(state: JsonObject, changes: Sequence[JsonObject]) -> JsonObject:
    """Return a state with a patch applied. It shares all that is unchanged with the old one."""
    copied: dict[int, Json] = {}

    def own(container: Json) -> Json:
        if id(container) not in copied:
            container = container.copy()
            copied[id(container)] = container
        return container

    result: JsonObject = own(state)
    for change in changes:
        *parents, last = map(_unescape, change["path"].split("/")[1:])
        target: Json = result
        for step in parents:
            place = _place(target, step)
            target[place] = own(target[place])
            target = target[place]
        if change["op"] == "remove":
            del target[_place(target, last)]
        elif type(target) is list and last == _END_OF_LIST:
            target.append(change["value"])
        else:
            target[_place(target, last)] = change["value"]
    return result


def _of_value(path: str, stored: Json, before: Json, after: Json) -> Iterator[JsonObject]:
    kind = type(after)
    is_same_kind = type(stored) is kind and type(before) is kind
    if is_same_kind and kind is dict and _keeps_order(before, after):
        yield from _of_object(path, stored, before, after)
    elif is_same_kind and kind is list and _has_grown_or_stayed(stored, before, after):
        for index, parts in enumerate(zip(stored, before, after, strict=False)):
            yield from _of_value(f"{path}/{index}", *parts)
        for value in after[len(before) :]:
            yield {"op": "add", "path": f"{path}/{_END_OF_LIST}", "value": value}
    elif kind is dict or type(before) is not kind or not json_equal(before, after):
        yield {"op": "replace", "path": path, "value": after}


def _of_object(
    path: str, stored: JsonObject, before: JsonObject, after: JsonObject
) -> Iterator[JsonObject]:
    for key in before:
        if key in stored and key not in after:
            yield {"op": "remove", "path": f"{path}/{_escape(key)}"}
    for key, value in after.items():
        if key in stored and key in before:
            yield from _of_value(f"{path}/{_escape(key)}", stored[key], before[key], value)
        else:
            yield {"op": "add", "path": f"{path}/{_escape(key)}", "value": value}


def _keeps_order(before: JsonObject, after: JsonObject) -> bool:
    """Return whether adding and removing keys gives their new order, which code may rely on."""
    kept = [key for key in before if key in after]
    return kept == list(after)[: len(kept)]


def _has_grown_or_stayed(stored: list[Json], before: list[Json], after: list[Json]) -> bool:
    # Reading a set puts its members in another order, and then an index would miss its element.
    is_as_stored = len(stored) == len(before) and all(
        type(theirs) is dict or json_equal(theirs, ours)
        for theirs, ours in zip(stored, before, strict=True)
    )
    return is_as_stored and len(after) >= len(before)


def _place(container: Json, step: str) -> str | int:
    return int(step) if type(container) is list else step


def _escape(key: str) -> str:
    return key.replace("~", "~0").replace("/", "~1")


def _unescape(step: str) -> str:
    return step.replace("~1", "/").replace("~0", "~")
