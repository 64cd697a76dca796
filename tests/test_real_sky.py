"""WMAP and Planck maps, against Planck's own SMICA CMB."""

import healpy as hp
import numpy as np
import pytest

import lildask
from tests.support import skies
from tests.support.processes import run


def test_the_command_fits_the_real_sky_close_to_smica(shared_data, tmp_path):
    output = run("fit", shared_data / "real-sky.toml", "--zarr", tmp_path / "out.zarr")
    assert "engine numba" in output
    reference = hp.ud_grade(skies.smica(shared_data), 32, order_out="NESTED")
    rms = skies.rms_from(
        reference, lildask.open_fit(tmp_path / "out.zarr")["cmb"], skies.beyond(30, 32)
    )
    assert rms < 4.3e-6
    uncleaned = lildask.open_maps(shared_data / "real-sky.toml", subtract_cib=False)["signal"].sel(
        channel="planck-pr2/100"
    )
    assert skies.rms_from(reference, uncleaned, skies.beyond(30, 32)) == pytest.approx(
        12.2e-6, rel=0.03
    )
    smica = shared_data / "planck-pr2" / "CMB_I_SMICA_128_R2.00.fits"
    assert f"{rms * 1e6:.4g} µK_CMB" in run(
        "compare", tmp_path / "out.zarr", smica, "--unit", "K_CMB"
    )


def test_at_a_common_beam_of_one_degree(shared_data, tmp_path):
    text = (shared_data / "real-sky.toml").read_text()
    text = text.replace("nside = 32", 'fwhm = "1 deg"').replace(
        'file = "', f'file = "{shared_data}/'
    )
    (tmp_path / "run.toml").write_text(text)
    fit = lildask.fit(lildask.open_maps(tmp_path / "run.toml", subtract_cib=False))
    # SMICA's own beam is 5′.
    reference = hp.reorder(
        hp.smoothing(skies.smica(shared_data), np.radians(np.sqrt(60**2 - 25) / 60)), r2n=True
    )
    assert skies.rms_from(reference, fit["cmb"], skies.beyond(30, 128)) < 4.95e-6


def test_every_sky_map_opens_and_equals_healpy(shared_data):
    paths = [
        path
        for folder in ("wmap9", "planck-pr2", "pysm2")
        for path in (shared_data / folder).glob("*.fits")
    ]
    assert len(paths) == 21
    for path in paths:
        expected, header = hp.read_map(path, nest=True, dtype=float, h=True)
        stated = dict(header).get("TUNIT1", "")
        scale = {"mK": 1e-3, "uK": 1e-6}.get(stated[:2], 1)
        if "rgn_defn" in path.name:
            opened = lildask.open_map(path, column=0, unit="1")
        else:
            opened = lildask.open_map(path, unit=None if stated else "K_CMB")
        np.testing.assert_allclose(
            opened,
            expected * (1 if "rgn_defn" in path.name else scale),
            rtol=1e-6,
            err_msg=path.name,
        )


def test_the_real_folders_are_recognised_and_their_missing_noise_named(shared_data):
    with pytest.raises(lildask.LildaskError) as failure:
        lildask.open_maps([shared_data / "wmap9", shared_data / "planck-pr2"])
    assert str(failure.value).count("Its noise is not known") == 7
    assert "7 problems" in str(failure.value)
