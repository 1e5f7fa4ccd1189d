"""The samples are messages that the first release exchanged."""

import json
from pathlib import Path

import pytest

from mutations import of_json
from reader_ctl.cli.watch import _view
from reader_ctl.control.remote.client import RemoteRig, RemoteSettings
from reader_ctl.control.remote.messages import as_request, decode
from reader_ctl.control.remote.replies import dwell_from_json
from reader_ctl.control.remote.watching import Watched
from reader_ctl.control.rig.interface import RigInfo
from reader_ctl.model.beams import beams_from_json

RECORDED = json.loads((Path(__file__).parents[1] / "release/9d12352.json").read_text())
REQUESTS, REPLIES = RECORDED["remote"]["requests"], RECORDED["remote"]["replies"]
PARSERS = {
    "prepare": RigInfo.model_validate,
    "upload": lambda made: beams_from_json(made, 4, 1),
    "dwell": dwell_from_json,
}


def frames(messages):
    return [json.dumps(message).encode() for message in messages]


def test_requests(fuzz):
    fuzz(frames(REQUESTS), of_json, lambda frame: as_request(decode(frame)), 150)


@pytest.mark.parametrize("op", PARSERS)
def test_replies(fuzz, op):
    rig = RemoteRig(RemoteSettings(address="tcp://127.0.0.1:1"), Path("never-opened"), False)
    pairs = zip(REQUESTS, REPLIES, strict=True)
    samples = frames(reply for asked, reply in pairs if asked["op"] == op and "result" in reply)
    fuzz(samples, of_json, lambda frame: rig._result(decode(frame), PARSERS[op]), 60)


def test_the_live_stream(fuzz):
    stream = RECORDED["live_messages"]

    def use(frame):
        state = Watched()
        for message in (stream["run"], stream["dwell"], decode(frame)):
            state.take(message)
        _view(state, "5758")

    fuzz(frames(stream.values()), of_json, use, 100)
