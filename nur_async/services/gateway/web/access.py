"""Who may ask for what: the Host and Origin headers, and the token."""

import base64
import hmac
import ipaddress
import re
import socket
from http import HTTPStatus
from typing import Literal

from aiohttp import web

from nur_async.services.gateway.config import (
    HTTP_TOKEN_VARIABLE,
    HttpConfig,
    listen_address,
    token_from,
)

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?")


class HttpError(Exception):
    """An answer other than success."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Access:
    """Raises `ValueError` for an address beyond loopback when there is no token."""

    def __init__(self, config: HttpConfig) -> None:
        host = listen_address(config.listen)[0].lower()
        self._token = token_from(HTTP_TOKEN_VARIABLE)
        self._reading_is_open = _is_loopback(host)
        if not (self._reading_is_open or self._token):
            raise ValueError(
                f"listening on {config.listen} reaches beyond this machine, which needs a token; "
                f"set {HTTP_TOKEN_VARIABLE}, or listen on 127.0.0.1"
            )
        self._names = {host, *(name.lower() for name in config.hosts)}
        if not self._reading_is_open:
            own = socket.gethostname().lower()
            self._names |= {own, f"{own}.local"}

    @property
    def allows_changes(self) -> bool:
        return self._token is not None

    def check(self, request: web.Request) -> None:
        """Raise an `HttpError` unless the request is allowed."""
        host = request.headers.get("Host", "").lower()
        # Old probes send no Host, and browsers always do.
        if host and not self._is_ours(host, request):
            raise HttpError(
                HTTPStatus.FORBIDDEN, "the Host is not this gateway's; add its name to http.hosts"
            )
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise HttpError(HTTPStatus.FORBIDDEN, "pages of other origins may not use this gateway")
        only_reads = request.method in ("GET", "HEAD")
        if only_reads and (self._reading_is_open or request.path == "/healthz"):
            return
        if self._token is None:
            raise HttpError(
                HTTPStatus.FORBIDDEN,
                f"changes are off; start the gateway with {HTTP_TOKEN_VARIABLE}",
            )
        if (verdict := self.judge_token(request)) != "right":
            advice = f"give {HTTP_TOKEN_VARIABLE} as a bearer token, or as the password of any user"
            reason = f"the token is wrong; {advice}" if verdict == "wrong" else advice
            raise HttpError(HTTPStatus.UNAUTHORIZED, reason)

    def judge_token(self, request: web.Request) -> Literal["off", "missing", "wrong", "right"]:
        """Return what the request's token is, or "off" if the gateway has none."""
        if self._token is None:
            return "off"
        if not (offered := _offered_token(request)):
            return "missing"
        return "right" if hmac.compare_digest(offered, self._token.encode()) else "wrong"

    def _is_ours(self, host: str, request: web.Request) -> bool:
        """Return whether the Host is this gateway's. A foreign one may be DNS rebinding."""
        if not (match := _HOST.fullmatch(host)):
            return False
        name = match[1] or match[2]
        reached_at = request.get_extra_info("sockname") or ("",)
        return name in self._names or name == reached_at[0] or _is_loopback(name)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _offered_token(request: web.Request) -> bytes:
    """Return a program's bearer token, or the password, which is all a browser asks for."""
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    offered = credentials.strip().encode(errors="replace")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(offered).partition(b":")[2]
        except ValueError:
            return b""
    return offered if scheme.lower() == "bearer" else b""
