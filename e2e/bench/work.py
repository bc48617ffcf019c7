"""Runs the real work: each program on a fresh mount, cold and then warm."""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from . import datasets, processes, programs, s3
from .markdown import duration
from .mounts import LIMIT, Mount, Site
from .passes import CHECK, attempt, checked, show
from .programs import Program
from .results import FAILED, NOT_RUN, TURNS, Timing, Turn, Work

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
    Workload("Parquet, 2 of 64 columns", programs.query, datasets.wide_table),
    Workload("git clone", programs.clone, datasets.repository),
    Workload("untar", programs.untar, datasets.archive),
    Workload("find, 100,000 objects", programs.find, None),
]


def measure(
    workloads: list[Workload], scale: float, names: list[str], larder: list[str], deadline: float
) -> Iterator[tuple[str, Work]]:
    """Yields a workload's figures so far, after each mount."""
    start, site = time.monotonic(), Site(PREFIX, names, larder)
    needed = {workload: workload.make(site.disk, scale) for workload in workloads if workload.make}
    site.publish()
    if any(workload.program == programs.find for workload in workloads):
        datasets.many_objects(site, scale)

    processes.drop_caches(names_too=True)
    on_disk = {each: {turn: attempt(each.program, site.disk, turn, CHECK) for turn in TURNS} for each in workloads}
    s3.warm()
    show(start, "the data is ready")
    for workload, passes in on_disk.items():
        work = Work(columns={LIMIT: Timing(cold=passes["cold"][0], warm=passes["warm"][0])})
        if size := needed.get(workload):
            work["needed"] = size
        digests = {turn: digest for turn, (_, digest) in passes.items()}
        for name in names:
            try:
                with site.mount(name) as mount:
                    timing = on_mount(workload.program, mount, digests, deadline)
            except (OSError, RuntimeError) as error:
                print(error, file=sys.stderr)
                timing = Timing(cold=FAILED, warm=NOT_RUN)
            work["columns"][name] = timing
            show(start, f"{workload.title}, {name}: cold {duration(timing['cold'])}, warm {duration(timing['warm'])}")
            yield workload.title, work


def on_mount(program: Program, mount: Mount, digests: dict[Turn, str], deadline: float) -> Timing:
    before = s3.downloaded()
    timing = Timing(cold=checked(program, mount, "cold", deadline, digests["cold"]), warm=NOT_RUN)
    if isinstance(timing["cold"], float):
        mount.settle(PAUSE)
        timing["downloaded"] = s3.downloaded() - before
        timing["warm"] = checked(program, mount, "warm", deadline, digests["warm"])
    timing["peak_memory"] = mount.peak_memory()
    return timing
