"""A site's readers, published to other systems."""

from nur_async.services.gateway.config import GatewayConfig, load_config
from nur_async.services.gateway.gateway import Gateway
from nur_async.services.gateway.mqtt import MqttConfig, MqttPublisher

__all__ = ["Gateway", "GatewayConfig", "MqttConfig", "MqttPublisher", "load_config"]
