import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from tests.support.processes import ENVIRONMENT

EXAMPLES = Path(__file__).parents[2] / "examples"


def run_script(name, *arguments):
    command = [sys.executable, EXAMPLES / name, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.parametrize(("name", "figures"), [("tour", 4), ("own_files", 3)])
def test_notebooks_run_and_draw(name, figures, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=400, resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    assert sum("image/png" in data for data in shown) == figures
    assert ("http://127.0.0.1:" in str(shown)) == (name == "tour")


def test_the_paper_is_reproduced_at_a_small_nside(tmp_path):
    output = run_script("reproduce_paper.py", "--nside", 32, "--out", tmp_path)
    rows = {
        cells[1].strip(): cells[2:-1]
        for line in output.splitlines()
        if len(cells := line.split("|")) > 2
    }
    without_co = [float(cell.strip(" %")) for cell in rows["clean pixels without CO"]]
    assert without_co == pytest.approx([54, 96, 54, 96], abs=5)
    native, rebeamed = (
        float(rows[f"effective beam, {name}"][3].strip(" ′"))
        for name in ("native beams", "rebeamed")
    )
    assert 7 < native < 9
    assert rebeamed == pytest.approx(5, abs=0.6)
    assert len(list(tmp_path.glob("*.png"))) == 27


def test_a_polarized_satellite_of_fifteen_bands(tmp_path):
    output = run_script("litebird.py", "--nside", 16, "--out", tmp_path)
    # Its priors are wider than the simulated indices' scatter, so its errors err on the safe side.
    assert 0.75 < float(re.search(r"width ([\d.]+)", output)[1]) < 1.15
    assert "402 GHz" in (tmp_path / "report.html").read_text()
