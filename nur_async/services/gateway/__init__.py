"""A site's readers, published to other systems."""

from nur_async.services.gateway.config import (
    GatewayConfig,
    HttpConfig,
    MqttConfig,
    SpoolConfig,
    WebhookConfig,
)
from nur_async.services.gateway.config_file import load_config
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.gateway import Gateway
from nur_async.services.gateway.mqtt import MqttPublisher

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
