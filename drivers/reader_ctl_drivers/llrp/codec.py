"""sllurp's codec, with the three Gen2 parameters that its table names but cannot encode."""

import logging
import struct
from typing import Any

from reader_ctl.errors import InputError

_TARGET = "C1G2TagInventoryStateAwareSingulationAction"


def message_class() -> Any:
    try:
        from sllurp import llrp_proto
        from sllurp.llrp import LLRPMessage
    except ImportError as error:
        raise InputError(
            "the llrp driver needs sllurp, an optional extra because it is licensed under the "
            "GPL-3.0; install it with: pip install 'sllurp>=3.0.5,<3.1'"
        ) from error
    # It logs tracebacks for what it then raises, and we put into words.
    logging.getLogger("sllurp").setLevel(logging.CRITICAL)
    if "encode" not in llrp_proto.Param_struct[_TARGET]:
        _add_encoders(llrp_proto)
    return LLRPMessage


def _add_encoders(proto: Any) -> None:
    """Whatever sllurp encoded before keeps its bytes."""
    table = proto.Param_struct
    table["C1G2TagInventoryStateAwareFilterAction"] = {
        "type": 333,
        "encode": lambda fields, _: struct.pack("BB", fields["Target"], fields["Action"]),
    }
    table["C1G2TagInventoryStateUnawareFilterAction"] = {
        "type": 334,
        "encode": lambda fields, _: struct.pack("B", fields["Action"]),
    }
    table[_TARGET]["encode"] = lambda fields, _: b"\x80" if fields["I"] == "B" else b"\x00"
    control = table["C1G2SingulationControl"]
    fixed_part = control["encode"]
    control["encode"] = lambda fields, entry: proto.encode_all_parameters(
        fields, entry, fixed_part(fields, entry)
    )
