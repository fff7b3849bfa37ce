"""A site's readers, published to other systems."""

from nur_async.services.gateway.config import GatewayConfig
from nur_async.services.gateway.config_file import load_config
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.gateway import Gateway
from nur_async.services.gateway.mqtt import MqttPublisher
from nur_async.services.gateway.options import HttpConfig, MqttConfig, SpoolConfig, WebhookConfig

__all__ = [
    "Gateway",
    "GatewayConfig",
    "HttpConfig",
    "MqttConfig",
    "MqttPublisher",
    "SpoolConfig",
    "SpoolError",
    "WebhookConfig",
    "load_config",
]
