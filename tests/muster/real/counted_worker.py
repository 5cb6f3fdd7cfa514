"""Notes how many workers of its pool are alive, itself included, and becomes the given program."""

import fcntl
import itertools
import os
import sys
from pathlib import Path


def take(seat):
    """A seat is a lock, which lasts until its holder has ended."""
    file = os.open(seat, os.O_CREAT | os.O_RDWR)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(file)
        return None
    return file


pool = os.environ["MUSTER_POOL"]
with Path(f"{pool}.alive").open("a") as log:
    fcntl.flock(log, fcntl.LOCK_EX)
    seats = [take(f"{pool}.seat{number}") for number in range(32)]
    free = [seat for seat in seats if seat is not None]
    for seat in itertools.islice(free, 1, None):
        os.close(seat)
    os.set_inheritable(free[0], True)
    print(len(seats) - len(free) + 1, os.environ["MUSTER_WORKER"], file=log)

os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
