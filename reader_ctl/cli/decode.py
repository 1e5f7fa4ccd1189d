"""`reader-ctl decode`."""

import cmath
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reader_ctl.cli.common import Json, emit, progress_bar

if TYPE_CHECKING:
    from reader_ctl.gen2.decoding.replies import DecodedReply
    from reader_ctl.gen2.traffic import Exchange


def command(
    iq: Annotated[Path, typer.Argument(metavar="IQ", help="A raw, SigMF, .npy or .mat recording.")],
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Needed unless the file states it.")
    ] = None,
    as_json: Json = False,
    kind: Annotated[
        str | None,
        typer.Option(
            "--format",
            help="If the name doesn't say: cf32, cs16, cs8, cu8, f32, s16, s8, u8, npy or mat.",
        ),
    ] = None,
    variable: Annotated[
        str | None, typer.Option(help="The samples' name, in a .mat file with several arrays.")
    ] = None,
) -> None:
    """List the Gen2 commands, replies and EPCs in a recording."""
    from reader_ctl.gen2.decoding.known_leakage import without_users
    from reader_ctl.gen2.traffic import decode_recording
    from reader_ctl.runs.recordings import load_recording

    recording = load_recording(iq, sample_rate, kind, variable)
    samples = recording.samples
    if recording.sent is not None:
        samples = without_users(samples, recording.sent, recording.rate_hz)
    with progress_bar("Decoding") as progress:
        exchanges, first = decode_recording(
            samples, recording.rate_hz, recording.tones_hz, progress
        )
    first_epc = first.fields.get("epc") if first else None
    epcs = list(dict.fromkeys(filter(None, [first_epc, *(each.epc for each in exchanges)])))
    commands = [_entry(exchange) for exchange in exchanges]
    result: dict[str, Any] = {"epcs": epcs, "commands": commands}
    lines = [_line(entry) for entry in commands]
    if first:
        result["first_reply"] = _reply(first)
        lines.insert(0, f"{'':15}{'(before the recording)':34}{_said(_reply(first), first_epc)}")
    lines.append(f"{len(commands)} commands. EPCs: {', '.join(epcs) or 'none'}")
    if not (commands or first):
        lines.append("Check the format, the sample rate, and that it holds the reader's carrier.")
    emit(as_json, result, "\n".join(lines))


def _entry(exchange: "Exchange") -> dict[str, Any]:
    frame, named = exchange.frame, exchange.named
    return {
        "time_s": round(frame.start_s, 7),
        "command": named.name if named else None,
        "bits": frame.bits,
        "fields": named.fields if named else {},
        "tari_us": round(frame.tari_s * 1e6, 2),
        "rtcal_us": round(frame.rtcal_s * 1e6, 2),
        "trcal_us": frame.trcal_s and round(frame.trcal_s * 1e6, 2),
        "reply": exchange.heard and _reply(exchange.heard),
        "epc": exchange.epc,
    }


def _reply(heard: "DecodedReply") -> dict[str, Any]:
    from reader_ctl.gen2.bits import bits_to_hex
    from reader_ctl.model.units import to_db

    reply = heard.reply
    return {
        "hex": bits_to_hex(reply.bits) if reply.complete else None,
        "blf_khz": round(reply.blf_hz / 1e3, 2),
        "rssi_db": round(to_db(reply.power), 2),
        "phase_deg": round(math.degrees(cmath.phase(reply.amplitudes[0])) % 360, 1),
        "crc_ok": heard.crc_ok if reply.complete else None,
        "fields": heard.fields,
    }


def _line(entry: dict[str, Any]) -> str:
    bits, reply = entry["bits"], entry["reply"]
    shown = bits if len(bits) <= 22 else f"{bits[:12]}… {len(bits)} bits"
    line = f"{entry['time_s'] * 1e3:10.3f} ms  {entry['command'] or 'unknown':12}{shown:22}"
    return line + _said(reply, entry["epc"]) if reply else line.rstrip()


def _said(reply: dict[str, Any], epc: str | None) -> str:
    parts = [
        reply["hex"] or "cut short",
        f"{reply['blf_khz']:.1f} kHz",
        f"{reply['rssi_db']:.1f} dB",
    ]
    parts += ["wrong CRC"] * (reply["crc_ok"] is False)
    parts += [
        f"{key} {reply['fields'][key]}" for key in ("data", "error") if key in reply["fields"]
    ]
    parts += [f"EPC {epc}"] * bool(epc)
    return "  → " + ", ".join(parts)
