import io
import json
import shutil
import sqlite3
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tomli_w
from scipy.io import savemat

from lab import BOX
from mutations import of_archive, of_array, of_bytes, of_database, of_json, of_text
from reader_ctl import InputError, campaign, load_codebook, load_scenario, report
from reader_ctl.analysis.calibration.result import load_calibration
from reader_ctl.codebooks.weights import codebook_from_weights, export_weights
from reader_ctl.control.experiment.plan import load_plan
from reader_ctl.control.remote.keys import make_keys, read_key
from reader_ctl.control.rig.file import assemble, read_rig_file
from reader_ctl.files.channels import ChannelFile, load_channels
from reader_ctl.files.kinds import kind_of
from reader_ctl.files.profiles import FIRMWARE_CONFIGS, PRESETS
from reader_ctl.files.sounding import load_sounding
from reader_ctl.files.tags import as_tags
from reader_ctl.gen2.traffic import decode_recording
from reader_ctl.model.sounding import Sounding
from reader_ctl.runs.export import export_reads
from reader_ctl.runs.importing import import_log
from reader_ctl.runs.logs.clock import times_alone, times_meeting
from reader_ctl.runs.logs.reading import read_log
from reader_ctl.runs.recordings import Recording, load_recording, save_recording
from reader_ctl.runs.writer import RunWriter
from sample_logs import LOGS, E, S

RELEASED = Path(__file__).parents[1] / "files" / "format-1"
SOUNDING = Sounding(frequency_mhz=915, channels=[[(1e-3, 0)] * 4], error_db=[-40])
SCENARIO = (PRESETS / "lab-915.toml").read_text()


def released(name):
    return (RELEASED / name).read_bytes()


def use_log(path):
    log = read_log(path, {}, needs_time=False)
    assert not (abs(log.rssi_dbm) > 150).any() and not (abs(log.phase_deg) > 362).any()
    times_alone(log, None)
    if log.stamps and all(log.stamps):
        times_meeting(log, None, (S, S + 1))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_logs(fuzz):
    tripled = [text + 2 * ("\n" + text.splitlines()[-1]) for text in list(LOGS.values())[:8]]
    samples = [text.encode() for text in (*LOGS.values(), *tripled)]
    fuzz(samples, of_text, use_log, 120, "log.csv")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tag_lists(fuzz):
    by_hand = f"Tags\nlog;EPC;X (cm);Y (cm);Height;Name\na;{E};250;-10,5;1,2;left\nb;AAAA;1;1;;\n"
    samples = [released("tags.csv"), by_hand.encode(), by_hand.encode("utf-16")]
    fuzz(samples, of_text, as_tags, 60, "tags.csv")


def test_workbooks(fuzz):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Time", "EPC", "RSSI"])
    book.active.append([datetime(2026, 3, 4, 10, 26, 40), E, -55.5])
    book.save(file)
    fuzz([file.getvalue()], of_archive, use_log, 20, "log.xlsx")


def test_scenarios(fuzz):
    boxed = load_scenario("hall-915").changed(channel={"model": "room", "room": BOX})
    samples = [path.read_bytes() for path in sorted(PRESETS.glob("*.toml"))]
    samples.append(tomli_w.dumps(boxed.model_dump(mode="json", exclude_none=True)).encode())
    fuzz(samples, of_text, load_scenario, 60, "scenario.toml")


@pytest.mark.parametrize(
    ("key", "name", "sample"),
    [
        (
            'pattern = "table"\npattern_table',
            "patch.csv",
            b"angle_deg,gain_db\n0,0\n45,-3\n90,-12\n",
        ),
        ("analog", "board.toml", (FIRMWARE_CONFIGS / "boards/uhf-4bit.toml").read_bytes()),
    ],
    ids=["pattern", "board"],
)
def test_files_that_a_scenario_names(fuzz, key, name, sample):
    Path("s.toml").write_text(SCENARIO.replace("[array]", f'[array]\n{key} = "{name}"'))
    fuzz([sample], of_text, lambda _: load_scenario("s.toml"), 20, name)


def test_rigs(fuzz):
    """Assembling a rig touches no device."""
    analog = {
        "limits": {"region": "fcc-902", "band_mhz": [902, 928]},
        "front_end": {"driver": "beamformer", "port": "loop://", "profile": "uhf-8bit"},
        "reader": {"driver": "external", "power_dbm": 24},
    }
    samples = [path.read_bytes() for path in sorted(PRESETS.glob("*rig.toml.in"))]
    samples.append(tomli_w.dumps(analog).encode())
    fuzz(samples, of_text, lambda path: assemble(read_rig_file(path), path), 40, "rig.toml")


def test_plans(fuzz):
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True, copy_function=shutil.copyfile)
    fuzz([released("plan.toml")], of_text, load_plan, 20, "plan.toml")


def test_codebooks(fuzz):
    document = json.loads(released("book.json"))
    sounded = document | {"format": 2}
    sounded["scenario"] = document["scenario"] | {"sounding": SOUNDING.model_dump(mode="json")}
    samples = [released("book.json"), json.dumps(sounded).encode()]
    fuzz(samples, of_json, lambda path: (kind_of(path), load_codebook(path)), 80, "book.json")


