"""The columns of the scale model that need no mount: the limit, and the peers that talk to S3 themselves.

Their programs get the data on the local disk as their root, to upload it or to learn a size.
"""

import importlib
import json
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from . import bare, pacer, programs, runai, s3
from .jobs import MIB
from .mounts import LIMIT
from .processes import run
from .programs import BIG, WEIGHTS, Program, Result
from .results import Turn
from .rows import SCALE_FIND, SCALE_LOAD, SCALE_READ

PREFIX = "scale"
NESTED = f"{PREFIX}/nested/"
# It opens a connection for each 0.4 Gbit/s of its target.
S3TORCH_GBPS = 0.4 * bare.CONNECTIONS


def described(name: str, whole: memoryview) -> object:
    return programs.describe_weights(whole) if name == WEIGHTS else programs.describe_big(whole)


def bare_read(name: str, disk: Path, _turn: Turn) -> Result:
    whole = bare.download(pacer.URL, f"{PREFIX}/{name}", (disk / name).stat().st_size)
    return lambda: described(name, whole)


def bare_find(endpoint: str, prefix: str, _disk: Path, _turn: Turn) -> Result:
    keys = bare.listing(endpoint, prefix)
    return lambda: sorted(keys)


def s5cmd(*words: str | Path) -> str:
    return run("s5cmd", "--endpoint-url", pacer.URL, *words)


def s5cmd_copy(source: str | Path, target: str | Path, size: int) -> None:
    part = max(bare.SMALLEST_PART, size // bare.CONNECTIONS) // MIB
    s5cmd("cp", f"--concurrency={bare.CONNECTIONS}", f"--part-size={part}", source, target)


def s5cmd_read(name: str, disk: Path, turn: Turn) -> Result:
    folder = Path(tempfile.mkdtemp(dir=disk.parent))
    s5cmd_copy(f"s3://data/{PREFIX}/{name}", folder / name, (disk / name).stat().st_size)
    loaded = programs.load_weights(folder, turn) if name == WEIGHTS else None

    def result() -> object:
        description = (loaded or programs.read_big(folder, turn))()
        shutil.rmtree(folder)
        return description

    return result


def s5cmd_find(_disk: Path, _turn: Turn) -> Result:
    lines = s5cmd("ls", f"s3://data/{NESTED}*.jpg").splitlines()
    return lambda: sorted(line.split()[-1] for line in lines)


def runai_read(name: str, disk: Path, _turn: Turn) -> Result:
    size = (disk / name).stat().st_size
    streamer = runai.Streamer(pacer.URL, f"s3://data/{PREFIX}/{name}", size)
    if name == WEIGHTS:
        # As its own loader does: the header's length, the header, and then a range for each tensor.
        streamer.fetch([0, 8])
        data = 8 + int.from_bytes(streamer.whole[:8], "little")
        streamer.fetch([8, data])
        header = json.loads(streamer.whole[8:data].tobytes())
        streamer.fetch([*sorted(data + tensor["data_offsets"][0] for tensor in header.values()), size])
    else:
        streamer.fetch([0, size])
    return lambda: described(name, streamer.whole)


def s3torch() -> Any:  # noqa: ANN401 - The linters run without this package.
    client = importlib.import_module("s3torchconnectorclient._mountpoint_s3_client").MountpointS3Client
    region = s3.ENVIRONMENT["AWS_REGION"]
    return client(region, endpoint=pacer.URL, force_path_style=True, throughput_target_gbps=S3TORCH_GBPS)


def s3torch_read(name: str, _disk: Path, _turn: Turn) -> Result:
    parts = list(s3torch().get_object("data", f"{PREFIX}/{name}"))
    return lambda: described(name, memoryview(b"".join(parts)))


def s3torch_find(_disk: Path, _turn: Turn) -> Result:
    keys = [each.key for page in s3torch().list_objects("data", NESTED) for each in page.object_info]
    return lambda: sorted(key.removeprefix(NESTED) for key in keys)


def s3torch_write(source: Path, key: str) -> None:
    stream = s3torch().put_object("data", key)
    with open(source, "rb") as file:
        while chunk := file.read(8 * MIB):
            stream.write(chunk)
    stream.close()


def write(name: str, target: str, disk: Path, _turn: Turn) -> Result:
    WRITERS[name](disk / BIG, f"{PREFIX}/{target}")
    return lambda: None


DOWNLOADS = {LIMIT: bare_read, "s5cmd": s5cmd_read, "runai": runai_read, "s3torch": s3torch_read}
READERS: dict[str, dict[str, Program]] = {
    SCALE_READ: {name: partial(read, BIG) for name, read in DOWNLOADS.items()},
    SCALE_LOAD: {name: partial(read, WEIGHTS) for name, read in DOWNLOADS.items()},
    SCALE_FIND: {LIMIT: partial(bare_find, pacer.URL, NESTED), "s5cmd": s5cmd_find, "s3torch": s3torch_find},
}
WRITERS: dict[str, Callable[[Path, str], None]] = {
    LIMIT: lambda source, key: bare.upload(pacer.URL, key, source),
    "s5cmd": lambda source, key: s5cmd_copy(source, f"s3://data/{key}", source.stat().st_size),
    "s3torch": s3torch_write,
}
