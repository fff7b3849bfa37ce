import asyncio
import base64
import contextlib
import json
import logging
import multiprocessing
import os
import socket

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from nur_async import TagRead
from nur_async._tasks import cancel_and_wait
from nur_async.services import (
    Gateway,
    GatewayConfig,
    HttpConfig,
    PresenceConfig,
    ReaderConfig,
    SpoolConfig,
    WebhookConfig,
    encode_epc,
)
from nur_async.services.gateway import report
from nur_async.services.gateway.activity import Activity, TagActivity
from nur_async.services.gateway.web import access, connections
from nur_async.services.plain import utc
from nur_async.sim import NurSimulator
from tests.support.broker import free_port
from tests.support.clock import until
from tests.support.gateway import STEADY, Hook, running

pytestmark = pytest.mark.real_time
SGTIN, DOOR = "3074257BF7194E4000001A85", 'door "1"\n'
SGTIN_URI = "urn:epc:tag:sgtin-96:3.0614141.812345.6789"
BEARER = {"Authorization": "Bearer sesame"}


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("NUR_HTTP_TOKEN", "sesame")


@pytest.fixture
def sim():
    sim = NurSimulator(0, interval=0.01)
    sim.field.add(SGTIN)
    return sim


@pytest.fixture
def beyond_loopback(monkeypatch):
    """Make loopback count as any other address, since tests listen nowhere else."""
    monkeypatch.setattr(access, "_is_loopback", lambda host: False)


@contextlib.asynccontextmanager
async def site(sim, hosts=(), others=(), **parts):
    readers = {DOOR: ReaderConfig(sim.url, antennas=[0], outputs=[1]), **dict(others)}
    config = GatewayConfig(readers, None, http=HttpConfig("127.0.0.1:0", hosts), **parts)
    async with running(config) as gateway:
        await until(lambda: gateway.fleet.health()[DOOR].last_read_at)
        yield gateway


async def ask(gateway, path, body=None, headers=BEARER):
    data = json.dumps(body) if isinstance(body, dict) else body
    method = "GET" if body is None else "POST"
    async with aiohttp.request(method, gateway.http_url + path, data=data, headers=headers) as got:
        is_json = got.content_type == "application/json"
        return got.status, await (got.json() if is_json else got.text())


async def dial(gateway, start=b""):
    port = int(gateway.http_url.rpartition(":")[2])
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(start)
    return reader, writer


async def test_metrics_follow_the_conventions_and_tell_the_truth(sim, tmp_path):
    parts = {
        "webhook": WebhookConfig(f"http://127.0.0.1:{free_port()}", flush_timeout=0),
        "spool": SpoolConfig(tmp_path / "spool.db"),
    }
    async with site(sim, **parts) as gateway:
        await until(lambda: gateway.destinations["webhook"].error)
        await gateway.fleet.pause()
        await until(lambda: gateway._activity.reads.total() == sim.reads_reported)
        status, text = await ask(gateway, "/metrics", headers={})
    families = [f for f in text_string_to_metric_families(text) if f.name.startswith("nur_")]
    got = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    for family in families:
        assert family.documentation and family.samples
        assert family.samples[0].name.endswith("_total") == (family.type == "counter")
    expected = {
        ("nur_reads_total", "0", DOOR): sim.reads_reported,
        ("nur_reader_up", DOOR): 1,
        ("nur_reader_paused", DOOR): 1,
        ("nur_reader_damaged_frames_total", "crc", DOOR): 0,
        ("nur_tags_present",): 1,
        ("nur_events_total", "arrived"): 1,
        ("nur_destination_up", "webhook"): 0,
        ("nur_destination_backlog_events", "webhook"): 1,
        ("nur_destination_dropped_events_total", "webhook"): 0,
        ("nur_spool_limit_bytes",): 10**9,
    }
    assert status == 200 and {key: got[key] for key in expected} == expected
    assert 0 < got["nur_destination_oldest_event_age_seconds", "webhook"] < 60
    assert ("nur_reader_blind_seconds_total", DOOR) in got


