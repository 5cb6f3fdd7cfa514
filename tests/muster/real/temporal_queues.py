"""temporal_queues.py ADDRESS: fill and work the queues that the tests read, until it is stopped.

mixed     7 workflow tasks and 5 activity tasks wait
busy      5 workflows a second, of one activity each, are done as they come
limited   200 activities wait behind a limit of 1 a second
nexus     nothing but Nexus tasks, which are done as they come
a, b      3 and 2 workflows wait for version v1 of `mailer`, and none for v2
"""

import asyncio
import sys
import time
import uuid
from contextlib import AsyncExitStack
from datetime import timedelta

import nexusrpc
from temporalio import activity, workflow
from temporalio.api.nexus.v1 import EndpointSpec, EndpointTarget
from temporalio.api.operatorservice.v1 import CreateNexusEndpointRequest
from temporalio.api.workflowservice import v1 as api
from temporalio.client import Client
from temporalio.common import VersioningBehavior, WorkerDeploymentVersion
from temporalio.service import RPCError
from temporalio.worker import UnsandboxedWorkflowRunner, Worker, WorkerDeploymentConfig


@activity.defn
async def nothing() -> None:
    pass


@nexusrpc.handler.service_handler
class Echo:
    @nexusrpc.handler.sync_operation
    async def echo(self, context: nexusrpc.handler.StartOperationContext, text: str) -> str:
        return text


@workflow.defn
class Fan:
    @workflow.run
    async def run(self, queue: str, count: int) -> None:
        if queue == "nexus":
            await workflow.create_nexus_client(service=Echo, endpoint="echo").execute_operation(
                Echo.echo, "hello"
            )
            return
        options = {"task_queue": queue, "start_to_close_timeout": timedelta(minutes=5)}
        await asyncio.gather(*(workflow.execute_activity(nothing, **options) for _ in range(count)))


async def main(address):
    client = await Client.connect(address)
    service = client.workflow_service

    def worker(queue, client=client, **options):
        runner = UnsandboxedWorkflowRunner()
        return Worker(
            client,
            task_queue=queue,
            workflow_runner=runner,
            disable_eager_activity_execution=True,
            **options,
        )

    async def start(queue, *args):
        await client.start_workflow(Fan.run, args=args, id=str(uuid.uuid4()), task_queue=queue)

    async def polled_queues(build_id):
        version = {"deployment_name": "mailer", "build_id": build_id}
        request = api.DescribeWorkerDeploymentVersionRequest(
            namespace="default", deployment_version=version
        )
        try:
            answer = await service.describe_worker_deployment_version(request)
        except RPCError:
            return 0
        return len(answer.worker_deployment_version_info.task_queue_infos)

    for build_id in ["v1", "v2"]:
        version = WorkerDeploymentVersion("mailer", build_id)
        config = WorkerDeploymentConfig(version, True, VersioningBehavior.PINNED)
        options = {"workflows": [Fan], "deployment_config": config}
        async with worker("a", **options), worker("b", **options):
            while await polled_queues(build_id) < 2:
                await asyncio.sleep(0.2)
    await service.set_worker_deployment_current_version(
        api.SetWorkerDeploymentCurrentVersionRequest(
            namespace="default", deployment_name="mailer", build_id="v1", identity="test"
        )
    )
    target = EndpointTarget(worker={"namespace": "default", "task_queue": "nexus"})
    await client.operator_service.create_nexus_endpoint(
        CreateNexusEndpointRequest(spec=EndpointSpec(name="echo", target=target))
    )

    async with AsyncExitStack() as stack:
        for each in [
            worker("driver", workflows=[Fan]),
            worker("busy", workflows=[Fan], activities=[nothing]),
            worker("limited", activities=[nothing], max_task_queue_activities_per_second=1),
            worker("nexus", nexus_service_handlers=[Echo()]),
        ]:
            await stack.enter_async_context(each)
        for queue in ["mixed"] * 7 + ["a"] * 3 + ["b"] * 2:
            await start(queue, queue, 0)
        await start("driver", "mixed", 5)
        await start("driver", "limited", 200)
        origin = time.monotonic()
        for number in range(1500):
            await asyncio.sleep(origin + number / 5 - time.monotonic())
            await start("busy", "busy", 1)
            if number % 25 == 0:
                await start("driver", "nexus", 1)


asyncio.run(main(sys.argv[1]))
