"""A TCP server for an emulated radio."""

import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class LoopbackServer(socketserver.ThreadingTCPServer):
    """On a free port of loopback. Stopping it cuts its clients off, as a pulled cable would."""

    def __init__(self, client: type[socketserver.BaseRequestHandler]) -> None:
        super().__init__(("127.0.0.1", 0), client)
        self._clients: set[socket.socket] = set()

    def get_request(self) -> tuple[socket.socket, object]:
        client, address = super().get_request()
        self._clients = {other for other in self._clients if other.fileno() >= 0} | {client}
        return client, address

    @contextmanager
    def running(self) -> Iterator[str]:
        """Gives its address, as host:port."""
        with self:
            threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
            try:
                yield f"127.0.0.1:{self.server_address[1]}"
            finally:
                self.shutdown()
                for client in self._clients:
                    with suppress(OSError):
                        client.shutdown(socket.SHUT_RDWR)