async def test_the_probe_tells_three_conditions_apart(sim):
    away = {"away": ReaderConfig(f"tcp://127.0.0.1:{free_port()}")}
    async with site(sim) as gateway:
        assert await ask(gateway, "/healthz") == (200, {"version": 1, "status": "ok"})
    async with site(sim, others=away) as gateway:
        assert await ask(gateway, "/healthz") == (200, {"version": 1, "status": "degraded"})
    async with running(GatewayConfig(away, None, http=HttpConfig("127.0.0.1:0"))) as gateway:
        assert await ask(gateway, "/healthz") == (503, {"version": 1, "status": "failing"})


@pytest.mark.parametrize("publish", ["presence", "reads"])
async def test_what_is_present(sim, publish):
    async with site(sim, publish=publish) as gateway:
        await until(lambda: gateway._activity.latest_events)
        _, answer = await ask(gateway, "/api/present", headers={})
    (tag,) = answer["tags"]
    assert (tag["epc"], tag["reader"], tag["gs1"]["gtin"]) == (SGTIN, DOOR, "80614141123458")


async def test_pause_resume_power_and_an_output(sim):
    async with site(sim) as gateway:
        assert await ask(gateway, "/api/pause", b"") == (200, {"version": 1, "paused": [DOOR]})
        assert not sim.streaming
        assert (await ask(gateway, "/api/state"))[1]["readers"][0]["paused"]
        assert (await ask(gateway, "/api/resume", {"reader": DOOR}))[1]["paused"] == []
        await until(lambda: sim.streaming)
        reader = gateway.fleet[DOOR]
        assert (await ask(gateway, "/api/power", {"reader": DOOR, "dbm": 20}))[0] == 200
        await ask(gateway, "/api/power", {"reader": DOOR, "dbm": 27, "antenna": 0})
        setup = await reader.setup.get("tx_level", "antenna_power_ex")
        assert (setup.tx_level, setup.antenna_power_ex[0]) == (10, 3)
        for high in (True, False):
            await ask(gateway, "/api/output", {"reader": DOOR, "pin": 1, "high": high})
            assert await reader.gpio.get(1) == high


async def test_the_power_of_the_whole_reader_is_that_of_every_antenna(sim):
    door = ReaderConfig(sim.url, power_dbm=24, antennas=[0, 1], antenna_power_dbm={0: 12, 1: 27})
    async with site(sim, others={DOOR: door}) as gateway:
        reader = gateway.fleet[DOOR]

        async def levels():
            setup = await reader.setup.get("tx_level", "antenna_power_ex")
            return [setup.tx_level if own < 0 else own for own in setup.antenna_power_ex[:2]]

        assert (await ask(gateway, "/api/power", {"reader": DOOR, "dbm": 99}))[0] == 400
        assert await levels() == [18, 3]
        assert (await ask(gateway, "/api/power", {"reader": DOOR, "dbm": 15}))[0] == 200
        assert await levels() == [15, 15]
        sim.reboot(0.01)
        await until(lambda: reader.stats.reconnects and sim.streaming)
        assert await levels() == [15, 15]


async def test_only_a_reader_that_has_antenna_powers_offers_them(sim):
    others = {"desk": "metratec+sim://?region=etsi", "away": f"tcp://127.0.0.1:{free_port()}"}
    async with site(sim, others=others) as gateway:
        await until(lambda: gateway.fleet.health()["desk"].connected)
        _, state = await ask(gateway, "/api/state")
        assert [(one["family"], one["has_antenna_power"]) for one in state["readers"]] == [
            ("nur", True),
            ("metratec", False),
            (None, False),
        ]
        status, answer = await ask(
            gateway, "/api/power", {"reader": "desk", "dbm": 20, "antenna": 0}
        )
        assert status == 400 and "have no antenna_power_dbm" in answer["error"]
        assert (await ask(gateway, "/api/power", {"reader": "desk", "dbm": 20}))[0] == 200
        assert await gateway.fleet["desk"].get_power() == 20


