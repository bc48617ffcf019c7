"""The S3 server that scripts/local runs, seen without any mount."""

import os
import uuid
import zlib
from http import HTTPStatus
from pathlib import Path
from typing import BinaryIO
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from .processes import run, wait_for

DIRECT = "http://127.0.0.1:9000"
SLOW = "http://127.0.0.1:9001"
# SeaweedFS's own interface to the same objects. It stores them faster, having no signatures to check.
FILER = "http://127.0.0.1:8888/buckets"
ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "testsecret",
    "AWS_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "RCLONE_CONFIG": "/dev/null",
    "RCLONE_S3_PROVIDER": "Other",
    "RCLONE_S3_ENV_AUTH": "true",
    "RCLONE_S3_ENDPOINT": DIRECT,
}
SIGNED = 'aws-sigv4 = aws:amz:us-east-1:s3\nuser = test:testsecret\nheader = "x-amz-content-sha256: UNSIGNED-PAYLOAD"'


def folder() -> Path:
    return Path(os.environ["LARDER_S3_DIR"])


def send(config: str, at_once: int) -> None:
    run("curl", "--no-progress-meter", "--fail-early", "-Z", "--parallel-max", str(at_once), "-K", "-", stdin=config)


def download(prefix: str, names: list[str], ranges: list[str], at_once: int) -> None:
    requests = [f"url = {SLOW}/data/{prefix}/{name}\nrange = {span}" for name in names for span in ranges]
    send("next\n".join(f"{request}\noutput = /dev/null\nfail\n{SIGNED}\n" for request in requests), at_once)


def upload(tree: Path, prefix: str) -> None:
    run("rclone", "copy", "--transfers", "16", "--no-check-dest", "--s3-no-head", tree, f":s3:data/{prefix}")


def put_empty(prefix: str, names: list[str]) -> None:
    urls = "".join(f"url = {FILER}/data/{prefix}/{name}\n" for name in names)
    send(f'request = PUT\nheader = "content-type: application/octet-stream"\ndata = ""\nfail\n{urls}', 8)


def checksum(stream: BinaryIO) -> int:
    value = 0
    while chunk := stream.read(1 << 20):
        value = zlib.crc32(chunk, value)
    return value


def exists(key: str) -> bool:
    try:
        urlopen(Request(f"{FILER}/data/{key}", method="HEAD"), timeout=120).close()
    except HTTPError as error:
        if error.code != HTTPStatus.NOT_FOUND:
            raise
        return False
    return True


def object_checksum(key: str) -> int:
    with urlopen(f"{FILER}/data/{key}", timeout=120) as answer:
        return checksum(answer)


def warm() -> None:
    """Brings the server's data into the page cache. Otherwise whoever downloads first would pay for its disk."""
    buffer = bytearray(1 << 20)
    for path in (folder() / "store").glob("*.dat"):
        with open(path, "rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def downloaded() -> int:
    """Bytes of objects that the slow port has sent so far."""
    # A line is logged after its answer is sent. Once a later request shows, the earlier ones do.
    mark, log = f"/mark-{uuid.uuid4()}", folder() / "access.log"
    run("curl", "--silent", SLOW + mark)
    if not wait_for(lambda: mark in log.read_text(), 30):
        raise TimeoutError("the S3 server logs no requests")
    requests = [line.split() for line in log.read_text().partition(mark)[0].splitlines()[:-1]]
    return sum(
        int(sent)
        for method, uri, _range, status, sent in requests
        if method == "GET" and status in ("200", "206") and "/" in uri.partition("?")[0].strip("/")
    )
