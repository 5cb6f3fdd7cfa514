"""A Lambda on loopback. Each invocation is a real Temporal worker, run in this process."""

import asyncio
import json
import threading
import time
from collections.abc import Awaitable, Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

FUNCTION = "arn:aws:lambda:us-east-1:123456789012:function:worker:live"
CONFIGURATION = {
    "FunctionName": "worker",
    "FunctionArn": FUNCTION,
    "State": "Active",
    "Timeout": 900,
}
COLD_START_SECONDS = 1


class Server(ThreadingHTTPServer):
    # A burst of launches must not overflow the queue of connections, and wait for TCP to retry.
    request_queue_size = 1024


class StandIn:
    def __init__(self, worker: Callable[[], Awaitable[None]]) -> None:
        self.live = 0
        self.launches = 0
        self.worker_seconds = 0.0
        self.failures: list[Exception] = []
        self._worker = worker
        loop, invoke = asyncio.get_running_loop(), self.invoke

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_GET(self) -> None:
                # This answers GetFunction, GetFunctionConfiguration and GetFunctionConcurrency.
                self.answer(200, json.dumps({**CONFIGURATION, "Configuration": CONFIGURATION}))

            def do_POST(self) -> None:
                self.rfile.read(int(self.headers.get("Content-Length", 0)))
                kind = self.headers.get("X-Amz-Invocation-Type")
                if kind == "DryRun":
                    return self.answer(204, "")
                invocation = asyncio.run_coroutine_threadsafe(invoke(), loop)
                if kind == "Event":
                    return self.answer(202, "")
                invocation.result()
                self.answer(200, "null")

            def answer(self, status: int, body: str) -> None:
                self.send_response(status)
                self.send_header("Content-Type", "application/json")
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body.encode())

            def log_message(self, format: str, *args: object) -> None:
                pass

        self._server = Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    async def invoke(self) -> None:
        """One invocation. It is billed from the call to the worker's end, cold start included."""
        began = time.monotonic()
        self.live += 1
        self.launches += 1
        try:
            await asyncio.sleep(COLD_START_SECONDS)
            await self._worker()
        except Exception as error:
            self.failures.append(error)
        finally:
            self.live -= 1
            self.worker_seconds += time.monotonic() - began

    async def until_quiet(self, seconds: float) -> None:
        """Wait until no worker has run for `seconds`."""
        since = time.monotonic()
        while time.monotonic() - since < seconds:
            await asyncio.sleep(0.1)
            if self.live:
                since = time.monotonic()
        if self.failures:
            raise self.failures[0]

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
