import numpy as np
import pytest

from reader_ctl import load_scenario, report
from reader_ctl.model.geometry import element_positions
from reader_ctl.runs.survey import survey


@pytest.mark.heavy
def test_the_zebra_logs_give_their_known_counts_slope_and_phase(reference_data, tmp_path):
    folder, run = reference_data / "survey", tmp_path / "s.db"
    logs = sorted(folder.glob("*m.csv"))
    survey(folder / "scenario.toml", logs, run, tags=folder / "tags.csv", antennas=[2, 1])
    found = report(run, tmp_path / "s.html")
    assert (found["run"]["reads"], found["run"]["epcs"]) == (3162, 9)
    assert {row["antenna"]: row["listed_reads"] for row in found["codewords"]} == {1: 546, 2: 488}
    assert 20 <= found["fit"]["slope_db_per_decade"] <= 22
    assert 2.2 <= found["fit"]["scatter_db"] <= 2.6
    assert found["phase"]["with_distance"] == "falls"
    kinds = {cause["kind"] for cause in found["causes"]}
    assert {"range_slope"} <= kinds <= {"range_slope", "multipath"}


@pytest.mark.parametrize(("sign", "word", "slope_db"), [(1, "rises", 28), (-1, "falls", 40)])
def test_one_moved_tag_gives_the_slope_and_sign_that_were_put_in(tmp_path, sign, word, slope_db):
    scenario = load_scenario("lab-915").changed(
        array={"elements": 2}, users=[], reader={"combiner": "transmit"}
    )
    rng, listed, logs = np.random.default_rng(0), ["log,epc,x_m,y_m"], []
    for number, x_m in enumerate(np.linspace(1, 3, 14) + rng.uniform(0, 0.1, 14)):
        range_m = np.linalg.norm([x_m, 0.2, 0] - element_positions(scenario.array), axis=1)
        rssi_dbm = -45 - slope_db * np.log10(range_m) + rng.normal(0, 0.3, 2)
        half_turns = 180 * rng.integers(2, size=2)
        phase_deg = (sign * 720 * range_m / scenario.array.wavelength_m + half_turns) % 360
        rows = [f"ABCD,{m + 1},{rssi_dbm[m]:.1f},{phase_deg[m]:.1f}" for m in range(2)]
        logs.append(tmp_path / f"{number}.csv")
        logs[-1].write_text("\n".join(["epc,antenna,rssi_dbm,phase_deg", *rows]))
        listed.append(f"{number}.csv,ABCD,{x_m},0.2")
    (tmp_path / "tags.csv").write_text("\n".join(listed))
    survey(scenario, logs, tmp_path / "s.db", tags=tmp_path / "tags.csv")
    found = report(tmp_path / "s.db")
    fit = found["fit"]
    assert fit["slope_db_per_decade"] == pytest.approx(slope_db, abs=3 * fit["slope_error_db"])
    assert fit["slope_error_db"] < 1
    assert found["phase"]["with_distance"] == word
    assert [cause["kind"] for cause in found["causes"]] == ["range_slope"] * (slope_db != 40)
    assert (found["verdict"]["read_rate"], found["run"]["started"]) == (1, None)
