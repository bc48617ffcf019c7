"""Larder's targets that are not a column of a table, each with its figure in every run."""

from collections.abc import Iterator
from dataclasses import dataclass

from .jobs import MIB
from .mounts import LIMIT, PEERS
from .results import LISTING, TURNS, Outcome, Results, Turn, figures, speedups
from .rows import APPEND, CLONE, FIND_NESTED, PARQUET, READERS, ROWS, UNTAR


@dataclass(frozen=True)
class Target:
    title: str
    values: list[float]
    goal: float
    at_most: bool = True


def targets(results: Results) -> Iterator[Target]:
    def times(title: str, turn: Turn) -> list[dict[str, Outcome]]:
        runs = results["work"][title]["runs"] if title in results["work"] else []
        return [{name: timing[turn] for name, timing in run.items()} for run in runs]

    def slowdown(title: str, turn: Turn, other: str) -> list[float]:
        return [1 / ratio if ratio else float("inf") for ratio in speedups(times(title, turn), [other])]

    for row in ROWS:
        if row.most_cpu:
            ours = [run["larder"] for run in figures(results, row.title) if "larder" in run]
            yield Target(f"{row.cost}: CPU s/GiB in the mount", [each["mount_cpu"] for each in ours], row.most_cpu)
    yield Target(f"{FIND_NESTED}, cold: Larder / flat listing", slowdown(FIND_NESTED, "cold", LISTING), 3)
    for turn in TURNS:
        leads = speedups(times(FIND_NESTED, turn), ["juicefs"])
        yield Target(f"{FIND_NESTED}, {turn}: JuiceFS / Larder", leads, 1, at_most=False)
    if work := results["work"].get(PARQUET):
        sizes = [run["larder"]["downloaded"] for run in work["runs"] if "downloaded" in run.get("larder", {})]
        yield Target(f"{PARQUET}: downloaded / needed", [size / work["needed"] for size in sizes], 1.3)
    yield Target(f"{PARQUET}, cold: better peer / Larder", speedups(times(PARQUET, "cold"), PEERS), 1, at_most=False)
    for title in (CLONE, UNTAR):
        for turn in TURNS:
            yield Target(f"{title}, {turn}: Larder / disk", slowdown(title, turn, LIMIT), 4)
    # The memory is a node's allowance with the default tiers.
    for title, most in {APPEND: 20, READERS: 512}.items():
        amounts = results["bounds"].get(title, [])
        yield Target(title, [float("inf") if isinstance(size, str) else size / MIB for size in amounts], most)
