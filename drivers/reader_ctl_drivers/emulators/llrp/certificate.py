"""A self-signed certificate, such as a reader leaves the factory with."""

import hashlib
import ssl
import subprocess
from pathlib import Path

from reader_ctl.errors import InputError

_REQUEST = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 365 "
    "-subj /CN=emulated-reader -addext subjectAltName=IP:127.0.0.1"
)


def self_signed(path: Path) -> tuple[ssl.SSLContext, str]:
    """Write one for 127.0.0.1 to `path`. Returns a server's context, and the fingerprint."""
    key = path.with_suffix(".key")
    try:
        subprocess.run(
            [*_REQUEST.split(), "-keyout", key, "-out", path], check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        raise InputError(
            f"--fault tls needs the openssl program for its certificate: {error}"
        ) from error
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(path, key)
    der = ssl.PEM_cert_to_DER_cert(path.read_text(encoding="ascii"))
    return context, hashlib.sha256(der).digest().hex(":").upper()
