"""A tag's reply to an ACK, as serial modules pass it on: PC, any extended PC words, EPC and CRC."""

from binascii import crc_hqx


def tag_reply(epc: bytes) -> bytes:
    body = (len(epc) // 2 << 11).to_bytes(2) + epc
    return body + (crc_hqx(body, 0xFFFF) ^ 0xFFFF).to_bytes(2)


def epc_of(reply: bytes) -> str:
    """In upper-case hex; empty if the tag is blank, or its reply too short for its PC."""
    epc_at = 2
    if len(reply) >= 4 and reply[0] & 0x02:  # It announces an extended word, and that a second.
        epc_at += 4 if reply[2] & 0x80 else 2
    return reply[epc_at:-2].hex().upper()
