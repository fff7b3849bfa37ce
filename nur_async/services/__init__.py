"""What applications build on any `Reader`. The pieces compose with `async for`."""

from nur_async.services.config import GatewayConfig, load_config
from nur_async.services.discovery import FoundReader, discover
from nur_async.services.fleet import Fleet, Health, ReaderConfig
from nur_async.services.gateway import Gateway
from nur_async.services.gs1 import Gs1, decode_epc, encode_epc
from nur_async.services.mqtt import MqttConfig, MqttPublisher
from nur_async.services.presence import Presence, PresenceConfig
from nur_async.services.tracker import Arrived, Departed, Moved, PresenceEvent

__all__ = [
    "Arrived",
    "Departed",
    "Fleet",
    "FoundReader",
    "Gateway",
    "GatewayConfig",
    "Gs1",
    "Health",
    "Moved",
    "MqttConfig",
    "MqttPublisher",
    "Presence",
    "PresenceConfig",
    "PresenceEvent",
    "ReaderConfig",
    "decode_epc",
    "discover",
    "encode_epc",
    "load_config",
]
