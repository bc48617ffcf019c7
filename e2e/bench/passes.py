"""One timed pass of a program, in a process of its own so that it can be ended."""

import multiprocessing
import sys
import time
from pathlib import Path

from . import processes, programs
from .mounts import Mount
from .programs import Program
from .results import FAILED, OVER, WRONG, Outcome, Turn

# The longest wait for a program's digest, which may have to read back what it wrote.
CHECK = 120

# The libraries are imported only once.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload([programs.__name__, "pyarrow.dataset"])


def checked(program: Program, where: Mount | Path, turn: Turn, deadline: float, expected: str) -> Outcome:
    try:
        seconds, digest = attempt(program, where.root if isinstance(where, Mount) else where, turn, deadline)
    except TimeoutError:
        return f"{OVER}{deadline:g}"
    except RuntimeError as error:
        print(error, where.last_words() if isinstance(where, Mount) else "", sep="\n", file=sys.stderr)
        return FAILED
    return seconds if digest == expected else WRONG


def attempt(program: Program, root: Path, turn: Turn, deadline: float) -> tuple[float, str]:
    """The seconds and the digest."""
    answers, sender = FORKS.Pipe(duplex=False)
    process = FORKS.Process(target=programs.report, args=(program, root, turn, sender))
    with sender:
        process.start()
    try:
        # The first message says that the clock has started.
        if not answers.poll(CHECK):
            raise RuntimeError("the program did not start")
        answers.recv()
        if not answers.poll(deadline):
            raise TimeoutError(f"the program takes over {deadline:g} s on {root.name}")
        seconds = answers.recv()
        if not answers.poll(CHECK):
            raise RuntimeError(f"the result of the program takes over {CHECK} s to check on {root.name}")
        return seconds, answers.recv()
    except EOFError:
        raise RuntimeError(f"the program failed on {root.name}") from None
    finally:
        answers.close()
        if process.pid and process.is_alive():
            processes.kill(process.pid)


def show(start: float, news: str) -> None:
    print(f"{time.monotonic() - start:4.0f} s  {news}", file=sys.stderr, flush=True)
