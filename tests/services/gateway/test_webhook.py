import asyncio
import contextlib
import errno
import logging
import socket
import ssl
import time
from email.utils import formatdate

import pytest
import trustme

from nur_async.services import GatewayConfig, MqttConfig, ReaderConfig, WebhookConfig
from nur_async.services.gateway.messages import message_of
from nur_async.services.gateway.tls import describe_error
from nur_async.services.gateway.webhook import Webhook, _seconds_until
from tests.support.broker import QUICKEST, Front, broker, free_port
from tests.support.clock import until
from tests.support.gateway import Hook, read, running

pytestmark = pytest.mark.real_time


async def post(url, count, **options):
    async with Webhook(WebhookConfig(url, **options)) as webhook:
        for number in range(count):
            webhook.outbox.put(message_of(read(number), "g"))
    return webhook


def numbers(events):
    return [int(event["epc"], 16) for event in events]


async def test_batches_arrive_in_order_with_the_token(monkeypatch):
    monkeypatch.setenv("NUR_WEBHOOK_TOKEN", "hunter2\n")
    async with Hook() as hook:
        webhook = await post(hook.url + "?site=1", 25, batch=10)
    assert [len(body["events"]) for body in hook.accepted] == [10, 10, 5]
    assert numbers(hook.events) == list(range(25)) and webhook.published == 25
    line, headers, body, _ = hook.requests[0]
    assert line == "POST /hook?site=1 HTTP/1.1" and list(body) == ["version", "events"]
    assert (body["version"], headers["Content-Type"]) == (1, "application/json")
    assert headers["Authorization"] == "Bearer hunter2"


@pytest.mark.parametrize("failure", [500, 503, 408, 429, None])
@pytest.mark.slow_after_first
async def test_a_failed_batch_is_sent_again_as_it_was(failure):
    async with Hook(failure, failure) as hook:
        webhook = await post(hook.url, 4, batch=2)
    first, second, third, _ = (request.body for request in hook.requests)
    assert first == second == third and numbers(hook.events) == [0, 1, 2, 3]
    assert (webhook.refused, webhook.dropped, webhook.error) == (0, 0, None)


async def test_retry_after_is_honoured():
    async with Hook((429, "Retry-After: 0.4")) as hook:
        await post(hook.url, 1)
    assert hook.requests[1].at - hook.requests[0].at >= 0.4


def test_the_forms_of_retry_after(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1_800_000_000)
    assert _seconds_until(formatdate(1_800_000_120, usegmt=True)) == 120
    forms = {"7": 7, "9" * 400: 3600, "-1": 0, "nan": 0, "": 0, "Sun, 06 Nov 1994 08:49:37 GMT": 0}
    assert {text: _seconds_until(text) for text in forms} == forms


@pytest.mark.parametrize("status", [301, 307])
async def test_a_redirect_is_not_followed_and_loses_nothing(caplog, status):
    async with Hook() as elsewhere, Hook((status, f"Location: {elsewhere.url}")) as hook:
        await post(hook.url, 1)
    assert not elsewhere.requests and numbers(hook.events) == [0]
    assert "redirects are not followed" in caplog.text


@pytest.mark.parametrize("status", [400, 401, 422])
async def test_a_refused_batch_is_counted_and_the_next_goes_on(caplog, status):
    async with Hook(204, status) as hook:
        webhook = await post(hook.url, 6, batch=2)
    assert numbers(hook.events) == [0, 1, 4, 5] and len(hook.requests) == 3
    assert (webhook.published, webhook.refused) == (4, 2) and f"with {status}" in caplog.text


async def test_a_wrong_token_is_an_error_that_names_the_variable(caplog):
    async with Hook(401) as hook, Webhook(WebhookConfig(hook.url)) as webhook:
        webhook.outbox.put(message_of(read(1), "g"))
        await until(lambda: webhook.refused)
        assert webhook.error == "refused a batch with 401 Unauthorized; check NUR_WEBHOOK_TOKEN"
        (told,) = (record for record in caplog.records if record.levelno == logging.ERROR)
        assert webhook.error in told.message and "lost for want of a spool" in told.message
        webhook.outbox.put(message_of(read(2), "g"))
        await until(lambda: webhook.published)
        assert webhook.error is None


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ("/a%2Fb%3D?sp=%2Ft%2Fm&sig=a%2bb%3D%7e", "/a%2Fb%3D?sp=%2Ft%2Fm&sig=a%2bb%3D%7e"),
        ("/1@2?to=me@example.org", "/1@2?to=me@example.org"),
        ("/tür#top", "/t%C3%BCr"),
        ("?a=1", "/?a=1"),
        ("", "/"),
    ],
)
async def test_the_url_is_sent_as_it_was_given(given, sent):
    async with Hook() as hook:
        await post(f"http://127.0.0.1:{hook.port}{given}", 1)
    assert hook.requests[0].line == f"POST {sent} HTTP/1.1"