async def test_the_filter_finds_a_tag_that_is_not_among_the_strongest(sim, monkeypatch):
    monkeypatch.setattr(report, "_TAGS_SHOWN", 2)
    reads = [TagRead(bytes([n, 0xAB]), rssi=-40 - n, antenna=n, reader="desk") for n in range(3)]
    reads.append(TagRead(bytes.fromhex(SGTIN), rssi=-80, antenna=0, reader="door"))
    monkeypatch.setattr(Activity, "in_view", lambda _: [TagActivity(1, read) for read in reads])
    async with site(sim) as gateway:
        for wanted, matching, shown in [
            ("", 4, ["00AB", "01AB"]),
            ("+02ab+", 1, ["02AB"]),
            ("gtin+80614141123458", 1, [SGTIN]),
            ("DESK+/+2", 1, ["02AB"]),
            ("desk", 3, ["00AB", "01AB"]),
            ("nothing", 0, []),
        ]:
            _, state = await ask(gateway, f"/api/state?filter={wanted}")
            assert [tag["epc"] for tag in state["tags"]] == shown
            assert (state["in_view"], state["matching"]) == (4, matching)
        status, answer = await ask(gateway, f"/api/state?filter={'a' * 201}")
        assert status == 400 and "at most 200 characters" in answer["error"]


async def test_a_bad_command_names_its_fault(sim):
    away = {"away": ReaderConfig(f"tcp://127.0.0.1:{free_port()}")}
    async with site(sim, others=away) as gateway:
        for path, body, status, named in [
            ("power", {"reader": DOOR}, 400, "dbm"),
            ("power", {"reader": DOOR, "dbm": "20"}, 400, "dbm must be"),
            ("power", {"reader": DOOR, "dbm": float("nan")}, 400, "dbm must be"),
            ("power", {"reader": DOOR, "dbm": 20, "antenna": []}, 400, "antenna must be"),
            ("power", {"reader": DOOR, "dbm": None}, 400, "dbm must be"),
            ("power", {"reader": DOOR, "dbm": None, "antenna": 0}, 400, "dbm must be"),
            ("power", {"reader": DOOR, "dbm": "20", "antenna": 0}, 400, "dbm must be"),
            ("power", {"reader": DOOR, "dbm": 20, "antenna": True}, 400, "antenna must be"),
            ("power", {"reader": DOOR, "dbm": 10**400}, 400, "dbm must be"),
            ("power", {"reader": "away", "dbm": 20}, 503, "away is offline"),
            ("output", {"reader": DOOR, "pin": 1, "high": "false"}, 400, "true or false"),
            ("pause", {"raeder": DOOR}, 400, "raeder"),
            ("pause", {"fleet": DOOR}, 400, "fleet"),
            ("pause", {"reader": ["x"]}, 404, "no reader"),
            ("pause", b"[" * 4000, 400, "JSON object"),
            ("pause", b"\xff", 400, "JSON object"),
            ("pause", b" " * 4097, 413, "4096 bytes"),
            ("pause", chunks(b" " * 3000, b" " * 3000), 413, "4096 bytes"),
            ("pause", None, 405, "not allowed"),
            ("resend", {}, 400, "a webhook and a spool"),
            ("kill", {}, 404, "not found"),
        ]:
            got, answer = await ask(gateway, f"/api/{path}", body)
            assert got == status and named in answer["error"], (path, body, answer)
        assert sim.streaming


async def chunks(*parts):
    for part in parts:
        yield part


async def test_changes_need_the_token_and_are_off_without_one(sim, monkeypatch):
    async with site(sim) as gateway:
        for wrong in ("", "Bearer", "Bearer sesam", "Bearer sesamé", "Basic !", "Token sesame"):
            assert (await ask(gateway, "/api/pause", {}, {"Authorization": wrong}))[0] == 401
        assert sim.streaming
    monkeypatch.setenv("NUR_HTTP_TOKEN", " ")
    async with site(sim) as gateway:
        status, answer = await ask(gateway, "/api/pause", {}, {"Authorization": "Bearer "})
        assert status == 403 and "changes are off" in answer["error"] and sim.streaming
        assert not (await ask(gateway, "/api/state"))[1]["allows_changes"]


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "gateway.example"])
def test_beyond_loopback_it_does_not_start_without_a_token(monkeypatch, host):
    monkeypatch.delenv("NUR_HTTP_TOKEN")
    with pytest.raises(ValueError, match="set NUR_HTTP_TOKEN"):
        Gateway(
            GatewayConfig({"door": ReaderConfig("sim://")}, None, http=HttpConfig(f"{host}:80"))
        )


