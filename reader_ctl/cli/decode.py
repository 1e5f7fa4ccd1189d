"""`reader-ctl decode`."""

import cmath
import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reader_ctl.cli.common import Json, emit, progress_bar

if TYPE_CHECKING:
    from reader_ctl.gen2.receiver import Reply
    from reader_ctl.gen2.traffic import Exchange


def command(
    iq: Annotated[Path, typer.Argument(metavar="IQ", help="A SigMF, .cf32 or .f32 recording.")],
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Needed for .cf32 and .f32.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the Gen2 commands, replies and EPCs in a recording."""
    from reader_ctl.gen2.traffic import decode_traffic
    from reader_ctl.runs.recordings import load_recording

    recording = load_recording(iq, sample_rate)
    with progress_bar("Decoding") as progress:
        traffic = decode_traffic(recording.samples, recording.rate_hz, recording.tones_hz, progress)
    epcs = list(dict.fromkeys(exchange.epc for exchange in traffic if exchange.epc))
    commands = [_entry(exchange) for exchange in traffic]
    lines = [_line(entry) for entry in commands]
    lines.append(f"{len(commands)} commands. EPCs: {', '.join(epcs) or 'none'}")
    if not commands:
        lines.append("Check the sample rate, and that the recording holds the reader's carrier.")
    emit(as_json, {"epcs": epcs, "commands": commands}, "\n".join(lines))


def _entry(exchange: "Exchange") -> dict[str, Any]:
    frame, command = exchange.frame, exchange.command
    return {
        "time_s": round(frame.start_s, 7),
        "command": type(command).__name__.replace("Ack", "ACK") if command else None,
        "bits": frame.bits,
        "fields": asdict(command) if command else {},
        "tari_us": round(frame.tari_s * 1e6, 2),
        "rtcal_us": round(frame.rtcal_s * 1e6, 2),
        "trcal_us": frame.trcal_s and round(frame.trcal_s * 1e6, 2),
        "reply": exchange.reply and _reply(exchange.reply),
        "epc": exchange.epc,
    }


def _reply(reply: "Reply") -> dict[str, Any]:
    from reader_ctl.gen2.bits import bits_to_hex
    from reader_ctl.model.units import to_db

    return {
        "hex": bits_to_hex(reply.bits) if reply.complete else None,
        "blf_khz": round(reply.blf_hz / 1e3, 2),
        "rssi_db": round(to_db(reply.power), 2),
        "phase_deg": round(math.degrees(cmath.phase(reply.amplitudes[0])) % 360, 1),
    }


def _line(entry: dict[str, Any]) -> str:
    bits, reply = entry["bits"], entry["reply"]
    shown = bits if len(bits) <= 22 else f"{bits[:12]}… {len(bits)} bits"
    line = f"{entry['time_s'] * 1e3:10.3f} ms  {entry['command'] or 'unknown':9}{shown:22}"
    if reply:
        line += f"  → {reply['hex'] or 'cut short'}, {reply['blf_khz']:.1f} kHz"
        line += f", {reply['rssi_db']:.1f} dB"
    return f"{line}, EPC {entry['epc']}" if entry["epc"] else line.rstrip()
