"""A type checker understands a user's script."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SCRIPT = """\
import lildask
from astropy import units

maps = lildask.simulate(8)
model = lildask.preset("lil").without("co")
fit = lildask.fit(maps, model=model, index_nside={"dust_beta": 4}, mask="mask.fits")
lildask.fit(maps, method="multiscale", fwhm=5 * units.arcmin, mask=fit.chi2 < 10, select=False)
lildask.fitt(maps)  # wrong
lildask.fit(maps, method="bonded")  # wrong
lildask.fit(maps, index_nsides=4)  # wrong
lildask.fit(maps, model="lill")  # wrong
count: int = lildask.fit(maps)  # wrong
"""


def test_mypy_rejects_the_wrong_lines_and_no_others(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    rejected = {int(line) for line in re.findall(r"script\.py:(\d+): error", output)}
    wrong = {k for k, line in enumerate(SCRIPT.splitlines(), start=1) if line.endswith("# wrong")}
    assert rejected == wrong, output
