"""A fleet's events, published to MQTT: what `nur publish` runs."""

import asyncio

from nur_async._tasks import cancel_and_wait
from nur_async.services.fleet import Fleet
from nur_async.services.gateway.config import GatewayConfig
from nur_async.services.gateway.mqtt import MqttPublisher
from nur_async.services.tracking.presence import Presence


class Gateway:
    def __init__(self, config: GatewayConfig) -> None:
        self._config = config
        self.fleet = Fleet(config.readers)
        self.publisher = MqttPublisher(config.mqtt)
        self._stop = asyncio.Event()

    def stop(self) -> None:
        """Make `run` stop the radios, publish all that was read, and return."""
        self._stop.set()

    async def run(self) -> None:
        """Publish until `stop`. Cancelling flushes too, but drops reads still in a backlog."""
        config, fleet = self._config, self.fleet
        async with self.publisher as publisher:
            helpers = [asyncio.create_task(work) for work in (self._report(), self._await_stop())]
            try:
                async with fleet:
                    source = (
                        fleet
                        if config.publish == "reads"
                        else Presence(fleet, **vars(config.presence))
                    )
                    async for item in source:
                        publisher.publish(item)
            finally:
                await cancel_and_wait(*helpers)
                for health in fleet.health().values():
                    publisher.set_status(health)

    async def _report(self) -> None:
        async for health in self.fleet.health_changes():
            self.publisher.set_status(health)

    async def _await_stop(self) -> None:
        await self._stop.wait()
        await self.fleet.stop()
