"""A proxy on the loopback that makes an S3 server as slow, on each connection, as a distant one.

An answer begins no sooner than the latency after the last byte of its request. Bytes pass at the rate in both directions,
and an idle connection saves up nothing. It knows HTTP/1.1 only as two sides that speak in turns.

It prints a line when it listens, and at SIGTERM or Ctrl-C the bytes that it has passed to the server.
"""

import argparse
import contextlib
import fcntl
import os
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

HOST, PORT, UPSTREAM = "127.0.0.1", 9002, 9000
URL = f"http://{HOST}:{PORT}"
LATENCY, RATE = 0.1, 3e6
# Bytes passed at a time. The first piece of a message is small, so that its head is not late.
FIRST, PIECE = 1 << 10, 128 << 10
# Seconds that a message may catch up. Otherwise every late wake-up would lower the rate.
SLACK = 0.05
MOST_CONNECTIONS = 2000


class Pacer:
    def __init__(self, upstream: int, latency: float, rate: float) -> None:
        self.upstream, self.latency, self.rate = upstream, latency, rate
        self.room = threading.Semaphore(MOST_CONNECTIONS)
        self.lock, self.uploaded = threading.Lock(), 0

    def serve(self, listener: socket.socket) -> None:
        while self.room.acquire():
            threading.Thread(target=self.connect, args=(listener.accept()[0],), daemon=True).start()

    def connect(self, client: socket.socket) -> None:
        try:
            with client, socket.socket() as server, contextlib.suppress(ConnectionError):
                tune(server)
                server.connect((HOST, self.upstream))
                connection = Connection(self, client, server)
                answers = threading.Thread(target=connection.carry, args=(server, client), daemon=True)
                answers.start()
                connection.carry(client, server)
                answers.join()
        finally:
            self.room.release()


@dataclass
class Connection:
    pacer: Pacer
    client: socket.socket
    server: socket.socket
    speaker: socket.socket | None = None
    # When the latest bytes of a request were passed on.
    asked: float = 0

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        """One direction. The bytes go through a pipe, and so are never copied into this process."""
        outlet, inlet = os.pipe()
        try:
            fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, 2 * PIECE)
            due = 0.0
            while head := source.recv(12, socket.MSG_PEEK):
                now, begins, self.speaker = time.monotonic(), self.speaker is not source, source
                due = max(due, now if begins else now - SLACK)
                # A client that asks for leave to send its body would otherwise pay the latency twice.
                if source is self.server and head != b"HTTP/1.1 100":
                    due = max(due, self.asked + self.pacer.latency)
                size = os.splice(source.fileno(), inlet, FIRST if begins else PIECE)
                due += size / self.pacer.rate
                time.sleep(max(0, due - time.monotonic()))
                if source is self.client:
                    self.asked = time.monotonic()
                    with self.pacer.lock:
                        self.pacer.uploaded += size
                while size:
                    size -= os.splice(outlet, sink.fileno(), size)
        except ConnectionError:
            pass
        finally:
            os.close(outlet)
            os.close(inlet)
            for end in (source, sink):  # This ends the other direction too.
                with contextlib.suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)


def tune(end: socket.socket) -> None:
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # The kernel would let it grow to megabytes, which a sender would take for sent.
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2 * PIECE)


@dataclass
class Traffic:
    uploaded: int = 0


@contextlib.contextmanager
def running(latency: float = LATENCY, rate: float = RATE) -> Iterator[Traffic]:
    """In a process of its own, at `URL`. The traffic is known once it has ended."""
    command, traffic = [sys.executable, "-m", __name__, f"--latency={latency}", f"--rate={rate}"], Traffic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            if not process.stdout or not process.stdout.readline():
                raise RuntimeError("the pacer did not start")
            yield traffic
        finally:
            process.terminate()
            count = process.communicate(timeout=60)[0]
        traffic.uploaded = int(count)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench.pacer", description=__doc__)
    parser.add_argument("--port", type=int, default=PORT, help=f"to listen on ({PORT})")
    parser.add_argument("--upstream", type=int, default=UPSTREAM, metavar="PORT", help=f"of the server ({UPSTREAM})")
    parser.add_argument("--latency", type=float, default=LATENCY, metavar="SECONDS", help=f"({LATENCY})")
    parser.add_argument("--rate", type=float, default=RATE, metavar="BYTES", help=f"a second ({RATE:.0f})")
    args = parser.parse_args()
    if not (args.rate > 0 and args.latency >= 0):
        parser.error("--rate must be above 0, and --latency at least 0")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    pacer = Pacer(args.upstream, args.latency, args.rate)
    with socket.create_server((HOST, args.port), backlog=4096) as listener, contextlib.suppress(KeyboardInterrupt):
        tune(listener)  # Its connections inherit that.
        print(f"listening on {HOST}:{args.port}", flush=True)
        pacer.serve(listener)
    print(pacer.uploaded)


if __name__ == "__main__":
    main()
