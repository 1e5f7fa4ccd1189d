"""What needs no SoapySDR."""

from pathlib import Path

import pytest

from lab import write_toml
from reader_ctl.errors import InputError
from reader_ctl.files.documents import validate
from reader_ctl_drivers.sdr.soapy import library
from reader_ctl_drivers.sdr.soapy.driver import ArraySettings, SoapyArray


def settings(args):
    return validate(ArraySettings, {"args": args, "tx_full_scale_dbm": 10}, "rig.toml")


@pytest.mark.parametrize(
    "args",
    [
        "",
        "serial=31A4F2C",
        "driver=uhd",
        "driver=uhd,addr=",
        "driver=uhd,type=b200",
        "driver=uhd,type=x300,serial=31A4F2C",
        "driver=remote,serial=31A4F2C",
        "driver=remote,addr=radio",
        "driver=uhd,uri=radio",
        "driver=lime",
    ],
)
def test_args_that_would_start_a_search_are_refused(args):
    with pytest.raises(InputError, match=r"args: .*expected a driver and one radio"):
        settings(args)


@pytest.mark.parametrize(
    "args",
    [
        "driver=uhd, type=x300, addr0=a, addr1=b",
        "driver=uhd,type=b200,serial=1",
        "driver=lime,serial=1",
    ],
)
def test_one_named_radio_is_accepted_and_not_touched(args):
    array = SoapyArray(settings(args), Path())
    array.mute()
    array.close()
    assert array.radio.name == args


def test_several_usrps_need_their_type():
    with pytest.raises(InputError, match="add type=x300"):
        settings("driver=uhd,addr0=a,addr1=b")


def test_doctor_explains_a_missing_library(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(library, "find_library", lambda name: None)
    monkeypatch.setattr(library, "_library", library._library.__wrapped__)
    radio = {"driver": "soapy", "args": "driver=readerctl,addr=127.0.0.1:1", "tx_full_scale_dbm": 9}
    limits = {"region": "shielded", "max_conducted_dbm": 20}
    result = cli(
        "doctor", "--rig", write_toml(tmp_path / "rig.toml", front_end=radio, limits=limits)
    )
    assert result.code == 1
    assert "sudo apt-get install soapysdr-module-uhd" in result.out


def test_a_bladerf_is_asked_for_timestamps():
    assert ArraySettings(args="driver=bladerf,serial=1", tx_full_scale_dbm=30).stream_args == {
        "meta": "meta"
    }
    assert (
        ArraySettings(args="driver=uhd,addr=192.168.40.2", tx_full_scale_dbm=30).stream_args == {}
    )
