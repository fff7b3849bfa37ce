import pytest

from nur_async.services import (
    GatewayConfig,
    HttpConfig,
    ReaderConfig,
    SpoolConfig,
    WebhookConfig,
    encode_epc,
)
from nur_async.services.gateway import report
from nur_async.sim import NurSimulator
from tests.support.broker import free_port
from tests.support.browser import browser, needs_chromium
from tests.support.clock import until
from tests.support.gateway import Hook, running

pytestmark = [pytest.mark.real_time, pytest.mark.slow, needs_chromium]
MARKUP = "<i>door</i>&amp;"


async def test_someone_with_a_phone_sees_and_steers_the_gateway(tmp_path, monkeypatch):
    monkeypatch.setenv("NUR_HTTP_TOKEN", "sesame")
    sim = NurSimulator(0)
    sim.field.add(encode_epc("urn:epc:tag:sgtin-198:1.0614141.812345.%3Ci%3Ex"))
    sim.field.add("AB" * 62)
    config = GatewayConfig(
        {MARKUP: ReaderConfig(sim.url), "away": ReaderConfig(f"tcp://127.0.0.1:{free_port()}")},
        None,
        webhook=WebhookConfig(f"http://127.0.0.1:{free_port()}", flush_timeout=0),
        http=HttpConfig("127.0.0.1:0"),
        gateway=MARKUP,
    )
    async with browser(tmp_path) as tab:
        async with running(config) as gateway:
            url = gateway.http_url
            await tab.resize(360, 740)

            await tab.call("Page.navigate", url=url)
            await tab.shows("#tags .meaning", "GTIN 80614141123458 · serial <i>x")
            await tab.shows("#destinations", "2 waiting")
            assert await tab.texts("h1, .reader .name") == [MARKUP, MARKUP, "away"]
            assert await tab.texts(".reader .badge") == ["online", "offline"]
            assert await tab.texts("#events .kind") == ["arrived", "arrived"]
            assert await tab.value("document.querySelector('polyline').getBBox().height") > 0
            assert await tab.texts("i") == []
            assert await tab.value("document.documentElement.scrollWidth") == 360
            assert tab.seen("Log.entryAdded") == []

            await tab.value("filter.value = '8061'; filter.dispatchEvent(new Event('input'))")
            assert len(await tab.texts("#tags li")) == 1

            await tab.call(
                "Network.setExtraHTTPHeaders", headers={"Authorization": "Bearer sesame"}
            )
            await tab.value("form = document.forms[0]; form.dbm.value = 20; form.requestSubmit()")
            await tab.shows(".outcome", "Whole reader set to 20 dBm")
            assert await gateway.fleet[MARKUP].get_power() == 20
            await tab.value("form.dbm.value = 99; form.requestSubmit()")
            await tab.shows(".outcome", "dbm must be from")
            await tab.value("document.querySelector('.pause').click()")
            await tab.shows(".reader .badge", "paused")
            await until(lambda: not sim.streaming)
        await tab.shows("#status", "no connection")
    asked = {sent["request"]["url"] for sent in tab.seen("Network.requestWillBeSent")}
    assert all(url[len("http://") :] in one for one in asked - {"data:,"})
    assert tab.seen("Runtime.exceptionThrown") == []


async def test_the_filter_reaches_every_tag_and_a_long_name_hides_no_heading(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_TAGS_SHOWN", 1)
    config = GatewayConfig(
        {"door": ReaderConfig("sim://?tags=5")},
        None,
        http=HttpConfig("127.0.0.1:0"),
        gateway="warehouse-north-dock-door-17-" * 2,
    )
    async with browser(tmp_path) as tab, running(config) as gateway:

        async def filter_by(text):
            await tab.value(f"filter.value = '{text}'; filter.dispatchEvent(new Event('input'))")

        await tab.resize(375, 500)
        await tab.call("Page.navigate", url=gateway.http_url)
        await tab.shows("#tag-count", "5 read · the strongest 1 shown")
        await tab.value("document.querySelector('[href=\"#in-view\"]').click()")
        box = "document.querySelector('{}').getBoundingClientRect()".format
        assert 0 <= await tab.value(f"{box('#in-view')}.top - {box('header')}.bottom") < 20

        for heard in gateway._activity.in_view():
            await filter_by(epc := heard.strongest.epc.hex().upper())
            await tab.shows("#tags .epc", epc)
        await filter_by("no & such #tag")
        await tab.shows("#tag-count", "5 read · 0 matching")
        assert "No tag matches" in await tab.value("getComputedStyle(tags, '::before').content")
    assert tab.seen("Runtime.exceptionThrown") == []


async def test_refused_events_are_shown_and_a_button_sends_them_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUR_HTTP_TOKEN", "sesame")
    async with browser(tmp_path) as tab, Hook(403) as hook:
        config = GatewayConfig(
            {"door": ReaderConfig("sim://?tags=1")},
            None,
            webhook=WebhookConfig(hook.url),
            spool=SpoolConfig(tmp_path / "spool.db"),
            http=HttpConfig("127.0.0.1:0"),
        )
        async with running(config) as gateway:
            await tab.call(
                "Network.setExtraHTTPHeaders", headers={"Authorization": "Bearer sesame"}
            )
            await tab.call("Page.navigate", url=gateway.http_url)
            await tab.shows("#set-aside", "Refused events that are set aside: 1")
            await tab.shows("#destinations .error", "403 Forbidden; check NUR_WEBHOOK_TOKEN")
            await tab.value("document.querySelector('#resend:not([hidden])').click()")
            await tab.shows("#status", "ok")
    assert hook.accepted == [hook.requests[0].body]
