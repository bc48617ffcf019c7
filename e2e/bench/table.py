"""Runs the table's rows."""

import os
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from . import s3
from .jobs import PREFIX, Jobs
from .mounts import LIMIT, Mount, Site
from .processes import drop_caches
from .results import Figure, Run
from .rows import Row

WARM_ROUNDS = 3
# Seconds: for what a mount does in the background, and for one turn with that included.
PAUSE, TURN = 60, 300


def measure(rows: list[Row], count: int, scale: float, names: list[str], larder: list[str]) -> Iterator[list[Run]]:
    """Yields the runs so far, after each row."""
    jobs, site = Jobs(scale), Site(PREFIX, names, larder)
    if any(row.reads == "small" for row in rows):
        jobs.make_small(site.disk)
    if any(row.reads == "big" for row in rows):
        jobs.make_big(site.disk)
    site.publish()
    runs: list[Run] = []
    for _ in range(count):
        with ExitStack() as stack:
            table = Table(jobs, site.disk, [stack.enter_context(site.mount(name)) for name in names])
            runs.append(table.run)
            s3.warm()
            show("", [LIMIT, *names, "took"])
            for row in rows:
                start = time.monotonic()
                figures = table.add(row)
                rates = [f"{figures[name]['rate']:,.0f}" if name in figures else "" for name in [LIMIT, *names]]
                show(row.title, [*rates, f"{time.monotonic() - start:.0f} s"])
                yield runs
            table.finish()
        yield runs


class Table:
    """One run. A mount that fails drops out of it, and the others go on."""

    def __init__(self, jobs: Jobs, disk: Path, mounts: list[Mount]) -> None:
        self.jobs, self.disk, self.mounts = jobs, disk, mounts
        self.run = Run(rows={}, peak_memory={}, faults={}, finished=False)
        self.cached: set[str | None] = set()

    def standing(self) -> list[Mount]:
        return [mount for mount in self.mounts if mount.name not in self.run["faults"]]

    @contextmanager
    def turn(self, mount: Mount, subject: str) -> Iterator[None]:
        try:
            with mount.deadline(TURN):
                yield
        except (OSError, RuntimeError) as error:
            print(error, mount.last_words(), sep="\n", file=sys.stderr)
            self.run["faults"][mount.name] = f'failed in "{subject}": {error}'

    def add(self, row: Row) -> dict[str, Figure]:
        if row.is_warm and row.reads not in self.cached:
            self.fill(row)
        # A mount may not keep all of a large file in one cold pass, so that is read once more in any case.
        if row.is_warm or row.reads == "small":
            self.cached.add(row.reads)
        rounds: dict[str, list[Figure]] = defaultdict(list)
        for number in range(WARM_ROUNDS if row.is_warm else 1):
            self.prepare(row, self.disk, first=number == 0)
            rounds[LIMIT].append(self.time(row, self.disk, None))
            for mount in self.standing():
                with self.turn(mount, row.name):
                    self.prepare(row, mount.root, first=number == 0)
                    rounds[mount.name].append(self.time(row, mount.root, mount))
        self.run["peak_memory"] |= {mount.name: mount.peak_memory() for mount in self.standing()}
        self.run["rows"][row.title] = {name: middle(each) for name, each in rounds.items() if each}
        return self.run["rows"][row.title]

    def finish(self) -> None:
        checksum = self.jobs.checksum(self.disk)
        for mount in self.standing():
            with self.turn(mount, "the final check"):
                if self.jobs.checksum(mount.root) != checksum:
                    raise RuntimeError("it returned wrong bytes")
        self.run["finished"] = True

    def fill(self, row: Row) -> None:
        for mount in self.standing():
            with self.turn(mount, row.name):
                if row.reads == "big":
                    self.jobs.read_big(mount.root)
                else:
                    self.jobs.read_small(mount.root, 16)
                mount.settle(PAUSE)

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
            mount.settle(PAUSE)
        if row.cost and (mount or row.state != "cold"):
            figure["caller_cpu"] = caller / (amount / 1024)
            figure["mount_cpu"] = (mount.cpu_seconds() - mount_before) / (amount / 1024) if mount else 0
        return figure


def middle(figures: list[Figure]) -> Figure:
    rate = statistics.median_low(figure["rate"] for figure in figures)
    return next(figure for figure in figures if figure["rate"] == rate)


def show(title: str, cells: list[str]) -> None:
    print(f"{title:42}" + "".join(f"{cell:>11}" for cell in cells), file=sys.stderr, flush=True)