def test_calibrations(fuzz):
    def use(path):
        load_calibration(path).correction()

    fuzz([released("calibration.json")], of_json, use, 60, "calibration.json")


def test_soundings(fuzz):
    sample = SOUNDING.model_dump_json().encode()
    fuzz([sample], of_json, lambda path: load_sounding(path).comm, 60, "sounding.json")


def test_channel_files(fuzz):
    points, channels = np.arange(1.0, 7).reshape(2, 3), np.full((2, 4), 1e-3j)
    ChannelFile(915, points, channels, np.zeros(1), points[None], channels[None]).save("a.npz")
    fuzz([Path("a.npz").read_bytes()], of_archive, lambda p: load_channels(p).table(), 40, "a.npz")


@pytest.mark.parametrize(
    ("name", "spoil", "cases"),
    [
        ("w.csv", of_text, 30),
        ("w.npz", of_archive, 30),
        pytest.param("w.mat", of_bytes, 3, marks=pytest.mark.heavy),
    ],
)
def test_weights(fuzz, name, spoil, cases):
    book = load_codebook(RELEASED / "book.json")
    export_weights(book, name)
    sample = Path(name).read_bytes()
    fuzz([sample], spoil, lambda path: codebook_from_weights(book.scenario, path), cases, name)


def test_keys(fuzz):
    sample = make_keys(Path("host"), force=False)[0].read_bytes()
    fuzz([sample], of_text, lambda path: read_key(path, "public"), 20, "other.key")


@pytest.fixture
def runs(fuzz):
    """Of each format."""
    Path("new.db").write_bytes(tracked := (RELEASED.with_name("format-2") / "run.db").read_bytes())
    with closing(RunWriter(Path("new.db"))) as writer:
        writer.add_event("start", 0)  # Migrates it.
    return [released("run.db"), tracked, Path("new.db").read_bytes()]


def test_runs(fuzz, runs):
    Path("log.csv").write_text(f"time,epc\n{S},{E}\n")

    def use(path):
        with suppress(InputError):
            export_reads(path, Path("reads.csv"), force=True)
        import_log(Path("log.csv"), path, 0, 0, "UTC", force=True)

    fuzz(runs, of_database, use, 12, "run.db")


@pytest.mark.heavy
def test_reports_of_runs(fuzz, runs):
    fuzz(runs, of_database, report, 10, "run.db")


@pytest.mark.heavy
def test_resumed_runs(fuzz):
    Path("run.db").write_bytes(released("run.db"))
    with closing(sqlite3.connect("run.db")) as database:
        database.executescript(
            "DELETE FROM reads WHERE dwell > 13; DELETE FROM dwells WHERE id > 13"
        )

    def resume(path):
        campaign(RELEASED / "plan.toml", path, resume=True)

    fuzz([Path("run.db").read_bytes()], of_database, resume, 15, "run.db")


SAMPLES = np.exp(1j * np.arange(400.0)).astype(np.complex64) / 2


def test_sigmf_recordings(fuzz):
    save_recording(Path("r"), Recording(SAMPLES.reshape(2, -1), 2e6, (8e4,)), 915e6, S, "")
    fuzz([Path("r.sigmf-meta").read_bytes()], of_json, load_recording, 30, "r.sigmf-meta")


def saved(save, *arrays):
    save(file := io.BytesIO(), *arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "sample", "spoil", "cases"),
    [
        ("r.cf32", SAMPLES.tobytes(), of_bytes, 20),
        ("r.cs8", SAMPLES.tobytes(), of_bytes, 10),
        ("r.npy", saved(np.save, SAMPLES), of_array, 40),
        pytest.param(
            "r.mat", saved(savemat, {"iq": SAMPLES[:8]}), of_bytes, 3, marks=pytest.mark.heavy
        ),
    ],
    ids=["cf32", "cs8", "npy", "mat"],
)
def test_sample_files(fuzz, name, sample, spoil, cases):
    fuzz([sample], spoil, lambda path: load_recording(path, 2e6), cases, name)


@pytest.mark.heavy
def test_gen2_traffic(fuzz, reference_data):
    def spoil(data, rng):
        """Stretches of a real exchange are dropped, repeated or scaled."""
        samples = np.frombuffer(data, np.float32)
        for _ in range(rng.randint(1, 3)):
            parts = np.split(samples, sorted(rng.randrange(len(samples) + 1) for _ in range(2)))
            middle = np.tile(parts[1], rng.choice([0, 1, 2])) * rng.choice([0, -1, 0.1, 1, 1, 1e3])
            samples = np.concatenate([parts[0], middle, parts[2]])
        return samples.tobytes()

    def use(path):
        decode_recording(load_recording(path, 2e6).samples, 2e6)

    sample = (reference_data / "gen2/fm0_exchange_2Msps.f32").read_bytes()
    fuzz([sample], spoil, use, 3, "r.f32")
