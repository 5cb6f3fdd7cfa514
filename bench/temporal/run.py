"""Muster and Temporal's own controller, side by side. docs/benchmarks.md gives the method."""

import argparse
import asyncio
import json
import shutil
import signal
import sys
from dataclasses import asdict
from pathlib import Path
from statistics import median

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from temporalio.runtime import LoggingConfig, Runtime, TelemetryConfig

from bench.temporal import trial
from bench.temporal.trial import Contender, Load, Result

LOADS = {
    "burst": Load("100 tasks at once", 100, 0),
    "steady": Load("5 a second for 40 s", 200, 0.2),
}
# How long Temporal caches its backlog figures. The runs begin at evenly spread points of that.
CACHE_SECONDS = 5

Results = dict[tuple[str, Contender], list[Result]]


def spread(values: list[float], digits: int) -> str:
    middle = f"{median(values):.{digits}f}"
    ends = f" ({min(values):.{digits}f} to {max(values):.{digits}f})"
    return middle + ends if len(values) > 1 else middle


def ratios(runs: list[Result], peer: list[Result]) -> tuple[float, float]:
    """Of p95 wait, and of worker-seconds."""
    return (
        median(run.p95_wait for run in runs) / median(run.p95_wait for run in peer),
        median(run.worker_seconds for run in runs) / median(run.worker_seconds for run in peer),
    )


def report(results: Results) -> None:
    print("| load | controller | p95 wait, s | ratio | worker-seconds | ratio | launches |")
    print("|---|---|---|---|---|---|---|")
    goals = []
    for (load, contender), runs in results.items():
        waits = [run.p95_wait for run in runs]
        wait_ratio, cost_ratio = ratios(runs, results[load, Contender.TEMPORAL])
        cells = [
            LOADS[load].title,
            contender.value,
            spread(waits, 2),
            f"{wait_ratio:.2f}",
            spread([run.worker_seconds for run in runs], 0),
            f"{cost_ratio:.2f}",
            f"{median(run.launches for run in runs):.0f}",
        ]
        print(f"| {' | '.join(cells)} |")
        if (load, contender) == ("burst", Contender.MUSTER):
            goals.append(("Burst, ratio of p95 wait", wait_ratio, 0.45))
        if (load, contender) == ("steady", Contender.MUSTER):
            goals.append(("Steady, ratio of worker-seconds", cost_ratio, 0.55))
            goals.append(("Steady, p95 wait in seconds", median(waits), 1))
    print()
    for name, value, most in goals:
        print(f"- {name}: {value:.2f}, goal {most} or less: {'met' if value <= most else 'missed'}")


async def compare(muster: Path, loads: list[str], runs: int, keep: Path | None) -> Results:
    results: Results = {(load, contender): [] for load in loads for contender in Contender}
    # Contenders take turns, so that a slow spell of the machine falls on all of them.
    for number in range(runs):
        pause = 1 + CACHE_SECONDS * (number + 0.5) / runs
        for (load, contender), done in results.items():
            result = await trial.run(contender, LOADS[load], muster, pause)
            done.append(result)
            name = f"{load}-{contender.name.lower()}-{number + 1}"
            figures = (
                f"p95 wait {result.p95_wait:.2f} s, {result.worker_seconds:.0f} worker-seconds"
            )
            print(f"{name}: {figures}, {result.launches} launches", file=sys.stderr)
            if keep:
                keep.mkdir(parents=True, exist_ok=True)
                (keep / f"{name}.json").write_text(json.dumps(asdict(result)))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--muster", type=Path, required=True, help="the binary")
    parser.add_argument("--runs", type=int, default=3, help="of each contender under each load")
    parser.add_argument("--load", choices=LOADS, help="only this one")
    parser.add_argument("--keep", type=Path, help="a folder for each run's waits and decisions")
    args = parser.parse_args()
    if args.runs < 1:
        parser.error("--runs must be 1 or more")
    if not args.muster.is_file():
        parser.error(f"there is no binary at {args.muster}; build Muster first")
    if not shutil.which("temporal"):
        parser.error("`temporal` is not on the PATH; use `just bench-temporal`")
    # Leaving by an exception is what stops the servers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    quiet = TelemetryConfig(logging=LoggingConfig("ERROR"))
    Runtime.set_default(Runtime(telemetry=quiet, worker_heartbeat_interval=None))
    loads = [args.load] if args.load else list(LOADS)
    report(asyncio.run(compare(args.muster.resolve(), loads, args.runs, args.keep)))


if __name__ == "__main__":
    main()
