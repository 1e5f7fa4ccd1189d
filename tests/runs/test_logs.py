import json
import math
from datetime import UTC, date, datetime, time

import numpy as np
import openpyxl
import pytest

from reader_ctl import InputError
from reader_ctl.files.headings import parse_stated
from reader_ctl.runs.logs.clock import times_alone
from reader_ctl.runs.logs.reading import read_log
from reader_ctl.runs.logs.roles import LOG_ROLES
from sample_logs import LOGS, E, S

NAN = math.nan


def values(path, *stated):
    """The log, and (time, port, RSSI, phase, MHz) of each read."""
    log = read_log(path, parse_stated(stated, LOG_ROLES), needs_time=False)
    measured = log.antenna, log.rssi_dbm, log.phase_deg, log.frequency_hz / 1e6
    return log, np.column_stack([times_alone(log, UTC)[0], *measured])


@pytest.fixture
def read(tmp_path):
    def read(text, *stated):
        (tmp_path / "log").write_text(text, encoding="utf-8")
        return values(tmp_path / "log", *stated)

    return read


def assert_same(found, expected):
    np.testing.assert_allclose(found, np.reshape(expected, (-1, 5)), rtol=0, atol=0.006)


@pytest.mark.parametrize("layout", LOGS)
def test_one_read_in_many_layouts(read, layout):
    log, found = read(LOGS[layout])
    assert log.epcs == [E]
    assert_same(found, [S, 2, -55.5, 90, 915.25])
    assert not log.warnings
    assert all(f"{role} = " in log.columns for role in ("epc", "time", "antenna", "rssi", "phase"))


def test_a_workbook_reads_as_its_text_would(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the EPC test"])
    sheet = book.create_sheet("Reads")
    sheet.append(["Hall 2"])
    sheet.append([None, "Date", "Time", "EPC", "Port", "RSSI (dBm)"])
    sheet.append([None, date(2026, 3, 4), time(10, 26, 40, 100_000), E, 2, -55.5])
    book.save(tmp_path / "log.xlsx")
    assert_same(values(tmp_path / "log.xlsx")[1], [S, 2, -55.5, NAN, NAN])
    sheet.append([None, datetime(2026, 3, 4), time(10, 26, 41), 1234, 2, -55.5])
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="row 4: a spreadsheet turned the EPC into the number"):
        values(tmp_path / "log.xlsx")


@pytest.mark.parametrize(
    ("heading", "cell", "warning"),
    [
        ("phase_deg", "1024", "more than a turn"),
        ("phase (rad)", "90", "more than a turn"),
        ("phase", "-20000", "more than a turn"),
        ("phase", "0", "0 throughout"),
        ("Frequency", "12", "a channel's number"),
        ("channel_index", "7", "a channel's number"),
        ("phase_mdeg", "3000", "its unit is none of"),
        ("Phase (0.1°)", "300", "its unit is none of"),
        ("phase/pi", "0.5", "its unit is none of"),
        ("Pegel (dBm)", "-50", "looks like rssi"),
        ("phi", "1.2", "looks like phase"),
        ("Frecuencia", "866.3", "looks like frequency"),
        ("time_ms", "35000", "not from 1970"),
        ("Date", "2026-03-04T00:00:00", "no times of day"),
        ("phase unit", "deg", "state units in the headings"),
        ("RSSI", "2345.6", "not a received level"),
        ("RSSI", "strong", "not a number"),
        ("myrssi", "-50", "looks like rssi"),
        ("Frequnecy", "915", "looks like frequency"),
        ("rssi_1,rssi_2", "-50,-60", "rssi_2 is left out"),
    ],
)
def test_a_column_that_does_not_fit_is_left_out_with_a_warning(read, heading, cell, warning):
    log, found = read(f"epc,{heading}\n{E},{cell}\n")
    assert np.isnan(found).all()
    assert warning in " ".join(log.warnings)


@pytest.mark.parametrize(
    ("headings", "cells", "expected"),
    [
        ("phase [mrad],rssi_uW", "1571,0.001", [NAN, NAN, -60, 90.01, NAN]),
        ("Phase (Grad),Read Point", "3.5,2", [NAN, 2, NAN, 3.5, NAN]),
        ("phase (cycles),Avg RSSI,RSSI", "0.25,-60,-55", [NAN, NAN, -55, 90, NAN]),
        ("max rssi,mean rssi,Rx Antenna,Tx Antenna", "-50,-55,1,2", [NAN, 2, -55, NAN, NAN]),
        ("timestamp,read_time", f"{S + 5},{S}", [S, NAN, NAN, NAN, NAN]),
    ],
)
def test_the_likeliest_column_is_taken_in_its_unit(read, headings, cells, expected):
    log, found = read(f"epc,{headings}\n{E},{cells}\n")
    assert_same(found, expected)
    assert not log.warnings


