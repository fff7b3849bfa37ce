import asyncio
import base64
import contextlib
import json
import logging
import socket

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from nur_async import TagRead
from nur_async.services import (
    Gateway,
    GatewayConfig,
    HttpConfig,
    ReaderConfig,
    SpoolConfig,
    WebhookConfig,
)
from nur_async.services.gateway import report
from nur_async.services.gateway.activity import Activity, TagActivity
from nur_async.services.gateway.web import access, connections
from nur_async.sim import NurSimulator
from tests.support.broker import free_port
from tests.support.clock import until
from tests.support.gateway import running

pytestmark = pytest.mark.real_time
SGTIN, DOOR = "3074257BF7194E4000001A85", 'door "1"\n'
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
