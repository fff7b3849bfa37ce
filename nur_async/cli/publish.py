"""`nur publish`: a gateway from flags or a configuration file."""

import asyncio
import dataclasses
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from nur_async._tasks import cancel_and_wait
from nur_async._text import printable
from nur_async.cli import arguments as args
from nur_async.cli.named_sources import numbered, parse_sources
from nur_async.cli.output import write
from nur_async.cli.running import run, tell
from nur_async.errors import NurError
from nur_async.services import (
    Gateway,
    GatewayConfig,
    HttpConfig,
    MqttConfig,
    ReaderConfig,
    SpoolConfig,
    WebhookConfig,
    load_config,
)

T = TypeVar("T", MqttConfig, WebhookConfig, SpoolConfig, HttpConfig)

_USAGE = "give either reader URLs with --mqtt, --webhook or --http, or --config FILE"

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def publish(
    urls: Annotated[
        list[str] | None,
        typer.Argument(metavar="[[NAME=]URL]...", help="The readers, as in door=sim://."),
    ] = None,
    mqtt: Annotated[
        str | None, _option("URL", "The broker: mqtt://HOST[:PORT], or mqtts, ws or wss.")
    ] = None,
    webhook: Annotated[str | None, _option("URL", "POST batches of events here.")] = None,
    webhook_format: Annotated[str | None, _option("F", "events (the default) or epcis.")] = None,
    resend_refused: Annotated[
        bool, typer.Option("--resend-refused", help="First send again what the webhook refused.")
    ] = False,
    spool: Annotated[Path | None, _option("PATH", "Keep events and presence in this file.")] = None,
    spool_max_mb: Annotated[
        float | None, _option("MB", "The spool's largest size; 1000 by default.")
    ] = None,
    http: Annotated[str | None, _option("HOST:PORT", "Serve a page, metrics and an API.")] = None,
    config: Annotated[
        Path | None, _option("FILE", "Read this TOML file, also on SIGHUP. Flags override it.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Check the configuration without connecting, and exit.")
    ] = False,
    reads: Annotated[
        bool, typer.Option("--reads", help="Publish every read instead of presence.")
    ] = False,
    adaptive: Annotated[
        bool, typer.Option("--adaptive", help="Fit each tag's timeout to how it is read.")
    ] = False,
    topic: Annotated[str | None, _option("TEXT", "The start of topics; nur by default.")] = None,
    gateway: Annotated[
        str | None, _option("NAME", "The gateway's name; the host's by default.")
    ] = None,
    depart_after: Annotated[
        float | None,
        _option("S", "A tag departs after this long unread. With --adaptive it may take longer."),
    ] = None,
    power: args.Power = None,
    buffer: Annotated[
        int | None, _option("N", "How many events may wait if there is no spool.")
    ] = None,
    ca_file: Annotated[
        str | None,
        _option("FILE", "The CA certificates for the broker or, if there is none, the webhook."),
    ] = None,
) -> None:
    """Publish readers' events to an MQTT broker, a webhook or both.

    Readers without a name are reader-1, reader-2 and so on. --http also works without a
    destination, but a flag that only a destination uses is then refused.

    Secrets come from NUR_MQTT_USERNAME, NUR_MQTT_PASSWORD, NUR_TLS_KEY_PASSWORD,
    NUR_WEBHOOK_TOKEN and NUR_HTTP_TOKEN.
    """

    def configure() -> GatewayConfig:
        if config and not urls:
            base = load_config(config)
        elif urls and (mqtt or webhook or http) and not config:
            sources = parse_sources(urls, numbered)
            base = GatewayConfig({name: ReaderConfig(url) for name, url in sources.items()})
        else:
            raise ValueError(_USAGE)
        has_broker, has_webhook = bool(mqtt or base.mqtt), bool(webhook or base.webhook)
        if not (has_broker or has_webhook):
            for name in _given(buffer=buffer, ca_file=ca_file, reads=reads or None):
                raise ValueError(f"--{name.replace('_', '-')} needs --mqtt or --webhook")
        for_broker = _given(url=mqtt, topic=topic)
        for_webhook = _given(
            url=webhook, format=webhook_format, resend_refused=resend_refused or None
        )
        if has_broker:
            for_broker |= _given(gateway=gateway, buffer=buffer, ca_file=ca_file)
        if has_webhook:
            for_webhook |= _given(buffer=buffer, ca_file=None if has_broker else ca_file)
        return GatewayConfig(
            {
                name: _changed(reader, power_dbm=power, restore=power is not None or None)
                for name, reader in base.readers.items()
            },
            _part("--mqtt", MqttConfig, base.mqtt, for_broker),
            "reads" if reads else base.publish,
            _changed(base.presence, depart_after=depart_after, adaptive=adaptive or None),
            portals=base.portals,
            webhook=_part("--webhook", WebhookConfig, base.webhook, for_webhook),
            spool=_part(
                "--spool", SpoolConfig, base.spool, _given(path=spool, max_mb=spool_max_mb)
            ),
            http=_part("--http", HttpConfig, base.http, _given(listen=http)),
            gateway=base.gateway if gateway is None else gateway,
        )

    chosen = configure()
    service = Gateway(chosen)
    if check:
        _describe(chosen, service)
        return
    # At its usual pace the collector takes a quarter of a large fleet's CPU, and finds little.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    hangup = asyncio.Event()
    work = _run_and_reload(service, configure, hangup)
    run(work, endless=True, on_signal=service.stop, on_hangup=hangup.set if config else None)
    _sum_up(chosen, service)


