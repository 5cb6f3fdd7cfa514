"""temporal_producer.py ADDRESS CLOSED_PORT: the example interceptor, with a Muster that fails."""

import asyncio
import json
import sys
import threading
import uuid
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import interceptor
from temporalio.client import Client

address, closed_port = sys.argv[1:]
# If the producer waited for a post, it would now wait for ever.
interceptor.TIMEOUT_SECONDS = 3600
posts, asked, answer = [], threading.Event(), threading.Event()


class Hanging(BaseHTTPRequestHandler):
    def do_POST(self):
        event = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        posts.append((self.path, self.headers["Authorization"], event))
        asked.set()
        answer.wait()
        self.send_error(500)


async def start(muster, count, queue, **options):
    client = await Client.connect(address, interceptors=[muster])
    for _ in range(count):
        await client.start_workflow("Email", 0, id=str(uuid.uuid4()), task_queue=queue, **options)


async def main():
    down = interceptor.MusterInterceptor(f"http://127.0.0.1:{closed_port}", ["down"])
    await start(down, 3, "down")
    down.flush(60)

    server = HTTPServer(("127.0.0.1", 0), Hanging)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    muster = interceptor.MusterInterceptor(url, ["hanging"], "hunter2")
    await start(muster, 1, "hanging")
    assert asked.wait(60)
    await start(muster, 20, "hanging")
    await start(muster, 1, "hanging", start_delay=timedelta(days=1))
    await start(muster, 1, "unlisted")
    answer.set()
    muster.flush(60)
    print(json.dumps(posts))


asyncio.run(asyncio.wait_for(main(), 90))
