"""Posting batches of events to a URL, in order."""

import importlib.util
import logging
import string
import time
from datetime import UTC
from http import HTTPStatus
from typing import TYPE_CHECKING
from urllib.parse import quote, urlsplit

from nur_async._text import missing_extra
from nur_async.errors import UnsupportedError
from nur_async.services.gateway.config import (
    WEBHOOK_TOKEN_VARIABLE,
    WebhookConfig,
    token_from,
    webhook_origin,
)
from nur_async.services.gateway.destination import Destination, TryLater
from nur_async.services.gateway.epcis import epcis_document
from nur_async.services.gateway.messages import Message
from nur_async.services.gateway.outbox import HOW_TO_RESEND, RepeatedWarning
from nur_async.services.gateway.tls import tls_context

if TYPE_CHECKING:
    import aiohttp
    from yarl import URL

BODY_VERSION = 1
_LONGEST_RETRY_AFTER = 3600.0
_TEMPORARY = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)
_WHAT_TO_CHECK: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: WEBHOOK_TOKEN_VARIABLE,
    HTTPStatus.FORBIDDEN: WEBHOOK_TOKEN_VARIABLE,
    HTTPStatus.NOT_FOUND: "the URL's path",
    HTTPStatus.METHOD_NOT_ALLOWED: "the URL's path",
    HTTPStatus.UNSUPPORTED_MEDIA_TYPE: "the webhook's format",
}
_CONTENT_TYPES = {"events": "application/json", "epcis": "application/ld+json"}

log = logging.getLogger("nur_async.webhook")


def require_gateway_extra(purpose: str, *modules: str) -> None:
    if not all(map(importlib.util.find_spec, modules)):
        raise UnsupportedError(missing_extra(purpose, "gateway", "aiohttp", "prometheus-client"))


class Webhook(Destination):
    """One request at a time. A batch that fails is sent again as it was."""

    def __init__(self, config: WebhookConfig) -> None:
        require_gateway_extra("a webhook", "aiohttp")
        origin = webhook_origin(config.url)
        super().__init__("webhook", origin, config.buffer, config.flush_timeout, log)
        self._config = config
        self._tls = tls_context(config) if origin.startswith("https:") else None
        token_from(WEBHOOK_TOKEN_VARIABLE)  # a bad one is refused now, not at each request
        self._batch: list[Message] = []
        self._batch_size = config.batch
        self._log_refused = RepeatedWarning(
            log, "%s %s. So far %d events are %s", level=logging.ERROR
        )

    async def _deliver(self) -> None:
        import aiohttp

        outbox, config = self.outbox, self._config
        headers = {"Content-Type": _CONTENT_TYPES[config.format], "User-Agent": "nur-async"}
        if config.format == "epcis":
            headers["GS1-EPCIS-Version"] = "2.0.0"
        if token := token_from(WEBHOOK_TOKEN_VARIABLE):
            headers["Authorization"] = f"Bearer {token}"
        async with aiohttp.ClientSession(
            headers=headers,
            timeout=aiohttp.ClientTimeout(total=config.timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
        ) as session:
            while True:
                await outbox.changed.until(lambda: outbox.can_send or self._finished())
                if self._finished():
                    return
                if not outbox.unacknowledged:
                    self._batch = outbox.take(self._batch_size)
                await self._send_batch(session)

    async def _send_batch(self, session: "aiohttp.ClientSession") -> None:
        body, count = self._body(), len(self._batch)
        status, retry_after = await self._post(session, body)
        if 200 <= status < 300:
            self.outbox.acknowledge(count)
            self._mark_connected()
        elif status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE and count > 1:
            self._batch_size = count // 2
            self.outbox.take_back()
        elif 400 <= status < 500 and status not in _TEMPORARY:
            self._refuse(count, status)
        elif 300 <= status < 400:
            raise TryLater(f"{_named(status)}, but redirects are not followed; give the final URL")
        else:
            raise TryLater(_named(status), _seconds_until(retry_after))

    def _refuse(self, count: int, status: int) -> None:
        """Give up on the batch, and count as failing until one is accepted, for probes to see."""
        self.outbox.refuse(count, _named(status))
        if status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
            self._batch_size = self._config.batch  # it was this event, not the batches' size
        self.connected, self.error = False, f"refused a batch with {_named(status)}"
        if suspect := _WHAT_TO_CHECK.get(status):
            self.error += f"; check {suspect}"
        fate = "lost for want of a spool"
        if self.outbox.durable:
            fate = f"set aside in the spool; {HOW_TO_RESEND}"
        self._log_refused(self.address, self.error, self.refused, fate)

    async def _post(self, session: "aiohttp.ClientSession", body: bytes) -> tuple[int, str]:
        """Return the status and `Retry-After`. The body may be of any size, and is not read."""
        import aiohttp

        try:
            async with session.post(
                _as_given(self._config.url), data=body, allow_redirects=False, ssl=self._tls or True
            ) as answer:
                return answer.status, answer.headers.get("Retry-After", "")
        except TimeoutError:
            raise TryLater(f"no answer in {self._config.timeout:g} s") from None
        except aiohttp.ClientConnectorCertificateError as error:
            raise error.certificate_error from None
        except aiohttp.ClientConnectorError as error:
            raise error.os_error from None
        except aiohttp.ClientError as error:  # the text of the others may quote the whole URL
            raise TryLater(f"the request failed ({type(error).__name__})") from None

    def _body(self) -> bytes:
        payloads = (message.payload for message in self._batch)
        if self._config.format == "epcis":
            return epcis_document(payloads)
        return b'{"version": %d, "events": [%b]}' % (BODY_VERSION, b", ".join(payloads))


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


def _seconds_until(retry_after: str) -> float:
    """Parse `Retry-After`, a number of seconds or a date. Anything else counts as 0."""
    from email.utils import parsedate_to_datetime

    try:
        if retry_after.replace(".", "", 1).isdecimal():
            seconds = float(retry_after)
        else:
            moment = parsedate_to_datetime(retry_after)
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), _LONGEST_RETRY_AFTER)
