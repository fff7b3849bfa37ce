"""`nur publish`: a gateway from flags or a configuration file."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from nur_async.cli import arguments as args
from nur_async.cli.running import run, tell
from nur_async.services import Gateway, GatewayConfig, MqttConfig, ReaderConfig, load_config

_NAMED_URL = re.compile(r"([^=/:?]+)=(.+)")


def _readers(urls: list[str]) -> dict[str, ReaderConfig]:
    readers = {}
    for number, text in enumerate(urls, 1):
        named = _NAMED_URL.fullmatch(text)
        name, url = named.groups() if named else (f"reader-{number}", text)
        if name in readers:
            raise ValueError(f"two readers are named {name!r}")
        readers[name] = ReaderConfig(url)
    return readers


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def publish(
    urls: Annotated[list[str] | None, typer.Argument(metavar="[[NAME=]URL]...")] = None,
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="mqtt://HOST[:PORT] or mqtts://...")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="TOML; the options here override it.")
    ] = None,
    reads: Annotated[
        bool, typer.Option("--reads", help="Publish every read instead of presence.")
    ] = False,
    topic: Annotated[
        str | None, typer.Option(help="The start of every topic; nur by default.")
    ] = None,
    gateway: Annotated[
        str | None, typer.Option(help="This gateway's name; the host's by default.")
    ] = None,
    depart_after: Annotated[
        float | None, typer.Option(metavar="S", help="Unseen for this long is departed.")
    ] = None,
    power: args.Power = None,
    buffer: Annotated[
        int | None, typer.Option(metavar="N", help="Events kept while the broker is away.")
    ] = None,
    ca_file: Annotated[
        str | None, typer.Option(metavar="FILE", help="Trust these certificates for mqtts.")
    ] = None,
) -> None:
    """Publish readers' events to MQTT.

    Credentials come from NUR_MQTT_USERNAME and NUR_MQTT_PASSWORD.
    """
    broker = _given(url=mqtt, topic=topic, gateway=gateway, buffer=buffer, ca_file=ca_file)
    if config and not urls:
        base = load_config(config)
    elif urls and mqtt and not config:
        base = GatewayConfig(_readers(urls), MqttConfig(mqtt))
    else:
        raise ValueError("give either reader URLs and --mqtt, or --config FILE")
    replace = dataclasses.replace
    service = Gateway(
        GatewayConfig(
            {
                name: replace(reader, **_given(power_dbm=power))
                for name, reader in base.readers.items()
            },
            replace(base.mqtt, **broker),
            "reads" if reads else base.publish,
            replace(base.presence, **_given(depart_after=depart_after)),
        )
    )
    run(service.run(), endless=True, on_signal=service.stop)
    tell(f"published {service.publisher.published} events")
    if service.publisher.dropped:
        raise typer.Exit(1)
