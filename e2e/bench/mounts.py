"""One data set on the disk, in the bucket and in JuiceFS, and fresh mounts of it."""

import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import processes, s3
from .processes import run, wait_for

PEERS = ["juicefs", "rclone"]
MOUNTS = ["larder", *PEERS]
# Peers that are no mounts, and run only on the scale model.
CLIENTS = ["s5cmd", "runai", "s3torch"]
LIMIT = "limit"
# What decides how many connections a peer uses: as a rule, and on the scale model.
USUAL = {"rclone": "--vfs-read-chunk-streams 16"}
WIDE = {
    "juicefs": "--max-uploads 64 --buffer-size 1024 --max-readahead 256",
    "rclone": "--vfs-read-chunk-streams 64 --s3-upload-concurrency 64 --s3-chunk-size 16M --s3-disable-checksum"
    " --vfs-write-back 100ms",
}


@dataclass
class Mount:
    name: str
    root: Path
    cache: Path
    log: Path
    pid: int
    larder: str

    def cpu_seconds(self) -> float:
        return processes.cpu_seconds(self.pid)

    def peak_memory(self) -> int:
        return processes.peak_memory(self.pid)

    def last_words(self) -> str:
        return "\n".join([f"The log of {self.name} ends:", *self.log.read_text(errors="replace").splitlines()[-5:]])

    def has_uploaded(self, seconds: float) -> bool:
        try:
            if self.name == "juicefs":
                return not any(path.is_file() for path in self.cache.glob("*/rawstaging/**/*"))
            if self.name == "rclone":
                notes = (path for path in self.cache.glob("vfsMeta/**/*") if path.is_file())
                return not any('"Dirty": true' in note.read_text() for note in notes)
            # `larder status` would list every directory, and so give the next cold row a start.
            run(self.larder, "flush", self.root, seconds=seconds)
        except (FileNotFoundError, TimeoutError):  # An upload has just ended, or they go on.
            return False
        return True

    def is_idle(self) -> bool:
        before = self.cpu_seconds()
        time.sleep(0.3)
        return self.cpu_seconds() - before < 0.035

    def settle(self, seconds: float) -> None:
        """Waits for what it does in the background, which would slow down whatever is timed next."""
        if not wait_for(lambda: self.has_uploaded(seconds) and self.is_idle(), seconds):
            print(f"{self.name} is still busy after {seconds:g} s, and may slow down what follows", file=sys.stderr)

    @contextmanager
    def deadline(self, seconds: float) -> Iterator[None]:
        """Kills the mount when time is up, which is the only way to end a call that waits for it."""

        def end() -> None:
            print(f"{self.name} takes over {seconds:g} s, and is killed", file=sys.stderr)
            processes.kill(self.pid)

        timer = threading.Timer(seconds, end)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


class Site:
    def __init__(self, prefix: str, names: list[str], larder: list[str]) -> None:
        """`larder` is the binary, and any further flags for its mounts."""
        self.prefix, self.names, self.larder, self.flags = prefix, names, larder[0], larder[1:]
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

    def stored_checksum(self, writer: str, name: str) -> int:
        """Of a file as the bucket has it. Only a mount of JuiceFS can put its chunks together."""
        if writer != "juicefs":
            return s3.object_checksum(f"{self.prefix}/{name}")
        with (
            self.mount(writer, endpoint=s3.DIRECT) as mount,
            mount.deadline(120),
            open(mount.root / name, "rb") as file,
        ):
            return s3.checksum(file)

    def command(self, name: str, root: Path, cache: Path, juicefs: Path, endpoint: str, wide: bool) -> list[str]:
        options = {
            "larder": f"--option endpoint={endpoint} --cache-size 20GiB {' '.join(self.flags)}",
            "juicefs": "--no-usage-report --backup-meta 0 --writeback --max-fuse-io 1M --attr-cache 60"
            f" --entry-cache 60 --dir-entry-cache 60 --open-cache 60 --readdir-cache --bucket {endpoint}/jfs",
            "rclone": f"--s3-endpoint {endpoint} --vfs-cache-mode full --attr-timeout 60s --use-server-modtime"
            " --vfs-fast-fingerprint --vfs-read-chunk-size 4M",
        }[name].split()
        options += (WIDE if wide else USUAL).get(name, "").split()
        program, source = {
            "larder": (self.larder, f"s3://data/{self.prefix}"),
            "juicefs": ("juicefs", f"sqlite3://{juicefs}/db"),
            "rclone": ("rclone", f":s3:data/{self.prefix}"),
        }[name]
        return [program, "mount", *options, "--cache-dir", str(cache), source, str(root)]

    @contextmanager
    def mount(self, name: str, lasting: bool = False, endpoint: str = s3.SLOW, wide: bool = False) -> Iterator[Mount]:
        """With an empty cache. What it has not uploaded by the end is thrown away.

        JuiceFS works on a copy of its database unless changes are to be `lasting`, so that no mount inherits the
        unfinished uploads of another.
        """
        home = Path(tempfile.mkdtemp(dir=self.home))
        root, cache, log = home / name, home / "cache", home / "log"
        root.mkdir()
        cache.mkdir()
        copy = name == "juicefs" and not lasting
        juicefs = shutil.copytree(self.juicefs, home / "metadata") if copy else self.juicefs
        with open(log, "wb") as output:
            command = self.command(name, root, cache, juicefs, endpoint, wide)
            process = subprocess.Popen(command, stdout=output, stderr=output)
        mount = Mount(name, root, cache, log, process.pid, self.larder)
        try:
            wait_for(lambda: root.is_mount() or process.poll() is not None, 90)
            if not root.is_mount():
                raise RuntimeError(f"{name} did not mount. {mount.last_words()}")
            yield mount
        finally:
            processes.kill(process.pid)
            process.wait()
            subprocess.run(["umount", "--lazy", root], capture_output=True, check=False)
            shutil.rmtree(cache, ignore_errors=True)
