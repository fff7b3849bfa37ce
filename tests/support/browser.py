"""A real browser, steered through its DevTools protocol."""

import asyncio
import contextlib
import itertools
import json
import os
import shutil
import signal

import aiohttp
import pytest

from tests.support.clock import now, until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed")
FLAGS = (
    *("--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update", "--remote-debugging-port=0"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


class Tab:
    def __init__(self, socket):
        self._socket, self._numbers, self.events = socket, itertools.count(), []

    async def call(self, method, **params):
        number = next(self._numbers)
        await self._socket.send_json({"id": number, "method": method, "params": params})
        while (message := await self._socket.receive_json(timeout=60)).get("id") != number:
            self.events.append(message)
        return message["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    async def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
        await self.call("Emulation.setDeviceMetricsOverride", **size)

    async def value(self, expression):
        answer = await self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        return answer["result"].get("value")

    async def texts(self, selector):
        found = f"document.querySelectorAll({json.dumps(selector)})"
        return await self.value(f"[...{found}].map(element => element.innerText)")

    async def shows(self, selector, text):
        deadline = now() + 30
        while not any(text in shown for shown in await self.texts(selector) or ()):
            assert now() < deadline, f"{selector} shows {await self.texts(selector)}"
            await asyncio.sleep(0.1)


@contextlib.asynccontextmanager
async def browser(profile):
    quiet = asyncio.subprocess.DEVNULL
    arguments = (*FLAGS, f"--user-data-dir={profile}", "about:blank")
    process = await asyncio.create_subprocess_exec(
        CHROMIUM, *arguments, stdout=quiet, stderr=quiet, start_new_session=True
    )
    try:
        port_file = profile / "DevToolsActivePort"
        await until(lambda: port_file.exists() and "\n" in port_file.read_text())
        async with aiohttp.ClientSession() as session:
            port = port_file.read_text().split()[0]
            async with session.put(f"http://127.0.0.1:{port}/json/new") as answer:
                address = (await answer.json())["webSocketDebuggerUrl"]
            async with session.ws_connect(address, max_msg_size=0) as socket:
                tab = Tab(socket)
                for domain in ("Runtime", "Network", "Log"):
                    await tab.call(f"{domain}.enable")
                yield tab
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        await process.wait()