async def _run_and_reload(
    service: Gateway, configure: Callable[[], GatewayConfig], hangup: asyncio.Event
) -> None:
    async def reload_on_request() -> None:
        while await hangup.wait():
            hangup.clear()
            try:
                left = await service.reload(await asyncio.to_thread(configure))
            except (ValueError, NurError, OSError) as error:
                tell(f"the configuration was not reloaded: {error}")
            else:
                rest = f", but a restart is needed for {', '.join(left)}" if left else ""
                tell(f"the configuration was reloaded{rest}")

    reloading = asyncio.create_task(reload_on_request())
    try:
        await service.run()
    finally:
        await cancel_and_wait(reloading)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _changed(config: Any, **values: Any) -> Any:
    return dataclasses.replace(config, **_given(**values))


def _part(flag: str, kind: Callable[..., T], base: T | None, given: dict[str, Any]) -> T | None:
    """Return a part of the configuration with the flags' values, made from them if need be."""
    if not given:
        return base
    if base is None and not given.keys() & {"url", "path", "listen"}:
        raise ValueError(f"the option for {next(iter(given))} needs {flag}")
    try:
        return kind(**given) if base is None else dataclasses.replace(base, **given)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None


def _describe(config: GatewayConfig, service: Gateway) -> None:
    lines = [f"reader {name}: {reader.url}" for name, reader in config.readers.items()]
    lines += [f"zone {name}" for name in config.presence.zones or ()]
    lines += [f"portal {name}" for name in config.portals]
    lines += [f"{name}: {one.address}" for name, one in service.destinations.items()]
    if config.spool:
        lines.append(f"spool: {config.spool.path}, up to {config.spool.max_mb:g} MB")
    if config.http:
        lines.append(f"http: {config.http.listen}")
    for line in (*lines, "ok: nothing was connected to"):
        write(f"{printable(line)}\n")


def _sum_up(config: GatewayConfig, service: Gateway) -> None:
    """Say what became of the events. Exit with 1 if any, or presence, are gone for good."""
    lost = 0
    for name, destination in service.destinations.items():
        line = f"published {destination.published} events"
        if len(service.destinations) > 1:
            line += f" by {name}"
        if kept := destination.outbox.set_aside:
            line += f"; {kept} refused events are set aside, which --resend-refused sends again"
        elif destination.refused and not config.spool:
            line += f"; {destination.refused} were refused"
        if destination.pending:
            line += f"; {destination.pending} wait in the spool"
        tell(line)
        lost += destination.dropped + (0 if config.spool else destination.refused)
    if lost or service.lost_presence:
        raise typer.Exit(1)
