"""Capture jobs, against a repository that answers as GS1's REST binding says."""

import contextlib

import pytest
from aiohttp import web

from nur_async.services import SpoolConfig, WebhookConfig
from nur_async.services.gateway.messages import Message, message_of, payload
from nur_async.services.gateway.spool import Spool
from nur_async.services.gateway.webhook import Webhook
from tests.support.broker import free_port
from tests.support.clock import until
from tests.support.gateway import read

pytestmark = pytest.mark.real_time

RUNNING = {"running": True, "success": True, "errors": []}
ROLLING_BACK = {"running": True, "success": False, "errors": []}
STORED = {"running": False, "success": True, "errors": []}
PROBLEM = {"type": "epcisException:ValidationException", "title": "Invalid", "detail": "no schema"}
FAILED = {"running": False, "success": False, "errors": [PROBLEM]}


class Repository:
    """Answers each look at a job with the next of `states`, and stays with the last."""

    def __init__(self, *states, location="/capture/id1"):
        self.states, self.location, self.port = list(states), location, free_port()
        self.url = f"http://127.0.0.1:{self.port}/capture"
        self.documents, self.looks = [], []

    async def __aenter__(self):
        app = web.Application()
        app.add_routes([web.post("/capture", self._capture), web.get("/capture/id1", self._job)])
        self._runner = web.AppRunner(app)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    async def _capture(self, request):
        self.documents.append(await request.json())
        return web.Response(
            status=202, headers={"Location": self.location} if self.location else {}
        )

    async def _job(self, request):
        self.looks.append(request.headers)
        state = self.states.pop(0) if len(self.states) > 1 else self.states[0]
        if isinstance(state, int):
            return web.Response(status=state, headers={"Location": self.url})
        return web.json_response(state)


@contextlib.asynccontextmanager
async def capturing(repository, **options):
    async with repository, Webhook(WebhookConfig(repository.url, "epcis", **options)) as webhook:
        webhook.outbox.put(message_of(read(1), "g"))
        yield webhook


async def captured(repository, **options):
    async with capturing(repository, **options) as webhook:
        await until(lambda: not webhook.pending)
    return webhook


@pytest.mark.parametrize("location", ["/capture/id1", "capture/id1", "{url}/id1"])
async def test_events_are_delivered_only_when_the_job_has_stored_them(location):
    repository = Repository(RUNNING)
    repository.location = location.format(url=repository.url)
    async with capturing(repository) as webhook:
        await until(lambda: len(repository.looks) > 1)
        assert (webhook.published, webhook.pending) == (0, 1)
        repository.states = [STORED]
    assert (webhook.published, webhook.error, len(repository.documents)) == (1, None, 1)


async def test_a_failed_job_is_set_aside_and_can_be_sent_again(path):
    async with Repository(RUNNING, ROLLING_BACK, FAILED, STORED) as repository:
        webhook = Webhook(WebhookConfig(repository.url, "epcis"))
        async with Spool(SpoolConfig(path), [webhook.outbox]) as spool, webhook:
            spool.append([message_of(read(1), "g")])
            await until(lambda: spool.set_aside == 1)
            assert webhook.error == "took a batch, but its capture job failed: Invalid: no schema"
            assert (webhook.published, webhook.connected) == (0, False)
            await spool.resend()
            await until(lambda: webhook.published)
    first, second = (document["epcisBody"] for document in repository.documents)
    assert first == second


@pytest.mark.parametrize("trouble", [404, 429, 503])
async def test_a_job_that_cannot_be_read_for_a_moment_is_not_sent_again(trouble):
    webhook = await captured(repository := Repository(trouble, trouble, STORED))
    assert (webhook.published, len(repository.documents)) == (1, 1)


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (RUNNING, "after 0.1 s its capture job is still running"),
        (404, "answers 404 Not Found"),
        (403, "answers 403 Forbidden"),
        (302, "answers 302 Found"),
        ({"running": False}, "no capture job"),
        ({"running": False, "success": "false"}, "no capture job"),
        (["x" * 5_000_000], "no capture job"),
    ],
)
async def test_a_job_whose_end_is_unknown_never_counts_as_delivered(state, words):
    webhook = await captured(Repository(state), capture_timeout=0.1)
    assert (webhook.published, webhook.refused) == (0, 1)
    assert "whether it was stored is unknown" in webhook.error and words in webhook.error


