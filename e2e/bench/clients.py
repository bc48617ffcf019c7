"""The columns of the scale model that need no mount: the limit, and the peers that talk to S3 themselves.

Their programs get the data on the local disk as their root, to upload it or to learn a size.
"""

from pathlib import Path

from . import bare, pacer, programs
from .mounts import LIMIT
from .programs import Program, Result
from .results import Turn
from .rows import SCALE_FIND, SCALE_LOAD, SCALE_READ

PREFIX = "scale"


def bare_read(disk: Path, _turn: Turn) -> Result:
    whole = bare.download(pacer.URL, f"{PREFIX}/big", (disk / "big").stat().st_size)
    return lambda: programs.describe(whole)


def bare_load(disk: Path, _turn: Turn) -> Result:
    whole = bare.download(pacer.URL, f"{PREFIX}/model.safetensors", (disk / "model.safetensors").stat().st_size)
    return lambda: programs.describe_weights(whole)


def bare_write(source: Path, key: str) -> None:
    bare.upload(pacer.URL, key, source)


def write(name: str, target: str, disk: Path, _turn: Turn) -> Result:
    WRITERS[name](disk / "big", f"{PREFIX}/{target}")
    return lambda: None


def bare_find(_disk: Path, _turn: Turn) -> Result:
    keys = bare.listing(pacer.URL, f"{PREFIX}/nested/")
    return lambda: sorted(keys)


READERS: dict[str, dict[str, Program]] = {
    SCALE_READ: {LIMIT: bare_read},
    SCALE_LOAD: {LIMIT: bare_load},
    SCALE_FIND: {LIMIT: bare_find},
}
WRITERS = {LIMIT: bare_write}
