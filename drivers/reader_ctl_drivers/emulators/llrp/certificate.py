"""A self-signed certificate, such as a reader leaves the factory with."""

import hashlib
import ssl
import subprocess
from pathlib import Path

from reader_ctl.errors import InputError

_REQUEST = (
    "openssl req -x509 -nodes -days 365 -subj /CN=emulated-reader "
    "-addext subjectAltName=IP:127.0.0.1 -newkey"
)
_EC_KEY = "ec -pkeyopt ec_paramgen_curve:prime256v1"
_RSA_KEY = "rsa:2048"


def self_signed(path: Path, only_rsa: bool = False) -> tuple[ssl.SSLContext, str]:
    """Write one for 127.0.0.1 to `path`. Returns a server's context, and the fingerprint.

    With `only_rsa` the server offers RSA key exchange alone, as Impinj's Octane 5.6 does.
    """
    request = f"{_REQUEST} {_RSA_KEY if only_rsa else _EC_KEY}"
    key = path.with_suffix(".key")
    try:
        subprocess.run(
            [*request.split(), "-keyout", key, "-out", path], check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        raise InputError(
            f"--fault tls needs the openssl program for its certificate: {error}"
        ) from error
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(path, key)
    if only_rsa:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers("AES128-GCM-SHA256")
    der = ssl.PEM_cert_to_DER_cert(path.read_text(encoding="ascii"))
    return context, hashlib.sha256(der).digest().hex(":").upper()
