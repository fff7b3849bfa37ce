"""TCP connections: those that the host makes, and those that a reader has made."""

import asyncio
import socket

from nur_async._text import printable
from nur_async.errors import ConnectError
from nur_async.transport.endpoint import Endpoint, Receiver
from nur_async.transport.forks import keep_from_children


def host_and_port(host: str, port: int) -> str:
    return printable(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")


class TcpEndpoint(Endpoint):
    silence_hint = "check the port number, and that no other host is connected to the reader"

    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port

    async def connect(self, receiver: Receiver, timeout: float) -> None:
        place = host_and_port(self._host, self._port)
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(timeout):
                transport, _ = await loop.create_connection(
                    lambda: receiver, self._host, self._port
                )
            connection = transport.get_extra_info("socket")
            keep_from_children(receiver, lambda _: connection.fileno())
        except TimeoutError:
            advice = "check the address, the cable and any firewall"
            raise ConnectError(f"{place} was not reached within {timeout:g} s; {advice}") from None
        except (socket.gaierror, UnicodeError) as error:
            advice = "check its spelling, or use the reader's IP address"
            raise ConnectError(f"the host of {place} is unknown; {advice}") from error
        except OSError as error:
            # With several addresses, asyncio keeps only the text of each failure.
            if isinstance(error, ConnectionRefusedError) or "Connect call failed" in str(
                error.errno or error
            ):
                advice = "check the port number, and that the reader is in server mode"
                raise ConnectError(f"{place} refused the connection; {advice}") from error
            raise ConnectError(f"{place} is out of reach; check the network ({error})") from error
        except Exception as error:  # such as a null character in the host's name
            raise ConnectError(f"cannot connect to {place}: {printable(str(error))}") from error


class AcceptedEndpoint(Endpoint):
    """A reader in client mode has dialled in. Only it can dial again."""

    can_reconnect = False

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        keep_from_children(connection, socket.socket.fileno)

    async def connect(self, receiver: Receiver, timeout: float) -> None:
        try:
            self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            loop = asyncio.get_running_loop()
            await loop.connect_accepted_socket(lambda: receiver, self._connection)
        except Exception as error:
            self._connection.close()
            raise ConnectError(
                f"the reader hung up; wait for it to dial again ({error})"
            ) from error
