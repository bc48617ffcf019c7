"""What was measured, as it is stored in JSON, and the figures that follow from it."""

import json
import math
import statistics
from pathlib import Path
from typing import Literal, NotRequired, TypedDict

from .mounts import LIMIT, PEERS

VERSION = 2

Turn = Literal["cold", "warm"]
TURNS: list[Turn] = ["cold", "warm"]
FAILED, WRONG, NOT_RUN = "failed", "wrong result", "not run"
# The column of one flat listing, in the real work.
LISTING = "listing"
# Followed by the deadline.
OVER = "over "
# A figure, or why there is none.
Outcome = float | str


class Figure(TypedDict):
    rate: float
    # CPU seconds per GiB, in the mount's processes and in the one that reads or writes.
    mount_cpu: NotRequired[float]
    caller_cpu: NotRequired[float]


class Run(TypedDict):
    # By row, and then by column.
    rows: dict[str, dict[str, Figure]]
    peak_memory: dict[str, int]
    # By mount: why it dropped out.
    faults: dict[str, str]
    # Every row is done, and the mounts' bytes are compared with the disk's.
    finished: bool


class Timing(TypedDict):
    # Seconds, or why there is no figure.
    cold: Outcome
    warm: Outcome
    downloaded: NotRequired[int]
    peak_memory: NotRequired[int]


class Work(TypedDict):
    # The medians of the runs.
    columns: dict[str, Timing]
    runs: list[dict[str, Timing]]
    # The bytes that the program needs.
    needed: NotRequired[int]


class Results(TypedDict):
    version: int
    scale: float
    runs: list[Run]
    work: dict[str, Work]
    # Seconds on the scale model: by row, run and column.
    model: dict[str, list[dict[str, Outcome]]]
    # Bytes: by row and run.
    bounds: dict[str, list[Outcome]]


def empty(scale: float) -> Results:
    return Results(version=VERSION, scale=scale, runs=[], work={}, model={}, bounds={})


def load(paths: list[Path]) -> Results:
    parts: list[Results] = [json.loads(path.read_text()) for path in paths]
    for path, part in zip(paths, parts, strict=True):
        if part.get("version") != VERSION or part["scale"] != parts[0]["scale"]:
            raise SystemExit(f"{path} is from another version of the benchmark, or of another scale; measure again")
    whole = empty(parts[0]["scale"])
    for part in parts:
        whole["runs"] += part["runs"]
        # Files from earlier releases have one run of the real work, and neither of the later parts.
        for title, work in part["work"].items():
            earlier = whole["work"][title]["runs"] if title in whole["work"] else []
            whole["work"][title] = summary(earlier + work.get("runs", [work["columns"]]), work.get("needed"))
        for title, times in part.get("model", {}).items():
            whole["model"].setdefault(title, []).extend(times)
        for title, amounts in part.get("bounds", {}).items():
            whole["bounds"].setdefault(title, []).extend(amounts)
    return whole


def summary(runs: list[dict[str, Timing]], needed: int | None) -> Work:
    work = Work(columns={}, runs=runs)
    for name in dict.fromkeys(name for run in runs for name in run):
        timings = [run[name] for run in runs if name in run]
        cold, warm = (typical([timing[turn] for timing in timings]) for turn in TURNS)
        column = work["columns"][name] = Timing(cold=cold, warm=warm)
        if sizes := [timing["downloaded"] for timing in timings if "downloaded" in timing]:
            column["downloaded"] = statistics.median_high(sizes)
        if peaks := [timing["peak_memory"] for timing in timings if "peak_memory" in timing]:
            column["peak_memory"] = max(peaks)
    if needed:
        work["needed"] = needed
    return work


def faults(results: Results) -> list[str]:
    """What a mount could not do in the table, or Larder or the limit elsewhere. Peers lack features that programs use."""
    found = [f"{name} {fault}" for run in results["runs"] for name, fault in run["faults"].items()]
    for title, work in results["work"].items():
        for name in (LISTING, "larder"):
            if timing := work["columns"].get(name):
                found += [
                    f"{name}, {title}, {turn}: {timing[turn]}" for turn in TURNS if timing[turn] in (FAILED, WRONG)
                ]
    for title, amounts in results["bounds"].items():
        found += [f"larder, {title}: {amount}" for amount in amounts if isinstance(amount, str)]
    for title, runs in results["model"].items():
        ours = [(name, run.get(name)) for run in runs for name in (LIMIT, "larder")]
        found += [f"{name}, {title}: {outcome}" for name, outcome in ours if outcome in (FAILED, WRONG)]
    return found


def figures(results: Results, title: str) -> list[dict[str, Figure]]:
    """One row, in each run that has it."""
    return [run["rows"][title] for run in results["runs"] if title in run["rows"]]


def rate(runs: list[dict[str, Figure]], name: str) -> float | None:
    return median([run[name]["rate"] for run in runs if name in run])


def ratios(runs: list[dict[str, Figure]], name: str, others: list[str]) -> list[float]:
    """In each run, one column's rate over the best of some others."""
    return [
        run[name]["rate"] / max(run[other]["rate"] for other in others) for run in runs if run.keys() >= {name, *others}
    ]


def shares(runs: list[dict[str, Figure]], name: str = "larder") -> list[float]:
    return ratios(runs, name, [LIMIT])


def leads(runs: list[dict[str, Figure]]) -> list[float]:
    return ratios(runs, "larder", PEERS)


def median(values: list[float]) -> float | None:
    return statistics.median(values) if values else None


def typical(outcomes: list[Outcome]) -> Outcome:
    """The median, in which a pass without a figure counts as the worst. One that went wrong is not outvoted."""
    for fault in (WRONG, FAILED):
        if fault in outcomes:
            return fault
    return sorted(outcomes, key=lambda outcome: math.inf if isinstance(outcome, str) else outcome)[len(outcomes) // 2]


def at_least(outcome: Outcome | None) -> float | None:
    """The seconds, or the deadline that they exceed."""
    if isinstance(outcome, str):
        return float(outcome.removeprefix(OVER)) if outcome.startswith(OVER) else None
    return outcome


def speedups(runs: list[dict[str, Outcome]], others: list[str]) -> list[float]:
    """In each run, the time of the fastest of some others over Larder's. It is 0 where Larder has no time."""
    found = []
    for run in runs:
        theirs = [seconds for name in others if (seconds := at_least(run.get(name)))]
        if theirs and (ours := run.get("larder")):
            found.append(0 if isinstance(ours, str) else min(theirs) / ours)
    return found
