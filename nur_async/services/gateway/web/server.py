"""The routes. No handler waits for a client while it holds anything that the readers need."""

import asyncio
import base64
import hashlib
import json
import logging
import math
import socket
from collections.abc import Awaitable, Callable, Sequence
from http import HTTPStatus
from importlib.resources import files
from typing import Any, Self

from aiohttp import web
from aiohttp.typedefs import Handler

from nur_async._tasks import now
from nur_async.services.gateway.config import HttpConfig, listen_address
from nur_async.services.gateway.history import Page
from nur_async.services.gateway.report import Report
from nur_async.services.gateway.web import metrics, searches
from nur_async.services.gateway.web.access import Access, HttpError
from nur_async.services.gateway.web.commands import COMMANDS, run_command
from nur_async.services.gateway.web.connections import Connections
from nur_async.services.plain import utc
from nur_async.services.tracking import PresenceEvent
from nur_async.transport.forks import keep_from_children

API_VERSION = 1
MAX_BODY_BYTES = 4096
_MAX_COMMANDS_AT_ONCE = 4
_COMMAND_TIMEOUT = 10.0
_MAX_SEARCHES_AT_ONCE = 16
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


class _ListeningSocket:
    """While this lives, a forked child, such as a process pool's worker, does not keep the port."""

    def __init__(self, listening: socket.socket) -> None:
        keep_from_children(self, lambda _: listening.fileno())


