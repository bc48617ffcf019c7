"""Runs the rows on the scale model of S3: the server behind the pacer."""

import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import bare, clients, datasets, pacer, programs, s3
from .clients import PREFIX
from .markdown import duration
from .mounts import LIMIT, MOUNTS, Site
from .passes import CHECK, attempt, checked, show
from .processes import wait_for
from .programs import Program
from .results import FAILED, OVER, WRONG, Outcome
from .rows import SCALE_FIND, SCALE_LOAD, SCALE_READ, SCALE_WRITE

# Far more than the limit needs, as it must not miss a deadline that is meant for slow peers.
PATIENCE = 300


@dataclass(frozen=True)
class Trial:
    title: str
    make: Callable[[Path, float], object]
    # What runs on a mount, and on the disk for the result to expect. A write has none.
    program: Program | None


TRIALS = [
    Trial(SCALE_READ, datasets.big, programs.read_big),
    Trial(SCALE_LOAD, datasets.weights, programs.load_weights),
    Trial(SCALE_FIND, datasets.nested, programs.find_nested),
    # Last, since what it stores would push the others' data out of the server's memory.
    Trial(SCALE_WRITE, datasets.big, None),
]


def measure(
    trials: list[Trial], count: int, scale: float, names: list[str], larder: list[str], deadline: float
) -> Iterator[tuple[str, list[dict[str, Outcome]]]]:
    """Yields a row's runs so far, after each column."""
    start, site = time.monotonic(), Site(PREFIX, [name for name in names if name in MOUNTS], larder)
    for make in {trial.make for trial in trials}:
        make(site.disk, scale)
    site.publish()
    s3.warm()
    bare.listing(s3.DIRECT, clients.NESTED)  # Or the first to list would pay for the server's disk.
    show(start, "the data is ready")
    for trial in trials:
        able = clients.READERS[trial.title].keys() if trial.program else clients.WRITERS.keys()
        expected = attempt(trial.program, site.disk, "cold", CHECK)[1] if trial.program else ""
        runs: list[dict[str, Outcome]] = []
        for _ in range(count):
            runs.append({})
            for name in (name for name in [LIMIT, *names] if name in able or name in MOUNTS):
                os.sync()
                seconds = PATIENCE if name == LIMIT else deadline
                try:
                    # A new pacer, so that nothing of the last column is still on its way.
                    with pacer.running():
                        outcome = read(trial, site, name, seconds, expected) if expected else write(site, name, seconds)
                except (OSError, RuntimeError) as error:
                    print(error, file=sys.stderr)
                    outcome = FAILED
                runs[-1][name] = outcome
                show(start, f"{trial.title}, {name}: {duration(outcome)}")
                yield trial.title, runs


def read(trial: Trial, site: Site, name: str, deadline: float, expected: str) -> Outcome:
    if name in MOUNTS and trial.program:
        with site.mount(name, endpoint=pacer.URL, wide=True) as mount:
            return checked(trial.program, mount, "cold", deadline, expected)
    return checked(clients.READERS[trial.title][name], site.disk, "cold", deadline, expected)


def write(site: Site, name: str, deadline: float) -> Outcome:
    source, target = site.disk / programs.BIG, f"out-{uuid.uuid4()}"
    expected = programs.file_checksum(source)  # Which also brings it into memory.
    try:
        if name in MOUNTS:
            seconds = write_through(site, name, source, target, deadline)
        else:
            seconds = attempt(partial(clients.write, name, target), site.disk, "cold", deadline)[0]
    except TimeoutError:
        return f"{OVER}{deadline:g}"
    return seconds if site.stored_checksum(name, target) == expected else WRONG


def write_through(site: Site, name: str, source: Path, target: str, deadline: float) -> float:
    """The mount is killed as the clock stops, so whatever is in the bucket afterwards was there by then."""
    with site.mount(name, lasting=True, endpoint=pacer.URL, wide=True) as mount:
        written = attempt(partial(programs.copy, source, target), mount.root, "cold", deadline)[0]
        start, left = time.perf_counter(), max(0, deadline - written)

        def stored() -> bool:
            # rclone's own notes can show a file as clean before its upload has begun.
            return s3.exists(f"{PREFIX}/{target}") if name == "rclone" else mount.has_uploaded(left)

        if not wait_for(stored, left):
            raise TimeoutError
        return written + time.perf_counter() - start