@pytest.mark.parametrize("credentials", ["me", "me:hunter2", "me:hun/ter2", "me:hun#ter2"])
def test_credentials_in_the_url_are_refused(credentials):
    with pytest.raises(ValueError, match=r"^url must not hold credentials; set NUR_WEBHOOK_TOKEN$"):
        WebhookConfig(f"http://{credentials}@127.0.0.1/hook")


async def test_one_event_that_is_too_large_does_not_shrink_batches_for_good():
    async def not_the_first(body):
        return 413 if 0 in numbers(body["events"]) else 200

    async with Hook(*[not_the_first] * 20) as hook:
        webhook = await post(hook.url, 9, batch=8)
    assert [numbers(body["events"]) for body in hook.accepted] == [list(range(1, 9))]
    assert webhook.refused == 1


async def test_a_batch_that_is_too_large_is_halved():
    async def at_most_three(body):
        return 413 if len(body["events"]) > 3 else 200

    async with Hook(*[at_most_three] * 20) as hook:
        await post(hook.url, 12)
    assert numbers(hook.events) == list(range(12))


@pytest.mark.slow
async def test_a_silent_server_times_out_and_no_secret_is_logged(monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "nur_async")
    monkeypatch.setenv("NUR_WEBHOOK_TOKEN", "hunter2")
    async with Hook(lambda _: asyncio.Event().wait()) as hook:
        await post(hook.url + "/hunter2?key=hunter2", 1, timeout=0.3)
    async with Hook((200, "no colon"), 400) as hook:
        webhook = await post(url := hook.url + "/hunter2?key=hunter2", 1)
    assert "no answer in 0.3 s" in caplog.text and "the request failed" in caplog.text
    assert "hunter2" not in caplog.text + repr(vars(webhook)) + repr(WebhookConfig(url))


@pytest.mark.parametrize("trusted", [True, False])
async def test_https_verifies_the_server(tmp_path, trusted):
    asyncio.get_running_loop().set_debug(False)  # or the server logs a refused handshake
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(ca_file := str(tmp_path / "ca.pem"))
    async with Hook(tls=context) as hook:
        config = WebhookConfig(hook.url, ca_file=ca_file if trusted else None, flush_timeout=0)
        async with Webhook(config) as webhook:
            webhook.outbox.put(message_of(read(1), "g"))
            await until(lambda: webhook.published or webhook.error)
    assert len(hook.events) == trusted
    assert trusted or "CERTIFICATE_VERIFY_FAILED" in webhook.error


def test_a_token_that_no_header_can_carry_is_refused_unquoted(monkeypatch):
    monkeypatch.setenv("NUR_WEBHOOK_TOKEN", "hunter2\nX: y")
    with pytest.raises(
        ValueError, match=r"^NUR_WEBHOOK_TOKEN must be printable ASCII on one line$"
    ):
        Webhook(WebhookConfig("http://127.0.0.1"))


@pytest.mark.parametrize("down", ["mqtt", "webhook"])
async def test_a_destination_that_is_down_holds_up_no_other(down):
    async with broker(QUICKEST) as port, Front(port) as front, Hook() as hook:
        urls = {"mqtt": front.url, "webhook": hook.url}
        urls[down] = f"{urls[down].partition(':')[0]}://127.0.0.1:{free_port()}"
        bounds = {name: {"buffer": 5, "flush_timeout": 0} if name == down else {} for name in urls}
        config = GatewayConfig(
            {"door": ReaderConfig("sim://")},
            MqttConfig(urls["mqtt"], **bounds["mqtt"]),
            "reads",
            webhook=WebhookConfig(urls["webhook"], **bounds["webhook"]),
        )
        async with running(config) as gateway:
            await until(lambda: gateway.destinations[down].dropped > 20)
    away = gateway.destinations.pop(down)
    (other,) = gateway.destinations.values()
    assert other.published == away.dropped and other.dropped == away.published == 0


async def test_further_headers_come_from_the_environment(monkeypatch):
    given = {"X_API_KEY": " hunter2\n", "api__key": "b", "CONTENT_TYPE": "a/b", "EMPTY": ""}
    for name, value in given.items():
        monkeypatch.setenv(f"NUR_WEBHOOK_HEADER_{name}", value)
    async with Hook() as hook:
        webhook = await post(hook.url, 1)
    headers = hook.requests[0].headers
    sent = [headers.get(name) for name in ("X-Api-Key", "Api_Key", "Content-Type", "Empty")]
    assert sent == ["hunter2", "b", "a/b", None] and "hunter2" not in repr(vars(webhook))


