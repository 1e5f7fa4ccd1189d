"""A reader's first message, which accepts the connection or says why not."""

from reader_ctl.errors import DeviceError
from reader_ctl_drivers.llrp import transport
from reader_ctl_drivers.llrp.connection import Connection
from reader_ctl_drivers.llrp.events import Events
from reader_ctl_drivers.llrp.settings import LlrpSettings


def await_greeting(link: Connection, events: Events, settings: LlrpSettings) -> None:
    try:
        link.await_(lambda: bool(events.greeting), "the connection")
    except DeviceError as error:
        # A TLS server waits for the client to speak first, and an LLRP client for the reader.
        may_be_tls = not settings.tls and link.may_be_tls
        if may_be_tls and (offered := transport.offered_fingerprint(settings)):
            raise DeviceError(
                f"{link.name} expects TLS, and the rig file asks for plain LLRP. Name its "
                f"authority in reader.ca_file, or {transport.how_to_pin(offered)}"
            ) from error
        raise
    if events.greeting != "Success":
        link.close()
        if "already exists)" in events.greeting and "other than" not in events.greeting:
            raise DeviceError(
                f"another client holds {link.name}; close that program, or restart the reader"
            )
        raise DeviceError(f"{link.name} turned the connection down; restart it")
