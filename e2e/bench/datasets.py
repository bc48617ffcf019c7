"""The data that the real work reads. Each maker returns the bytes that its program needs, if that is worth reporting."""

import os
import random
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa  # type: ignore[import-untyped]
import pyarrow.parquet as pq  # type: ignore[import-untyped]
from safetensors.numpy import save_file

from . import s3
from .jobs import MIB, SMALL_SIZE, Jobs
from .mounts import Site
from .processes import run
from .programs import PLAIN_GIT, QUERIED, TENSORS

COLUMNS = 64
ROW_GROUP = 1 << 17


def samples(disk: Path, scale: float) -> int:
    """The table's small files: 2,000 of 100 KiB in 20 folders."""
    jobs = Jobs(scale)
    jobs.make_small(disk)
    return len(jobs.small) * SMALL_SIZE


def big(disk: Path, scale: float) -> None:
    """The table's large file: 1 GiB."""
    Jobs(scale).make_big(disk)


def shards(disk: Path, scale: float) -> None:
    """200 files of 8 MiB, one for each reader."""
    (disk / "shards").mkdir()
    for number in range(200):
        (disk / f"shards/{number:03}").write_bytes(os.urandom(max(1, round(8 * MIB * scale))))


def nested(disk: Path, scale: float) -> None:
    """1,000 folders on six levels, each with three empty files and up to four folders."""
    folders = [disk / "nested"]
    for number in range(1, round(1000 * scale)):
        folders.append(folders[(number - 1) // 4] / f"part{number}")
    for folder in folders:
        folder.mkdir()
        for number in range(3):
            (folder / f"{number}.jpg").write_bytes(b"")


def weights(disk: Path, scale: float) -> int:
    """16 layers of a transformer in 16 bits: 512 MiB."""
    rng = np.random.default_rng(1)
    tensors = {
        f"layers.{layer}.{name}": rng.integers(0, 1 << 16, shape, dtype=np.uint16).view(np.float16)
        for layer in range(max(1, round(16 * scale)))
        for name, shape in TENSORS.items()
    }
    save_file(tensors, disk / "model.safetensors")
    return (disk / "model.safetensors").stat().st_size


def wide_table(disk: Path, scale: float) -> int:
    """64 columns of random doubles, in 8 row groups with 1 MiB of each: 512 MiB."""
    rng, path = np.random.default_rng(2), disk / "wide.parquet"
    schema = pa.schema([(f"c{at}", pa.float64()) for at in range(COLUMNS)])
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for _ in range(max(1, round(8 * scale))):
            writer.write_table(pa.table(list(rng.random((COLUMNS, ROW_GROUP))), schema=schema))
    footer = pq.read_metadata(path)
    chunks = [footer.row_group(group).column(at) for group in range(footer.num_row_groups) for at in range(COLUMNS)]
    return int(footer.serialized_size + sum(c.total_compressed_size for c in chunks if c.path_in_schema in QUERIED))


def source_tree(tree: Path, scale: float) -> None:
    """1,000 text files in 50 folders, half of them under 4 KiB: about 7 MiB."""
    rng = random.Random(3)
    words = [rng.randbytes(rng.randint(1, 5)).hex() for _ in range(2000)]
    for number in range(max(1, round(1000 * scale))):
        path = tree / f"part{number % 5}/module{number % 50}/file{number}.c"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(" ".join(rng.choices(words, k=int(rng.lognormvariate(6.3, 1.1)))))


def repository(disk: Path, scale: float) -> None:
    bare = disk / "project.git"
    run("git", "init", "--bare", "--template=", "--initial-branch=main", bare, env=PLAIN_GIT)
    with tempfile.TemporaryDirectory() as tree:
        source_tree(Path(tree), scale)
        git = ["git", f"--git-dir={bare}", f"--work-tree={tree}", "-c", "user.name=a", "-c", "user.email=a@b.invalid"]
        for command in ("add --all", "commit --message Start", "repack -a -d"):
            run(*git, *command.split(), env=PLAIN_GIT)


def archive(disk: Path, scale: float) -> None:
    with tempfile.TemporaryDirectory() as tree:
        source_tree(Path(tree), scale)
        run("tar", "--create", "--gzip", "--file", disk / "project.tar.gz", "--directory", tree, ".")


def many_objects(site: Site, scale: float) -> None:
    """100 folders of 1,000 empty files. Copying them in as the other data would take longer than all the work."""
    folders = [f"many/{outer}/{inner}" for outer in range(10) for inner in range(10)]
    names = [f"{at:04}.jpg" for at in range(max(1, round(1000 * scale)))]

    def touch(folder: Path) -> None:
        folder.mkdir(parents=True)
        for name in names:
            (folder / name).write_bytes(b"")

    with ThreadPoolExecutor(1) as pool:
        bucket = pool.submit(s3.put_empty, site.prefix, [f"{folder}/{name}" for folder in folders for name in names])
        for folder in folders:
            touch(site.disk / folder)
        if "juicefs" in site.names:
            with site.mount("juicefs", lasting=True) as mount:
                touch(mount.root / folders[0])
                for parent in (mount.root / "many/0", mount.root / "many"):
                    for copy in range(1, 10):
                        run("juicefs", "clone", parent / "0", parent / str(copy))
        bucket.result()
