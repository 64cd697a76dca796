"""WMAP and Planck maps, against Planck's own CMB maps and well-known sources."""

import healpy as hp
import numpy as np
import pytest

import lildask
from tests.support import real_sky, skies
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


@pytest.mark.parametrize(("channels", "most"), [(7, 3.2), (8, 4.9), (9, 4.1)])
def test_with_fitted_zero_levels_the_cmb_is_close_to_plancks(shared_data, channels, most):
    fit = lildask.fit(real_sky.real_maps(shared_data, channels), zero_levels="fit")
    assert real_sky.distance(shared_data, fit["cmb"]) < most


def test_the_zero_levels_of_545_and_857_ghz_are_the_cib_that_planck_left_in(shared_data):
    maps = real_sky.real_maps(shared_data, 8)
    per_mjy = [band.per_mjy for band in lildask.schema.bands_of(maps)]
    monopoles = lildask.zero_levels(maps)["monopole"].values / per_mjy
    np.testing.assert_allclose(monopoles[-2:], [0.64, 0.35], rtol=0.25)


def test_the_brightest_sources_of_the_high_sky_are_found(shared_data):
    # Galactic coordinates of 3C 273, M87, 3C 279, Fornax A and 3C 454.3.
    lon, lat = [289.95, 283.78, 305.10, 240.16, 86.11], [64.36, 74.49, 57.06, -56.69, -38.18]
    found = lildask.find_sources(real_sky.real_maps(shared_data, 8))
    high = found.isel(source=np.abs(found["lat"].values) > 20).isel(source=slice(12))
    there, here = (
        hp.ang2vec(np.array(lon), np.array(lat), True),
        hp.ang2vec(high["lon"].values, high["lat"].values, True),
    )
    assert 60 * np.degrees(np.arccos((there @ here.T).max(axis=1))).max() < 8
    assert (high["kind"][(there @ here.T).argmax(axis=1)] == "radio").all()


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
