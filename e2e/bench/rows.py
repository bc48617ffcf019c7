"""The rows of the table and of the scale model with what Larder aims for in each, and the titles of other rows."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .jobs import Jobs


@dataclass(frozen=True)
class Row:
    state: Literal["cold", "on disk", "in memory", "write"]
    subject: str
    unit: str
    job: Callable[[Jobs, Path], float]
    reads: Literal["big", "small"] | None
    # The targets: Larder's rate over the limit's, and over the better peer's.
    share: float
    lead: float
    # The name under which its CPU time per GiB is reported.
    cost: str | None = None
    # The target for that time, in the mount.
    most_cpu: float | None = None

    @property
    def name(self) -> str:
        return f"{self.state}: {self.subject}"

    @property
    def title(self) -> str:
        return f"{self.name}, {self.unit}"

    @property
    def is_warm(self) -> bool:
        return self.state in ("on disk", "in memory")


ROWS = [
    Row("cold", "1 GiB file", "MiB/s", Jobs.cold_big, "big", 0.75, 1.5, "cold read", 1.2),
    Row("cold", "100 KiB files, 4 readers", "files/s", Jobs.cold_small, "small", 2, 2),
    Row("on disk", "1 GiB file", "MiB/s", Jobs.read_big, "big", 0.9, 2, "cached read, from disk"),
    Row("on disk", "random 4 KiB", "reads/s", Jobs.read_random, "big", 0.9, 2),
    Row("on disk", "mmap 1 GiB", "MiB/s", Jobs.map_big, "big", 0.9, 2),
    Row("on disk", "100 KiB files", "files/s", Jobs.read_small, "small", 0.5, 1.5),
    Row("in memory", "1 GiB file", "MiB/s", Jobs.read_big, "big", 0.9, 1),
    Row("in memory", "100 KiB files", "files/s", Jobs.read_small, "small", 0.25, 1.5),
    Row("in memory", "stat", "calls/s", Jobs.stat_small, "small", 0.85, 0.9),
    Row("write", "4 KiB files", "files/s", Jobs.write_small, None, 0.2, 2),
    Row("write", "512 MiB and fsync", "MiB/s", Jobs.write_big, None, 0.4, 1.5, "write and upload"),
]

SCALE_READ = "scale model: read 1 GiB"
SCALE_LOAD = "scale model: load safetensors"
SCALE_FIND = "scale model: find in 1,000 folders"
SCALE_WRITE = "scale model: write 1 GiB to the bucket"
# The targets: the limit's time over Larder's, and the best peer's.
SCALE_TARGETS: dict[str, tuple[float, float | None]] = {
    SCALE_READ: (0.85, 1),
    SCALE_LOAD: (0.85, 1),
    SCALE_FIND: (1 / 3, None),
    SCALE_WRITE: (0.85, 1),
}

PARQUET, CLONE, UNTAR, FIND_NESTED = "Parquet, 2 of 64 columns", "git clone", "untar", "find, 1,000 folders"
APPEND = "append 1 MiB to 1 GiB: MiB uploaded"
READERS = "200 cold readers: peak memory, MiB"
