import asyncio

import pytest

from nur_async.services import (
    GatewayConfig,
    HttpConfig,
    PortalConfig,
    PresenceConfig,
    ReaderConfig,
    SpoolConfig,
    WebhookConfig,
    encode_epc,
)
from nur_async.services.gateway import report
from nur_async.services.gateway.web import access
from nur_async.sim import NurSimulator
from tests.support.broker import free_port
from tests.support.browser import browser, needs_chromium
from tests.support.clock import now, until
from tests.support.gateway import STEADY, Hook, running

pytestmark = [pytest.mark.real_time, pytest.mark.slow, needs_chromium]
MARKUP = "<i>door</i>&amp;"
SGTIN = "3074257BF7194E4000001A85"
READER_FORM = "document.querySelector('.reader form')"
SIZES = [(360, 740), (1366, 768)]


async def until_shown(tab, selector, texts):
    deadline = now() + 30
    while (shown := await tab.texts(selector)) != texts:
        assert now() < deadline, shown
        await asyncio.sleep(0.1)


async def enter_token(tab, token):
    await tab.shows("#access-text", "NUR_HTTP_TOKEN")
    await tab.value(f"byId('token').value = '{token}'; byId('unlock').requestSubmit()")


async def unlock(tab):
    await enter_token(tab, "sesame")
    await until_shown(tab, "#access:not([hidden])", [])


def only_http(readers, **parts):
    return GatewayConfig(readers, None, http=HttpConfig("127.0.0.1:0"), **parts)


async def fits(tab, width):
    return await tab.value("document.documentElement.scrollWidth") <= width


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
            await until_shown(tab, "#events .kind", ["arrived", "arrived"])
            assert await tab.value("document.querySelector('polyline').getBBox().height") > 0
            assert await tab.texts("i") == []
            assert await tab.value("document.documentElement.scrollWidth") == 360
            assert tab.seen("Log.entryAdded") == []

            await tab.value("filter.value = '8061'; filter.dispatchEvent(new Event('input'))")
            assert len(await tab.texts("#tags li")) == 1

            await unlock(tab)
            await tab.value(f"form = {READER_FORM}; form.dbm.value = 20; form.requestSubmit()")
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


@pytest.mark.parametrize("size", SIZES)
async def test_aiming_and_setting_the_power(tmp_path, monkeypatch, size):
    monkeypatch.setenv("NUR_HTTP_TOKEN", "sesame")
    sim = NurSimulator(0)
    sim.field.add(SGTIN, antenna=1)
    sim.field.add(SGTIN, antenna=2, min_power_dbm=18)
    sim.field.add("ABCD", antenna=1)
    door = ReaderConfig(sim.url, power_dbm=24)
    async with browser(tmp_path) as tab, running(only_http({"door": door})) as gateway:
        await tab.resize(*size)
        await tab.call("Page.navigate", url=gateway.http_url)
        await until_shown(tab, ".antenna .note", ["hears nothing", "", "", "hears nothing"])
        assert await tab.texts(".antenna .power") == ["24 dBm"] * 4
        await tab.shows("#tags .epc", SGTIN)
        for typed in ("3074 257b f719", "30:74:25:7B", "0x3074257B"):
            await tab.value(f"filter.value = '{typed}'; refresh()")
            await tab.shows("#tag-count", "1 matching")
            await until_shown(tab, "#tags .epc", [SGTIN])
        places = await tab.texts("#tags .place")
        assert [place.partition(" · ")[0] for place in places] == ["door / 1", "door / 2"]
        near, far = (int(text.split()[0]) for text in await tab.texts("#tags .rssi"))
        assert near > far + 10

        await unlock(tab)
        await tab.value(f"form = {READER_FORM}; form.antenna.value = 2")
        sim.field.add("EEEE", antenna=0)
        await until_shown(tab, ".antenna .note", ["", "", "", "hears nothing"])
        await tab.value("form.dbm.value = 20.9; form.requestSubmit()")
        await tab.shows(".outcome", "Antenna 2 set to 20 dBm, since the reader cannot give 20.9")
        await until_shown(tab, ".antenna .power", ["24 dBm", "24 dBm", "20 dBm", "24 dBm"])

        await tab.value("button = document.querySelector('.pause'); button.click()")
        await tab.shows(".reader .badge", "paused")
        await tab.value("button.click()")
        await until_shown(tab, ".reader .outcome", [""])
        assert await tab.texts(".reader .badge") == ["paused"]
        await tab.value("document.querySelector('.resume').click()")
        await until(lambda: sim.streaming)
        assert await fits(tab, size[0])
    assert tab.seen("Runtime.exceptionThrown") == []