@pytest.mark.parametrize("field", ["timestamp", "ts", "last_read_on"])
def test_a_nested_reads_time_wins_over_its_batchs(read, field):
    batch = {"timestamp": S + 5, "data": [{"epc": E, field: S}]}
    assert read(f"event: tags\nid: 1\ndata: {json.dumps(batch)}\n")[1][0, 0] == S


@pytest.mark.parametrize("names", [("left", "right"), ("Dock 1", "Gate 1")])
def test_antennas_with_no_numbers_of_their_own_are_merged_aloud(read, names):
    log, _ = read("epc,antenna\n" + "".join(f"{E},{name}\n" for name in names))
    assert not log.ports and "are merged" in log.warnings[-1]


def test_every_column_that_is_not_used_is_named(read):
    assert read(f"epc,信号强度\n{E},-50\n")[0].columns == "epc = epc; not used: 信号强度"


def test_other_quantities_are_named_but_not_taken(read):
    log, found = read(f"epc,DopplerFrequency,RSSI threshold,Antenna X,port\n{E},915,-70,2,5084\n")
    assert np.isnan(found).all()
    assert "not used: DopplerFrequency, RSSI threshold, Antenna X" in log.columns


def test_the_values_overrule_a_headings_unit_aloud(read):
    log, found = read(f"epc,rssi_dbm,frequency_mhz\n{E},-5550,915250\n")
    assert_same(found, [NAN, NAN, -55.5, NAN, 915.25])
    assert len(log.warnings) == 2


def test_a_first_sighting_does_not_pass_for_the_time_of_each_read(read):
    _, found = read(f"epc,first seen,last seen\n{E},{S},{S}\n{E},{S},{S + 1}\n")
    assert found[:, 0].tolist() == [S, S + 1]


def test_the_user_settles_the_rest(read):
    text = f"Kennung;Pegel;Winkel;rssi;Uhr\n{E};-5550;100;-1;12,5\n"
    stated = "epc=Kennung", "rssi=pegel:cdBm", "phase=Winkel:4096ths", "time=Uhr:s"
    assert_same(read(text, *stated)[1], [12.5, NAN, -55.5, 8.79, NAN])
    for wrong, message in [
        ("rssi=Pegl", "did you mean Pegel"),
        ("rssi=Pegel:dBm", "-5550 is not a received level"),
        ("phase=Winkel:gon", "The units of phase: deg, rad"),
        ("rsi=Pegel", "did you mean rssi"),
        ("Pegel", "ROLE=HEADER"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, "epc=Kennung", wrong)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"epc,rssi,peak_rssi\n{E},-50,-60\n", "two columns give rssi"),
        (f"epc,rssi\n{E},-50\n{E},-51\n{E},250\n", "row 4: rssi is 250"),
        (f'{{"epc": ["{E}", "{E}"]}}', "not 4 to 124 hex digits"),
        ("id,epc\n1001,3.0E+23\n", "spreadsheet turned the EPC"),
        (f"epc,rssi,ant\n{E},-50,1\nepc,ant,rssi\n{E},1,-50\n", "row 3: another header"),
        (f'{{"epc": "{E}"}}\n{{"epc": \n{{"epc": "{E}"}}\n', "row 2: not valid JSON"),
        (f"{E},-50\n", "no header"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>\n<a><epc>&b;</epc></a>', "not valid XML"),
        ("Notes on the EPC test\n", "no header"),
    ],
)
def test_what_could_mislead_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"epc,rssi,antenna\n{E},-55,1\n{E},-5", "cut off"),
        (f"epc,rssi,read count\n{E},-55,12\n", "several reads"),
    ],
)
def test_a_row_that_is_not_one_whole_read_is_told_of(read, text, warning):
    log, found = read(text)
    assert found[:, 2].tolist() == [-55]
    assert warning in log.warnings[0]


@pytest.mark.parametrize(
    ("name", "expected", "warning"),
    [
        ("batched.csv", [[S, 1, -55, NAN, NAN], [S + 1.6, 1, -56, NAN, NAN]], ""),
        ("phase4096.csv", [[S, 1, -50, 90, NAN], [S + 0.1, 1, -50, 270, NAN]], "channel's"),
        ("phase_out_of_range.csv", [[S, 1, -50, NAN, NAN], [S + 0.1, 1, -50, NAN, NAN]], "3072"),
        ("channel_index.csv", [S, 1, -60.5, 85.94, NAN], "12 is a channel's number"),
        ("octane.csv", [S, NAN, -55, 85.94, 915.25], ""),
        ("r700.jsonl", [S, 1, -55, 120.5, 915.25], ""),
        ("r700_flat.csv", [S, 1, -55, 120.5, 915.25], ""),
        ("missing_rssi.csv", [[S, NAN, -55, NAN, NAN], [S + 0.1, NAN, NAN, NAN, NAN]], ""),
    ],
)
def test_the_reference_layouts(reference_data, name, expected, warning):
    log, found = values(reference_data / "logs/layouts" / name)
    assert_same(found, expected)
    assert warning in " ".join(log.warnings) and bool(warning) == bool(log.warnings)
