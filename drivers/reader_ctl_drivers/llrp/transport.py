"""The socket under an LLRP connection: plain, or TLS with the reader's certificate verified."""

import hashlib
import socket
import ssl
from pathlib import Path

from reader_ctl.errors import DeviceError, InputError
from reader_ctl.files.text import read_bytes
from reader_ctl_drivers.llrp.settings import PLAIN_PORT, TLS_PORT, LlrpSettings

_MAX_CA_BYTES = 1 << 22
_CIPHERS = "@SECLEVEL=2:ECDHE+AESGCM:ECDHE+CHACHA20:ECDHE+AES:DHE+AES:kRSA+AESGCM:!aNULL:!SHA1"
"""Python's own choice, and last RSA key exchange, which is all that Impinj's Octane 5.6 offers."""
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "UNKNOWN_PROTOCOL")


def name_of(settings: LlrpSettings) -> str:
    return f"the reader at {settings.host.strip()}:{settings.port}"


def connect(settings: LlrpSettings, folder: Path) -> socket.socket:
    """Nothing is sent to a reader that fails its check."""
    if not settings.tls:
        return _tcp(settings)
    name = name_of(settings)
    context = _verifying(settings, folder)
    try:
        secure = _handshake(settings, context)
    except ssl.SSLCertVerificationError as error:
        remedy = "Name the authority that signed it in reader.ca_file"
        if "mismatch" in error.verify_message:
            remedy = "Give the name that it was issued for in reader.server_name"
        if offered := offered_fingerprint(settings):
            remedy += f", or {how_to_pin(offered)}"
        raise DeviceError(
            f"{name} has a certificate that is not trusted ({error.verify_message}). {remedy}"
        ) from error
    except (OSError, ValueError) as error:
        plain = f"leave out tls, ca_file and fingerprint; plain LLRP is usually on {PLAIN_PORT}"
        if getattr(error, "reason", None) in _NOT_TLS:
            raise DeviceError(f"{name} answers without TLS: {plain}") from error
        if "HANDSHAKE_FAILURE" in str(error) or "PROTOCOL_VERSION" in str(error):
            raise DeviceError(
                f"{name} speaks TLS, but no version or cipher that is still safe ({error}). Update "
                "its firmware"
            ) from error
        raise DeviceError(
            f"{name} did not complete the TLS handshake ({error}). If it has no TLS, {plain}"
        ) from error
    if settings.fingerprint and (offered := _fingerprint(secure)) != settings.fingerprint:
        secure.close()
        raise DeviceError(
            f"{name} has a certificate with the fingerprint {offered}, which is not "
            "reader.fingerprint. Change that only if you know that the certificate was replaced"
        )
    return secure


def offered_fingerprint(settings: LlrpSettings) -> str | None:
    """Of whatever certificate the port offers, to tell the user. None if it has no TLS."""
    try:
        with _handshake(settings, _unverified()) as secure:
            return _fingerprint(secure)
    except (OSError, ValueError, DeviceError):
        return None


def how_to_pin(fingerprint: str) -> str:
    return f'compare this with the reader\'s own and set reader.fingerprint = "{fingerprint}"'


def _tcp(settings: LlrpSettings) -> socket.socket:
    try:
        plain = socket.create_connection((settings.host.strip(), settings.port), settings.timeout_s)
    except (OSError, ValueError) as error:
        hint = ""
        if isinstance(error, ConnectionRefusedError) and settings.port == PLAIN_PORT:
            hint = f". A reader in secure mode listens on {TLS_PORT}: set reader.tls = true"
        raise DeviceError(
            f"cannot reach {name_of(settings)}: {error}; check its address, and that LLRP is "
            f"enabled (a Zebra turns it off while an IoT Connector endpoint is mapped){hint}"
        ) from error
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return plain


def _handshake(settings: LlrpSettings, context: ssl.SSLContext) -> ssl.SSLSocket:
    context.set_ciphers(_CIPHERS)
    with _tcp(settings) as plain:  # Wrapping takes the descriptor over.
        name = (settings.server_name or settings.host).strip()
        return context.wrap_socket(plain, server_hostname=name)


def _verifying(settings: LlrpSettings, folder: Path) -> ssl.SSLContext:
    if settings.ca_file is None:
        return _unverified() if settings.fingerprint else ssl.create_default_context()
    path = folder / Path(settings.ca_file).expanduser()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # The file need not hold a root.
    data = read_bytes(path, _MAX_CA_BYTES)
    try:
        pem = data.decode("ascii", "ignore").replace("\0", "")  # PowerShell saves it as UTF-16.
        context.load_verify_locations(cadata=pem if "-----BEGIN" in pem else data)
    except (ssl.SSLError, ValueError) as error:
        raise InputError(f"ca_file: {path} holds no certificate in PEM or DER form") from error
    return context


def _unverified() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


def _fingerprint(secure: ssl.SSLSocket) -> str:
    return hashlib.sha256(secure.getpeercert(binary_form=True) or b"").digest().hex(":").upper()
