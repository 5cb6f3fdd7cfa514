"""A Temporal client interceptor that tells Muster of each workflow that it starts.

    muster = MusterInterceptor("http://127.0.0.1:7400", queues=["emails"])
    client = await Client.connect("127.0.0.1:7233", interceptors=[muster])

Temporal's backlog figures are up to 5 s old, so this is what starts workers at once. The producer
only adds to a counter, and a thread posts the counts. A post that fails is dropped, because
Muster's next polls find those tasks anyway.

`python3 interceptor.py COUNT [SECONDS]` starts workflows for worker.py. Environment: MUSTER_URL,
MUSTER_TOKEN, QUEUE, TEMPORAL_ADDRESS and the SDK's other TEMPORAL_ variables.
"""

import asyncio
import json
import logging
import os
import sys
import threading
import time
import urllib.request
import uuid
from collections import Counter
from collections.abc import Iterable
from typing import Any

from temporalio.client import (
    Client,
    Interceptor,
    OutboundInterceptor,
    StartWorkflowInput,
    WorkflowHandle,
)
from temporalio.envconfig import ClientConfig

# The first event leaves at once, and those that follow within this long leave together.
BATCH_SECONDS = 0.02
TIMEOUT_SECONDS = 2

log = logging.getLogger("muster")


class MusterInterceptor(Interceptor):
    """Reports workflows on `queues`. It holds one number for each, however long Muster is down."""

    def __init__(self, url: str, queues: Iterable[str], token: str | None = None) -> None:
        self._url = f"{url.rstrip('/')}/v1/events"
        self._queues = frozenset(queues)
        self._token = token
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self._counts: Counter[str] = Counter()
        self._changed = threading.Condition()
        self._failing: set[str] = set()
        threading.Thread(target=self._post_forever, name="muster", daemon=True).start()

    def intercept_client(self, next: OutboundInterceptor) -> OutboundInterceptor:
        note = self._note

        class Reporting(OutboundInterceptor):
            async def start_workflow(self, input: StartWorkflowInput) -> WorkflowHandle[Any, Any]:
                handle = await super().start_workflow(input)
                # A workflow that begins later needs no worker yet.
                if not input.start_delay and not input.cron_schedule:
                    note(input.task_queue)
                return handle

        return Reporting(next)

    def flush(self, seconds: float = TIMEOUT_SECONDS) -> None:
        """Wait a little for the last events to leave. For a producer that is about to exit."""
        with self._changed:
            self._changed.wait_for(lambda: not self._counts, seconds)

    def _note(self, queue: str) -> None:
        if queue in self._queues:
            with self._changed:
                self._counts[queue] += 1
                self._changed.notify_all()

    def _post_forever(self) -> None:
        while True:
            with self._changed:
                batch = self._changed.wait_for(self._counts.copy)
            # One post a queue, because Muster refuses a whole array for one unknown queue.
            for queue, count in batch.items():
                self._post(queue, count)
            with self._changed:
                self._counts -= batch
                self._changed.notify_all()
            time.sleep(BATCH_SECONDS)

    def _post(self, queue: str, count: int) -> None:
        body = json.dumps({"queue": queue, "kind": "enqueued", "count": count}).encode()
        try:
            request = urllib.request.Request(self._url, body, {"Content-Type": "application/json"})
            if self._token:
                request.add_unredirected_header("Authorization", f"Bearer {self._token.strip()}")
            self._opener.open(request, timeout=TIMEOUT_SECONDS).close()
            self._failing.discard(queue)
        except Exception as error:
            if queue not in self._failing:
                # Other errors can quote a header, and so the token.
                why = error if isinstance(error, OSError) else type(error).__name__
                log.warning("dropping events for %s until Muster takes them: %s", queue, why)
            self._failing.add(queue)


async def main(count: int, seconds: float) -> None:
    queue = os.environ.get("QUEUE", "emails")
    url = os.environ.get("MUSTER_URL", "http://127.0.0.1:7400")
    muster = MusterInterceptor(url, [queue], os.environ.get("MUSTER_TOKEN"))
    connection = ClientConfig.load_client_connect_config()
    connection.setdefault("target_host", "127.0.0.1:7233")
    client = await Client.connect(**connection, interceptors=[muster])
    for _ in range(count):
        await client.start_workflow("Email", seconds, id=str(uuid.uuid4()), task_queue=queue)
    muster.flush()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 1))
