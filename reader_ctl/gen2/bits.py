"""Bit strings such as "0110", first bit on the air first, and Gen2's two CRCs over them."""


def to_bits(value: int, width: int) -> str:
    if not 0 <= value < 1 << width:
        raise ValueError(f"{value} does not fit in {width} bits")
    return format(value, f"0{width}b") if width else ""


def hex_to_bits(digits: str) -> str:
    return to_bits(int(digits or "0", 16), 4 * len(digits))


def bits_to_hex(bits: str) -> str:
    return format(int(bits, 2), f"0{len(bits) // 4}X") if bits else ""


def crc5(bits: str) -> str:
    return to_bits(_remainder(bits, 5, 0x09, 0b01001), 5)


def crc16(bits: str) -> str:
    return to_bits(_remainder(bits, 16, 0x1021, 0xFFFF) ^ 0xFFFF, 16)


def _remainder(bits: str, width: int, polynomial: int, register: int) -> int:
    for bit in bits:
        feedback = (register >> (width - 1)) ^ (bit == "1")
        register = ((register << 1) & ((1 << width) - 1)) ^ (polynomial * feedback)
    return register
