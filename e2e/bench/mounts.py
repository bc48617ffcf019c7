"""One data set on the disk, in the bucket and in JuiceFS, and fresh mounts of it."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import processes, s3
from .processes import run, wait_for

PEERS = ["juicefs", "rclone"]
MOUNTS = ["larder", *PEERS]
LIMIT = "limit"


@dataclass
class Mount:
    name: str
    root: Path
    cache: Path
    pid: int
    larder: str

    def cpu_seconds(self) -> float:
        return processes.cpu_seconds(self.pid)

    def peak_memory(self) -> int:
        return processes.peak_memory(self.pid)

    def has_uploaded(self) -> bool:
        try:
            if self.name == "juicefs":
                return not any(path.is_file() for path in self.cache.glob("*/rawstaging/**/*"))
            if self.name == "rclone":
                notes = (path for path in self.cache.glob("vfsMeta/**/*") if path.is_file())
                return not any('"Dirty": true' in note.read_text() for note in notes)
        except FileNotFoundError:  # An upload has just ended.
            return False
        return bool(json.loads(run(self.larder, "status", "--json", self.root))["dirty_bytes"] == 0)

    def is_idle(self) -> bool:
        before = self.cpu_seconds()
        time.sleep(0.3)
        return self.cpu_seconds() - before < 0.035

    def settle(self, seconds: float) -> bool:
        """Waits for what it does in the background, which would slow down whatever is timed next."""
        return wait_for(lambda: self.is_idle() and self.has_uploaded(), seconds)


class Site:
    def __init__(self, prefix: str, names: list[str], larder: str) -> None:
        self.prefix, self.names, self.larder = prefix, names, larder
        self.home = Path(tempfile.mkdtemp())  # scripts/local removes it.
        self.disk = self.home / "disk"
        self.disk.mkdir()
        self.juicefs = self.home / "juicefs"
        self.juicefs.mkdir()

    def publish(self) -> None:
        """Copies what is on the disk to the bucket, and into JuiceFS, which keeps chunks of its own."""
        s3.upload(self.disk, self.prefix)
        if "juicefs" in self.names:
            database, keys = f"sqlite3://{self.juicefs}/db", ["--access-key", "test", "--secret-key", "testsecret"]
            run("juicefs", "format", "--storage", "minio", "--bucket", f"{s3.SLOW}/jfs", *keys, database, self.prefix)
            run("juicefs", "sync", "--no-https", "-p", "32", f"{self.disk}/", "jfs://v/", env={"v": database})

    def command(self, name: str, root: Path, cache: Path, juicefs: Path) -> list[str]:
        options = {
            "larder": f"--option endpoint={s3.SLOW} --cache-size 20GiB",
            "juicefs": "--no-usage-report --backup-meta 0 --writeback --max-fuse-io 1M --attr-cache 60"
            " --entry-cache 60 --dir-entry-cache 60 --open-cache 60 --readdir-cache",
            "rclone": f"--s3-endpoint {s3.SLOW} --vfs-cache-mode full --attr-timeout 60s --use-server-modtime"
            " --vfs-fast-fingerprint --vfs-read-chunk-streams 16 --vfs-read-chunk-size 4M",
        }[name].split()
        program, source = {
            "larder": (self.larder, f"s3://data/{self.prefix}"),
            "juicefs": ("juicefs", f"sqlite3://{juicefs}/db"),
            "rclone": ("rclone", f":s3:data/{self.prefix}"),
        }[name]
        return [program, "mount", *options, "--cache-dir", str(cache), source, str(root)]

    @contextmanager
    def mount(self, name: str) -> Iterator[Mount]:
        """With an empty cache. What it has not uploaded by the end is thrown away."""
        home = Path(tempfile.mkdtemp(dir=self.home))
        root, cache, log = home / name, home / "cache", home / "log"
        root.mkdir()
        cache.mkdir()
        # On a copy, so that no mount inherits the sessions and unfinished uploads of another.
        juicefs = shutil.copytree(self.juicefs, home / "metadata") if name == "juicefs" else self.juicefs
        with open(log, "wb") as output:
            process = subprocess.Popen(self.command(name, root, cache, juicefs), stdout=output, stderr=output)
        try:
            wait_for(lambda: root.is_mount() or process.poll() is not None, 90)
            if not root.is_mount():
                raise RuntimeError(f"{name} did not mount")
            yield Mount(name, root, cache, process.pid, self.larder)
        except Exception:
            print(f"The log of {name} ends:", *log.read_text().splitlines()[-5:], sep="\n", file=sys.stderr)
            raise
        finally:
            processes.kill(process.pid)
            process.wait()
            subprocess.run(["umount", "--lazy", root], capture_output=True, check=False)
            shutil.rmtree(cache, ignore_errors=True)
