import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import tomli_w

SCRIPTS = Path(__file__).parents[3] / "scripts"


@pytest.mark.heavy
def test_the_figures_are_made_for_a_changed_scenario(paper, tmp_path):
    scenario = paper.changed(region={"min_angle_deg": 85, "max_angle_deg": 90})
    (tmp_path / "narrow.toml").write_text(tomli_w.dumps(scenario.model_dump(exclude_none=True)))

    def run():
        return subprocess.run(
            [sys.executable, "-m", "paper", "--scenario", "narrow.toml"],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(SCRIPTS), "LOKY_MAX_CPU_COUNT": "1"},
            capture_output=True,
            text=True,
        )

    first = run()
    assert first.returncode == 0, first.stderr
    folder = tmp_path / "paper-figures"
    assert len(list(folder.glob("*.png"))) == 6
    results = json.loads((folder / "results.json").read_text())
    assert results["reader_limited_from_m"] == pytest.approx({"4": 21.15, "8": 29.95}, abs=0.05)
    rates = results["success_rate"]
    assert rates["Point targeting"] < rates["5° sectors"] < rates["1° sectors"] <= rates["Bound"]

    again = run()
    assert again.returncode == 2
    assert "--force" in again.stderr
