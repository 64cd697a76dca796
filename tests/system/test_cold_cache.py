"""Worker processes compile the solver side by side, into one empty cache."""

import os
import subprocess
import sys

import numpy as np

import lildask
from tests.support.skies import assert_same

COLD_WORKERS = """
import sys
import distributed, lildask

def law(ghz, beta):
    return ghz**beta

if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local["worker_dashboard_address"] = None
    with distributed.Client(n_workers=2, threads_per_worker=2, **local):
        maps = lildask.open_maps(sys.argv[1])
        lildask.write(lildask.fit(maps), sys.argv[2])
        own = lildask.component("own", law, reference="30 GHz", beta={"min": -4, "max": -2})
        model = lildask.Model([lildask.component("cmb", "cmb"), own])
        lildask.write(lildask.fit(maps, model=model), sys.argv[3])
    assert "lildask.solver.compiled" not in sys.modules
"""


def test_it_runs_on_process_workers_with_a_cold_cache_and_a_users_own_law(sky, fitted, tmp_path):
    paths = [tmp_path / name for name in ("run.py", "sky.zarr", "fit.zarr", "own.zarr")]
    paths[0].write_text(COLD_WORKERS)
    lildask.write(sky, paths[1])
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, *paths], env=cold, check=True, timeout=900)
    assert list((tmp_path / "cache").rglob("*.nbc"))
    assert_same(lildask.open_fit(paths[2]), fitted)
    built_in = lildask.component(
        "own", "power_law", reference="30 GHz", beta={"min": -4, "max": -2}
    )
    expected = lildask.fit(sky, model=lildask.Model([lildask.component("cmb", "cmb"), built_in]))
    np.testing.assert_allclose(lildask.open_fit(paths[3])["chi2"], expected["chi2"], rtol=1e-4)