class Server:
    """`async with` listens, or raises an `OSError` that names the address."""

    def __init__(self, config: HttpConfig, report: Report) -> None:
        self.url: str | None = None
        self._config, self._report = config, report
        self._access = Access(config)
        self._metrics = metrics.Metrics(report)
        self._page, self._policy = _page_and_policy()
        self._state = _CachedBody(self._state_body)
        self._present = _CachedBody(lambda _: _tags_body(report.pipeline.presence.present()))
        self._metrics_text = _CachedBody(self._metrics_body)
        self._commands_running = self._searches_running = 0

    async def __aenter__(self) -> Self:
        self._runner = web.AppRunner(
            self._application(), access_log=None, logger=_silent_log, shutdown_timeout=1.0
        )
        await self._runner.setup()
        assert self._runner.server
        self._connections = Connections(self._runner.server)
        host, port = listen_address(self._config.listen)
        try:
            self._listener = await self._listen(host, port)
        except BaseException:
            await self._runner.cleanup()
            raise
        self._sockets = [_ListeningSocket(one) for one in self._listener.sockets]
        port = self._listener.sockets[0].getsockname()[1]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        log.info("serving %s", self.url)
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.url = None
        self._listener.close()
        self._connections.abort_all()
        await self._report.powers.close()
        await self._runner.cleanup()

    async def _listen(self, host: str, port: int) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        try:
            # In two steps, since asyncio leaves the port open if it is cancelled as it starts.
            listener = await loop.create_server(self._connections, host, port, start_serving=False)
            try:
                await listener.start_serving()
            except BaseException:
                listener.close()
                raise
        except OSError as error:
            raise OSError(f"cannot listen on {self._config.listen}: {error.strerror}") from None
        return listener

    def _application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard], client_max_size=MAX_BODY_BYTES)
        application.on_response_prepare.append(self._add_headers)
        application.add_routes(
            [
                web.get("/", self._show_page),
                web.get("/healthz", self._probe),
                web.get("/metrics", self._show_metrics),
                web.get("/api/access", self._show_access),
                web.get("/api/state", self._show_state),
                web.get("/api/present", self._show_present),
                web.get("/api/events", self._show_events),
                web.get("/api/tags/{epc}", self._show_tag),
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
            return self._refuse(request, error)
        except web.HTTPException as error:
            return _answer({"error": error.reason.lower()}, HTTPStatus(error.status))
        except ConnectionError:
            raise
        except Exception:
            log.exception("a request failed")
            raise
        self._connections.renew(request.transport)
        return response

    def _refuse(self, request: web.Request, error: HttpError) -> web.Response:
        response = _answer({"error": str(error)}, error.status)
        if error.status is not HTTPStatus.UNAUTHORIZED:
            return response
        is_browser = request.path == "/" and "text/html" in request.headers.get("Accept", "")
        if is_browser:  # the page holds no data, and says what is wrong with the token
            response = web.Response(text=self._page, content_type="text/html", status=error.status)
        # For Basic a browser shows a prompt of its own, again and again, and never says why.
        page_explains = "X-Requested-With" in request.headers or (
            is_browser and self._access.judge_token(request) == "wrong"
        )
        scheme = "Bearer" if page_explains else "Basic"
        response.headers["WWW-Authenticate"] = f'{scheme} realm="nur gateway"'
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

    async def _probe(self, request: web.Request) -> web.Response:
        """Answer `/healthz`, which needs no token and so names nothing."""
        status, since, problems = self._report.monitor.check()
        fields: dict[str, Any] = {"status": status}
        if "verbose" in request.query:
            fields["since"] = utc(since)
            fields["problems"] = [
                {"part": one.part, "kind": one.kind, "since": one.since and utc(one.since)}
                for one in problems
            ]
        is_failing = status == "failing"
        return _answer(fields, HTTPStatus.SERVICE_UNAVAILABLE if is_failing else HTTPStatus.OK)

    async def _show_metrics(self, request: web.Request) -> web.StreamResponse:
        return await _send(request, await self._metrics_text.get(""), metrics.CONTENT_TYPE)

    async def _show_access(self, request: web.Request) -> web.Response:
        searches.parameters(request, ())
        return _answer({"token": self._access.judge_token(request)})

    async def _show_state(self, request: web.Request) -> web.StreamResponse:
        wanted = searches.parameters(request, ["filter"]).get("filter", "")
        if len(wanted) > _LONGEST_FILTER:
            problem = f"filter must be at most {_LONGEST_FILTER} characters"
            raise HttpError(HTTPStatus.BAD_REQUEST, problem)
        await self._report.powers.refresh()
        return await _send(request, await self._state.get(wanted))

    async def _show_present(self, request: web.Request) -> web.StreamResponse:
        if "epc" not in (given := searches.parameters(request, ["epc"])):
            return await _send(request, await self._present.get(""))
        tags = self._report.pipeline.presence.present(searches.epc_of(given["epc"]))
        return await _send(request, await _tags_body(tags))

    async def _show_events(self, request: web.Request) -> web.StreamResponse:
        given = searches.parameters(request, searches.EVENT_PARAMETERS)
        return await self._search(request, lambda: searches.events(self._report, given))

    async def _show_tag(self, request: web.Request) -> web.StreamResponse:
        searches.parameters(request, ())
        epc = searches.epc_of(request.match_info["epc"])
        return await self._search(request, lambda: searches.tag(self._report, epc))

    async def _search(
        self, request: web.Request, search: Callable[[], Awaitable[tuple[dict[str, Any], Page]]]
    ) -> web.StreamResponse:
        if self._searches_running >= _MAX_SEARCHES_AT_ONCE:  # commits wait behind them
            raise HttpError(HTTPStatus.TOO_MANY_REQUESTS, "too many searches are under way")
        self._searches_running += 1
        try:
            fields, page = await search()
        finally:
            self._searches_running -= 1
        others = _encoded(fields).removesuffix(b"}")
        return await _send(request, b'%b, "events": [%b]}' % (others, b", ".join(page.events)))

    async def _metrics_body(self, _: str) -> bytes:
        return self._metrics.text()

    async def _state_body(self, wanted: str) -> bytes:
        state = self._report.state(wanted)
        return _encoded(state | {"allows_changes": self._access.allows_changes})

    async def _command(self, request: web.Request) -> web.Response:
        searches.parameters(request, ())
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


async def _tags_body(tags: Sequence[PresenceEvent]) -> bytes:
    parts = []
    for at in range(0, len(tags), _TAGS_AT_ONCE):
        parts += [json.dumps(tag.as_json()).encode() for tag in tags[at : at + _TAGS_AT_ONCE]]
        await asyncio.sleep(0)
    return b'{"version": %d, "tags": [%b]}' % (API_VERSION, b", ".join(parts))


async def _send(
    request: web.Request, body: bytes, content_type: str = "application/json"
) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": content_type})
    response.content_length = len(body)
    await response.prepare(request)
    if request.method != "HEAD":
        # In pieces, so that a client that does not read has no copy of its own.
        for at in range(0, len(body), _WRITE_AT_ONCE):
            await response.write(memoryview(body)[at : at + _WRITE_AT_ONCE])
    return response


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
    return web.Response(body=_encoded(fields), status=status, content_type="application/json")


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
