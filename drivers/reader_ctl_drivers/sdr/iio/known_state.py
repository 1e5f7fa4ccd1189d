"""The settings that a board keeps from program to program, and that the signal depends on."""

from typing import Any, NamedTuple

from reader_ctl.errors import DeviceError
from reader_ctl_drivers.sdr.iio.attributes import Attribute, find
from reader_ctl_drivers.sdr.iio.profile import RadioSettings

AD9361, AD9361_CORES = "ad9361-phy*", "cf-ad9361*"
ADRV9009, _ADRV9009_CORES = "adrv9009-phy*", "axi-adrv9009-[rt]x-hpc"
_TX, _RX = "out_voltage[01]", "in_voltage[01]"


class _Setting(NamedTuple):
    devices: str
    channels: str
    name: str
    value: str | float | None
    """None if it is set elsewhere, and only reported here."""
    absent: str | None = None
    """What it reads, whatever is written, in an FPGA design that lacks the block."""


def _settings(rig: RadioSettings, transmits: bool) -> list[_Setting]:
    """In the order of setting. Devices' names tell the families apart."""
    ways = "*" if transmits else "in_*"
    synthesizers = "out_altvoltage[01]" if transmits else "out_altvoltage0"
    receiving = [
        _Setting(AD9361, "", "loopback", 0),
        _Setting(AD9361, "", "bist_prbs", 0),
        _Setting(AD9361, "", "bist_tone", "0 0 0 0"),
        _Setting(AD9361, "", "calibration_switch_control", 0),
        _Setting(AD9361, "", "ensm_mode", "fdd"),
        _Setting(AD9361, synthesizers, "external", int(rig.external_lo)),
        _Setting(AD9361, synthesizers, "powerdown", 0),
        _Setting(AD9361, _RX, "rf_port_select", rig.rx_port),
        _Setting(AD9361_CORES, ways, "calibscale", 1),
        _Setting(AD9361_CORES, ways, "calibphase", 0),
        _Setting(AD9361_CORES, ways, "calibbias", 0),
        _Setting(ADRV9009, "", "bist_framer_a_loopback", 0),
        _Setting(ADRV9009, "", "bist_framer_a_prbs", 0),
        _Setting(ADRV9009, "", "bist_tone", "0 0 0"),
        _Setting(ADRV9009, "", "radio_pinctrl_en", 0),
        _Setting(ADRV9009, "", "ensm_mode", "radio_on"),
        _Setting(ADRV9009, "out_altvoltage0", "frequency_hopping_mode_enable", 0),
        # While an observation receiver is on, the kernel refuses to power a receiver up.
        _Setting(ADRV9009, "in_voltage[23]", "powerdown", 1),
        _Setting(ADRV9009, _RX, "powerdown", 0),
        _Setting(ADRV9009, _RX, "gain_control_pin_mode_en", 0),
        _Setting(ADRV9009, _RX, "bb_dc_offset_tracking_en", 0),
        _Setting(ADRV9009, _RX, "hd2_tracking_en", 0),
        _Setting(_ADRV9009_CORES, ways, "calibscale", 1, absent="0"),
        _Setting(_ADRV9009_CORES, ways, "calibphase", 0),
        _Setting(_ADRV9009_CORES, ways, "calibbias", 0),
    ]
    sending = [
        _Setting(AD9361, _TX, "rf_port_select", rig.tx_port),
        _Setting(ADRV9009, _TX, "powerdown", 0),
        _Setting(ADRV9009, _TX, "atten_control_pin_mode_en", 0),
        _Setting(ADRV9009, _TX, "lo_leakage_tracking_en", 0),  # The carrier lies at DC.
        _Setting(ADRV9009, _TX, "quadrature_tracking_en", 0),
    ]
    return receiving + sending if transmits else receiving


_REPORTED = (
    _Setting(AD9361, "", "calib_mode", None),
    _Setting(AD9361, "", "xo_correction", None),
    _Setting(AD9361, "in_out", "voltage_filter_fir_en", None),
    *(
        _Setting(chips, channels, name, None)
        for chips in (AD9361, ADRV9009)
        for channels, name in (
            ("*_voltage[01]", "sampling_frequency"),
            ("*_voltage[01]", "rf_bandwidth"),
            (_RX, "gain_control_mode"),
            (_RX, "bb_dc_offset_tracking_en"),
            (_RX, "rf_dc_offset_tracking_en"),
            (_RX, "quadrature_tracking_en"),
        )
    ),
    _Setting(AD9361_CORES, "*_voltage0", "sampling_frequency", None),
)


def wake(context: Any) -> dict[str, str]:
    """A sleeping AD9361 refuses a gain, so it can't be muted. In `alert` it still sends nothing."""
    asleep = [mode for mode in find(context, AD9361, "", "ensm_mode") if mode.holds("sleep")]
    for mode in asleep:
        mode.keep("alert")
    return dict.fromkeys(map(str, asleep), "sleep")


def restore(context: Any, rig: RadioSettings, transmits: bool) -> dict[str, str]:
    """Set them on every chip of a muted board. Returns those that differed, as they were found."""
    changed = {}
    failures = []
    for setting in _settings(rig, transmits):
        assert setting.value is not None
        for attribute in find(context, setting.devices, setting.channels, setting.name):
            found = attribute.read()
            try:
                if attribute.keep(setting.value):
                    changed[str(attribute)] = found
            except DeviceError as error:
                if not (setting.absent and attribute.holds(setting.absent)):
                    failures.append(str(error))
    if failures:
        raise DeviceError("; ".join(failures) + ". Close other programs, or restart the board")
    _check_alike(find(context, AD9361, "", "xo_correction"), "Give them one value")
    for way in ("in", "out"):
        rates = find(context, ADRV9009, f"{way}_voltage0", "sampling_frequency")
        _check_alike(rates, "Load one transceiver profile into all")
    return changed


def _check_alike(attributes: list[Attribute], remedy: str) -> None:
    found = {str(attribute): attribute.read() for attribute in attributes}
    if len(set(found.values())) > 1:
        listed = ", ".join(f"{name} is {value}" for name, value in found.items())
        raise DeviceError(f"the chips differ: {listed}. {remedy}")


def read_state(context: Any, rig: RadioSettings, transmits: bool) -> dict[str, Any]:
    """By device and attribute: one value, or one for each channel if they differ."""
    state: dict[str, dict[str, dict[str, str]]] = {}
    for setting in (*_settings(rig, transmits), *_REPORTED):
        for attribute in find(context, setting.devices, setting.channels, setting.name):
            values = state.setdefault(attribute.device, {}).setdefault(attribute.name, {})
            values[attribute.channel] = attribute.read()
    return {
        device: {name: _merged(values) for name, values in table.items()}
        for device, table in state.items()
    }


def _merged(values: dict[str, str]) -> str | dict[str, str]:
    first, *others = set(values.values())
    return dict(sorted(values.items())) if others else first
