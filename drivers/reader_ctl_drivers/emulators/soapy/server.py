"""The far end of module.cpp's connections, which also describes their protocol."""

import socketserver
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from reader_ctl_drivers.emulators.sdr.loopback import LoopbackServer
from reader_ctl_drivers.emulators.soapy.usrp import Usrp

_MAX_LINE = 1024
_MAX_PACKET_BYTES = 2**23
_SAMPLE_BYTES = 8


class _Server(LoopbackServer):
    def __init__(self, radio: Usrp) -> None:
        super().__init__(_Client)
        self.radio = radio


class _Client(socketserver.StreamRequestHandler):
    server: _Server
    disable_nagle_algorithm = True
    rbufsize = 2**18

    def handle(self) -> None:
        self._has_radio = False
        try:
            with suppress(ConnectionError):
                while line := self.rfile.readline(_MAX_LINE):
                    try:
                        self._serve(*line.decode().split())
                    except (ValueError, LookupError, TypeError, AttributeError) as error:
                        self.wfile.write(f"!{error}\n".encode())
        finally:
            if self._has_radio:
                self.server.radio.do_close()

    def _serve(self, host_ns: str, method: str, *words: str) -> None:
        radio = self.server.radio
        if method == "fetch":
            samples, rate_hz, fault = radio.fetch(*words)
            self.wfile.write(f"{samples.shape[-1]} {rate_hz} {fault}\n".encode())
            self.wfile.write(samples.tobytes())
            return
        if method != "open":
            radio.sent_s = int(host_ns) / 1e9
        if method == "packet":
            self._take_packet(*words)
            return
        answer = getattr(radio, f"do_{method}")(*words)
        self._has_radio = method == "open" or (self._has_radio and method != "close")
        self.wfile.write(f"{'' if answer is None else answer}\n".encode())

    def _take_packet(self, channels: str, count: str, timed: str, time_ns: str, last: str) -> None:
        self.server.radio.expect_packet(time_ns if int(timed) else None)
        size = int(channels) * int(count) * _SAMPLE_BYTES
        if not 0 <= size <= _MAX_PACKET_BYTES or len(data := self.rfile.read(size)) < size:
            raise ConnectionResetError
        samples = np.frombuffer(data, np.complex64).reshape(int(channels), int(count))
        self.server.radio.take_packet(samples, bool(int(last)))


@contextmanager
def serving(radio: Usrp) -> Iterator[str]:
    """Offer the radio on a free port of loopback, and give the args that open it."""
    with _Server(radio).running() as address:
        yield f"driver=readerctl,addr={address}"
