"""The words by which a log's headings name their columns."""

from reader_ctl.files.epcs import EPC
from reader_ctl.files.headings import Role

_RECORD = "report read reads tags impinj moto zebra"
_STATISTICS = "threshold filter limit std stddev sd dev var variance delta diff error err offset"

TIME = Role(
    "time",
    names="first seen, last seen, seen, discovery time, disc, read timestamp, read time, "
    "tag timestamp, tag time, timestamp, time stamp, datetime, time, read at, read on, epoch, date",
    vague="last, first, ts, t, utc, created, logged, received",
    neutral="read reads tags at reader unix local iso since 1970",
    lesser="run batch report host pc computer system server received receive start session export "
    "file created logged sent upload",
    never="uptime count zone timezone duration interval timeout end stop dwell by",
    units={
        "s": "sec secs second seconds",
        "ms": "msec millis milliseconds",
        "us": "usec micros microseconds",
        "ns": "nsec nanos nanoseconds",
    },
    resembles="time",
)
DATE = Role("date", "date, day", neutral="read utc local", strict=True)
ANTENNA = Role(
    "antenna",
    names="antenna, ant, port, read point",
    neutral=f"{_RECORD} id number num no nr index reader physical logical tx",
    lesser="name rx",
    never="x y z height gain power count rssi phase angle command tcp gpi gpo com serial "
    "type model",
    resembles=r"\bant|\bport",
    hints="source|mux",
)
RSSI = Role(
    "rssi",
    names="impinj rssi, rssi, rss, signal strength, received power, rx power, signal level, "
    "rx level",
    vague="signal, strength, power, level, dbm",
    neutral=f"{_RECORD} peak indicator",
    lesser="avg average mean median, max maximum min minimum first last raw",
    never=f"{_STATISTICS} tx transmit predicted expected",
    units={"dBm": "db", "cdBm": "centidbm", "ddBm": "decidbm", "uW": "", "mW": "", "W": "watts"},
    resembles="rss|signal|strength",
    hints=r"dbm|level|\bsig|ampl|magn|\bpwr",
)
PHASE = Role(
    "phase",
    names="phase",
    neutral=f"{_RECORD} rf angle",
    lesser="raw unwrapped avg average mean begin end",
    never=f"{_STATISTICS} difference predicted expected",
    units={
        "deg": "degree degrees grad",
        "rad": "radian radians",
        "mrad": "",
        "turns": "turn cycles",
        "4096ths": "4096 4096th",
        "65536ths": "65536",
        "4096ths/100": "",
    },
    resembles=r"phase|^(rf )?angle( deg| rad| degrees| radians)?$",
    hints=r"\b(ph|phi|phs|fase|φ|deg|rad)\b",
)
FREQUENCY = Role(
    "frequency",
    names="frequency, freq, channel, chan",
    vague="ch, f, carrier, mhz, khz",
    neutral=f"{_RECORD} rf center centre hop tx",
    lesser="index idx number num no id",
    never=f"{_STATISTICS} doppler link blf",
    units={"MHz": "megahertz", "kHz": "kilohertz", "Hz": "hertz", "GHz": ""},
    resembles=r"freq|chan|[km]hz",
    hints=r"\b(fre[ck]|f[cq]\b|carrier)",
)

POWER = Role(
    "power", "power", neutral="tx transmit read", units={"dBm": "", "cdBm": ""}, strict=True
)

# These are only checked, and go into no read.
COUNT = Role("count", "count, reads", neutral="read seen", strict=True)
READER = Role("reader", "reader, hostname, host", neutral="name id ip address", strict=True)

LOG_ROLES = EPC, TIME, DATE, ANTENNA, RSSI, PHASE, FREQUENCY, COUNT, READER, POWER