@pytest.mark.parametrize(
    ("variable", "value", "words"),
    [
        ("NUR_WEBHOOK_HEADER_KEY", "hunter2\r\nX: y", "must be printable ASCII on one line"),
        ("NUR_WEBHOOK_HEADER_", "hunter2", "must end in a header's name"),
        ("NUR_WEBHOOK_HEADER_HOST", "hunter2", "the gateway sets Host itself"),
        ("NUR_WEBHOOK_HEADER_AUTHORIZATION", "hunter2", "both set Authorization"),
        ("http_proxy", "socks5://me:hunter2@127.0.0.1:1", "must be http://"),
        ("http_proxy", "http://me:hunter2@127.0.0.1:x", "must be http://"),
    ],
)
def test_a_bad_variable_is_named_and_not_quoted(monkeypatch, variable, value, words):
    monkeypatch.setenv("NUR_WEBHOOK_TOKEN", "hunter2")
    monkeypatch.setenv(variable, value)
    with pytest.raises(ValueError, match=f"^{variable} .*{words}") as raised:
        Webhook(WebhookConfig("http://127.0.0.1"))
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("scheme", ["http://", ""])
async def test_the_proxy_variables_are_honoured(monkeypatch, scheme):
    async with Hook(407) as proxy, Hook() as hook:
        monkeypatch.setenv("HTTP_PROXY", f"{scheme}me:secret@127.0.0.1:{proxy.port}")
        await post(hook.url, 1)
        assert (numbers(proxy.events), hook.events) == ([0], [])
        assert proxy.requests[0].line == f"POST {hook.url} HTTP/1.1"
        assert proxy.requests[0].headers["Proxy-Authorization"] == "Basic bWU6c2VjcmV0"
        monkeypatch.setenv("NO_PROXY", "localhost, 127.0.0.1")
        await post(hook.url, 1)
        assert (len(proxy.events), len(hook.events)) == (1, 1)


async def first_error(url):
    async with Webhook(WebhookConfig(url, flush_timeout=0)) as webhook:
        webhook.outbox.put(message_of(read(1), "g"))
        await until(lambda: webhook.error)
    return webhook.error


async def test_a_proxy_that_tunnels_sees_no_credentials_of_the_webhook(monkeypatch):
    heads = []

    async def forbid(reader, writer):
        with contextlib.closing(writer):
            heads.append(await reader.readuntil(b"\r\n\r\n"))
            writer.write(b"HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n")

    monkeypatch.setenv("NUR_WEBHOOK_TOKEN", "hunter2")
    monkeypatch.setenv("NUR_WEBHOOK_HEADER_KEY", "hunter2")
    async with await asyncio.start_server(forbid, "127.0.0.1", port := free_port()):
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{port}")
        error = await first_error(f"https://127.0.0.1:{free_port()}/hunter2")
    assert error == "the proxy answered 403 Forbidden"
    assert heads[0].startswith(b"CONNECT 127.0.0.1:") and b"hunter2" not in heads[0]


async def test_errors_are_plain_words(monkeypatch):
    refused, nobody = "connection refused; is it running, and is the port right?", free_port()
    assert await first_error(f"http://127.0.0.1:{nobody}") == refused
    monkeypatch.setenv("http_proxy", f"http://me:hunter2@127.0.0.1:{nobody}")
    error = await first_error(f"http://127.0.0.1:{free_port()}")
    assert error == f"the proxy 127.0.0.1:{nobody}: {refused}"


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (socket.gaierror(-2, "Name or service not known"), "the host name could not be looked up"),
        (OSError(errno.EHOSTUNREACH, "Connect call failed"), "no route to host"),
        (OSError("Multiple exceptions: [Errno 111] a, [Errno 99] b"), "none of the host's"),
        (TimeoutError("timed out"), "no answer in time"),
    ],
)
def test_errors_that_loopback_cannot_give_are_plain_words_too(error, words):
    assert describe_error(error).startswith(words)


async def test_a_webhook_that_hangs_is_not_connected_and_says_since_when(monkeypatch):
    monkeypatch.setattr("nur_async.services.gateway.webhook.STALLED_SECONDS", 0.05)
    released = asyncio.Event()

    async def hang(_):
        await released.wait()
        return 204

    async with Hook(204, hang) as hook, Webhook(WebhookConfig(hook.url)) as webhook:
        webhook.outbox.put(message_of(read(1), "g"))
        await until(lambda: webhook.connected)
        began = time.time()
        webhook.outbox.put(message_of(read(2), "g"))
        await until(lambda: not webhook.connected)
        assert webhook.error == "no answer in 0.05 s; still waiting"
        assert began < (failing_since := webhook.since) <= time.time()
        released.set()
        await until(lambda: webhook.connected)
        assert webhook.error is None and webhook.since > failing_since
