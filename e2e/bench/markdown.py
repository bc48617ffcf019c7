"""The results as tables for docs/performance.md."""

import statistics

from .jobs import MIB
from .mounts import CLIENTS, LIMIT, MOUNTS, PEERS
from .results import LISTING, TURNS, Figure, Outcome, Results, figures, leads, rate, shares, speedups, typical
from .rows import ROWS, SCALE_TARGETS
from .targets import targets

LABELS = {LIMIT: "Limit", "larder": "Larder", "juicefs": "JuiceFS", "rclone": "rclone"}
CLIENT_LABELS = {"s5cmd": "s5cmd", "runai": "Run:ai", "s3torch": "s3torchconnector"}


def render(results: Results) -> str:
    parts = [speed(results), costs(results), work(results), downloads(results), model(results), verdicts(results)]
    for number, run in enumerate(results["runs"], 1):
        parts += [f"In run {number}, {LABELS[name]} {fault}.\n" for name, fault in run["faults"].items()]
        if not run["finished"]:
            parts.append(f"Run {number} was cut short, and the bytes that it read were not checked.\n")
    if results["scale"] != 1:
        parts.insert(0, f"All sizes are scaled by {results['scale']:g}, so the targets don't apply.\n")
    return "\n".join(part for part in parts if part)


def table(heads: list[str], lines: list[list[str]]) -> str:
    """Without the columns that are empty."""
    kept = [at for at in range(len(heads)) if any(line[at] for line in lines)]
    if len(kept) < 2:
        return ""
    rule = ["---"] + ["--:"] * (len(heads) - 1)
    return "".join("| " + " | ".join(line[at] for at in kept) + " |\n" for line in [heads, rule, *lines])


def against(ratios: list[float], target: float | None, at_most: bool = False) -> list[str]:
    """The median with the range over the runs, and the verdict."""
    if not ratios:
        return ["", ""]
    ratio = statistics.median(ratios)
    spread = f" ({min(ratios):.2f}–{max(ratios):.2f})" if len(ratios) > 1 else ""
    if target is None:
        return [f"{ratio:.2f}{spread}", ""]
    goal, met = (f"at most {target:.3g}", ratio <= target) if at_most else (f"{target:.3g}", ratio >= target)
    return [f"{ratio:.2f}{spread}", f"{goal}, {'met' if met else '**missed**'}"]


def speed(results: Results) -> str:
    lines = []
    for row in ROWS:
        if runs := figures(results, row.title):
            rates = [f"{value:,.0f}" if (value := rate(runs, name)) else "" for name in LABELS]
            lines.append([row.title, *rates, *against(shares(runs), row.share), *against(leads(runs), row.lead)])
    return table(["", *LABELS.values(), "Larder / limit", "Target", "Larder / better peer", "Target"], lines)


def cpu(measured: list[Figure], name: str) -> str:
    if not (measured := [figure for figure in measured if "mount_cpu" in figure]):
        return ""
    caller = f"{statistics.median(figure['caller_cpu'] for figure in measured):.2f}"
    return caller if name == LIMIT else f"{statistics.median(f['mount_cpu'] for f in measured):.2f} + {caller}"


def costs(results: Results) -> str:
    lines = []
    for row in ROWS:
        if row.cost and (runs := figures(results, row.title)):
            cells = [cpu([run[name] for run in runs if name in run], name) for name in LABELS]
            lines.append([f"{row.cost}: CPU s/GiB, mount + caller", *cells])
    timings = [work["columns"] for work in results["work"].values()]
    for title, peaks in {
        "the table": [run["peak_memory"] for run in results["runs"]],
        "real work": [{name: timing.get("peak_memory", 0) for name, timing in each.items()} for each in timings],
    }.items():
        if peaks:
            highest = [max(peak.get(name, 0) for peak in peaks) for name in LABELS]
            lines.append([f"peak memory in {title}, MiB", *(f"{peak / MIB:,.0f}" if peak else "" for peak in highest)])
    return table(["", "Disk", *(LABELS[name] for name in MOUNTS)], lines)


def duration(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.{3 if value < 0.1 else 2}f}"


def mebibytes(size: Outcome) -> str:
    return size if isinstance(size, str) else f"{size / MIB:,.1f}"


def work(results: Results) -> str:
    lines = []
    for title, each in results["work"].items():
        for turn in TURNS:
            times = {name: timing[turn] for name, timing in each["columns"].items()}
            runs = [{name: timing[turn] for name, timing in run.items()} for run in each["runs"]]
            lead = against(speedups([run for run in runs if run.keys() >= {*PEERS}], PEERS), None)[0]
            listing = duration(times.get(LISTING, "")) if turn == "cold" else ""
            lines.append([f"{title}, {turn}", *(duration(times.get(name, "")) for name in LABELS), listing, lead])
    return table(["Seconds", "Disk", *(LABELS[name] for name in MOUNTS), "Flat listing", "Better peer / Larder"], lines)


def downloads(results: Results) -> str:
    lines = []
    for title, each in results["work"].items():
        if "needed" in each:
            sent = [each["columns"][name].get("downloaded") if name in each["columns"] else None for name in MOUNTS]
            lines.append([title, *("" if size is None else mebibytes(size) for size in [each["needed"], *sent])])
    return table(["MiB downloaded", "Needed", *(LABELS[name] for name in MOUNTS)], lines)


def model(results: Results) -> str:
    lines, labels = [], LABELS | CLIENT_LABELS
    for title, (share, lead) in SCALE_TARGETS.items():
        if runs := results["model"].get(title):
            columns = [[run[name] for run in runs if name in run] for name in labels]
            ratios = [*against(speedups(runs, [LIMIT]), share), *against(speedups(runs, [*PEERS, *CLIENTS]), lead)]
            lines.append([title, *(duration(typical(column)) if column else "" for column in columns), *ratios])
    return table(["Seconds", *labels.values(), "Limit / Larder", "Target", "Best peer / Larder", "Target"], lines)


def verdicts(results: Results) -> str:
    lines = [[each.title, *against(each.values, each.goal, each.at_most)] for each in targets(results) if each.values]
    return table(["", "Measured", "Target"], lines)
