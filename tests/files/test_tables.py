from datetime import UTC, datetime

import numpy as np
import pytest

from reader_ctl import InputError
from reader_ctl.files.tags import as_tags, tags_csv
from reader_ctl.files.times import parse_stamp, parse_zone
from reader_ctl.model.tags import Tag, tag_points

A, B = "300833B2DDD9014000000004", "E2801160600002054CC2096F"


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "tags.csv").write_bytes(text.encode(encoding))
    return as_tags(tmp_path / "tags.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        f"epc,range_m,angle_deg\n{A},2.5,90\n{B},3,180\n",
        f"no,epc,x,y\n#1,{A},2.5,0\n# moved, then lost\n#2,{B},0,3",
        f'"// EPC, x, y";;\n{A};2,5;0\n#ABCD;1;1\n{B};0;3',
        f"epc,x_m,y_m\n{A},2.5,0\n{B},0,3",
        f"Tags, 4\r\n\r\nEPC;Range (m);Angle (°);Note\r\n{A};2,5;90;a, b\r\n;;;\r\n{B};3;180;\r\n",
        f"sep=\t\nangle_deg\tEPC\trange_m\n90\t{A.lower()}\t2.5\n180\t0x{B}\t3\n",
        f'"epc","range_m","angle_deg"\n"\'{A}","2,5",90\n ="{B}" , 3 , 180 ,,\n',
        f"epc,x,y\nb'{A.lower()}',2.5,0\nepc,x,y\n{B[:4]}-{B[4:]},0,3\n{A},2.5,0\n",
        f"Tag ID,Distance [cm],Azimuth (rad)\n{A},250,{np.pi / 2}\n{B},300,{np.pi}",
        f"epc,x,y\n,[cm],[cm]\n{A},250,0\n{B},0,300",
        f"EPC x y of each tag by name\nepc,x,y\n{A},2.5,0\n{B},0,3",
        f"Tag,Antenna X,Antenna Y,Distance,TagPosX,TagPosY\n{A},1,1,2,2500 mm,0\n{B},1,1,2,0,3",
        f'{{"epc": "{A}", "position": {{"x": 2.5, "y": 0}}}}\n'
        f'{{"epc": "{B}", "position": {{"x": 0, "y": 3}}}}',
    ],
)
def test_tag_lists_read_alike_however_saved(tmp_path, text, encoding):
    tags = load(tmp_path, text, encoding)
    assert [tag.epc for tag in tags] == [A, B]
    np.testing.assert_allclose(tag_points(tags), [[2.5, 0, 0], [0, 3, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("3.0E+23,2,90", "spreadsheet turned the EPC .* format the column as text"),
        ("3E+23,2,90", "spreadsheet turned the EPC"),
        ("12345,2,90", "leading zeros"),
        ("XYZ1,2,90", "hex"),
        ("#N/A,2,90", "hex"),
        (f"{B},two,90", "range_m is 'two'"),
        (f"{B},2,", "needs both"),
        (f"{B},2,5,90", "4 cells under 3 headings"),
        (f'{B},"1,250",90', "decimals or thousands"),
        (f"{B},-2,90", "above 0"),
        (f"{A},3,90", "listed earlier at another place"),
        (f'"{B},2,90', "broken quoting"),
    ],
)
def test_a_bad_row_is_refused_by_its_number(tmp_path, row, message):
    with pytest.raises(InputError, match=f"tags.csv,.* row 3: .*{message}"):
        load(tmp_path, f"epc,range_m,angle_deg\n{A},2,90\n{row}\n")


@pytest.mark.parametrize(
    ("heading", "cell", "z_m", "warned"),
    [
        ("Height (m)", "1.2", 1.2, False),
        ("height_cm", "120", 1.2, False),
        ("Z [ft]", "4", 1.2192, False),
        ("Height (in)", "48", 1.2192, False),
        ("Height in mm", "1200", 1.2, False),
        ("Height", "top shelf", 0, True),
        ("heigth", "1.2", 0, True),
        ("Height (yd)", "1.2", 0, True),
        ("Shelf height", "1.2", 0, True),
        ("Hauteur (m)", "1.2", 0, True),
    ],
)
def test_a_height_is_taken_in_its_unit_or_told_of(tmp_path, caplog, heading, cell, z_m, warned):
    (tag,) = load(tmp_path, f"epc,x_m,y_m,{heading}\n{A},2,0,{cell}\n")
    assert tag.position_m[2] == pytest.approx(z_m)
    assert (f"{heading} is left out" in caplog.text) == warned


def test_lengths_that_may_be_misread_are_told_of(tmp_path, caplog):
    load(tmp_path, f"epc,x (cm),y,Height above floor (m)\n{A},80,5,1.2\n")
    assert "y is read in metres" in caplog.text and "above the array's centre" in caplog.text
    assert load(tmp_path, f"epc,range,azimuth,elevation\n{A},2,80,15\n")[0].position_m[2] == 0
    assert "elevation is left out: it could be an angle" in caplog.text


def test_a_list_that_we_write_keeps_its_heights(tmp_path):
    tags = (Tag(A, (2, 0, 0)), Tag(B, (3, 0, 1.25)))
    np.testing.assert_allclose(
        tag_points(load(tmp_path, tags_csv(tags))), tag_points(tags), atol=1e-9
    )


def test_the_reference_tag_lists(reference_data, caplog):
    folder = reference_data / "logs/layouts"
    assert as_tags(folder / "tags_height.csv")[0].position_m == (2, 0.5, 1.2)
    assert as_tags(folder / "tags_tag_xy.csv")[0].position_m == (1, 1.5, 0)
    assert "behind" not in caplog.text
    as_tags(folder / "tags_boresight.csv")
    assert "beside or behind the array" in caplog.text and "broadside is 90°" in caplog.text


def test_a_vendors_log_serves_as_a_list_without_places(reference_data):
    tags = as_tags(reference_data / "logs/itemtest.csv")
    assert len(tags) == 19
    assert not any(tag.position_m for tag in tags)


MOMENT = datetime(2025, 10, 20, 17, 25, 39, 250000, UTC).timestamp()


@pytest.mark.parametrize(
    "written",
    [
        "2025-10-20T14:25:39.2500000-03:00",
        "2025-10-20T17:25:39,25Z",
        "2025-10-20 19:25:39.25 +0200",
        "2025-10-20 17:25:39.250",
        "2025/10/20 17:25:39.25 UTC",
        "20.10.2025 17:25:39,25",
        "10/20/25 5:25:39.25 PM",
        "20-Oct-2025 17:25:39.25",
        "Monday, October 20, 2025 17:25:39.25",
        "1760981139.25",
        "1760981139,25",
        "1760981139250",
        "1760981139250000",
        "45950.726148727",
    ],
)
def test_spellings_of_one_moment(written):
    for month_first in (False, True):
        assert parse_stamp(written).utc_s(month_first, UTC) == pytest.approx(MOMENT, abs=1e-3)


@pytest.mark.parametrize("written", ["25:39.2", "2025-10-20", "2025-02-30 10:00:00", "12.5", ""])
def test_what_is_no_moment_is_refused(written):
    with pytest.raises(ValueError, match=r"\w"):
        parse_stamp(written)


def test_a_named_zone_knows_summer_time():
    stamp = parse_stamp("2025-10-20 19:25:39.25")
    assert stamp.utc_s(False, parse_zone("Europe/Berlin")) == MOMENT
