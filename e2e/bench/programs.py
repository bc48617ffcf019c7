"""The programs of the real work. Each has a result, which must be the same on a mount as on the disk."""

import hashlib
import multiprocessing
import os
import random
import shutil
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from zlib import crc32

import numpy as np
import pyarrow.parquet as pq  # type: ignore[import-untyped]
from safetensors import safe_open
from safetensors.numpy import load

from .jobs import MIB
from .processes import run
from .results import Turn
from .s3 import checksum

LOADERS = 4
SAMPLE = 64
BIG, WEIGHTS = "big", "model.safetensors"
PLAIN_GIT = {"GIT_CONFIG_GLOBAL": "/dev/null", "GIT_CONFIG_NOSYSTEM": "1"}
QUERIED = ["c7", "c40"]
# Of one layer, in the order in which a model asks for them. The file has them in the order of their names.
TENSORS = {
    "attention_norm": (1024,),
    **{f"attention.{name}": (1024, 1024) for name in "qkvo"},
    "mlp_norm": (1024,),
    **{f"mlp.{name}": (4096, 1024) for name in ("gate", "up", "down")},
}

# A program gets the root and the pass. It returns a function that describes its result, which is not timed.
Result = Callable[[], object]
Program = Callable[[Path, Turn], Result]


def load_sample(path: str) -> int:
    with open(path, "rb", buffering=0) as file:
        return crc32(file.read())


def epoch(root: Path, turn: Turn) -> Result:
    paths = sorted(f"{folder}/{name}" for folder, _, names in os.walk(root / "small") for name in names)
    random.Random(turn).shuffle(paths)
    with multiprocessing.get_context("fork").Pool(LOADERS) as pool:
        sums = pool.map(load_sample, paths, chunksize=16)
    return lambda: sums


def load_weights(root: Path, _turn: Turn) -> Result:
    with safe_open(root / WEIGHTS, framework="numpy", backend="mmap") as file:
        layers = len(file.keys()) // len(TENSORS)
        tensors = [file.get_tensor(f"layers.{layer}.{name}") for layer in range(layers) for name in TENSORS]
    return lambda: [crc32(tensor.data) for tensor in tensors]


def describe_weights(whole: memoryview) -> list[int]:
    """As `load_weights` does, for a file's bytes."""
    tensors = load(whole.tobytes())
    layers = len(tensors) // len(TENSORS)
    return [crc32(tensors[f"layers.{layer}.{name}"].data) for layer in range(layers) for name in TENSORS]


def read_big(root: Path, _turn: Turn) -> Result:
    """A checksum would slow the reader down. So it keeps the start of each MiB, and the check reads it all again."""
    buffer, starts = bytearray(MIB), []
    with open(root / BIG, "rb") as file:
        while file.readinto(buffer):
            starts.append(bytes(buffer[:SAMPLE]))
    return lambda: (starts, file_checksum(root / BIG))


def describe_big(whole: memoryview) -> object:
    """As `read_big` does, for a file's bytes."""
    return [bytes(whole[at : at + SAMPLE]) for at in range(0, len(whole), MIB)], crc32(whole)


def file_checksum(path: Path) -> int:
    with open(path, "rb") as file:
        return checksum(file)


def read_shards(root: Path, _turn: Turn) -> Result:
    paths = sorted((root / "shards").iterdir())
    with ThreadPoolExecutor(len(paths)) as pool:
        sums = list(pool.map(file_checksum, paths))
    return lambda: sums


def copy(source: Path, target: str, root: Path, _turn: Turn) -> Result:
    with open(source, "rb") as original, open(root / target, "wb") as file:
        shutil.copyfileobj(original, file, MIB)
    return lambda: None


def query(root: Path, _turn: Turn) -> Result:
    table = pq.read_table(root / "wide.parquet", columns=QUERIED)
    keys, values = (np.asarray(table[name]) for name in QUERIED)
    total = values[keys > 0.5].sum()
    return lambda: (total, crc32(keys.data), crc32(values.data))


def contents(tree: Path) -> Result:
    def read() -> list[tuple[Path, int]]:
        paths = [path.relative_to(tree) for path in tree.glob("part*/*/*")]
        return sorted((path, load_sample(f"{tree}/{path}")) for path in paths)

    return read


def clone(root: Path, _turn: Turn) -> Result:
    tree = root / f"clone-{uuid.uuid4()}"  # Every pass and run writes to the same bucket.
    run("git", "clone", "--no-local", root / "project.git", tree, env=PLAIN_GIT)
    return contents(tree)


def untar(root: Path, _turn: Turn) -> Result:
    tree = root / f"untar-{uuid.uuid4()}"
    tree.mkdir()
    run("tar", "--extract", "--file", root / "project.tar.gz", "--directory", tree)
    return contents(tree)


def find(root: Path, _turn: Turn) -> Result:
    return pictures(root / "many")


def find_nested(root: Path, _turn: Turn) -> Result:
    return pictures(root / "nested")


def pictures(tree: Path) -> Result:
    found = run("find", tree, "-type", "f", "-name", "*.jpg", "-printf", "%P\\n")
    return lambda: sorted(found.splitlines())


def report(program: Program, root: Path, turn: Turn, parent: Connection) -> None:
    """Sends three messages: one at the start, the seconds, and a digest of the result."""
    parent.send(None)
    start = time.perf_counter()
    result = program(root, turn)
    parent.send(time.perf_counter() - start)
    parent.send(hashlib.sha256(repr(result()).encode()).hexdigest())
