"""Checks that a running Muster serves each metric that the files name, with the labels they select.

Usage: metrics.py MUSTER_BINARY FILE...
"""

import re
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

SELECTOR = re.compile(r"\b(muster_\w+)(?:\{(.*?)\})?")
ADDED_BY_PROMETHEUS = {"job", "instance"}
PATIENCE_SECONDS = 30
# The backlog's gauges are absent while it is unknown, so the pool needs a source.
CONFIG = """
listen = "127.0.0.1:0"
state = "memory"
[pools.emails]
max = 5
source = {{ kind = "http", url = "http://127.0.0.1:{port}/backlog.json" }}
provider = {{ kind = "fake", lifetime = "200ms" }}
"""

client = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class QuietFiles(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


def names(text: str) -> set[str]:
    """Each `metric`, and each `metric{label}`, in queries or in samples."""
    found = set()
    for metric, labels in SELECTOR.findall(text):
        found.add(metric)
        for label in set(re.findall(r"(\w+)(?:=|!=|!~)", labels)) - ADDED_BY_PROMETHEUS:
            found.add(f"{metric}{{{label}}}")
    return found


def tries() -> Iterator[None]:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        yield
        time.sleep(0.1)


@contextmanager
def running(binary: str, folder: Path) -> Iterator[str]:
    """Runs Muster with one pool, and gives its URL."""
    backlog = HTTPServer(("127.0.0.1", 0), partial(QuietFiles, directory=str(folder)))
    threading.Thread(target=backlog.serve_forever, daemon=True).start()
    (folder / "backlog.json").write_text('{"waiting": 0, "in_flight": 0}')
    (folder / "muster.toml").write_text(CONFIG.format(port=backlog.server_port))
    log = folder / "log"
    with log.open("w") as output:
        muster = subprocess.Popen([binary, "run"], cwd=folder, stderr=output)
    try:
        for _ in tries():
            if match := re.search(r"listening on (http://[\d.:]+)", log.read_text()):
                yield match[1]
                return
        sys.exit(f"Muster did not start:\n{log.read_text()}")
    finally:
        muster.terminate()
        muster.wait(PATIENCE_SECONDS)


def main(binary: str, *files: str) -> None:
    missing = names("\n".join(Path(file).read_text() for file in files))
    if not missing:
        sys.exit("the files name no metric")
    with tempfile.TemporaryDirectory() as folder, running(binary, Path(folder)) as url:
        client.open(f"{url}/v1/events", b'{"queue": "emails"}', PATIENCE_SECONDS).close()
        for _ in tries():
            with client.open(f"{url}/metrics", timeout=PATIENCE_SECONDS) as answer:
                missing -= names(re.sub(r"(?m)^#.*", "", answer.read().decode()))
            if not missing:
                return
    sys.exit(f"/metrics does not have {', '.join(sorted(missing))}")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except urllib.error.HTTPError as error:
        sys.exit(f"{error.url} answered {error.code}")
