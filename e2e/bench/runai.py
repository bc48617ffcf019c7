"""Run:ai's model streamer, through its own bindings to the library that does its transfers."""

import ctypes
import importlib
import importlib.util
import mmap
import os
import sys
from itertools import pairwise
from types import ModuleType

PACKAGE = "runai_model_streamer"


def bindings() -> ModuleType:
    """Imported without running the top of the package, which needs PyTorch."""
    if not (spec := importlib.util.find_spec(PACKAGE)):
        raise RuntimeError(f"there is no {PACKAGE}; run `install-tools bench`")
    sys.modules.setdefault(PACKAGE, importlib.util.module_from_spec(spec))
    return importlib.import_module(f"{PACKAGE}.libstreamer.libstreamer")


class Streamer:
    """Of one object, into `whole`. It lasts as long as the process."""

    def __init__(self, endpoint: str, url: str, size: int) -> None:
        os.environ.update(AWS_ENDPOINT_URL=endpoint, RUNAI_STREAMER_S3_USE_VIRTUAL_ADDRESSING="0")
        self.url, self.library = url, bindings()
        self.handle = self.library.runai_start()
        self.whole = memoryview(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE))

    def fetch(self, edges: list[int]) -> None:
        """The ranges between these offsets, all at once."""
        base, starts = ctypes.addressof(ctypes.c_char.from_buffer(self.whole)), edges[:-1]
        sizes = [end - start for start, end in pairwise(edges)]
        self.library.runai_request(self.handle, [self.url], [len(sizes)], starts, sizes, [base + at for at in starts])
        for _ in sizes:
            if code := self.library.runai_response(self.handle)[0]:
                raise RuntimeError(f"the streamer failed: {self.library.runai_response_str(code)}")
