"""Logs with no header, no EPC, a spare cell, or a unit or a channel of their own."""

import numpy as np
import openpyxl
import pytest

from reader_ctl import InputError, load_reads, load_scenario, survey
from reader_ctl.files.tags import as_tags
from reader_ctl.runs.run import load_run

E, OTHER = "E28011700000020F00000A01", "E28011700000020F00000B02"
SITE = load_scenario("lab-915").changed(array={"elements": 2, "frequency_mhz": 866.3}, users=[])


@pytest.fixture
def surveyed(tmp_path):
    """The reads of a survey of these logs, each a path or a file's text."""

    def run(*logs, columns=(), listed=(E,)):
        (tags := tmp_path / "tags.csv").write_text(
            "epc,x_m,y_m\n" + "".join(f"{epc},2,{y}\n" for y, epc in enumerate(listed))
        )
        paths = [
            tmp_path / f"{n}.csv" if isinstance(log, str) else log for n, log in enumerate(logs)
        ]
        for path, log in zip(paths, logs, strict=True):
            if isinstance(log, str):
                path.write_text(log)
        survey(SITE, paths, tmp_path / "r.db", tags=tags, columns=columns, force=True)
        return load_reads(tmp_path / "r.db")

    return run


@pytest.fixture
def layouts(reference_data):
    return reference_data / "logs/layouts"


def test_columns_are_named_by_their_places(surveyed, layouts):
    columns = "epc=6", "antenna=7", "frequency=8", "rssi=9", "date=3", "time=4"
    reads = surveyed(layouts / "no_header.csv", columns=columns)
    assert reads.epc.tolist() == [E, E]
    assert reads[["antenna", "rssi_dbm", "frequency_mhz"]].to_numpy().tolist() == [
        [1, -61.5, 865.7],
        [2, -64, 866.3],
    ]
    assert reads.time.dt.strftime("%d %H:%M:%S.%f").tolist() == [
        "14 10:00:01.120000",
        "14 10:00:01.340000",
    ]
    with pytest.raises(InputError, match=r"--column epc=6.* 7: 1 \| 8: 865700 \| 9: -61.5"):
        surveyed(layouts / "no_header.csv")
    with pytest.raises(InputError, match="rssi=12: its rows have only 11 cells"):
        surveyed(layouts / "no_header.csv", columns=["epc=6", "rssi=12"])


@pytest.mark.parametrize(
    "text",
    [
        f"{E},2,-61.5\n",
        f"Hall 2\n\n{E};2;-61,5\n",
        f"Kennung\tAntenne\tPegel\n{E}\t2\t-61.5\n",
        f"{E} 2 -61.5\n",
        f"EPC,Port,Level\n{E},2,-61.5\n",
    ],
)
def test_places_hold_under_any_header_or_none(surveyed, text):
    reads = surveyed(text, columns=["epc=1", "antenna=2", "rssi=3"])
    assert reads[["epc", "antenna", "rssi_dbm"]].to_numpy().tolist() == [[E, 2, -61.5]]


def test_a_heading_that_is_a_number_stays_a_heading(surveyed):
    reads = surveyed(f"0,1,2\n2,{E},-61.5\n", columns=["epc=1", "antenna=0", "rssi=2"])
    assert reads[["epc", "antenna", "rssi_dbm"]].to_numpy().tolist() == [[E, 2, -61.5]]


def test_a_workbook_needs_no_header(surveyed, tmp_path):
    book = openpyxl.Workbook()
    book.active.append([2, E, -61.5])
    book.save(tmp_path / "log.xlsx")
    reads = surveyed(tmp_path / "log.xlsx", columns=["epc=2", "antenna=1", "rssi=3"])
    assert reads[["epc", "antenna", "rssi_dbm"]].to_numpy().tolist() == [[E, 2, -61.5]]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("extra_cell.csv", [-61.5, -64]), ("units_row.csv", [-58]), ("event_stream.txt", [-66.5])],
)
def test_spare_cells_rows_and_events_are_passed_over(surveyed, layouts, name, expected):
    reads = surveyed(layouts / name)
    assert reads.rssi_dbm.tolist() == expected
    assert set(reads.epc) == {E}
    assert reads.antenna[0] == 1


