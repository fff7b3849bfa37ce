"""The routes. No handler waits for a client while it holds anything that the readers need."""

import asyncio
import base64
import hashlib
import json
import logging
import math
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from importlib.resources import files
from typing import Any, Self

from aiohttp import web
from aiohttp.typedefs import Handler

from nur_async._tasks import now
from nur_async.services.gateway.config import HttpConfig, listen_address
from nur_async.services.gateway.report import Report
from nur_async.services.gateway.web import metrics
from nur_async.services.gateway.web.access import Access, HttpError
from nur_async.services.gateway.web.commands import COMMANDS, run_command
from nur_async.services.gateway.web.connections import Connections

API_VERSION = 1
MAX_BODY_BYTES = 4096
_MAX_COMMANDS_AT_ONCE = 4
_COMMAND_TIMEOUT = 10.0
_TAGS_AT_ONCE = 200  # then the readers get a turn
_WRITE_AT_ONCE = 65_536
_REST_FACTOR = 9
_LONGEST_FILTER = 200

log = logging.getLogger("nur_async.http")
# aiohttp logs a malformed request with a traceback that quotes it, token and all.
_silent_log = logging.Logger("nur_async.http.protocol")
_silent_log.disabled = True


class _CachedBody:
    """A costly response body, made once for all who ask at about the same time.

    It is reused for nine times as long as it took to make, so that however many clients ask, it
    takes at most a tenth of the gateway's time. Whoever wants another filter waits that long.
    """

    def __init__(self, make: Callable[[str], Awaitable[bytes]]) -> None:
        self._make, self._turn = make, asyncio.Lock()
        self._body, self._wanted, self._good_until = b"", "", -math.inf

    async def get(self, wanted: str) -> bytes:
        async with self._turn:
            if wanted != self._wanted:
                await asyncio.sleep(max(self._good_until - now(), 0))
                self.expire()
            if (began := now()) >= self._good_until:
                self._body, self._wanted = await self._make(wanted), wanted
                self._good_until = now() + _REST_FACTOR * (now() - began)
            return self._body

    def expire(self) -> None:
        self._good_until = -math.inf


