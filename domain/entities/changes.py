"""What a command changed in an entity's state, as a JSON Patch (RFC 6902).

Only `add`, `replace` and `remove` are used. A list can be added to at its end, or some of its
elements changed. Any other change replaces it whole.
"""

from collections.abc import Iterator, Sequence

from ..values import Json, JsonObject, json_equal

_END_OF_LIST = "-"
_FEW_EDITS = 4


def changes_between(old: JsonObject, new: JsonObject) -> list[JsonObject]:
    """Return the patch that makes one state into another."""
    return list(_of_object("", old, new))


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


def _of_value(path: str, old: Json, new: Json) -> Iterator[JsonObject]:
    kind = type(new)
    is_same_kind = type(old) is kind
    if is_same_kind and kind is dict and _keeps_order(old, new):
        yield from _of_object(path, old, new)
    elif is_same_kind and kind is list and len(new) >= len(old):
        yield from _of_list(path, old, new)
    elif kind is dict or not is_same_kind or not json_equal(old, new):
        yield {"op": "replace", "path": path, "value": new}


def _of_object(path: str, old: JsonObject, new: JsonObject) -> Iterator[JsonObject]:
    for key in old:
        if key not in new:
            yield {"op": "remove", "path": f"{path}/{_escape(key)}"}
    for key, value in new.items():
        if key in old:
            yield from _of_value(f"{path}/{_escape(key)}", old[key], value)
        else:
            yield {"op": "add", "path": f"{path}/{_escape(key)}", "value": value}


def _of_list(path: str, old: list[Json], new: list[Json]) -> Iterator[JsonObject]:
    edits = [
        change
        for index, element in enumerate(old)
        for change in _of_value(f"{path}/{index}", element, new[index])
    ]
    if len(edits) > max(len(old) // 2, _FEW_EDITS):  # Its elements have moved.
        yield {"op": "replace", "path": path, "value": new}
        return
    yield from edits
    for value in new[len(old) :]:
        yield {"op": "add", "path": f"{path}/{_END_OF_LIST}", "value": value}


def _keeps_order(old: JsonObject, new: JsonObject) -> bool:
    """Return whether adding and removing keys gives their new order, which code may rely on."""
    kept = [key for key in old if key in new]
    return kept == list(new)[: len(kept)]


def _place(container: Json, step: str) -> str | int:
    return int(step) if type(container) is list else step


def _escape(key: str) -> str:
    return key.replace("~", "~0").replace("/", "~1")


def _unescape(step: str) -> str:
    return step.replace("~1", "/").replace("~0", "~")
