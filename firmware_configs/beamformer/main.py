"""MicroPython runs this at power-up. It serves the board's protocol on the USB serial port."""

import select
import sys

import micropython
import wiring
from board import Board
from machine import WDT, Pin

QUIET_MS = 50


def serve(board: Board) -> None:
    micropython.kbd_intr(-1)  # Or a 03 in the data would count as Ctrl-C.
    restart = WDT(timeout=2000)  # Should this loop hang, the restart opens the switch.
    port = select.poll()
    port.register(sys.stdin, select.POLLIN)
    while True:
        restart.feed()
        board.watch_host()
        if not port.poll(QUIET_MS):
            board.forget_frame()
            continue
        reply = board.receive(sys.stdin.buffer.read(1)[0])
        if reply:
            sys.stdout.buffer.write(reply)


def main() -> None:
    board = Board()
    try:
        if Pin(wiring.SERVICE, Pin.IN, Pin.PULL_UP).value():
            serve(board)
    finally:
        board.mute()


if __name__ == "__main__":
    main()
