"""Runs the table's rows."""

import os
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from . import s3
from .jobs import PREFIX, Jobs
from .mounts import LIMIT, Mount, Site
from .processes import drop_caches
from .results import Figure, Run
from .rows import Row

WARM_ROUNDS = 3


def measure(rows: list[Row], runs: int, scale: float, names: list[str], larder: str) -> Iterator[Run]:
    jobs, site = Jobs(scale), Site(PREFIX, names, larder)
    if any(row.reads == "small" for row in rows):
        jobs.make_small(site.disk)
    if any(row.reads == "big" for row in rows):
        jobs.make_big(site.disk)
    site.publish()
    checksum = jobs.checksum(site.disk)
    for _ in range(runs):
        with ExitStack() as stack:
            mounts = {name: stack.enter_context(site.mount(name)) for name in names}
            run = Table(jobs, site.disk, mounts).run(rows)
            for name, mount in mounts.items():
                if jobs.checksum(mount.root) != checksum:
                    raise RuntimeError(f"{name} returned wrong bytes")
        yield run


class Table:
    def __init__(self, jobs: Jobs, disk: Path, mounts: dict[str, Mount]) -> None:
        self.jobs, self.mounts = jobs, mounts
        self.roots = {LIMIT: disk} | {name: mount.root for name, mount in mounts.items()}
        self.cached: set[str | None] = set()

    def run(self, rows: list[Row]) -> Run:
        s3.warm()
        others = [name for name in self.roots if name != "larder" and "larder" in self.roots]
        show("", [*self.roots, *(f"x {name}" for name in others), "took"])
        results = {}
        for row in rows:
            start = time.monotonic()
            figures = results[row.title] = self.row(row)
            rates = [f"{figure['rate']:,.0f}" for figure in figures.values()]
            ratios = [f"{figures['larder']['rate'] / figures[name]['rate']:.2f}" for name in others]
            show(row.title, [*rates, *ratios, f"{time.monotonic() - start:.0f} s"])
        return Run(rows=results, peak_memory={name: mount.peak_memory() for name, mount in self.mounts.items()})

    def row(self, row: Row) -> dict[str, Figure]:
        # A mount may skip some blocks of a large file while its cache disk is busy, and so gets a second chance.
        if row.is_warm and row.reads not in self.cached:
            self.fill(row)
        if row.is_warm or row.reads == "small":
            self.cached.add(row.reads)
        rounds: dict[str, list[Figure]] = {name: [] for name in self.roots}
        for number in range(WARM_ROUNDS if row.is_warm else 1):
            for name, root in self.roots.items():
                self.prepare(row, root, first=number == 0)
                rounds[name].append(self.time(row, root, self.mounts.get(name)))
        return {name: middle(figures) for name, figures in rounds.items()}

    def fill(self, row: Row) -> None:
        for mount in self.mounts.values():
            if row.reads == "big":
                self.jobs.read_big(mount.root)
            else:
                self.jobs.read_small(mount.root, 16)
            settle(mount)

    def prepare(self, row: Row, root: Path, first: bool) -> None:
        if row.state == "cold":
            os.sync()
        elif row.state == "on disk" or row.job == Jobs.write_big:
            drop_caches()
        elif row.state == "write":
            time.sleep(1)
        # The large file stays in memory from one round to the next, but the kernel's names may time out.
        elif first or row.reads == "small":
            row.job(self.jobs, root)

    def time(self, row: Row, root: Path, mount: Mount | None) -> Figure:
        mount_before = mount.cpu_seconds() if mount else 0
        caller_before, start = time.process_time(), time.perf_counter()
        amount = row.job(self.jobs, root)
        figure = Figure(rate=amount / (time.perf_counter() - start))
        caller = time.process_time() - caller_before
        if mount and not row.is_warm:
            settle(mount)
        if row.cost and (mount or row.state != "cold"):
            figure["caller_cpu"] = caller / (amount / 1024)
            figure["mount_cpu"] = (mount.cpu_seconds() - mount_before) / (amount / 1024) if mount else 0
        return figure


def middle(figures: list[Figure]) -> Figure:
    rate = statistics.median_low(figure["rate"] for figure in figures)
    return next(figure for figure in figures if figure["rate"] == rate)


def settle(mount: Mount) -> None:
    if not mount.settle(120):
        raise TimeoutError(f"{mount.name} is still busy after two minutes")


def show(title: str, cells: list[str]) -> None:
    print(f"{title:42}" + "".join(f"{cell:>11}" for cell in cells), file=sys.stderr, flush=True)
