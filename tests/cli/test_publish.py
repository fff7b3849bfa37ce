import pytest

from nur_async.services import Gateway, WebhookConfig
from nur_async.sim import NurSimulator
from tests.support.broker import free_port
from tests.support.clock import until
from tests.support.gateway import Hook, read

HOOK = "--webhook http://127.0.0.1:9"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NUR_HTTP_TOKEN", raising=False)


def test_check_says_what_would_run_and_touches_nothing(cli, tmp_path):
    sim = NurSimulator()
    (tmp_path / "site.toml").write_text(f"[readers.door]\nurl = '{sim.url}'\nrecord = 'a.jsonl'")
    flags = f"--mqtt ws://127.0.0.1:9 {HOOK}/secret --spool spool.db --http 127.0.0.1:8080"
    result = cli("publish", "--check", "--config", "site.toml", *flags.split())
    assert (result.status, result.err) == (0, "")
    assert result.out.splitlines() == [
        f"reader door: {sim.url}",
        "mqtt: ws://127.0.0.1:9",
        "webhook: http://127.0.0.1:9",
        "spool: spool.db, up to 1000 MB",
        "http: 127.0.0.1:8080",
        "ok: nothing was connected to",
    ]
    assert {path.name for path in tmp_path.iterdir()} == {"site.toml", "stdin"}
    assert not sim.reads_reported


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--spool a.db", "--mqtt, --webhook or --http"),
        ("--http 8080", "--http: listen must be HOST:PORT"),
        ("--http 0.0.0.0:8080", "set NUR_HTTP_TOKEN"),
        ("--http 127.0.0.1:0 --spool a.db", "spool needs mqtt or webhook"),
        (f"{HOOK} --spool none/a.db", "spool must be a file in a folder that exists"),
        (f"{HOOK} --spool-max-mb 5", "needs --spool"),
        (f"{HOOK} --resend-refused", "resend_refused needs a spool"),
        ("--http 127.0.0.1:0 --resend-refused", "needs --webhook"),
        ("--http 127.0.0.1:0 --ca-file nope.pem", "--ca-file needs --mqtt or --webhook"),
        ("--http 127.0.0.1:0 --buffer 0", "--buffer needs --mqtt or --webhook"),
        ("--http 127.0.0.1:0 --reads", "--reads needs --mqtt or --webhook"),
        (f"{HOOK} --topic site", "needs --mqtt"),
        (f"{HOOK} --webhook-format xml", "format must be"),
        ("--webhook http://me:hunter2@127.0.0.1", "set NUR_WEBHOOK_TOKEN"),
        ("--mqtt mqtts://127.0.0.1 --ca-file stdin", "ca_file must be a PEM file"),
    ],
)
def test_check_refuses_in_one_line(cli, flags, named):
    result = cli("publish", "sim://", "--check", *flags.split())
    assert result.status == 2 and named in result.err and result.err.count("\n") == 1
    assert "hunter2" not in result.err


def test_flags_override_the_file_and_leave_the_rest(cli, tmp_path, monkeypatch):
    (tmp_path / "site.toml").write_text(
        "gateway = 'a'\nmqtt = { url = 'mqtt://127.0.0.1', gateway = 'a', topic = 'site' }\n"
        "webhook = { url = 'http://127.0.0.1', batch = 7 }\nreaders.door.url = 'sim://'"
    )
    made = []
    monkeypatch.setattr("nur_async.cli.publish.Gateway", lambda c: made.append(c) or Gateway(c))
    flags = f"--check --config site.toml --gateway b {HOOK} --buffer 9 --adaptive --power 20"
    assert cli("publish", *flags.split()).status == 0
    (config,) = made
    assert (config.gateway, config.mqtt.topic, config.mqtt.buffer) == ("b", "site", 9)
    assert config.webhook == WebhookConfig("http://127.0.0.1:9", batch=7, buffer=9)
    assert config.presence.adaptive and config.readers["door"].power_dbm == 20


@pytest.mark.parametrize(
    ("flags", "status", "told"),
    [("", 1, "3 events never reached"), ("--spool a.db", 0, "; 3 wait in the spool")],
)
@pytest.mark.real_time
def test_only_a_loss_gives_status_1(cli, tmp_path, monkeypatch, flags, status, told):
    class Brief(Gateway):
        def _emit(self, items, events=()):
            super()._emit(items, events)
            if self.destinations["webhook"].pending == 3:
                self.stop()

    monkeypatch.setattr("nur_async.cli.publish.Gateway", Brief)
    (tmp_path / "site.toml").write_text(
        f"webhook = {{ url = 'http://127.0.0.1:{free_port()}', flush_timeout = 0 }}\n"
        "readers.door.url = 'sim://?tags=3'"
    )
    result = cli("publish", "--config", "site.toml", *flags.split())
    assert result.status == status and told in result.err


@pytest.mark.parametrize(
    ("resend", "told"),
    [
        (False, "published 0 events; 1 refused events are set aside, which --resend-refused sends"),
        (True, "published 1 events\n"),
    ],
)
@pytest.mark.slow_after_first
@pytest.mark.real_time
def test_the_last_line_offers_only_what_is_still_set_aside(cli, monkeypatch, resend, told):
    class Refused(Gateway):
        async def _read(self):
            webhook = self.destinations["webhook"]
            async with Hook(400, port=port):
                self._emit([read(1)])
                await until(lambda: webhook.refused)
                if resend:
                    await self._spool.resend()
                    await until(lambda: webhook.published)

    monkeypatch.setattr("nur_async.cli.publish.Gateway", Refused)
    url = f"http://127.0.0.1:{(port := free_port())}"
    result = cli("publish", "sim://", "--webhook", url, "--spool", "a.db")
    assert result.status == 0 and told in result.err


def test_a_damaged_spool_ends_it_in_one_line(cli, tmp_path):
    (tmp_path / "a.db").write_text("notes\n" * 100)
    webhook = f"http://127.0.0.1:{free_port()}"
    result = cli("publish", "sim://", "--webhook", webhook, "--spool", "a.db")
    assert result.status == 1 and "a.db is damaged" in result.err and result.err.count("\n") == 1


def test_presence_that_could_not_be_saved_gives_status_1(cli, monkeypatch):
    class Crowded(Gateway):
        def _emit(self, items, events=()):
            if len(self._pipeline.presence) == 3:
                self.stop()

    monkeypatch.setattr("nur_async.cli.publish.Gateway", Crowded)
    monkeypatch.setattr("nur_async.services.gateway.spool_file._PRESENCE_SHARE", 0)
    webhook = f"http://127.0.0.1:{free_port()}"
    result = cli("publish", "sim://?tags=3", "--webhook", webhook, "--spool", "a.db")
    assert result.status == 1 and "could not save all of the presence" in result.err