async def test_a_repository_that_stays_down_gets_the_batch_again():
    async with capturing(repository := Repository(503), capture_timeout=0.1) as webhook:
        await until(lambda: len(repository.documents) == 2)
        repository.states = [STORED]
    assert (webhook.published, webhook.refused) == (1, 0)


async def test_a_slow_job_shows_as_failing_until_it_ends(monkeypatch):
    monkeypatch.setattr("nur_async.services.gateway.epcis_capture.STALLED_SECONDS", 0.05)
    async with capturing(repository := Repository(RUNNING)) as webhook:
        await until(lambda: webhook.error)
        assert "its capture job has not ended" in webhook.error
        repository.states = [STORED]
    assert webhook.error is None


@pytest.mark.parametrize("location", ["ftp://127.0.0.1/a", "http://[", "http://a:b@127.0.0.1/"])
async def test_a_location_that_cannot_be_followed_is_named(location):
    webhook = await captured(Repository(STORED, location=location))
    assert webhook.refused == 1 and "Location is no HTTP URL" in webhook.error


async def test_only_the_webhooks_own_origin_gets_the_credentials(monkeypatch):
    monkeypatch.setenv("NUR_WEBHOOK_TOKEN", "hunter2")
    monkeypatch.setenv("NUR_WEBHOOK_HEADER_API_KEY", "hunter3")
    await captured(own := Repository(STORED))
    assert (own.looks[0]["Authorization"], own.looks[0]["API-KEY"]) == ("Bearer hunter2", "hunter3")
    async with Repository(STORED) as other:
        webhook = await captured(Repository(FAILED, location=f"{other.url}/id1"))
    assert webhook.published == 1 and "hunter" not in str(other.looks[0])


async def test_a_repositorys_words_are_shown_without_secrets_or_control_characters(monkeypatch):
    monkeypatch.setenv("NUR_WEBHOOK_TOKEN", "hunter2")
    echo = FAILED | {"errors": [{"title": "hunter2\x1b[2J", "detail": "x" * 9999}]}
    error = (await captured(Repository(echo))).error
    assert "hunter2" not in error and error.isprintable() and len(error) < 400


async def test_without_a_job_to_follow_a_202_counts_as_stored():
    unnamed = await captured(Repository(FAILED, location=None))
    unwanted = await captured(Repository(FAILED), capture_timeout=0)
    assert unnamed.published == unwanted.published == 1


async def test_extensions_can_be_left_out():
    await captured(repository := Repository(STORED), extensions=False)
    assert (
        "'nur:" not in str(repository.documents) and len(repository.documents[0]["@context"]) == 1
    )


async def test_an_inputs_edge_is_no_epcis_event():
    edge = Message("door/events", payload("g", {"id": "1", "event": "input", "pin": 0}), 0)
    async with capturing(repository := Repository(STORED), batch=1) as webhook:
        webhook.outbox.put(edge)
    assert (webhook.pending, webhook.dropped, len(repository.documents)) == (0, 0, 1)


@pytest.mark.parametrize(
    "echo",
    [
        "POST /capture?tenant=7&sig=hush%2Fhush12",
        "the signature hush/hush12 has run out",
        "bad cookie session=hushhush34;",
    ],
)
async def test_a_failed_job_cannot_quote_the_url_or_part_of_a_header(monkeypatch, caplog, echo):
    monkeypatch.setenv("NUR_WEBHOOK_HEADER_COOKIE", "session=hushhush34; lang=en")
    repository = Repository(FAILED | {"errors": [{"title": "Invalid", "detail": echo}]})
    repository.url += "?tenant=7&sig=hush%2Fhush12"
    webhook = await captured(repository)
    assert "failed: Invalid" in webhook.error
    assert "hush" not in webhook.error + caplog.text
    assert "/capture" not in webhook.error