async def test_beyond_loopback_reading_needs_the_token(sim, beyond_loopback):
    basic = {"Authorization": "Basic " + base64.b64encode(b"anyone:sesame").decode()}
    async with site(sim) as gateway:
        for path in ("/", "/metrics", "/api/state", "/api/present"):
            statuses = [(await ask(gateway, path, headers=h))[0] for h in ({}, BEARER, basic)]
            assert statuses == [401, 200, 200], path
        assert (await ask(gateway, "/healthz", headers={}))[0] == 200


async def test_foreign_hosts_and_origins_are_refused(sim):
    async with site(sim, hosts=["RFID.example"]) as gateway:
        for header, value, status in [
            ("Host", "localhost:9000", 200),
            ("Host", "[::1]", 200),
            ("Host", "rfid.example.:80", 200),
            ("Host", "other.example", 403),
            ("Host", "127.0.0.1.other.example", 403),
            ("Host", "other.example@localhost", 403),
            ("Origin", gateway.http_url, 200),
            ("Origin", "http://127.0.0.1:1", 403),
            ("Origin", "https://other.example", 403),
            ("Origin", "null", 403),
        ]:
            for path, body in (("/api/state", None), ("/api/resume", {})):
                got, _ = await ask(gateway, path, body, BEARER | {header: value})
                assert got == status, (header, value)


async def closed_by_the_server(reader):
    with contextlib.suppress(ConnectionError):
        await asyncio.wait_for(reader.read(), 10)


async def test_idle_clients_are_bounded_and_shut_nobody_out(sim, monkeypatch):
    monkeypatch.setattr(connections, "MAX_CONNECTIONS", 4)
    async with site(sim) as gateway:
        idle = [await dial(gateway, b"GET / HTTP/1.1\r\nHo") for _ in range(6)]
        assert (await ask(gateway, "/healthz"))[0] == 200
        for reader, _ in idle[:3]:
            await closed_by_the_server(reader)
        assert not any(reader.at_eof() for reader, _ in idle[3:])
    for _, writer in idle:
        writer.close()


async def test_a_request_that_never_ends_is_cut_off(sim, monkeypatch, caplog):
    monkeypatch.setattr(connections, "SECONDS_PER_REQUEST", 0.2)
    head = b"POST /api/pause HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer sesame\r\n"
    async with site(sim) as gateway:
        reads = sim.reads_reported
        reader, writer = await dial(gateway, head + b"Content-Length: 9\r\n\r\n{")
        await closed_by_the_server(reader)
        writer.close()
        await until(lambda: sim.streaming and sim.reads_reported > reads)
    assert not [record for record in caplog.records if record.name == "nur_async.http"]


async def test_a_malformed_request_does_not_get_the_token_logged(sim, caplog):
    caplog.set_level(logging.INFO)
    async with site(sim) as gateway:
        reader, writer = await dial(
            gateway, b"GET / HTTP/1.1\r\nAuthorization : Bearer sesame\r\n\r\n"
        )
        assert b" 400 " in await reader.readline()
        writer.close()
    assert "sesame" not in caplog.text


async def test_an_address_that_is_taken_is_named_before_any_radio_starts(sim):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        http = HttpConfig(listen := f"127.0.0.1:{taken.getsockname()[1]}")
        with pytest.raises(OSError, match=f"cannot listen on {listen}"):
            await Gateway(GatewayConfig({"door": ReaderConfig(sim.url)}, None, http=http)).run()
    assert not sim.reads_reported


async def recorded(gateway, count):
    await until(lambda: gateway._queue.history.events >= count)


