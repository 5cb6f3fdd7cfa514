"""A worker on the heartbeat example. It writes its pid to a file named after it.

Its tasks are the files `*.task`: one is renamed to `*.held`, and runs until that is removed.
With an argument it is a Lambda worker, and that is its payload.
"""

import contextlib
import json
import os
import signal
import sys
import threading
import time
from pathlib import Path

from heartbeat import work


def take():
    for task in Path().glob("*.task"):
        with contextlib.suppress(FileNotFoundError):
            return task.rename(task.with_suffix(".held"))
    time.sleep(0.02)
    return None


def run(held):
    while held.exists():
        time.sleep(0.02)


stop = threading.Event()
signal.signal(signal.SIGTERM, lambda *_: stop.set())
Path(os.environ.get("MUSTER_WORKER", "pid")).write_text(str(os.getpid()))
work(
    take, run, 4, stop, json.loads(sys.argv[1])["muster"]["heartbeat_url"] if sys.argv[1:] else None
)