@pytest.mark.parametrize("size", SIZES)
async def test_ten_readers_name_what_is_wrong_and_only_while_it_is(tmp_path, size):
    sims = {f"door-{number}": NurSimulator(1, interval=0.2) for number in range(9)}
    readers = {name: sim.url for name, sim in sims.items()}
    readers["yard"] = f"tcp://127.0.0.1:{free_port()}"
    answered = asyncio.Event()

    async def hang(_):
        await answered.wait()
        return 204

    async with browser(tmp_path) as tab, Hook(hang) as hook:
        webhook = WebhookConfig(hook.url, flush_timeout=0)
        async with running(only_http(readers, webhook=webhook)) as gateway:
            await tab.resize(*size)
            await tab.call("Page.navigate", url=gateway.http_url)
            await tab.shows("#summary", "9 of 10 readers")
            sims["door-4"].set_radio_fault()
            await until_shown(tab, "#chips .bad", ["door-4: radio fault", "yard: offline"])
            await tab.shows("#destinations .badge", "failing")
            assert await tab.texts("#problems .name") == ["door-4", "yard", "webhook"]
            assert all(text.startswith("since ") for text in await tab.texts("#problems .since"))
            assert "Errno" not in (await tab.texts("body"))[0] and await fits(tab, size[0])
            assert await tab.texts(".reader[open]") == []
            await tab.value("document.querySelector('#chips .bad').click()")
            assert await tab.texts(".reader[open] .name") == ["door-4"]
            sims["door-4"].set_radio_fault(on=False)
            answered.set()
            await until_shown(tab, "#problems .name", ["yard"])
    assert tab.seen("Runtime.exceptionThrown") == []


@pytest.mark.parametrize("size", SIZES)
async def test_a_passage_opens_and_a_tag_that_has_left_is_found(tmp_path, size):
    sim = NurSimulator(0, interval=0.02)
    gate = PortalConfig(outside=[0], inside=[1], trigger_pin=2, depart_after=STEADY)
    config = only_http(
        {"door": ReaderConfig(sim.url, antennas=[0, 1], inputs=[2])},
        presence=PresenceConfig(STEADY, 0.05, zones={"hall": [1]}),
        portals={"gate": gate},
    )

    async def search(by, wanted, kind=""):
        fill = f"s.by.value = '{by}'; s.wanted.value = '{wanted}'; s.kind.value = '{kind}'"
        await tab.value(f"s = byId('search'); {fill}; s.requestSubmit()")

    async with browser(tmp_path) as tab, running(config) as gateway:
        await tab.resize(*size)
        await tab.call("Page.navigate", url=gateway.http_url)
        await tab.shows(".reader .badge", "online")
        sim.set_input(2, True)
        for antenna in (0, 1):
            tag, reads = sim.field.add(SGTIN, antenna=antenna), sim.reads_reported
            await until(lambda reads=reads: sim.reads_reported >= reads + 20)
            sim.field.remove(tag)
        sim.set_input(2, False)
        for kind in ("passage in", "departed", "input high", "input low"):
            await tab.shows("#events .kind", kind)
        await search("portal", "gate", "passage")
        await until_shown(tab, "#events .kind", ["passage in"])
        await tab.value("document.querySelector('#events summary').click()")
        await tab.shows(".crossings .meaning", "GTIN 80614141123458 · serial 6789")
        await tab.value("document.querySelector('.crossings .epc').click()")
        await tab.shows("#where", "Not present. Last seen at hall (door / 1)")
        await search("gtin", "80614141123459")
        await tab.shows("#search-error", "wrong check digit")
        await search("gtin", "80614141123458", "crossed")
        await until_shown(tab, "#events .kind", ["crossed in"])
        assert await tab.texts("#search-error") == [""] and await fits(tab, size[0])
    assert tab.seen("Runtime.exceptionThrown") == []


async def test_a_passage_shows_its_problem_as_text(tmp_path):
    sim = NurSimulator(1, interval=0.02)
    gate = PortalConfig(outside=[0], inside=[1], trigger_pin=2, report_after=0.5)
    config = only_http({"<b>door": ReaderConfig(sim.url)}, portals={"gate": gate})
    async with browser(tmp_path) as tab, running(config) as gateway:
        await tab.call("Page.navigate", url=gateway.http_url)
        await tab.shows(".reader .badge", "online")
        await gateway.fleet.pause()
        for high in (True, False):
            sim.set_input(2, high)
        await tab.shows("#events summary", "0 tags; reader <b>door did not read")


async def test_older_events_come_in_pages(tmp_path):
    config = only_http({"door": "sim://?tags=45"}, presence=PresenceConfig(60))
    async with browser(tmp_path) as tab, running(config) as gateway:
        await until(lambda: gateway._queue.history.events == 45)
        await tab.call("Page.navigate", url=gateway.http_url)
        await until_shown(tab, "#events .kind", ["arrived"] * 30)
        await tab.value("byId('older').click()")
        await until_shown(tab, "#events .kind", ["arrived"] * 45)
        assert len(set(await tab.texts("#events .epc"))) == 45
        assert await tab.texts("#older:not([hidden])") == []


async def test_the_page_says_where_the_token_goes_and_when_it_is_wrong(tmp_path, monkeypatch):
    monkeypatch.delenv("NUR_HTTP_TOKEN", raising=False)
    async with browser(tmp_path) as tab:
        async with running(only_http({"door": "sim://"})) as gateway:
            await tab.call("Page.navigate", url=gateway.http_url)
            await tab.shows("#access-text", "The controls are off. Start the gateway with NUR_")
        monkeypatch.setenv("NUR_HTTP_TOKEN", "sesame")
        monkeypatch.setattr(access, "_is_loopback", lambda host: False)
        async with running(only_http({"door": "sim://"})) as gateway:
            await tab.call("Page.navigate", url=gateway.http_url.replace("//", "//me:guess@"))
            await tab.shows("#status", "token needed")
            await enter_token(tab, "sesam")
            await tab.shows("#access-text", "That token is wrong")
            await unlock(tab)
            await tab.shows(".reader form:not([hidden])", "Pause")
    assert tab.seen("Runtime.exceptionThrown") == []
