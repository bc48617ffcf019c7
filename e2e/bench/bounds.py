"""Runs the rows that measure an amount and not a time. They are for Larder alone."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from . import datasets, pacer, programs
from .jobs import MIB
from .markdown import mebibytes
from .mounts import Site
from .passes import CHECK, attempt, checked, show
from .processes import run
from .results import FAILED, WRONG, Outcome
from .rows import APPEND, READERS

PREFIX = "bounds"
DEADLINE = 300


def append(site: Site) -> Outcome:
    """The bytes of all requests, headers included. The pacer counts them, and is as fast as the slow port."""
    tail = os.urandom(MIB)
    with (
        pacer.running(latency=0.02, rate=90e6) as traffic,
        site.mount("larder", endpoint=pacer.URL) as mount,
        mount.deadline(DEADLINE),
    ):
        for root in (site.disk, mount.root):
            with open(root / programs.BIG, "ab") as file:
                file.write(tail)
        run(site.larder, "flush", mount.root)
    same = site.stored_checksum("larder", programs.BIG) == programs.file_checksum(site.disk / programs.BIG)
    return traffic.uploaded if same else WRONG


def readers(site: Site) -> Outcome:
    """On the scale model, where the most is in flight."""
    expected = attempt(programs.read_shards, site.disk, "cold", CHECK)[1]
    with pacer.running(), site.mount("larder", endpoint=pacer.URL) as mount:
        outcome = checked(programs.read_shards, mount, "cold", DEADLINE, expected)
        return outcome if isinstance(outcome, str) else mount.peak_memory()


@dataclass(frozen=True)
class Bound:
    title: str
    make: Callable[[Path, float], None]
    measure: Callable[[Site], Outcome]


BOUNDS = [Bound(READERS, datasets.shards, readers), Bound(APPEND, datasets.big, append)]


def measure(bounds: list[Bound], count: int, scale: float, larder: list[str]) -> Iterator[tuple[str, list[Outcome]]]:
    """Yields a row's bytes so far, after each run."""
    start, site = time.monotonic(), Site(PREFIX, ["larder"], larder)
    for bound in bounds:
        bound.make(site.disk, scale)
    site.publish()
    show(start, "the data is ready")
    for bound in bounds:
        runs: list[Outcome] = []
        for _ in range(count):
            try:
                runs.append(bound.measure(site))
            except (OSError, RuntimeError) as error:
                print(error, file=sys.stderr)
                runs.append(FAILED)
            show(start, f"{bound.title}: {mebibytes(runs[-1])}")
            yield bound.title, runs
