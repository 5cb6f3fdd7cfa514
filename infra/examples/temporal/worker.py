"""A Temporal worker, as a process or as a Lambda function.

Replace `Email` and `send` with your own workflows and activities.

Environment: TEMPORAL_ADDRESS and the SDK's other TEMPORAL_ variables, QUEUE, SLOTS (the pool's
`slots`), and IDLE_SECONDS, after which a worker with nothing to do leaves. Set it for
`model = "invoke"`, and leave it out for a fleet. A Lambda worker takes no task in its last
MARGIN_SECONDS; make that longer than your longest activity.
"""

import asyncio
import math
import os
import signal
import time
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import timedelta
from typing import Any, Protocol

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.envconfig import ClientConfig
from temporalio.worker import (
    ActivityInboundInterceptor,
    ExecuteActivityInput,
    Interceptor,
    Worker,
)


class LambdaContext(Protocol):
    def get_remaining_time_in_millis(self) -> int: ...


@activity.defn
async def send(seconds: float) -> None:
    await asyncio.sleep(seconds)


@workflow.defn
class Email:
    @workflow.run
    async def run(self, seconds: float) -> None:
        limit = timedelta(seconds=seconds + 30)
        await workflow.execute_activity(send, seconds, start_to_close_timeout=limit)


class IdleClock(Interceptor):
    """Sees activities as the worker's interceptor, and workflow tasks through their executor."""

    def __init__(self) -> None:
        self.running = 0
        self.last_busy = time.monotonic()

    def idle_seconds(self) -> float:
        return 0 if self.running else time.monotonic() - self.last_busy

    def executor(self) -> ThreadPoolExecutor:
        clock = self

        class Watched(ThreadPoolExecutor):
            def submit(self, /, *args: Any, **kwargs: Any) -> Future[Any]:
                clock.last_busy = time.monotonic()
                return super().submit(*args, **kwargs)

        return Watched()

    def intercept_activity(self, next: ActivityInboundInterceptor) -> ActivityInboundInterceptor:
        clock = self

        class Counted(ActivityInboundInterceptor):
            async def execute_activity(self, input: ExecuteActivityInput) -> Any:
                clock.running += 1
                try:
                    return await super().execute_activity(input)
                finally:
                    clock.running -= 1
                    clock.last_busy = time.monotonic()

        return Counted(next)


async def work(client: Client, idle_seconds: float, stop: asyncio.Event, **options: Any) -> None:
    """Run a `Worker` until it is idle or `stop` is set, and finish the activities in hand."""
    clock = IdleClock()
    with clock.executor() as executor:
        # Eager activities skip the queue, so Muster would not see them in its dispatch rate.
        async with Worker(
            client,
            interceptors=[clock],
            workflow_task_executor=executor,
            disable_eager_activity_execution=True,
            **options,
        ):
            clock.last_busy = time.monotonic()
            while not stop.is_set() and clock.idle_seconds() < idle_seconds:
                await asyncio.sleep(0.1)


async def serve(default_idle_seconds: float, deadline: float | None) -> None:
    margin = float(os.environ.get("MARGIN_SECONDS", "10"))
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    if deadline is None:
        loop.add_signal_handler(signal.SIGTERM, stop.set)
    else:
        loop.call_later(deadline - margin - time.monotonic(), stop.set)
    connection = ClientConfig.load_client_connect_config()
    connection.setdefault("target_host", "127.0.0.1:7233")
    await work(
        await Client.connect(**connection),
        float(os.environ.get("IDLE_SECONDS", default_idle_seconds)),
        stop,
        task_queue=os.environ.get("QUEUE", "emails"),
        workflows=[Email],
        activities=[send],
        max_concurrent_activities=int(os.environ.get("SLOTS", "4")),
        # An activity that outlasts this is cancelled, in time to tell Temporal to retry it.
        graceful_shutdown_timeout=timedelta(seconds=max(margin - 1, 0)),
    )


def handler(event: dict[str, Any], context: LambdaContext) -> None:
    asyncio.run(serve(5, time.monotonic() + context.get_remaining_time_in_millis() / 1000))


if __name__ == "__main__":
    asyncio.run(serve(math.inf, None))
