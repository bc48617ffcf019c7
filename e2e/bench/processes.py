"""Running programs, and what a program and its descendants use."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path


def run(*command: str | Path, stdin: str = "", env: dict[str, str] | None = None, seconds: float = 900) -> str:
    env = os.environ | (env or {})
    try:
        done = subprocess.run(
            command, input=stdin, env=env, capture_output=True, text=True, timeout=seconds, check=False
        )
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"{command[0]} {command[1]} takes over {seconds:g} s") from None
    if done.returncode:
        raise RuntimeError(f"{command[0]} {command[1]} failed: {done.stderr.strip()[-500:]}")
    return done.stdout


def wait_for(holds: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


def family(ancestor: int) -> dict[int, list[str]]:
    """A process and its descendants, each with the fields of its `stat` file that follow its name."""
    everyone = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):  # It has just ended.
            everyone[int(path.parent.name)] = path.read_text().rpartition(")")[2].split()
    members = [ancestor] if ancestor in everyone else []
    for member in members:
        members += [pid for pid, fields in everyone.items() if int(fields[1]) == member]
    return {pid: everyone[pid] for pid in members}


def cpu_seconds(ancestor: int) -> float:
    """User and system time, with that of children that have ended."""
    ticks = sum(int(field) for fields in family(ancestor).values() for field in fields[11:15])
    return ticks / os.sysconf("SC_CLK_TCK")


def peak_memory(ancestor: int) -> int:
    """The sum of each process's highest resident size, in bytes."""
    lines: list[str] = []
    for pid in family(ancestor):
        with contextlib.suppress(OSError):  # It has just ended.
            lines += Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM:"))


def kill(ancestor: int) -> None:
    for pid in family(ancestor):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def drop_caches(names_too: bool = False) -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3" if names_too else "1")
