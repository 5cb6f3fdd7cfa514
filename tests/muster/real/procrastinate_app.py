"""procrastinate_app.py URL install|fill|work: the worker takes one job and keeps it."""

import asyncio
import sys

import procrastinate

url, action = sys.argv[1:]
app = procrastinate.App(connector=procrastinate.PsycopgConnector(conninfo=url))


@app.task(name="send", queue="emails")
async def send():
    await asyncio.sleep(900)


async def main():
    async with app.open_async():
        if action == "install":
            await app.schema_manager.apply_schema_async()
        elif action == "fill":
            for lock in ["a", "a", "b", "b", None, None]:
                await send.configure(lock=lock).defer_async()
            for seconds in [-60, 240, 86400]:
                await send.configure(schedule_in={"seconds": seconds}).defer_async()
            await send.configure(queue="other").defer_async()
        else:
            await app.run_worker_async(queues=["emails"], install_signal_handlers=False)


asyncio.run(main())