def test_a_read_takes_the_channel_of_its_round(surveyed, layouts):
    assert surveyed(layouts / "event_stream.txt").frequency_mhz.tolist() == [866.9]


def test_decimal_commas_never_pass_for_a_spare_cell(surveyed):
    with pytest.raises(InputError, match="4 cells under 3 headings"):
        surveyed(f"epc,antenna,rssi\n{E},1,-61,5\n{E},1,-62,5\n")


def test_a_reply_loses_its_pc_and_crc_only_if_they_fit(surveyed):
    reads = surveyed(f"epc,antenna\n3000{E}DAF7,1\n3000{E}DAF8,1\n")
    assert reads.epc.tolist() == [E, f"3000{E}DAF8"]


def test_a_log_with_no_epc_is_of_the_one_listed_tag(surveyed, layouts):
    reads = surveyed(layouts / "no_epc.csv")
    assert reads.epc.tolist() == [E, E]
    assert reads.phase_deg.round(1).tolist() == [71.6, 257.8]
    with pytest.raises(InputError, match="2 are listed"):
        surveyed(layouts / "no_epc.csv", listed=(E, OTHER))


def test_epcs_under_a_strange_heading_are_not_taken_for_the_listed_tag(surveyed):
    with pytest.raises(InputError, match="--column epc=1"):
        surveyed(f"Kennung,antenna,rssi\n{OTHER},1,-50\n")


def test_phases_that_stay_under_41_are_doubted(surveyed, layouts, caplog):
    header, *rows = (layouts / "phase_hundredths.csv").read_text().splitlines(keepends=True)
    long = header + "".join(rows * 10)
    surveyed(long, header + f"{E},1,-58,200.5\n")
    assert "4096ths/100" not in caplog.text
    surveyed(long)
    assert "--column 'phase=PhaseAngle:4096ths/100'" in caplog.text
    reads = surveyed(layouts / "phase_hundredths.csv", columns=["phase=PhaseAngle:4096ths/100"])
    np.testing.assert_allclose(reads.phase_deg, [4.6, 180, 359.6], atol=0.05)


def test_a_bare_list_of_epcs_is_a_tag_list(layouts, tmp_path):
    tags = as_tags(layouts / "tags_bare.csv")
    assert [(tag.epc, tag.position_m) for tag in tags] == [(E, None), (OTHER, None)]
    (tmp_path / "tags.csv").write_text(f"{E[:-1]}\n{OTHER}\n")
    with pytest.raises(InputError, match=r"row 1: .*23 digits"):
        as_tags(tmp_path / "tags.csv")


def test_channel_numbers_are_kept_with_one_warning_for_all_logs(surveyed, layouts, caplog):
    reads = surveyed(layouts / "hop_index.csv", f"EPC,Antenna,RSSI,channel_index\n{E},1,-58,7\n")
    assert reads.channel.tolist() == [31, 12, 7]
    assert reads.frequency_mhz.isna().all()
    assert caplog.text.count("channel's number") == 1


def test_a_power_column_gives_power_steps(surveyed, layouts):
    reads = surveyed(layouts / "power_steps.csv")
    assert reads.power_dbm.tolist() == [15, 30]
    assert reads.power_offset_db.tolist() == [-9, 6]
    assert reads.sweep.tolist() == [0, 0]


def test_ports_that_each_keep_a_power_make_one_step(surveyed):
    reads = surveyed(f"epc,antenna,tx power\n{E},1,24\n{E},2,21\n", f"epc,antenna\n{E},2\n")
    assert reads[["dwell", "power_dbm"]].to_numpy().tolist() == [[0, 24], [1, 21], [3, 24]]


def test_a_log_with_the_top_of_the_others_ramp_missed_at_the_rest(surveyed, tmp_path):
    def ramp(*levels):
        return "epc,antenna,tx power\n" + "".join(f"{E},1,{dbm}\n" for dbm in levels)

    surveyed(ramp(10, 20, 30), ramp(20, 30), ramp(30), ramp(10, 20))
    dwells = load_run(tmp_path / "r.db").dwells
    assert dwells.groupby("sweep").power_dbm.nunique().tolist() == [3, 3, 3, 2]
