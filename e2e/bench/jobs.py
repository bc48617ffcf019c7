"""What the table's rows time. Each job returns the amount that it did."""

import mmap
import os
import random
import uuid
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import s3

MIB = 1 << 20
SMALL_SIZE = 100 * 1024
PREFIX = "bench"


class Jobs:
    def __init__(self, scale: float) -> None:
        def scaled(amount: int) -> int:
            return max(1, round(amount * scale))

        self.big = scaled(128) * 8 * MIB
        self.small = [f"small/{i % 20:02}/{i:05}" for i in range(scaled(2000))]
        self.random_reads, self.written_mib, self.written_files = scaled(10000), scaled(512), scaled(300)

    def make_big(self, disk: Path) -> None:
        with open(disk / "big", "wb") as file:
            file.writelines(os.urandom(MIB) for _ in range(self.big // MIB))

    def make_small(self, disk: Path) -> None:
        for name in self.small:
            (disk / name).parent.mkdir(parents=True, exist_ok=True)
            (disk / name).write_bytes(os.urandom(SMALL_SIZE))

    def checksum(self, root: Path) -> int:
        value = 0
        for name in ["big", *self.small[::50]]:
            if (root / name).exists():
                with open(root / name, "rb") as file:
                    while chunk := file.read(MIB):
                        value = zlib.crc32(chunk, value)
        return value

    def read_big(self, root: Path) -> float:
        buffer = bytearray(MIB)
        with open(root / "big", "rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
        return self.big / MIB

    def read_random(self, root: Path) -> float:
        rng, pages = random.Random(1), self.big // 4096
        with open(root / "big", "rb", buffering=0) as file:
            for _ in range(self.random_reads):
                os.pread(file.fileno(), 4096, rng.randrange(pages) * 4096)
        return self.random_reads

    def map_big(self, root: Path) -> float:
        with open(root / "big", "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view:
            view[::4096]
        return self.big / MIB

    def read_small(self, root: Path, threads: int = 1) -> float:
        def read(names: list[str]) -> None:
            for name in names:
                fd = os.open(f"{root}/{name}", os.O_RDONLY)
                if len(os.read(fd, SMALL_SIZE)) != SMALL_SIZE:
                    raise OSError(f"short read of {root}/{name}")
                os.close(fd)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(read, [self.small[i::threads] for i in range(threads)]))
        return len(self.small)

    def stat_small(self, root: Path) -> float:
        for _ in range(5):
            for name in self.small:
                os.stat(f"{root}/{name}")
        return 5 * len(self.small)

    def write_big(self, root: Path) -> float:
        chunk = os.urandom(MIB)
        with open(root / f"out-{uuid.uuid4()}", "wb", buffering=0) as file:
            file.writelines([chunk] * self.written_mib)
            os.fsync(file.fileno())
        return self.written_mib

    def write_small(self, root: Path) -> float:
        folder = root / f"many-{uuid.uuid4()}"
        folder.mkdir()
        for i in range(self.written_files):
            (folder / str(i)).write_bytes(b"x" * 4096)
        return self.written_files

    def cold_big(self, root: Path) -> float:
        if root.is_mount():
            return self.read_big(root)
        s3.download(PREFIX, ["big"], [f"{at}-{at + 8 * MIB - 1}" for at in range(0, self.big, 8 * MIB)], 16)
        return self.big / MIB

    def cold_small(self, root: Path) -> float:
        if root.is_mount():
            return self.read_small(root, 4)
        s3.download(PREFIX, self.small, ["0-"], 4)
        return len(self.small)
