"""What lildask exports is read back whole."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import lildask
from lildask import Band, schema
from lildask.schema.noise import histories_of


def test_an_export_of_custom_bands_and_smoothed_noise_reads_back_whole(tmp_path):
    bands = [
        Band.at_frequency("côté mask <1>", 90, bandwidth=25, fwhm=300),
        replace(Band.at_frequency("hm1", 150), window=tuple(hp.gauss_beam(0.1, 40))),
    ]
    maps = lildask.simulate(8, bands=bands, sigma=2e-5, splits=True)
    maps = lildask.rebeam(maps, fwhm="15 deg", channels=[bands[0].name]).compute()
    paths = lildask.export(maps, tmp_path)
    back = lildask.open_maps(tmp_path)
    assert schema.bands_of(back) == schema.bands_of(maps)
    assert [h.to_dict() for h in histories_of(back)] == [h.to_dict() for h in histories_of(maps)]
    assert histories_of(back)[0].spectrum
    for name in ("signal", "variance", "split_signal", "split_variance"):
        np.testing.assert_allclose(back[name], maps[name], rtol=1e-6, err_msg=name)
    with fits.open(paths[-1]) as hdus:
        hdus.verify("exception")


def test_a_multiscale_fit_is_exported_with_its_beam(tmp_path):
    maps = lildask.simulate(16, beams=True)
    fit = lildask.fit(maps, method="multiscale", fwhm="8 deg").compute()
    paths = {path.stem: path for path in lildask.export(fit, tmp_path)}
    assert paths.keys() == {name for name in fit if "pix" in fit[name].dims}
    for name in ("cmb", "cmb_sigma", "dust"):
        assert fits.getval(paths[name], "BEAMAMIN", ext=1) == 480
    spectra = (lildask.power_spectrum(given, lmax=21).dl for given in (fit, paths["cmb"]))
    np.testing.assert_allclose(*spectra, rtol=1e-6)


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_a_masked_fit_on_patches_and_its_weights_are_exported(tmp_path, stokes):
    bands = [Band.at_frequency(f"my {ghz}", ghz, bandwidth=ghz / 5) for ghz in (90, 150, 220, 350)]
    maps = lildask.simulate(4, bands=bands, sigma=1e-6, stokes=stokes).compute()
    dust = {"reference": "353 GHz", "beta": {"min": 1, "max": 2}, "temperature": "19 K"}
    parts = lildask.component("cmb", "cmb"), lildask.component("dust", "modified_blackbody", **dust)
    keep, pixels = np.arange(192) % 7 > 0, np.arange(192)
    options = {"model": lildask.Model(parts), "engine": "numpy"}
    labels = np.where(pixels < 180, pixels % 3 * 20_000_001, np.nan)
    fit = lildask.fit(maps, mask=keep, index_nside={"dust_beta": labels}, **options).compute()
    weighed = lildask.apply_weights(fit, maps, to=maps["true_foreground"]).compute()
    for name, dataset in (("weighed", weighed), ("fit", fit)):
        paths = {path.stem: path for path in lildask.export(dataset, tmp_path / name)}
        assert np.isnan(dataset["cmb"][..., ~keep]).all()
        for key in ("cmb", "dust"):
            by_healpy = hp.read_map(paths[key], field=None, nest=True)
            np.testing.assert_array_equal(hp.ma(by_healpy).filled(np.nan), dataset[key])
            np.testing.assert_array_equal(lildask.open_map(paths[key]), dataset[key])
    (of_labels,) = (paths[name] for name in fit if fit[name].attrs.get("role") == "labels")
    again = lildask.fit(maps, mask=keep, index_nside={"dust_beta": of_labels}, **options)
    np.testing.assert_array_equal(again["dust_beta"], fit["dust_beta"])


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_simulated_archive_files_read_back_with_halves_hits_and_coarse_lfi(tmp_path, stokes):
    sky = lildask.simulate(8, stokes=stokes, splits=True, coarse_lfi=True, beams=True).compute()
    sky = sky.drop_vars([name for name in sky if name.startswith("true_")])
    paths = lildask.export(sky, tmp_path)
    assert {"LFI_SkyMap_030_4_R3.00_full.fits", "HFI_SkyMap_353_8_R3.00_full-ringhalf-2.fits"} < {
        p.name for p in paths
    }
    assert len(fits.getdata(paths[0]).names) == 10
    maps = lildask.open_maps(tmp_path, stokes=stokes)
    assert set(maps) == set(sky)
    assert maps.attrs["bands"] == sky.attrs["bands"]
    for name in sky:
        np.testing.assert_allclose(maps[name], sky[name], rtol=1e-6, err_msg=name)
    halves = lildask.open_maps([path for path in paths if "ringhalf" in path.name], stokes=stokes)
    np.testing.assert_allclose(halves["signal"], sky["signal"], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(halves["variance"], sky["variance"], rtol=1e-6)
