"""A Redis list worker on the heartbeat example, which must be on PYTHONPATH."""

import json
import os
import signal
import threading
import time

import redis
from heartbeat import work

client = redis.Redis.from_url(os.environ["REDIS_URL"])


def take():
    return client.blmove("emails", "emails:processing", 0.1)


def run(raw):
    task = json.loads(raw)
    time.sleep(task["seconds"])
    client.rpush("emails:done", task["id"])
    client.lrem("emails:processing", 1, raw)


stop = threading.Event()
signal.signal(signal.SIGTERM, lambda *_: stop.set())
work(take, run, 1, stop)
