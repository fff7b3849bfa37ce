"""Posting batches of events to a URL, in order."""

import asyncio
import importlib.util
import logging
import time
from datetime import UTC
from http import HTTPStatus

from nur_async._text import missing_extra
from nur_async.errors import UnsupportedError
from nur_async.services.gateway.config import WEBHOOK_TOKEN_VARIABLE, WebhookConfig, webhook_origin
from nur_async.services.gateway.destination import STALLED_SECONDS, Destination, TryLater
from nur_async.services.gateway.epcis import epcis_document
from nur_async.services.gateway.epcis_capture import follow_capture_job
from nur_async.services.gateway.messages import Message
from nur_async.services.gateway.outbox import HOW_TO_RESEND, RepeatedWarning
from nur_async.services.gateway.webhook_client import Answer, WebhookClient

BODY_VERSION = 1
_LONGEST_RETRY_AFTER = 3600.0
_WHAT_TO_CHECK: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: WEBHOOK_TOKEN_VARIABLE,
    HTTPStatus.FORBIDDEN: WEBHOOK_TOKEN_VARIABLE,
    HTTPStatus.NOT_FOUND: "the URL's path",
    HTTPStatus.METHOD_NOT_ALLOWED: "the URL's path",
    HTTPStatus.UNSUPPORTED_MEDIA_TYPE: "the webhook's format",
}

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
        self._client = WebhookClient(config)
        self._batch: list[Message] = []
        self._batch_size = config.batch
        self._log_refused = RepeatedWarning(
            log, "%s %s. So far %d events are %s", level=logging.ERROR
        )

    async def _deliver(self) -> None:
        outbox = self.outbox
        async with self._client:
            while True:
                await outbox.changed.until(lambda: outbox.can_send or self._finished())
                if self._finished():
                    return
                if not outbox.unacknowledged:
                    self._batch = outbox.take(self._batch_size)
                await self._send_batch()

    async def _send_batch(self) -> None:
        body, count = self._body(), len(self._batch)
        if body is None:
            self.outbox.acknowledge(count)
            return
        answer = await self._post(body)
        if 200 <= answer.status < 300:
            await self._settle_accepted(answer)
        elif answer.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE and count > 1:
            self._batch_size = count // 2
            self.outbox.take_back()
        elif 300 <= answer.status < 400:
            raise TryLater(f"{answer.name}, but redirects are not followed; give the final URL")
        elif answer.is_temporary:
            raise TryLater(answer.name, _seconds_until(answer.retry_after))
        else:
            if answer.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
                self._batch_size = self._config.batch  # it was this event, not the batches' size
            suspect = _WHAT_TO_CHECK.get(answer.status)
            advice = f"; check {suspect}" if suspect else ""
            self._refuse(answer.name, f"refused a batch with {answer.name}{advice}")

    async def _post(self, body: bytes) -> Answer:
        stalled = asyncio.get_running_loop().call_later(STALLED_SECONDS, self._note_silence)
        try:
            return await self._client.post(body)
        finally:
            stalled.cancel()

    def _note_silence(self) -> None:
        self._mark_failing(self.error or f"no answer in {STALLED_SECONDS:g} s; still waiting")

    async def _settle_accepted(self, answer: Answer) -> None:
        """Count the batch as delivered. An EPCIS repository's 202 says only that it will try."""
        config = self._config
        is_job = config.format == "epcis" and answer.status == HTTPStatus.ACCEPTED
        if is_job and answer.location and config.capture_timeout:
            failure = await follow_capture_job(
                self._client, answer.location, config.capture_timeout, self._mark_failing
            )
            if failure:
                self._refuse(failure, f"took a batch, but {failure}")
                return
        self.outbox.acknowledge(len(self._batch))
        self._mark_connected()

    def _refuse(self, reason: str, error: str) -> None:
        """Give up on the batch, and count as failing until one is accepted, for probes to see."""
        self.outbox.refuse(len(self._batch), reason)
        self._mark_failing(error)
        fate = "lost for want of a spool"
        if self.outbox.durable:
            fate = f"set aside in the spool; {HOW_TO_RESEND}"
        self._log_refused(self.address, error, self.refused, fate)

    def _body(self) -> bytes | None:
        """Return the request's body, or `None` if the format has no place for these events."""
        payloads = (message.payload for message in self._batch)
        if self._config.format == "epcis":
            return epcis_document(payloads, self._config.extensions)
        return b'{"version": %d, "events": [%b]}' % (BODY_VERSION, b", ".join(payloads))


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
