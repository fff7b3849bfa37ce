import shutil

import aiohttp
import pytest

from nur_async.services import (
    GatewayConfig,
    HttpConfig,
    ReaderConfig,
    SpoolConfig,
    WebhookConfig,
)
from nur_async.services.gateway import spool as spool_module
from tests.support.clock import until
from tests.support.gateway import Hook, running
from tests.support.spool import drain, messages, numbers, opened, query


async def refuse_all(outbox, batch=500):
    while outbox.pending:
        await until(lambda: outbox.can_send or not outbox.pending)
        if taken := outbox.take(batch):
            outbox.refuse(len(taken), "401 Unauthorized")


@pytest.mark.slow
async def test_a_backlog_that_fills_half_the_spool_survives_a_wrong_token(path):
    made = messages(14_000)
    async with opened(path, "webhook", max_mb=1) as (spool, webhook):
        spool.append(made)
        await until(lambda: spool.used_bytes > 450_000)
        await refuse_all(webhook)
    async with opened(path, "webhook", max_mb=1) as (spool, webhook):
        assert (spool.set_aside, webhook.pending) == (14_000, 0)
        assert await spool.resend() == 14_000
        assert [m[:2] for m in await drain(webhook)] == [m[:2] for m in made]
    assert query(path, "SELECT count(*) FROM set_aside") == [(0,)]


async def test_they_go_ahead_of_the_backlog_and_only_to_the_webhook(path, monkeypatch):
    monkeypatch.setattr(spool_module, "_READ_AHEAD", 4)
    async with opened(path, "mqtt", "webhook") as (spool, mqtt, webhook):
        spool.append(messages(10))
        await refuse_all(webhook, batch=2)
        spool.append(messages(10, 20))
        await until(lambda: webhook.waiting)
        assert [await spool.resend(), await spool.resend()] == [10, 10]
        assert numbers(await drain(webhook)) == numbers(await drain(mqtt)) == list(range(20))
    async with opened(path, "mqtt", "webhook") as (spool, mqtt, webhook):
        assert (spool.set_aside, mqtt.pending, webhook.pending) == (0, 0, 0)


async def test_what_is_refused_anew_is_set_aside_once_and_not_retried(path):
    async with opened(path, "webhook") as (spool, webhook):
        spool.append(messages(10))
        await refuse_all(webhook, batch=3)
        await spool.resend()
        await refuse_all(webhook, batch=4)
        assert webhook.refused == 10, "each event counts once"
    assert query(path, "SELECT count FROM set_aside") == [(4,), (4,), (2,)]


async def test_a_resend_that_is_cut_short_loses_nothing(path):
    async with opened(path, "webhook") as (spool, webhook):
        spool.append(messages(10))
        await refuse_all(webhook)
        spool.append(messages(10, 12))
        await spool.resend()
        await until(lambda: webhook.take(6))
        webhook.acknowledge(3)
    async with opened(path, "webhook") as (spool, webhook):
        await spool.resend()
        assert numbers(await drain(webhook)) == list(range(12))


async def test_a_damaged_batch_stays_and_holds_up_no_other(path, caplog):
    async with opened(path, "webhook") as (spool, webhook):
        spool.append(messages(6))
        await refuse_all(webhook, batch=2)
    query(path, "UPDATE set_aside SET lines = substr(lines, 1, 30) WHERE id = 2")
    async with opened(path, "webhook") as (spool, webhook):
        spool.append(messages(6, 7))
        await spool.resend()
        assert numbers(await drain(webhook)) == [0, 1, 4, 5, 6]
    assert query(path, "SELECT id FROM set_aside") == [(2,)] and "is damaged" in caplog.text


async def test_in_a_full_spool_the_oldest_make_room_and_count_as_dropped(path, monkeypatch, caplog):
    monkeypatch.setattr("nur_async.services.gateway.spool_file._SPARE_BYTES", 560_000)
    async with opened(path, "mqtt", "webhook", max_mb=1) as (spool, mqtt, webhook):
        for start in range(0, 14_000, 2000):
            spool.append(messages(start, start + 2000))
            await drain(mqtt)
            await refuse_all(webhook)
        kept = await spool.resend()
        assert numbers(await drain(webhook)) == list(range(14_000 - kept, 14_000))
    assert (mqtt.dropped, webhook.dropped) == (0, 14_000 - kept) and 0 < kept < 14_000
    assert "refused events are lost" in caplog.text


async def test_those_that_a_full_disk_never_took_count_as_dropped(path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(1, 1, 0))
    async with opened(path, "webhook") as (spool, webhook):
        spool.append(messages(1000))
        await refuse_all(webhook)
    assert webhook.dropped == 1000


def site(path, hook, **options):
    return GatewayConfig(
        {"door": ReaderConfig("sim://?tags=1")},
        None,
        webhook=WebhookConfig(hook.url, **options),
        spool=SpoolConfig(path),
        http=HttpConfig("127.0.0.1:0"),
    )


async def ask(gateway, method, path):
    headers = {"Authorization": "Bearer sesame"}
    async with aiohttp.request(method, gateway.http_url + path, headers=headers) as answer:
        return await answer.text()


@pytest.mark.real_time
async def test_a_start_tells_of_them_and_sends_them_only_on_request(path, caplog):
    async with Hook(401) as hook:
        async with running(site(path, hook)) as gateway:
            await until(lambda: gateway.destinations["webhook"].refused)
        async with running(site(path, hook)):
            assert "keeps 1 events that were refused; --resend-refused" in caplog.text
        assert not hook.accepted
        async with running(site(path, hook, resend_refused=True)):
            await until(lambda: hook.accepted)
    assert hook.accepted == [hook.requests[0].body]


@pytest.mark.real_time
async def test_the_probe_and_metrics_show_them_and_the_api_sends_them(path, monkeypatch):
    monkeypatch.setenv("NUR_HTTP_TOKEN", "sesame")
    async with Hook(403) as hook, running(site(path, hook)) as gateway:
        await until(lambda: gateway._spool.set_aside)
        assert "degraded" in await ask(gateway, "GET", "/healthz")
        metrics = (await ask(gateway, "GET", "/metrics")).splitlines()
        assert 'nur_destination_up{destination="webhook"} 0.0' in metrics
        assert "nur_spool_set_aside_events 1.0" in metrics
        assert await ask(gateway, "POST", "/api/resend") == '{"version": 1, "events": 1}'
        await until(lambda: not gateway._spool.set_aside)
        assert '"ok"' in await ask(gateway, "GET", "/healthz")
    assert hook.accepted == [hook.requests[0].body]


async def test_one_from_an_earlier_run_counts_once_when_it_is_refused_anew(path):
    async with opened(path, "webhook") as (spool, webhook):
        spool.append(messages(10))
        await refuse_all(webhook)
    async with opened(path, "webhook") as (spool, webhook):
        spool.append(messages(10, 13))
        await refuse_all(webhook)
        for _ in range(2):
            await spool.resend()
            await refuse_all(webhook, batch=4)
        assert webhook.refused == 13
