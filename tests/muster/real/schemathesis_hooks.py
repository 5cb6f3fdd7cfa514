"""Steers generated requests to pools that exist, and keeps each of them quick."""

import zlib

import schemathesis
from hypothesis import strategies

schemathesis.openapi.format("time-span", strategies.sampled_from(["0s", "50ms", "1m 30s", "2h"]))


def real_pool(name, salt=None, fleet="renders"):
    """One name in five stays as it is, to meet the 404."""
    name = fleet if name == "rooms" else name
    return [name, "emails", fleet, fleet, fleet][zlib.crc32(ascii((name, salt)).encode()) % 5]


@schemathesis.hook
def before_call(context, case, kwargs):
    path, body = case.path_parameters, case.body
    if path.get("pool"):
        # Leases have a fleet of their own, which no fault or pause keeps from seating them.
        fleet = "rooms" if "/leases" in case.path else "renders"
        path["pool"] = real_pool(path["pool"], body if isinstance(body, dict) else None, fleet)
    if case.path == "/v1/events":
        for event in body if isinstance(body, list) else [body]:
            for field in ("queue", "task_queue_name"):
                if isinstance(event, dict) and isinstance(event.get(field), str):
                    event[field] = real_pool(event[field])
    if not isinstance(body, dict):
        return
    if case.path.endswith("/leases") and body.get("wait") in (None, "30s", "1m 30s", "2h"):
        body["wait"] = "50ms"
