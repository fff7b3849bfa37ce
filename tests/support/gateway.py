"""A running gateway, and a webhook for it on loopback."""

import asyncio
import contextlib
import json
import time
from collections import deque
from typing import NamedTuple

from nur_async import TagRead
from nur_async.services import Gateway
from tests.support.broker import free_port
from tests.support.clock import until

STEADY = 1.0
"""A timeout that a busy machine does not outlast. A round in which this process stalls may miss a
tag, and still count as a quarter of a second of watching."""


def read(number):
    return TagRead(number.to_bytes(4), reader="door", received_at=1_800_000_000.5)


@contextlib.asynccontextmanager
async def running(config):
    gateway = Gateway(config)
    task = asyncio.create_task(gateway.run())
    try:
        await until(lambda: task.done() or gateway.http_url or not config.http)
        yield gateway
    finally:
        gateway.stop()
        await task


class Request(NamedTuple):
    line: str
    headers: dict
    body: dict
    at: float


class Hook:
    """Answers as `script` says, and then with 204. It can be stopped and started again."""

    def __init__(self, *script, tls=None, port=None):
        self._tls = tls
        self.port, self.script = port or free_port(), deque(script)
        """A status, a status with a header line, None to hang up, or a function of the body."""
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}/hook"
        self.requests, self.accepted = [], []
        self._tasks = set()

    @property
    def events(self):
        return [event for body in self.accepted for event in body["events"]]

    async def __aenter__(self):
        self._server = await asyncio.start_server(
            self._serve, "127.0.0.1", self.port, ssl=self._tls
        )
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        ended = contextlib.suppress(OSError, EOFError, asyncio.CancelledError)
        with contextlib.closing(writer), ended:
            while self._server.is_serving():
                line, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
                headers = dict(header.split(": ", 1) for header in lines)
                body = json.loads(await reader.readexactly(int(headers["Content-Length"])))
                self.requests.append(Request(line, headers, body, time.monotonic()))
                answer = self.script.popleft() if self.script else 204
                if callable(answer):
                    answer = await answer(body)
                if answer is None:
                    return
                status, *extra = answer if isinstance(answer, tuple) else (answer,)
                if status < 300:
                    self.accepted.append(body)
                head = [f"HTTP/1.1 {status} X", "Content-Length: 0", *extra, "", ""]
                writer.write("\r\n".join(head).encode())
