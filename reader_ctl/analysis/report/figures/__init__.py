"""The report's figures. Each function draws one, or returns None if it has nothing to show."""

from collections.abc import Callable

from reader_ctl.analysis.findings import Findings
from reader_ctl.analysis.report.figures.canvas import Drawn
from reader_ctl.analysis.report.figures.inventory import tags_found
from reader_ctl.analysis.report.figures.levels import bearing, range_fit, residuals, rssi
from reader_ctl.analysis.report.figures.maps import beam_patterns, coverage_map, heights
from reader_ctl.analysis.report.figures.tag_grids import read_rates, turn_on_power
from reader_ctl.analysis.report.figures.user_data import constellations, evm_and_goodput
from reader_ctl.analysis.report.figures.users import user_sinr, user_timeline

FIGURES: tuple[Callable[[Findings], Drawn | None], ...] = (
    coverage_map, heights, read_rates, range_fit, rssi, bearing, residuals, user_timeline,
    user_sinr, turn_on_power, beam_patterns, tags_found, constellations, evm_and_goodput,
)  # fmt: skip
