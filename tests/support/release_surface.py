"""What programs can see of reader-ctl, found through its public names alone.

Run against a released commit, this wrote `release/COMMIT.json`, which is never written again.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import socket
import sys
import threading
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

import typer
import zmq

import reader_ctl
from reader_ctl.cli.app import app, main
from reader_ctl.control import devices

FORMAT_1 = Path(__file__).parents[1] / "files/format-1"
BOOK, TAGS = FORMAT_1 / "book.json", FORMAT_1 / "tags.csv"
FORMAT_2 = FORMAT_1.with_name("format-2")


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def functions():
    found = {name: getattr(reader_ctl, name) for name in reader_ctl.__all__}
    for name in devices.__all__:
        found[name] = kind = getattr(devices, name)
        if name != "Section":
            members = inspect.getmembers(kind, inspect.isfunction)
            found |= {f"{name}.{key}": member for key, member in members if key[0] != "_"}
    built_by_users = [
        f
        for f in found.values()
        if inspect.isfunction(f) or dataclasses.is_dataclass(f) or f is devices.Read
    ]
    return {name: signature(f) if f in built_by_users else [] for name, f in found.items()}


def abstract_methods():
    kinds = ("Device", "FrontEnd", "TagReader", "UserProbe")
    return {kind: sorted(getattr(devices, kind).__abstractmethods__) for kind in kinds}


def flags():
    return {
        name: {flag: bool(p.required) for p in command.params for flag in p.opts}
        for name, command in typer.main.get_command(app).commands.items()
    }


def plugins():
    groups = ("reader_ctl.drivers", "reader_ctl.emulators")
    return {group: sorted(entry_points(group=group).names) for group in groups}


def rig_keys():
    drivers = entry_points(group="reader_ctl.drivers")
    return {driver.name: sorted(driver.load().settings_type.model_fields) for driver in drivers}


def attributes():
    kinds = {name: getattr(devices, name) for name in devices.__all__ if name != "Section"}
    return {name: [key for key in dir(kind) if key[0] != "_"] for name, kind in kinds.items()}


def scenario_keys():
    scenario = reader_ctl.load_codebook(FORMAT_2 / "book.json").scenario
    tables = {name: getattr(scenario, name) for name in type(scenario).model_fields}
    tables |= {"users": scenario.users[0], "room": scenario.channel.room}
    return {name: sorted(type(t).model_fields) for name, t in tables.items() if hasattr(t, "json")}


def keys_of(value, path=""):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, path + "[]")}
    if not isinstance(value, dict) or path.endswith(("devices", "versions", "detail")):
        return set()
    below = (keys_of(item, f"{path}.{key}") for key, item in value.items())
    return {f"{path}.{key}" for key in value}.union(*below)


def printed(*words):
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.suppress(SystemExit):
        main([*map(str, words), "--json"])
    return json.loads(out.getvalue())


def json_keys():
    """Writes into the current folder."""
    lines = [
        ("init", "lab", "--preset", "lab-915"),
        ("reach", "lab-915", "--method", "zero-forcing"),
        ("design", "lab-915", "--method", "zero-forcing", "--codewords", 2, "-o", "book.json"),
        ("predict", BOOK),
        ("sweep", BOOK, "--tags", TAGS, "-o", "sweep.db"),
        ("campaign", FORMAT_1 / "plan.toml", "-o", "run.db"),
        ("calibrate", "lab-915", "--tags", TAGS, "--dwells", 30, "-o", "calibration.json"),
        ("report", "run.db"),
        ("export", "run.db", "-o", "reads.csv"),
        ("doctor", "--plan", FORMAT_1 / "plan.toml"),
        ("keys", "laptop"),
        ("sound", "lab-915", "-o", "sounding.json"),
        ("show", BOOK, "-o", "book.html"),
    ]
    found = {words[0]: sorted(keys_of(printed(*words))) for words in lines}
    tracked = printed("report", FORMAT_2 / "run.db", "--compare", "run.db", "-o", "tracked.html")
    found["tracked report"] = sorted(keys_of(tracked))
    return found | {"columns": Path("reads.csv").read_text().partition("\n")[0].split(",")}


def seeded_reads():
    """Writes into the current folder."""
    Path("faded.toml").write_text(
        '[front_end]\ndriver = "sim"\nsession = 1\n[front_end.room]\nfading_k_db = 10\n'
        "floor = { depth_m = 1.2 }\nstray_tags = 3\nrssi_spread_db = 2\n"
    )
    Path("box.toml").write_text(
        '[front_end]\ndriver = "sim"\nsession = 2\ntarget = "single"\n[front_end.room]\n'
        'box = { min_m = [-1, -8, -1.5], max_m = [9, 9, 2], floor = "wood", coupling_db = -15 }\n'
        "floor = { depth_m = 1, reflection = -0.2 }\nrssi_db_per_db = 0.7\n"
    )
    found = {}
    for rig in ("sim", "faded.toml", "box.toml"):
        reader_ctl.sweep(BOOK, "seeded.db", rig=rig, tags=TAGS, dwell_ms=20, seed=3, force=True)
        reads = reader_ctl.load_reads("seeded.db")
        found[rig] = [f"{r.dwell} {r.epc} {r.rssi_dbm} {r.phase_deg}" for r in reads.itertuples()]
    return found


def conversation(remote, requests):
    """Send each request to the server of this rig file, and return the replies."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.rcvtimeo = 0, 30_000
        dealer.connect(tomllib.loads(Path(remote).read_text())["remote"]["address"])
        replies = []
        for request in requests:
            dealer.send_json(request)
            replies.append(dealer.recv_json())
        return replies


def live_messages():
    """The first message of each type from a sweep. Writes into the current folder."""
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
    found, joined = {}, threading.Event()

    def listen():
        with zmq.Context() as context, context.socket(zmq.SUB) as stream:
            stream.linger, stream.rcvtimeo = 0, 30_000
            stream.subscribe(b"")
            stream.connect(f"tcp://127.0.0.1:{port}")
            while "end" not in found:
                message = stream.recv_json()
                joined.set()
                if message.get("reads", True):
                    found.setdefault(message["type"], message)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    options = {"tags": TAGS, "sweeps": 25, "publish": str(port)}
    reader_ctl.sweep(BOOK, "live.db", progress=lambda *_: joined.wait(0.2), **options)
    listener.join()
    return found


if __name__ == "__main__":
    names = functions, abstract_methods, attributes, flags, plugins, rig_keys, scenario_keys
    results = json_keys, seeded_reads, live_messages
    json.dump({part.__name__: part() for part in (*names, *results)}, sys.stdout)