class Server:
    """`async with` listens, or raises an `OSError` that names the address."""

    def __init__(self, config: HttpConfig, report: Report) -> None:
        self.url: str | None = None
        self._config, self._report = config, report
        self._access = Access(config)
        self._metrics = metrics.Metrics(report)
        self._page, self._policy = _page_and_policy()
        self._state = _CachedBody(self._state_body)
        self._commands_running = 0

    async def __aenter__(self) -> Self:
        self._runner = web.AppRunner(
            self._application(), access_log=None, logger=_silent_log, shutdown_timeout=1.0
        )
        await self._runner.setup()
        assert self._runner.server
        self._connections = Connections(self._runner.server)
        host, port = listen_address(self._config.listen)
        try:
            loop = asyncio.get_running_loop()
            self._listener = await loop.create_server(self._connections, host, port)
        except OSError as error:
            await self._runner.cleanup()
            raise OSError(f"cannot listen on {self._config.listen}: {error.strerror}") from None
        port = self._listener.sockets[0].getsockname()[1]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        log.info("serving %s", self.url)
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.url = None
        self._listener.close()
        self._connections.abort_all()
        await self._runner.cleanup()

    def _application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard], client_max_size=MAX_BODY_BYTES)
        application.on_response_prepare.append(self._add_headers)
        application.add_routes(
            [
                web.get("/", self._show_page),
                web.get("/healthz", self._probe),
                web.get("/metrics", _sender(_CachedBody(self._metrics_body), metrics.CONTENT_TYPE)),
                web.get("/api/state", _sender(self._state, filtered=True)),
                web.get("/api/present", _sender(_CachedBody(self._present_body))),
                web.post(f"/api/{{command:{'|'.join(COMMANDS)}}}", self._command),
            ]
        )
        return application

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._access.check(request)
            response = await handler(request)
        except HttpError as error:
            return _answer({"error": str(error)}, error.status)
        except web.HTTPException as error:
            return _answer({"error": error.reason.lower()}, HTTPStatus(error.status))
        except ConnectionError:
            raise
        except Exception:
            log.exception("a request failed")
            raise
        self._connections.renew(request.transport)
        return response

    async def _add_headers(self, _: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(
            {
                "Server": "nur-async",
                "Cache-Control": "no-store",
                "Content-Security-Policy": self._policy,
                "X-Content-Type-Options": "nosniff",
                "Cross-Origin-Resource-Policy": "same-origin",
            }
        )

    async def _show_page(self, _: web.Request) -> web.Response:
        return web.Response(text=self._page, content_type="text/html")

    async def _probe(self, _: web.Request) -> web.Response:
        """Answer `/healthz`, which needs no token and so names nothing."""
        condition = self._report.condition()
        status = HTTPStatus.SERVICE_UNAVAILABLE if condition == "failing" else HTTPStatus.OK
        return _answer({"status": condition}, status)

    async def _metrics_body(self, _: str) -> bytes:
        return self._metrics.text()

    async def _state_body(self, wanted: str) -> bytes:
        state = self._report.state(wanted)
        return _encoded(state | {"allows_changes": self._access.allows_changes})

    async def _present_body(self, _: str) -> bytes:
        tags, parts = self._report.presence.present(), []
        for at in range(0, len(tags), _TAGS_AT_ONCE):
            parts += [json.dumps(tag.as_json()).encode() for tag in tags[at : at + _TAGS_AT_ONCE]]
            await asyncio.sleep(0)
        return b'{"version": %d, "tags": [%b]}' % (API_VERSION, b", ".join(parts))

    async def _command(self, request: web.Request) -> web.Response:
        fields = await _fields(request)
        if self._commands_running >= _MAX_COMMANDS_AT_ONCE:
            raise HttpError(HTTPStatus.TOO_MANY_REQUESTS, "too many commands are under way")
        self._commands_running += 1
        try:
            async with asyncio.timeout(_COMMAND_TIMEOUT):
                answer = await run_command(request.match_info["command"], self._report, fields)
        except TimeoutError:
            raise HttpError(
                HTTPStatus.GATEWAY_TIMEOUT, "the reader did not answer in time"
            ) from None
        finally:
            self._commands_running -= 1
            self._state.expire()
        return _answer(answer)


def _sender(
    cached: _CachedBody, content_type: str = "application/json", filtered: bool = False
) -> Handler:
    async def send(request: web.Request) -> web.StreamResponse:
        body = memoryview(await cached.get(_filter(request) if filtered else ""))
        response = web.StreamResponse(headers={"Content-Type": content_type})
        response.content_length = len(body)
        await response.prepare(request)
        if request.method != "HEAD":
            # In pieces, so that a client that does not read has no copy of its own.
            for at in range(0, len(body), _WRITE_AT_ONCE):
                await response.write(body[at : at + _WRITE_AT_ONCE])
        return response

    return send


def _filter(request: web.Request) -> str:
    if len(wanted := request.query.get("filter", "")) > _LONGEST_FILTER:
        problem = f"filter must be at most {_LONGEST_FILTER} characters"
        raise HttpError(HTTPStatus.BAD_REQUEST, problem)
    return wanted


async def _fields(request: web.Request) -> dict[str, Any]:
    if "Content-Encoding" in request.headers:
        raise HttpError(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "the body must not be compressed")
    too_large = HttpError(
        HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body must be at most {MAX_BODY_BYTES} bytes"
    )
    if (request.content_length or 0) > MAX_BODY_BYTES:
        raise too_large
    try:
        fields = json.loads(await request.read() or b"{}")
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except (ValueError, RecursionError, web.RequestPayloadError):
        fields = None
    if not isinstance(fields, dict):
        raise HttpError(HTTPStatus.BAD_REQUEST, "the body must be a JSON object")
    return fields


def _encoded(fields: dict[str, Any]) -> bytes:
    return json.dumps({"version": API_VERSION, **fields}).encode()


def _answer(fields: dict[str, Any], status: HTTPStatus = HTTPStatus.OK) -> web.Response:
    response = web.Response(body=_encoded(fields), status=status, content_type="application/json")
    if status is HTTPStatus.UNAUTHORIZED:
        response.headers["WWW-Authenticate"] = 'Basic realm="nur gateway"'
    return response


def _page_and_policy() -> tuple[str, str]:
    """Return the page in one piece, and a policy that allows only its own script and style."""
    folder = files(__package__)
    page, rules = (folder / "page.html").read_text("utf-8"), []
    for element, name in (("style", "page.css"), ("script", "page.js")):
        text = (folder / name).read_text("utf-8")
        page = page.replace(f"<{element}></{element}>", f"<{element}>{text}</{element}>")
        digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
        rules.append(f"{element}-src 'sha256-{digest}'")
    rules += ["default-src 'none'", "connect-src 'self'", "img-src data:", "base-uri 'none'"]
    return page, "; ".join([*rules, "form-action 'none'", "frame-ancestors 'none'"])
