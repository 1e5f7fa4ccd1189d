"""The program's entry point, which is ready for Ctrl-C before anything slow is imported."""

import os
import signal


def main() -> None:
    # No device is open yet, and an exception would break into an import and print a traceback.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda number, frame: os._exit(128 + number))
    from reader_ctl.cli import app

    app.main()


if __name__ == "__main__":
    main()
