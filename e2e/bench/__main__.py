"""The command line."""

import argparse
import json
import os
import shutil
import sys
from pathlib import Path

import bench

from . import bounds, chart, markdown, results, s3, scale, table, work
from .mounts import CLIENTS, MOUNTS
from .results import Results
from .rows import ROWS

COLUMNS = [*MOUNTS, *CLIENTS]


def words(text: str) -> list[str]:
    return text.split(",")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "e2e/scripts/bench", description=bench.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--larder", default="target/release/larder", metavar="BINARY")
    add("--flags", type=str.split, default=[], metavar="WORDS", help="for `larder mount`, as in --flags=--read-only")
    add("--only", type=words, default=COLUMNS, metavar="NAME,...", help=f"some of {','.join(COLUMNS)}")
    add("--part", choices=["table", "work", "scale", "bounds"], help="only this part")
    add("--rows", type=words, default=[""], metavar="WORD,...", help="only rows whose titles have one of these")
    add("--runs", type=int, default=1, metavar="N", help="runs of each row, of which the median counts")
    add("--deadline", type=float, default=30, metavar="SECONDS", help="for one pass, in work and scale (30)")
    add("--scale", type=float, default=1, help="a factor for every size, to try things out")
    add("--json", type=Path, metavar="FILE", help="for every figure of every run")
    add("--markdown", type=Path, metavar="FILE", help="for the tables, which are also printed")
    add("--chart", type=Path, metavar="FILE", help="for the results as an SVG")
    add("--report", type=Path, nargs="+", metavar="JSON", help="measure nothing, and report these results together")
    args = parser.parse_args()
    if not set(args.only) <= set(COLUMNS):
        parser.error(f"--only takes some of {','.join(COLUMNS)}")
    if args.runs < 1 or not args.scale > 0 or not 0 < args.deadline <= 600:
        parser.error("--runs, --scale and --deadline must be above 0, and --deadline at most 600")
    mounts = args.mounts = [name for name in args.only if name in MOUNTS]
    rows = ROWS if args.part in (None, "table") and mounts else []
    workloads = work.WORKLOADS if args.part in (None, "work") and mounts else []
    trials = scale.TRIALS if args.part in (None, "scale") else []
    amounts = bounds.BOUNDS if args.part in (None, "bounds") and "larder" in mounts else []
    titles = [each.title for part in (rows, workloads, trials, amounts) for each in part]
    if not titles:
        parser.error(f"--part {args.part} has no row for {','.join(args.only)}")
    for word in args.rows:
        if not any(word in title for title in titles):
            parser.error(f"no row has {word!r} in its title; they are: {'; '.join(titles)}")
    if not args.report and "larder" in args.only and not shutil.which(args.larder):
        parser.error(f"there is no program {args.larder}; build it, or name it with --larder")
    args.table = [row for row in rows if any(word in row.title for word in args.rows)]
    args.work = [workload for workload in workloads if any(word in workload.title for word in args.rows)]
    args.trials = [trial for trial in trials if any(word in trial.title for word in args.rows)]
    args.bounds = [bound for bound in amounts if any(word in bound.title for word in args.rows)]
    for path in (args.json, args.markdown, args.chart):
        if path and not path.parent.is_dir():
            parser.error(f"there is no folder {path.parent}; make it first")
    return args


def save(measured: Results, args: argparse.Namespace) -> None:
    if args.json:
        args.json.write_text(json.dumps(measured, indent=1) + "\n")
    if args.markdown:
        args.markdown.write_text(markdown.render(measured))
    if args.chart:
        args.chart.write_text(chart.render(measured))


def measure(args: argparse.Namespace) -> Results:
    if "LARDER_S3_DIR" not in os.environ:
        raise SystemExit("there is no S3 server; run this through `make bench`")
    os.environ.update(s3.ENVIRONMENT)
    os.environ.pop("LARDER_HEDGE_AFTER", None)  # scripts/local sets it for the tests, but users have the default.
    measured = results.empty(args.scale)
    larder = [args.larder, *args.flags]
    if args.table:
        for runs in table.measure(args.table, args.runs, args.scale, args.mounts, larder):
            measured["runs"] = runs
            save(measured, args)  # A later failure loses nothing.
    if args.work:
        for title, result in work.measure(args.work, args.runs, args.scale, args.mounts, larder, args.deadline):
            measured["work"][title] = result
            save(measured, args)
    if args.bounds:
        for title, amounts in bounds.measure(args.bounds, args.runs, args.scale, larder):
            measured["bounds"][title] = amounts
            save(measured, args)
    if args.trials:
        for title, times in scale.measure(args.trials, args.runs, args.scale, args.only, larder, args.deadline):
            measured["model"][title] = times
            save(measured, args)
    return measured


def main() -> None:
    args = parse()
    measured = results.load(args.report) if args.report else measure(args)
    save(measured, args)
    print(file=sys.stderr)
    print(markdown.render(measured), end="")
    if faults := results.faults(measured):
        raise SystemExit("\n".join(["These went wrong:", *faults]))


main()
