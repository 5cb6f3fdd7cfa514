"""One contender under one load, on a Temporal server of its own."""

import asyncio
import json
import math
import os
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import timedelta
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar

from temporalio import activity
from temporalio.client import Client
from temporalio.common import VersioningBehavior, WorkerDeploymentVersion
from temporalio.worker import UnsandboxedWorkflowRunner, WorkerDeploymentConfig

from bench.temporal.stand_in import FUNCTION, StandIn
from infra.examples.temporal.interceptor import MusterInterceptor
from infra.examples.temporal.worker import Email, work

QUEUE = "bench"
SLOTS = 4
TASK_SECONDS = 2
IDLE_SECONDS = 5
# Longer than Temporal's cache of backlog figures, so that a launch on a stale one is billed too.
QUIET_SECONDS = 6
# Temporal's controller finds tasks that it has missed once a minute.
LIMIT_SECONDS = 300
VERSION = WorkerDeploymentVersion("bench", "v1")
CONTROLLER = [
    "workercontroller.enabled=true",
    'workercontroller.compute_providers.enabled=["aws-lambda"]',
    'workercontroller.scaling_algorithms.enabled=["no-sync"]',
    "workercontroller.compute_providers.aws.require_role_and_external_id=false",
]
MUSTER_CONFIG = """
listen = "{listen}"
state = "memory"

[pools.{queue}]
max = 200
slots = {slots}
wait_target = "1s"
task_time = "{task_seconds}s"
source = {{ kind = "temporal", address = "{address}", task_queue = "{queue}" }}
provider = {{ kind = "lambda", function = "{function}", endpoint = "{endpoint}" }}
"""

T = TypeVar("T")


class Contender(Enum):
    TEMPORAL = "Temporal's controller"
    MUSTER = "Muster"
    POLLING = "Muster, polling alone"


@dataclass(frozen=True)
class Load:
    title: str
    tasks: int
    gap_seconds: float


@dataclass(frozen=True)
class Result:
    waits: list[float]
    worker_seconds: float
    launches: int
    decisions: list[Any]

    @property
    def p95_wait(self) -> float:
        return sorted(self.waits)[math.ceil(0.95 * len(self.waits)) - 1]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


async def once_ready(call: Callable[[], Awaitable[T]]) -> T:
    """Repeat a call to a server that is still starting, for up to a minute."""
    deadline = time.monotonic() + 60
    while True:
        try:
            return await call()
        except (OSError, RuntimeError):
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.2)