@pytest.mark.parametrize("form", ["memory", "reads", "spool"])
@pytest.mark.slow_after_first
async def test_a_tag_is_found_while_it_is_present_and_after_it_has_left(sim, tmp_path, form):
    parts = {"presence": PresenceConfig(STEADY, 0.05, zones={"dock": [DOOR]})}
    async with Hook() as hook:
        parts["webhook"] = WebhookConfig(hook.url)
        parts["publish"] = "reads" if form == "reads" else "presence"
        parts["spool"] = SpoolConfig(tmp_path / "spool.db") if form == "spool" else None
        async with site(sim, **parts) as gateway:
            await recorded(gateway, 1)
            for typed in (SGTIN, "0x3074 257b f719 4e40 0000 1a85", SGTIN_URI):
                _, tag = await ask(gateway, f"/api/tags/{typed}")
                assert (tag["epc"], tag["present"], tag["zone"]) == (SGTIN, True, "dock")
            assert len((await ask(gateway, f"/api/present?epc={SGTIN}"))[1]["tags"]) == 1
            assert (await ask(gateway, "/api/present?epc=ABCD"))[1]["tags"] == []
            sim.field.clear()
            await recorded(gateway, 2)
            _, tag = await ask(gateway, f"/api/tags/{SGTIN}")
            status, unknown = await ask(gateway, "/api/tags/ABCD")
    departed, arrived = tag["events"]
    assert (tag["present"], tag["reader"], tag["zone"]) == (False, DOOR, "dock")
    assert (departed["event"], tag["last_seen"]) == ("departed", departed["last"]["time"])
    assert status == 404 and f"goes back to {arrived['time']}" in unknown["error"]
    assert form == "reads" or hook.events == [arrived, departed]


async def test_events_are_searched_in_pages(sim):
    for serial in range(4):
        sim.field.add(encode_epc(f"urn:epc:tag:sgtin-96:1.0614141.012345.{serial}"))
    sim.field.add(encode_epc("urn:epc:tag:sscc-96:0.0614141.1234567890"))
    async with site(sim, presence=PresenceConfig(60)) as gateway:
        await recorded(gateway, 6)
        for query, count in [
            ("", 6),
            ("gtin=00614141123452", 4),
            ("gtin=6+14141+12345+2", 4),
            ("sscc=(00)106141412345678908", 1),
            ("kind=Arrived&gtin=80614141123458", 1),
            ("kind=departed", 0),
            ("zone=x'--", 0),
            ("since=2020-01-01T00:00:00+02:00&until=2999-01-01T00:00Z", 6),
            ("until=2020-01-01T00:00:00Z", 0),
        ]:
            _, answer = await ask(gateway, f"/api/events?{query}")
            assert (len(answer["events"]), answer["next"]) == (count, None), query
        _, whole = await ask(gateway, "/api/events")
        _, first = await ask(gateway, "/api/events?limit=3")
        _, second = await ask(gateway, f"/api/events?limit=3&before={first['next']}")
    assert first["events"] + second["events"] == whole["events"] and second["next"] is None


async def test_a_query_that_would_be_misread_is_refused(sim):
    async with site(sim) as gateway:
        for path, named in [
            ("present?zone=dock", "no parameter 'zone'; this route takes epc"),
            ("state?epc=AB", "no parameter 'epc'"),
            (f"tags/{SGTIN}?limit=1", "takes none"),
            ("tags/ABC", "whole bytes"),
            ("events?EPC=AB", "no parameter 'EPC'"),
            ("events?zone=a&zone=b", "more than once"),
            ("events?epc=", "epc must be"),
            ("events?epc=xyz", "must be hex"),
            ("events?gtin=123", "gtin must be 8 or"),
            ("events?gtin=80614141123459", "check digit"),
            ("events?kind=left", "kind must be one of arrived"),
            ("events?since=2027-01-16", "with its zone"),
            ("events?until=yesterday", "until must be a time"),
            ("events?since=2027-01-02T00:00Z&until=2027-01-01T00:00Z", "later than until"),
            ("events?limit=1001", "from 1 to 1000"),
            ("events?before=-1", "before must be"),
            (f"events?before={'9' * 401}", "at most 400"),
        ]:
            status, answer = await ask(gateway, f"/api/{path}")
            assert status == 400 and named in answer["error"], (path, answer)
        assert (await ask(gateway, "/api/pause?reader=other", {}))[0] == 400 and sim.streaming


