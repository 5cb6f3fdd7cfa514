"""Steers generated requests to pools that exist, and keeps waits for a seat short."""

import zlib

import schemathesis

POOLS = ["emails", "rooms"]


def real_pool(name, salt=None):
    """One name in five stays as it is, to meet the 404."""
    pick = zlib.crc32(ascii((name, salt)).encode()) % 5
    return name if pick == 4 else POOLS[pick % 2]


@schemathesis.hook
def before_call(context, case, kwargs):
    if case.path_parameters.get("pool"):
        case.path_parameters["pool"] = real_pool(case.path_parameters["pool"], case.body)
    if case.path == "/v1/events":
        for event in case.body if isinstance(case.body, list) else [case.body]:
            for field in ("queue", "task_queue_name"):
                if isinstance(event, dict) and isinstance(event.get(field), str):
                    event[field] = real_pool(event[field])
    if case.path.endswith("/leases") and isinstance(case.body, dict):
        wait = case.body.get("wait")
        if wait is None or isinstance(wait, str):
            case.body["wait"] = "50ms"
