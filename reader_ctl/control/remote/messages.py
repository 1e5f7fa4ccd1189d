"""The messages between a controller and `serve`: one JSON object per ZeroMQ frame."""

import json
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from reader_ctl.codebooks.codebook import MAX_CODEWORDS
from reader_ctl.control.devices import Singulation
from reader_ctl.errors import InputError
from reader_ctl.files.tags import MAX_TAGS
from reader_ctl.model.scenario import Scenario
from reader_ctl.model.section import Section
from reader_ctl.model.tags import Tag

VERSION = 1
REVISION = 3
"""Rises when keys are added. A client states the one that it knows in `prepare`."""
MAX_BYTES = 16_000_000
BEAT_S = 0.25
QUIET_S = 1.5  # Leaves half a second of the promised two for the muting itself.


class _Request(BaseModel):
    """`id` rises with each new request of a session; a retry repeats it."""

    model_config = Section.model_config

    version: Literal[1]
    session: str = Field(min_length=8, max_length=64)
    id: int = Field(ge=0)


class Plain(_Request):
    op: Literal["open", "snapshot", "mute", "close", "beat", "conditions"]


class Prepare(_Request):
    """Without `revision`, the replies hold only the keys that the first release knows."""

    op: Literal["prepare"]
    scenario: Scenario
    tags: tuple[Tag, ...] = Field(max_length=MAX_TAGS)
    seed: int = Field(ge=0)
    start_s: float | None = None
    revision: int = Field(1, ge=1)
    elapsed_s: float = Field(0, ge=0)
    conditions: dict[str, float] = Field({}, max_length=64)
    singulation: Singulation = Singulation()


class Weights(Section):
    sensing: list[Any] = Field(min_length=1, max_length=MAX_CODEWORDS)
    comm: list[Any]


class Upload(_Request):
    op: Literal["upload"]
    beams: Weights
    frequency_hz: float = Field(ge=1e7, le=1e11)


class Steer(_Request):
    op: Literal["steer"]
    codeword: int
    beams: Weights


class RunDwell(_Request):
    op: Literal["dwell"]
    number: int = Field(ge=0, lt=2**31)
    codeword: int
    duration_s: float
    sounding: bool = False
    singulation: Singulation | None = None
    following: int = Field(0, ge=0)
    wait_s: float = Field(0, ge=0, le=60)


Request = Plain | Prepare | Upload | Steer | RunDwell
_REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="op")])


def encode(**fields: Any) -> bytes:
    return json.dumps({"version": VERSION, **fields}, default=str).encode()


def decode(frame: bytes) -> dict[str, Any]:
    if len(frame) > MAX_BYTES:
        raise InputError(f"a message of {len(frame):,} bytes is over the limit of {MAX_BYTES:,}")
    try:
        message = json.loads(frame)
    except (ValueError, RecursionError) as error:
        raise InputError(f"a message is not JSON: {error}") from error
    if not isinstance(message, dict) or "version" not in message:
        raise InputError("a message must be a JSON object with a version")
    if message["version"] != VERSION:
        raise InputError(
            f"a message has version {str(message['version'])[:20]}, and this side speaks "
            f"{VERSION}; install the same release on both hosts"
        )
    return message


def as_request(message: dict[str, Any]) -> Request:
    try:
        return _REQUEST.validate_python(message)
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))
        raise InputError(f"malformed request: {place}: {problem['msg']}"[:300]) from error
