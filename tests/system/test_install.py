"""The package as users get it: installed outside the checkout, with these same dependencies."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import ENVIRONMENT, run

ROOT = Path(__file__).parents[2]


def install(source, target):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    environment = {"PYTHONPATH": str(target)}
    where = [sys.executable, "-c", "import lildask; print(lildask.__file__)"]
    assert str(target) in subprocess.check_output(
        where, env=ENVIRONMENT | environment, cwd=target.parent, text=True
    )
    return environment


def test_the_demo_runs_from_a_wheel_and_compiles_only_once(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
    )
    environment = install(next(tmp_path.glob("*.whl")), tmp_path / "site")
    output = run("demo", cwd=tmp_path, environment=environment)
    assert "Compiling the solver" in output
    assert output.splitlines()[-1] == f"Report: {tmp_path / 'lildask-demo' / 'report.html'}"
    assert "χ² is as expected" in (tmp_path / "lildask-demo" / "report.html").read_text()
    again = run(
        "fit",
        "lildask-demo/sky.zarr",
        "--zarr",
        "again.zarr",
        cwd=tmp_path,
        environment=environment,
    )
    assert "Compiling" not in again


@pytest.mark.skipif(
    not (ROOT / ".git").exists() or not shutil.which("git"), reason="needs a git checkout"
)
def test_a_fit_runs_from_a_git_url_with_nowhere_to_keep_a_cache(tmp_path):
    environment = install(f"git+{ROOT.as_uri()}", tmp_path / "site")
    # Files where folders should be: even root cannot write a cache there.
    folder = tmp_path / "site" / "lildask" / "__pycache__"
    shutil.rmtree(folder, ignore_errors=True)
    folder.touch()
    environment |= {
        "XDG_CACHE_HOME": str(folder),
        "NUMBA_CACHE_DIR": "",
        "MPLCONFIGDIR": str(tmp_path),
    }
    for words in ("simulate --nside 4 --zarr sky", "fit sky --method paper --zarr fit --cores 1"):
        output = run(*words.split(), cwd=tmp_path, environment=environment)
    assert "Compiling the solver" in output
    assert not list(tmp_path.rglob("*.nbc"))
