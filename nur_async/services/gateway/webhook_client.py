"""A webhook's HTTP requests: their headers, proxy and TLS, and errors that quote no secret."""

import os
import re
import string
from dataclasses import replace
from http import HTTPStatus
from typing import TYPE_CHECKING, NamedTuple, Self
from urllib.parse import quote, urlsplit

from nur_async._text import printable
from nur_async.services.gateway.config import (
    WEBHOOK_HEADER_PREFIX,
    WEBHOOK_TOKEN_VARIABLE,
    WebhookConfig,
    token_from,
    webhook_origin,
)
from nur_async.services.gateway.destination import TryLater
from nur_async.services.gateway.tls import describe_error, tls_context

if TYPE_CHECKING:
    import aiohttp
    from yarl import URL

_MAX_BODY_BYTES = 4_000_000
_SHORTEST_SECRET = 8  # hiding shorter parts of a URL or a header would garble ordinary words
_TEMPORARY = (
    HTTPStatus.PROXY_AUTHENTICATION_REQUIRED,
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.TOO_EARLY,
    HTTPStatus.TOO_MANY_REQUESTS,
)
_CONTENT_TYPES = {"events": "application/json", "epcis": "application/ld+json"}
_FRAMING_HEADERS = ("Connection", "Content-Length", "Host", "Transfer-Encoding")


class Answer(NamedTuple):
    status: int
    retry_after: str
    location: str
    body: bytes
    """Empty for a POST, and cut short past 4 MB."""

    @property
    def name(self) -> str:
        return _named(self.status)

    @property
    def is_temporary(self) -> bool:
        """Whether the same request may succeed later."""
        return self.status >= 500 or self.status in _TEMPORARY


class WebhookClient:
    """Follows no redirect, and gives credentials to the webhook's own origin alone.

    Making one raises `ValueError` for a bad variable or certificate file. A request that gets no
    answer raises `TryLater`.
    """

    def __init__(self, config: WebhookConfig) -> None:
        self._config = config
        self._url = _as_given(config.url)
        self._tls = self._tls_elsewhere = None
        if self._url.scheme == "https":
            self._tls = self._tls_elsewhere = tls_context(config)
        if config.cert_file:
            self._tls_elsewhere = tls_context(replace(config, cert_file=None, key_file=None))
        self._credentials = _headers_from_environment()
        _proxy_for(self._url)  # a bad one is refused now, not at each request

    async def __aenter__(self) -> Self:
        import aiohttp

        # The session has no headers of its own, since aiohttp would give them to a proxy too.
        self._session = aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(total=self._config.timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
        )
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._session.close()

    async def post(self, body: bytes) -> Answer:
        """Post to the webhook. The answer's body may be of any size, and is not read."""
        content_type = _CONTENT_TYPES[self._config.format]
        return await self._request("POST", self._url, {"Content-Type": content_type}, body)

    async def get(self, url: "URL") -> Answer:
        return await self._request("GET", url, {"Accept": "application/json"})

    def resolve(self, location: str) -> "URL":
        """Return the URL that a `Location` means. Raise `ValueError` if it is none to follow."""
        from yarl import URL

        return _as_given(str(self._url.join(URL(location, encoded=True))))

    def is_own(self, url: "URL") -> bool:
        own = self._url
        return (url.scheme, url.host, url.port) == (own.scheme, own.host, own.port)

    def without_secrets(self, text: str) -> str:
        """Return a server's text without the credentials, path and query that it may echo."""
        url, headers = self._url, self._credentials.values()
        parts = [url.raw_path, url.path, *url.parts, url.raw_query_string, *url.query.values()]
        parts += [word for value in headers for word in re.split(r"[\s;,]+", value)]
        secrets = {part for part in parts if len(part) >= _SHORTEST_SECRET}
        secrets |= {value.split()[-1] for value in headers}  # the last word, as of "Bearer TOKEN"
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    async def _request(
        self, method: str, url: "URL", headers: dict[str, str], body: bytes | None = None
    ) -> Answer:
        import aiohttp

        headers = headers | {"User-Agent": "nur-async"}
        if self._config.format == "epcis":
            headers["GS1-EPCIS-Version"] = "2.0.0"
        tls = self._tls_elsewhere
        if self.is_own(url):
            kept = {name: v for name, v in headers.items() if name.title() not in self._credentials}
            headers, tls = kept | self._credentials, self._tls
        try:
            async with self._session.request(
                method,
                url,
                data=body,
                headers=headers,
                allow_redirects=False,
                ssl=tls or True,
                proxy=_proxy_for(url),
            ) as answer:
                return Answer(
                    answer.status,
                    answer.headers.get("Retry-After", ""),
                    answer.headers.get("Location", ""),
                    await _read_body(answer) if method == "GET" else b"",
                )
        except TimeoutError:
            raise TryLater(f"no answer in {self._config.timeout:g} s") from None
        except aiohttp.ClientError as error:
            raise TryLater(_describe_client_error(error)) from None


