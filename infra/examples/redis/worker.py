"""A worker for a Redis list, as a process or as a Lambda function.

Each task is a JSON object. It is moved to QUEUE:processing while it runs, which is how Muster sees
work in flight. Replace `run_task` with your own work.

Environment: REDIS_URL, QUEUE, SLOTS (the pool's `slots`), and IDLE_SECONDS, after which a worker
with nothing to do leaves. Set it for `model = "invoke"`, and leave it out for a fleet.
"""

import json
import math
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import redis

QUEUE = os.environ.get("QUEUE", "emails")
PROCESSING = f"{QUEUE}:processing"
SLOTS = int(os.environ.get("SLOTS", "4"))
# A Lambda worker takes no task this close to its deadline. Make it longer than your longest task.
MARGIN_SECONDS = float(os.environ.get("MARGIN_SECONDS", "10"))


class LambdaContext(Protocol):
    def get_remaining_time_in_millis(self) -> int: ...


def run_task(client: redis.Redis, task: dict[str, Any]) -> None:
    time.sleep(task.get("seconds", 1))
    client.rpush(f"{QUEUE}:done", task["id"])


def work(idle_seconds: float, seconds_left: float, stop: threading.Event) -> None:
    """Take tasks while there is a free slot, and finish those in hand before leaving."""
    client = redis.Redis.from_url(os.environ.get("REDIS_URL", "redis://127.0.0.1:6379"))
    deadline = time.monotonic() + seconds_left
    last_busy = time.monotonic()
    free = threading.Semaphore(SLOTS)
    in_hand: set[object] = set()

    def run(raw: Any, ticket: object) -> None:
        try:
            run_task(client, json.loads(raw))
        except Exception as error:
            print(f"task failed: {error!r}", flush=True)
            client.rpush(f"{QUEUE}:failed", raw)
        finally:
            in_hand.discard(ticket)
            free.release()
            client.lrem(PROCESSING, 1, raw)

    with ThreadPoolExecutor(SLOTS) as threads:
        while not stop.is_set() and time.monotonic() < deadline:
            if in_hand:
                last_busy = time.monotonic()
            if not free.acquire(timeout=0.2):
                continue
            raw = client.execute_command("BLMOVE", QUEUE, PROCESSING, "LEFT", "RIGHT", 0.2)
            if raw is not None:
                ticket = object()
                in_hand.add(ticket)
                last_busy = time.monotonic()
                threads.submit(run, raw, ticket)
                continue
            free.release()
            if not in_hand and time.monotonic() - last_busy >= idle_seconds:
                return


def handler(event: dict[str, Any], context: LambdaContext) -> None:
    seconds_left = context.get_remaining_time_in_millis() / 1000 - MARGIN_SECONDS
    work(float(os.environ.get("IDLE_SECONDS", "5")), seconds_left, threading.Event())


def main() -> None:
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    work(float(os.environ.get("IDLE_SECONDS", math.inf)), math.inf, stop)


if __name__ == "__main__":
    main()
