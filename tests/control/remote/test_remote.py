import json
import socket
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from tomllib import loads

import pandas as pd
import pytest
import zmq

from bench_device import calls, radiating
from lab import await_ready, running, simulator, steered, tags_at, wait_until, write_toml
from reader_ctl import DeviceError, InputError, calibrate, campaign, check_rig, load_reads, sweep
from reader_ctl.control.devices import Context
from reader_ctl.control.remote.messages import MAX_BYTES
from reader_ctl.control.rig.connect import load_rig
from reader_ctl.control.rig.shutdown import opened
from reader_ctl.files.tags import tags_csv
from reader_ctl.model.beams import to_pairs
from reader_ctl.runs.run import load_run

BOOK, TAGS = steered("lab-915", 4), tags_at((2, 50), (3, 80), (2.5, 100))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        return holder.getsockname()[1]


@contextmanager
def served(folder, *words, port=0):
    remote = folder / "remote.toml"
    with running("serve", "--rig-out", remote, "--listen", port, *words, cwd=folder) as server:
        await_ready(server)
        yield remote


@contextmanager
def raw_client(remote):
    """A function that sends one request, or any bytes, and returns the reply or None."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger = 0
        dealer.connect(loads(remote.read_text())["remote"]["address"])

        def ask(op, serial=0, wait_ms=20_000, **fields):
            request = {"version": 1, "session": "12345678", "op": op, "id": serial, **fields}
            dealer.send(op if isinstance(op, bytes) else json.dumps(request).encode())
            return dealer.recv_json() if dealer.poll(wait_ms) else None

        yield ask


def take_and_upload(ask, scale=1):
    ask("open", 1)
    ask("prepare", 2, scenario=BOOK.scenario.model_dump(), tags=[], seed=0)
    beams = {"sensing": to_pairs(scale * BOOK.beams.sensing), "comm": to_pairs(BOOK.beams.comm)}
    return ask("upload", 3, beams=beams, frequency_hz=915e6)


def is_free(remote):
    rig = load_rig(remote)
    try:
        rig.open()
    except DeviceError:
        return False
    rig.close()
    return True


def test_a_remote_rig_acts_like_the_local_one(tmp_path):
    local = simulator(tmp_path, fading_k_db=20)
    with served(tmp_path, "--rig", local) as remote:
        for rig in (local, remote):
            sweep(BOOK, rig.with_suffix(".db"), rig=rig, tags=TAGS, sweeps=3, seed=7)
        here, there = (
            calibrate(BOOK.scenario, TAGS, rig=rig, dwells=60) for rig in (local, remote)
        )
        check_rig(remote, BOOK.scenario, TAGS)
    assert here == there
    here, there = (
        load_reads(rig.with_suffix(".db")).drop(columns="time") for rig in (local, remote)
    )
    assert len(here) > 50
    pd.testing.assert_frame_equal(here, there)


def test_the_server_enforces_permission(bench, tmp_path):
    with served(tmp_path, "--rig", bench()) as remote:
        with pytest.raises(InputError, match="--transmit to `serve`"):
            sweep(BOOK, tmp_path / "r.db", rig=remote, transmit=True)
        assert "upload" not in calls(tmp_path)
        assert not (tmp_path / "r.db").exists()


def test_limits_retries_and_bad_messages(bench, tmp_path):
    with served(tmp_path, "--rig", bench(), "--transmit") as remote:
        with raw_client(remote) as ask:
            assert "allows 30.00 dBm" in take_and_upload(ask, scale=9)["error"]["message"]
            assert "upload" not in calls(tmp_path)
            assert (
                "malformed"
                in ask("upload", 4, beams={"sensing": [1], "comm": []}, frequency_hz=9e8)["error"][
                    "message"
                ]
            )
            ask("close", 5)
            take_and_upload(ask)
            dwell = {"number": 0, "codeword": 1, "duration_s": 0.3}
            assert ask("dwell", 4, wait_ms=0, **dwell) is None
            first = ask("dwell", 4, **dwell)
            assert len(first["result"]["reads"]) == 1
            assert ask("dwell", 4, **dwell) == first
            assert calls(tmp_path).count("select") == 1
            assert "another controller" in ask("open", 1, session="87654321")["error"]["message"]
            ask("close", 5)

            for message, cause in [
                (b"\x80\x04not json", "not JSON"),
                (b"[" * 100_000, "not JSON"),
                (b"[1]", "JSON object"),
                (b'{"version": 2}', "version 2"),
                (b'{"version": 1, "op": "__init__"}', "malformed"),
                (b" " * (MAX_BYTES + 1), "over the limit"),
            ]:
                assert cause in ask(message)["error"]["message"]
            assert ask(b" " * (2 * MAX_BYTES + 1), wait_ms=300) is None
        assert sweep(BOOK, tmp_path / "r.db", rig=remote, dwell_ms=1, transmit=True).reads == 4


@pytest.mark.heavy
def test_a_killed_controller_leaves_the_rig_mute_and_free_in_mid_dwell(bench, tmp_path):
    BOOK.save(tmp_path / "b.json")
    with served(tmp_path, "--rig", bench(), "--transmit") as remote:
        words = ("b.json", "-o", "r.db", "--rig", remote, "--dwell-ms", 60_000, "--transmit")
        with running("sweep", *words, cwd=tmp_path):
            wait_until(lambda: radiating(tmp_path))
            assert not is_free(remote)
        wait_until(lambda: not radiating(tmp_path), timeout_s=20)
        wait_until(lambda: is_free(remote))


@pytest.mark.heavy
def test_a_restarted_server_costs_a_campaign_nothing(tmp_path):
    rig, port = simulator(tmp_path, {"real_time": True}), free_port()
    BOOK.save(tmp_path / "b.json")
    (tmp_path / "t.csv").write_text(tags_csv(TAGS))
    keys = {"codebook": "b.json", "tags": "t.csv", "sweeps": 10, "dwell_ms": 20}
    plan, done = write_toml(tmp_path / "p.toml", rig="remote.toml", **keys), []
    with ThreadPoolExecutor() as pool:
        with served(tmp_path, "--rig", rig, port=port):
            job = pool.submit(
                campaign, plan, tmp_path / "r.db", progress=lambda n, _: done.append(n)
            )
            wait_until(lambda: len(done) > 5 or job.done())
        with served(tmp_path, "--rig", rig, port=port):
            assert job.result().gaps == 1
    campaign(write_toml(tmp_path / "p.toml", rig="rig.toml", **keys), tmp_path / "local.db")
    remote, local = (
        load_reads(tmp_path / name).drop(columns="time") for name in ("r.db", "local.db")
    )
    pd.testing.assert_frame_equal(remote, local)


@pytest.mark.heavy
def test_only_an_allowed_key_gets_an_answer(cli, tmp_path):
    for name in ("host", "laptop", "stranger"):
        assert cli("keys", name).code == 0
    assert stat.S_IMODE((tmp_path / "host.key_secret").stat().st_mode) == 0o600
    with served(tmp_path, "--key", "host.key_secret", "--allow", "laptop.key") as remote:
        table = loads(remote.read_text())["remote"] | {"timeout_s": 0.7}
        wrong = table | {"client_key": "stranger.key_secret"}
        keyless = {key: value for key, value in table.items() if not key.endswith("_key")}
        for refused in (wrong, keyless):
            with pytest.raises(DeviceError, match="no answer"):
                load_rig(write_toml(tmp_path / "other.toml", remote=refused)).open()
        assert sweep(BOOK, "r.db", rig=remote, tags=TAGS).reads > 0


def test_beyond_loopback_needs_keys(cli):
    # 0.0.0.0 is refused before any socket exists.
    result = cli("serve", "--rig-out", "remote.toml", "--listen", "0.0.0.0:0")
    assert result.code == 2
    assert "needs --key and --allow" in result.err
    BOOK.save("b.json")
    assert "stays on loopback" in cli("sweep", "b.json", "-o", "r.db", "--publish", "0.0.0.0:0").err


@pytest.mark.heavy
def test_watch_follows_a_sweep_to_its_end(tmp_path):
    rig, port = simulator(tmp_path, {"real_time": True}, stray_tags=20), free_port()
    with running("watch", port, "--json") as watcher:
        assert "waiting" in watcher.stderr.readline()
        sweep(BOOK, tmp_path / "r.db", rig=rig, tags=TAGS, sweeps=6, dwell_ms=80, publish=str(port))
        seen = json.loads(watcher.communicate(timeout=30)[0])
    assert (seen["status"], seen["dwells"], seen["origin"]) == ("completed", 24, "simulated")
    assert seen["tags_seen"] == seen["tags_expected"] > 0
    assert seen["unlisted_seen"] > 0
    assert seen["reads_per_s"] > 20
    assert seen["user_sinr_db"] == load_run(tmp_path / "r.db").user_sinr_db[-1].tolist()


@pytest.mark.heavy
def test_a_subscriber_that_never_reads_does_not_block_the_sweep(tmp_path):
    port = free_port()
    with zmq.Context() as context, context.socket(zmq.SUB) as stalled:
        stalled.linger, stalled.rcvhwm, stalled.rcvbuf, stalled.reconnect_ivl = 0, 1, 1024, 5
        stalled.subscribe(b"")
        stalled.connect(f"tcp://127.0.0.1:{port}")
        done = sweep(BOOK, tmp_path / "r.db", tags=TAGS, sweeps=1200, publish=str(port))
        assert stalled.poll(0)
    assert done.dwells == 4800


@pytest.mark.heavy
def test_a_dwell_that_is_called_off_before_it_begins_is_not_run(bench, tmp_path):
    with served(tmp_path, "--rig", bench(open_s=0.5), "--transmit") as remote:
        with raw_client(remote) as ask:
            take_and_upload(ask)
            ask("open", 4, wait_ms=0)  # Keeps the server busy, so that the dwell has to queue.
            ask("dwell", 5, wait_ms=0, number=0, codeword=0, duration_s=60)
            assert "result" in ask("mute", 6)
        assert "select" not in calls(tmp_path)


def test_a_request_after_a_dwell_does_not_leave_its_beam_on(bench, tmp_path):
    with served(tmp_path, "--rig", bench(), "--transmit") as remote, raw_client(remote) as ask:
        take_and_upload(ask)
        assert "result" in ask("dwell", 4, number=0, codeword=0, duration_s=0.001)
        assert "result" in ask("snapshot", 5)
        assert not radiating(tmp_path)


def test_where_time_is_limited_no_beam_waits_for_the_network(bench, tmp_path):
    with served(tmp_path, "--rig", bench({"region": "etsi-866"}), "--transmit") as remote:
        rig = load_rig(remote, transmit=True)
        with opened(rig):
            rig.prepare(Context(BOOK.scenario))
            rig.upload(BOOK.beams.scaled(0.1), 866.3e6)
            assert rig.dwell(0, 0, 0.001).reads
            assert not radiating(tmp_path)


@pytest.mark.heavy
def test_a_server_that_dies_on_the_air_is_told_of(bench, tmp_path, caplog):
    with ThreadPoolExecutor() as pool:
        with served(tmp_path, "--rig", bench(), "--transmit") as remote:
            options = {"rig": remote, "dwell_ms": 60_000, "transmit": True}
            job = pool.submit(sweep, BOOK, tmp_path / "r.db", **options)
            wait_until(lambda: radiating(tmp_path) or job.done())
        with pytest.raises(DeviceError, match="no answer"):
            job.result()
    assert "may still be transmitting" in caplog.text