class Trial:
    def __init__(self, stack: ExitStack, contender: Contender) -> None:
        self.stack = stack
        self.contender = contender
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.listen = f"127.0.0.1:{free_port()}"
        self.began: dict[str | None, float] = {}
        self.stand_in = StandIn(self.worker)
        stack.callback(self.stand_in.close)
        self.env = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.folder),
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": self.stand_in.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            "TEMPORAL_VERSION_CHECK_DISABLED": "1",
            "MUSTER_LOG": "warn",
        }

    def spawn(self, *command: str) -> None:
        process = subprocess.Popen(
            command, cwd=self.folder, env=self.env, stdout=subprocess.DEVNULL
        )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)

    @activity.defn(name="send")
    async def send(self, seconds: float) -> None:
        self.began.setdefault(activity.info().workflow_id, time.monotonic())
        await asyncio.sleep(seconds)

    async def worker(self) -> None:
        await work(
            await Client.connect(self.address),
            IDLE_SECONDS,
            asyncio.Event(),
            task_queue=QUEUE,
            workflows=[Email],
            activities=[self.send],
            max_concurrent_activities=SLOTS,
            graceful_shutdown_timeout=timedelta(seconds=10),
            # The sandbox would cost more CPU than all the rest, and the workers share one process.
            workflow_runner=UnsandboxedWorkflowRunner(),
            deployment_config=WorkerDeploymentConfig(VERSION, True, VersioningBehavior.PINNED),
        )

    async def deployment(self, *words: str) -> None:
        command = ["temporal", "worker", "deployment", *words, "--address", self.address]
        ran = await asyncio.to_thread(
            subprocess.run, command, env=self.env, capture_output=True, text=True
        )
        if ran.returncode:
            raise RuntimeError(f"{' '.join(command)} failed: {ran.stderr}")

    async def start_temporal(self) -> None:
        """Leave a warm server, with a current version and no workers."""
        own_controller = self.contender is Contender.TEMPORAL
        server = f"temporal server start-dev --headless --ip 127.0.0.1 --port {self.port}"
        settings = [f"--dynamic-config-value={value}" for value in CONTROLLER if own_controller]
        self.spawn(*server.split(), "--log-level=never", *settings)
        await once_ready(lambda: asyncio.to_thread(self.connect_and_close))
        version = ["--deployment-name", VERSION.deployment_name, "--build-id", VERSION.build_id]
        if own_controller:
            await once_ready(lambda: self.deployment("create", "--name", VERSION.deployment_name))
            function = ["--aws-lambda-function-arn", FUNCTION]
            no_role = "--aws-lambda-skip-role-and-external-id"
            await self.deployment("create-version", *version, *function, no_role)
        client = await once_ready(lambda: Client.connect(self.address))
        first_worker = asyncio.create_task(self.stand_in.invoke())
        await asyncio.sleep(3)
        await once_ready(lambda: self.deployment("set-current-version", *version, "--yes"))
        await client.execute_workflow(Email.run, 0, id="warm-up", task_queue=QUEUE)
        await first_worker
        await self.stand_in.until_quiet(1)

    def connect_and_close(self) -> None:
        socket.create_connection(("127.0.0.1", self.port)).close()

    async def start_muster(self, binary: Path) -> None:
        config = MUSTER_CONFIG.format(
            listen=self.listen,
            queue=QUEUE,
            slots=SLOTS,
            task_seconds=TASK_SECONDS,
            address=self.address,
            function=FUNCTION,
            endpoint=self.stand_in.url,
        )
        (self.folder / "muster.toml").write_text(config)
        self.spawn(str(binary), "run")
        while (await once_ready(lambda: self.ask_muster("")))["backlog"] is None:
            await asyncio.sleep(0.1)

    async def ask_muster(self, path: str) -> Any:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        url = f"http://{self.listen}/v1/pools/{QUEUE}{path}"
        with await asyncio.to_thread(opener.open, url, timeout=10) as answer:
            return json.load(answer)

    async def measure(self, load: Load) -> Result:
        pushes = self.contender is Contender.MUSTER
        interceptors = [MusterInterceptor(f"http://{self.listen}", [QUEUE])] if pushes else []
        client = await Client.connect(self.address, interceptors=interceptors)
        self.stand_in.launches, self.stand_in.worker_seconds = 0, 0
        self.began.clear()
        asked: dict[str, float] = {}
        origin = time.monotonic()

        async def start(number: int) -> None:
            await asyncio.sleep(origin + number * load.gap_seconds - time.monotonic())
            name = f"task-{number}"
            asked[name] = time.monotonic()
            await client.start_workflow(Email.run, TASK_SECONDS, id=name, task_queue=QUEUE)

        await asyncio.gather(*map(start, range(load.tasks)))
        # Asking for results any sooner would load the server while waits are being measured.
        while len(self.began) < load.tasks:
            await asyncio.sleep(0.1)
        for name in asked:
            await client.get_workflow_handle(name).result()
        await self.stand_in.until_quiet(QUIET_SECONDS)
        decisions = []
        if self.contender is not Contender.TEMPORAL:
            decisions = (await self.ask_muster("/decisions?limit=1000"))["decisions"]
        waits = [self.began[name] - at for name, at in asked.items()]
        return Result(waits, self.stand_in.worker_seconds, self.stand_in.launches, decisions)


async def run(contender: Contender, load: Load, muster: Path, pause_seconds: float) -> Result:
    with ExitStack() as stack:
        async with asyncio.timeout(LIMIT_SECONDS):
            trial = Trial(stack, contender)
            await trial.start_temporal()
            if contender is not Contender.TEMPORAL:
                await trial.start_muster(muster)
            await asyncio.sleep(pause_seconds)
            return await trial.measure(load)