async def test_a_fault_of_a_connected_reader_shows_everywhere_with_one_time(sim):
    async with site(sim) as gateway:
        sim.set_radio_fault()
        await until(lambda: gateway.fleet.health()[DOOR].conditions)
        (condition,) = gateway.fleet.health()[DOOR].conditions
        status, probe = await ask(gateway, "/healthz?verbose")
        _, state = await ask(gateway, "/api/state")
        _, text = await ask(gateway, "/metrics")
        sim.set_radio_fault(on=False)
        await until(lambda: not gateway.fleet.health()[DOOR].conditions)
        _, mended = await ask(gateway, "/healthz?verbose")
    assert (status, probe["status"], state["status"]) == (200, "degraded", "degraded")
    assert probe["problems"] == [{"part": "reader", "kind": "radio", "since": utc(condition.since)}]
    assert [(one["name"], one["message"]) for one in state["problems"]] == [
        (DOOR, condition.message)
    ]
    families = {family.name: family.samples for family in text_string_to_metric_families(text)}
    (problem,) = families["nur_problem_since_timestamp_seconds"]
    assert (problem.labels["kind"], problem.value) == ("radio", pytest.approx(condition.since))
    assert [one.labels["status"] for one in families["nur_status"] if one.value] == ["degraded"]
    assert (mended["status"], mended["problems"]) == ("ok", []) and mended["since"] > probe["since"]


async def test_the_power_is_the_readers_own_whoever_has_set_it(sim):
    async with site(sim) as gateway:
        _, answer = await ask(gateway, "/api/power", {"reader": DOOR, "dbm": 20.9})
        assert (answer["dbm"], answer["actual_dbm"]) == (20.9, 20)
        assert (await ask(gateway, "/api/state"))[1]["readers"][0]["power_dbm"] == 20
        await gateway.fleet[DOOR].set_power(12, antenna=0)
        await ask(gateway, "/api/resume", {})  # a command ends the sharing of an answer
        (door,) = (await ask(gateway, "/api/state"))[1]["readers"]
    assert (door["power_dbm"], [one["power_dbm"] for one in door["antennas"]]) == (20, [12])


async def test_a_wrong_token_is_called_wrong(sim):
    async with site(sim) as gateway:
        for given, verdict in [("", "missing"), ("Bearer x", "wrong"), ("Bearer sesame", "right")]:
            headers = {"Authorization": given}
            assert (await ask(gateway, "/api/access", headers=headers))[1]["token"] == verdict
            _, answer = await ask(gateway, "/api/resume", {}, headers)
            assert ("token is wrong" in answer.get("error", "")) == (verdict == "wrong")


async def test_cancelling_at_any_step_of_the_start_frees_the_port(sim):
    for steps in range(25):
        http = HttpConfig(f"127.0.0.1:{(port := free_port())}")
        gateway = Gateway(GatewayConfig({"door": sim.url}, None, http=http))
        task = asyncio.create_task(gateway.run())
        while not (hasattr(gateway._queue, "_task") or task.done()):
            await asyncio.sleep(0)
        for _ in range(steps):
            await asyncio.sleep(0)
        await cancel_and_wait(task)
        socket.create_server(("127.0.0.1", port)).close()


async def test_the_api_can_mend_a_power_that_the_reader_refused():
    sim = NurSimulator(1, interval=0.01)
    readers = {"door": ReaderConfig(sim.url, power_dbm=39)}
    async with running(GatewayConfig(readers, None, http=HttpConfig("127.0.0.1:0"))) as gateway:
        await until(lambda: gateway.fleet.health()["door"].error)
        assert (await ask(gateway, "/api/power", {"reader": "door", "dbm": 20}))[0] == 200
        await until(lambda: sim.streaming)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
async def test_a_forked_worker_does_not_keep_the_port(sim):
    with contextlib.ExitStack() as stack:
        async with site(sim) as gateway:
            port = int(gateway.http_url.rpartition(":")[2])
            pool = stack.enter_context(multiprocessing.get_context("fork").Pool(1))
            assert pool.apply(abs, [-1]) == 1
        socket.create_server(("127.0.0.1", port)).close()
