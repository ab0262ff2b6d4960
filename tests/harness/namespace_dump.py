"""Dumps a namespace as JSON Lines, one line for each key, and restores it on any Redis or Valkey.

The client must use protocol 2 and decode responses, as `Server.client` does. A consumer's idle time
is the one thing that is not restored, because Redis has no command to set it.
"""

import json


def dump(client, namespace):
    """Return the text of a dump. Nothing may write to the namespace meanwhile."""
    records = (_read_key(client, key) for key in _keys(client, namespace))
    return "".join(json.dumps(record, separators=(",", ":")) + "\n" for record in records)


def restore(client, text):
    """Write the keys of a dump under their own names. None of them may exist yet."""
    records = [json.loads(line) for line in text.splitlines()]
    assert not client.exists(*(record["key"] for record in records)), "the namespace is not empty"
    with client.pipeline() as pipeline:
        for record in records:
            _write_key(pipeline, record)
        pipeline.execute()


def delete(client, namespace):
    if keys := _keys(client, namespace):
        client.delete(*keys)


def _keys(client, namespace):
    return sorted(client.keys(f"wakeline:{{{namespace}:*"))


def _read_key(client, key):
    assert client.ttl(key) == -1, f"{key} expires, and a dump cannot hold that"
    kind = client.type(key)
    match kind:
        case "string":
            value = client.get(key)
        case "hash":
            value = dict(sorted(client.hgetall(key).items()))
        case "set":
            value = sorted(client.smembers(key))
        case "zset":
            value = dict(client.zrange(key, 0, -1, withscores=True))
        case "stream":
            value = _read_stream(client, key)
        case _:
            raise ValueError(f"{key} is a {kind}, and a dump cannot hold that")
    return {"key": key, "type": kind, "value": value}


def _read_stream(client, key):
    # Only the FULL form gives a pending entry's time of delivery, and not how long ago that was.
    stream = _pairs(client.execute_command("XINFO", "STREAM", key, "FULL", "COUNT", 0))
    return {
        "last_id": stream["last-generated-id"],
        "entries": {entry_id: _pairs(fields) for entry_id, fields in stream["entries"]},
        "groups": [_read_group(_pairs(group)) for group in stream["groups"]],
    }


def _read_group(group):
    return {
        "name": group["name"],
        "last_delivered_id": group["last-delivered-id"],
        "consumers": [_pairs(consumer)["name"] for consumer in group["consumers"]],
        "pending": [
            {"id": entry_id, "consumer": consumer, "delivered_at": time, "deliveries": count}
            for entry_id, consumer, time, count in group["pending"]
        ],
    }


def _pairs(flat):
    return dict(zip(flat[::2], flat[1::2], strict=True))


def _write_key(pipeline, record):
    key, value = record["key"], record["value"]
    match record["type"]:
        case "string":
            pipeline.set(key, value)
        case "hash":
            pipeline.hset(key, mapping=value)
        case "set":
            pipeline.sadd(key, *value)
        case "zset":
            pipeline.zadd(key, value)
        case "stream":
            _write_stream(pipeline, key, value)
        case kind:
            raise ValueError(f"{key} has the unknown type {kind}")


def _write_stream(pipeline, key, stream):
    for entry_id, fields in stream["entries"].items():
        pipeline.xadd(key, fields, id=entry_id)
    if not stream["entries"]:
        # Creating a group is the only way to make a stream that has never had an entry.
        pipeline.xgroup_create(key, "temporary", mkstream=True)
        pipeline.xgroup_destroy(key, "temporary")
    pipeline.execute_command("XSETID", key, stream["last_id"])

    for group in stream["groups"]:
        pipeline.xgroup_create(key, group["name"], id=group["last_delivered_id"])
        for consumer in group["consumers"]:
            pipeline.xgroup_createconsumer(key, group["name"], consumer)
        for entry in group["pending"]:
            pipeline.xclaim(
                key,
                group["name"],
                entry["consumer"],
                min_idle_time=0,
                message_ids=[entry["id"]],
                time=entry["delivered_at"],
                retrycount=entry["deliveries"],
                force=True,
                justid=True,
            )
