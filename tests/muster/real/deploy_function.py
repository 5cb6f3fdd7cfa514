"""Deploys a function to ministack: ENDPOINT WORKER_FILE RESERVED ENV_JSON [PACKAGE...]."""

import base64
import importlib
import io
import json
import sys
import urllib.request
import zipfile
from pathlib import Path

endpoint, worker, reserved, env, *packages = sys.argv[1:]

archive = io.BytesIO()
with zipfile.ZipFile(archive, "w") as bundle:
    bundle.write(worker, "worker.py")
    for package in packages:
        root = Path(importlib.import_module(package).__file__).parent
        for file in root.rglob("*.py"):
            bundle.write(file, file.relative_to(root.parent))


def call(method, path, body):
    request = urllib.request.Request(endpoint + path, json.dumps(body).encode(), method=method)
    request.add_header("Content-Type", "application/json")
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60).close()


function = {
    "FunctionName": "worker",
    "Runtime": "python3.11",
    "Role": "arn:aws:iam::000000000000:role/worker",
    "Handler": "worker.handler",
    "Timeout": 60,
    "Environment": {"Variables": json.loads(env)},
    "Code": {"ZipFile": base64.b64encode(archive.getvalue()).decode()},
}
call("POST", "/2015-03-31/functions", function)
concurrency = {"ReservedConcurrentExecutions": int(reserved)}
call("PUT", "/2017-10-31/functions/worker/concurrency", concurrency)
