"""Runs the real work: each program on a fresh mount, cold and then warm."""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import clients, datasets, processes, programs, s3
from .markdown import duration
from .mounts import LIMIT, Mount, Site
from .passes import CHECK, attempt, checked, show
from .programs import Program
from .results import FAILED, LISTING, NOT_RUN, TURNS, Timing, Turn, Work, summary
from .rows import CLONE, FIND_NESTED, PARQUET, UNTAR

PREFIX = "work"
# The longest wait between the passes, in seconds, for uploads and the like.
PAUSE = 20


@dataclass(frozen=True)
class Workload:
    title: str
    program: Program
    make: Callable[[Path, float], int | None] | None


WORKLOADS = [
    Workload("shuffled epoch, 4 processes", programs.epoch, datasets.samples),
    Workload("safetensors weights", programs.load_weights, datasets.weights),
    Workload(PARQUET, programs.query, datasets.wide_table),
    Workload(CLONE, programs.clone, datasets.repository),
    Workload(UNTAR, programs.untar, datasets.archive),
    Workload("find, 100,000 objects", programs.find, None),
    Workload(FIND_NESTED, programs.find_nested, datasets.nested),
]


def measure(
    workloads: list[Workload], count: int, scale: float, names: list[str], larder: list[str], deadline: float
) -> Iterator[tuple[str, Work]]:
    """Yields a workload's figures so far, after each mount."""
    start, site = time.monotonic(), Site(PREFIX, names, larder)
    needed = {workload: workload.make(site.disk, scale) for workload in workloads if workload.make}
    site.publish()
    if any(workload.program == programs.find for workload in workloads):
        datasets.many_objects(site, scale)
    show(start, "the data is ready")

    runs: dict[Workload, list[dict[str, Timing]]] = {workload: [] for workload in workloads}
    for _ in range(count):
        processes.drop_caches(names_too=True)
        on_disk = {each: {turn: attempt(each.program, site.disk, turn, CHECK) for turn in TURNS} for each in workloads}
        s3.warm()
        for workload, passes in on_disk.items():
            columns = {LIMIT: Timing(cold=passes["cold"][0], warm=passes["warm"][0])}
            runs[workload].append(columns)
            digests = {turn: digest for turn, (_, digest) in passes.items()}
            if workload.title == FIND_NESTED:
                columns[LISTING] = flat_listing(site.disk, digests["cold"])
            for name in names:
                try:
                    with site.mount(name) as mount:
                        timing = on_mount(workload.program, mount, digests, deadline)
                except (OSError, RuntimeError) as error:
                    print(error, file=sys.stderr)
                    timing = Timing(cold=FAILED, warm=NOT_RUN)
                columns[name] = timing
                times = ", ".join(f"{turn} {duration(timing[turn])}" for turn in TURNS)
                show(start, f"{workload.title}, {name}: {times}")
                yield workload.title, summary(runs[workload], needed.get(workload))


def flat_listing(disk: Path, expected: str) -> Timing:
    """The second of two, as the first pays for the server's disk and no mount does."""
    program = partial(clients.bare_find, s3.SLOW, f"{PREFIX}/nested/")
    attempt(program, disk, "cold", CHECK)
    return Timing(cold=checked(program, disk, "cold", CHECK, expected), warm=NOT_RUN)


def on_mount(program: Program, mount: Mount, digests: dict[Turn, str], deadline: float) -> Timing:
    before = s3.downloaded()
    timing = Timing(cold=checked(program, mount, "cold", deadline, digests["cold"]), warm=NOT_RUN)
    if isinstance(timing["cold"], float):
        mount.settle(PAUSE)
        timing["downloaded"] = s3.downloaded() - before
        timing["warm"] = checked(program, mount, "warm", deadline, digests["warm"])
    timing["peak_memory"] = mount.peak_memory()
    return timing
