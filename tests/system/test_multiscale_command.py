"""A multiscale fit from the command line, across processes."""

import numpy as np
import pytest

import lildask
from tests.support import beamed_skies, processes


def test_the_command_runs_on_a_cluster_and_resumes(tmp_path):
    beamed = beamed_skies.beamed()
    lildask.write(beamed.sky, tmp_path / "sky.zarr")
    arguments = ["fit", "sky.zarr", "--zarr", "fit.zarr", "--method", "multiscale"]
    with (
        processes.scheduler(tmp_path) as (_, address),
        processes.worker(address, tmp_path / "first.log"),
        processes.worker(address, tmp_path / "second.log"),
    ):
        arguments += ["--fwhm", "320arcmin", "--scheduler", address]
        assert "output beam is 320 arcmin" in processes.run(*arguments, cwd=tmp_path)
        (tmp_path / "fit.zarr" / "cmb" / "c" / "4").unlink()
        anew = {"cwd": tmp_path, "environment": processes.ANOTHER_INTERPRETER}
        assert "were there already" in processes.run(*arguments, "--resume", **anew)
    stored = lildask.open_fit(tmp_path / "fit.zarr")
    for name in ("cmb", "cmb_sigma", "cmb_half_difference"):
        np.testing.assert_allclose(stored[name], beamed.fit[name], atol=1e-9)
    other = lildask.fit(lildask.open_maps(tmp_path / "sky.zarr"), method="multiscale", fwhm="6 deg")
    with pytest.raises(lildask.LildaskError):
        lildask.write(other, tmp_path / "fit.zarr", resume=True)