async def _read_body(answer: "aiohttp.ClientResponse") -> bytes:
    body = bytearray()
    while len(body) < _MAX_BODY_BYTES and (chunk := await answer.content.readany()):
        body += chunk
    return bytes(body)


def _describe_client_error(error: "aiohttp.ClientError") -> str:
    """Never use the error's own text, which may quote the whole URL."""
    import aiohttp

    match error:
        case aiohttp.ClientConnectorCertificateError():
            return describe_error(error.certificate_error)
        case aiohttp.ClientProxyConnectionError():
            return f"the proxy {error.host}:{error.port}: {describe_error(error.os_error)}"
        case aiohttp.ClientConnectorError():
            return describe_error(error.os_error)
        case aiohttp.ClientHttpProxyError():
            return f"the proxy answered {_named(error.status)}"
        case aiohttp.ClientConnectionError():
            return "the request failed: the connection was closed before an answer came"
        case _:
            return "the request failed: the answer is not valid HTTP"


def _headers_from_environment() -> dict[str, str]:
    """Return the token's header and the further ones. No error quotes a value."""
    headers = {}
    if token := token_from(WEBHOOK_TOKEN_VARIABLE):
        headers["Authorization"] = f"Bearer {token}"
    for variable in sorted(os.environ):
        if not (variable.startswith(WEBHOOK_HEADER_PREFIX) and (value := token_from(variable))):
            continue
        words = variable.removeprefix(WEBHOOK_HEADER_PREFIX).split("__")
        name = "_".join(word.replace("_", "-") for word in words).title()
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name):
            raise ValueError(printable(f"{variable} must end in a header's name, as in X_API_KEY"))
        if name in _FRAMING_HEADERS:
            raise ValueError(f"{variable} cannot be used: the gateway sets {name} itself")
        if name in headers:
            raise ValueError(f"{variable} and another variable both set {name}; unset one")
        headers[name] = value
    return headers


def _proxy_for(url: "URL") -> "URL | None":
    """Return the proxy that the environment names. aiohttp's `trust_env` would send .netrc too."""
    from urllib.request import getproxies, proxy_bypass

    from yarl import URL

    given = getproxies().get(url.scheme, "").strip()
    if not given or proxy_bypass(f"{url.raw_host}:{url.port}"):
        return None
    try:
        proxy = URL(given if "://" in given else f"http://{given}")
        if proxy.scheme in ("http", "https") and proxy.host and proxy.port:
            return proxy
    except ValueError:
        pass  # its text may quote the proxy's password
    raise ValueError(f"{url.scheme}_proxy must be http://[USER:PASSWORD@]HOST[:PORT]")


def _as_given(url: str) -> "URL":
    """Keep the URL's escapes, which aiohttp would rewrite and so spoil a signed URL."""
    from yarl import URL

    parts = urlsplit(url.strip())
    target = f"{parts.path}?{parts.query}" if parts.query else parts.path
    origin = URL(webhook_origin(url))  # this encodes a host's name that is not ASCII
    return URL(f"{origin}{quote(target, safe=string.punctuation)}", encoded=True)


def _named(status: int) -> str:
    try:
        return f"{status} {HTTPStatus(status).phrase}"
    except ValueError:
        return f"status {status}"
