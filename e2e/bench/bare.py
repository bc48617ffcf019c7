"""The limits: transfers and listings with nothing between the program and the server."""

import hashlib
import hmac
import mmap
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from urllib.parse import quote, urlencode
from xml.etree import ElementTree

from .s3 import ENVIRONMENT

CONNECTIONS = 64
SMALLEST_PART = 5 << 20


class Client(HTTPConnection):
    """One connection to the bucket."""

    def __init__(self, endpoint: str) -> None:
        self.authority = endpoint.removeprefix("http://")
        super().__init__(self.authority, timeout=120)

    def ask(
        self, method: str, key: str, query: dict[str, str], body: bytes | memoryview | None = None, span: str = ""
    ) -> HTTPResponse:
        path, words = quote(f"/data/{key}"), urlencode(sorted(query.items()), quote_via=quote)
        headers = signed(method, self.authority, path, words) | ({"range": f"bytes={span}"} if span else {})
        self.request(method, f"{path}?{words}" if words else path, body, headers)
        answer = self.getresponse()
        if answer.status >= 300:
            raise RuntimeError(f"{method} {path} gets {answer.status}: {answer.read(500)!r}")
        return answer


def signed(method: str, host: str, path: str, query: str) -> dict[str, str]:
    """The headers of AWS Signature Version 4."""
    now, payload = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), "UNSIGNED-PAYLOAD"
    headers = {"host": host, "x-amz-content-sha256": payload, "x-amz-date": now}
    names, scope = ";".join(headers), f"{now[:8]}/{ENVIRONMENT['AWS_REGION']}/s3/aws4_request"
    request = "\n".join(
        [method, path, query, *(f"{name}:{text}" for name, text in headers.items()), "", names, payload]
    )
    statement = "\n".join(["AWS4-HMAC-SHA256", now, scope, hashlib.sha256(request.encode()).hexdigest()])
    key = f"AWS4{ENVIRONMENT['AWS_SECRET_ACCESS_KEY']}".encode()
    for step in [*scope.split("/"), statement]:
        key = hmac.digest(key, step.encode(), "sha256")
    credential = f"Credential={ENVIRONMENT['AWS_ACCESS_KEY_ID']}/{scope}"
    return headers | {"authorization": f"AWS4-HMAC-SHA256 {credential}, SignedHeaders={names}, Signature={key.hex()}"}


def shares(whole: memoryview, least: int = 1) -> dict[int, memoryview]:
    """One for each connection, by its offset. So the latency is paid once, and all end together."""
    size = max(least, -(-len(whole) // CONNECTIONS))
    return {at: whole[at : at + size] for at in range(0, len(whole), size)}


def download(endpoint: str, key: str, size: int) -> memoryview:
    def fetch(at: int, share: memoryview) -> None:
        with closing(Client(endpoint)) as client:
            client.ask("GET", key, {}, span=f"{at}-{at + len(share) - 1}").readinto(share)

    whole = memoryview(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE))
    parts = shares(whole)
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(fetch, parts, parts.values()))
    return whole


def upload(endpoint: str, key: str, source: Path) -> None:
    def send(number: int, share: memoryview) -> str:
        with closing(Client(endpoint)) as client:
            tag = client.ask("PUT", key, {**query, "partNumber": str(number)}, share).headers["etag"]
        return f"<Part><PartNumber>{number}</PartNumber><ETag>{tag}</ETag></Part>"

    with open(source, "rb") as file:
        whole = memoryview(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
    with closing(Client(endpoint)) as client, ThreadPoolExecutor(CONNECTIONS) as pool:
        begun = ElementTree.parse(client.ask("POST", key, {"uploads": ""}))
        query = {"uploadId": begun.findtext("{*}UploadId", "")}
        parts = "".join(pool.map(send, range(1, CONNECTIONS + 1), shares(whole, SMALLEST_PART).values()))
        client.ask("POST", key, query, f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()).read()


def listing(endpoint: str, prefix: str) -> list[str]:
    """Every key below a prefix, without that, in pages of 1,000."""
    keys: list[str] = []
    query = {"list-type": "2", "prefix": prefix, "max-keys": "1000"}
    with closing(Client(endpoint)) as client:
        while True:
            page = ElementTree.parse(client.ask("GET", "", query))
            keys += [(key.text or "").removeprefix(prefix) for key in page.iterfind("{*}Contents/{*}Key")]
            if not (token := page.findtext("{*}NextContinuationToken")):
                return keys
            query["continuation-token"] = token
