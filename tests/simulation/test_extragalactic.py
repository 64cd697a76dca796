"""Zero levels, sources, clusters and the CIB: each is in the maps just as its truth says."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.cosmology import Planck18

import lildask
from lildask.physics.instruments import instrument_bands

GHZ = np.array([30.0, 100, 217, 353, 545])
PLAIN = {"bands": [lildask.Band.at_frequency(f"{f:g}", f) for f in GHZ], "sigma": 1e-5, "seed": 2}
EVERYTHING = {"monopole": True, "dipole": True, "radio_sources": 30, "dusty_sources": 20}
EVERYTHING.update(clusters=10, cib=True)


def added(**options):
    """The sky with `options`, and what they add to its signal."""
    plain, sky = (lildask.simulate(16, **PLAIN, **own).compute() for own in ({}, options))
    return sky, sky["signal"].values.astype(float) - plain["signal"].values


def in_jansky_per_sr(kelvin):
    equivalence = units.thermodynamic_temperature(GHZ[:, None] * units.GHz, Planck18.Tcmb0)
    return kelvin * (1 * units.K).to_value(units.Jy / units.sr, equivalence)


@pytest.mark.parametrize("monopole", [True, [1e-5, -2e-5, 0, 1e-3, 3e-3]])
def test_zero_levels_are_what_healpy_fits(monopole):
    sky, extra = added(monopole=monopole, dipole=True)
    for k, values in enumerate(extra):
        level, vector = hp.fit_dipole(values, nest=True)
        assert level == pytest.approx(float(sky["true_monopole"][k]), rel=1e-3, abs=1e-9)
        np.testing.assert_allclose(vector, sky["true_dipole"][k], rtol=1e-3, atol=1e-9)
    assert (sky["true_dipole"] != 0).all()
    if monopole is not True:
        np.testing.assert_array_equal(sky["true_monopole"], monopole)


def test_sources_have_their_places_and_fluxes():
    sky, extra = added(radio_sources=30, dusty_sources=20, faintest_flux=500)
    where = sky["true_source_lon"].values, sky["true_source_lat"].values
    expected = np.zeros_like(extra.T)
    np.add.at(
        expected, hp.ang2pix(16, *where, nest=True, lonlat=True), sky["true_source_flux"].values.T
    )
    flux = in_jansky_per_sr(extra) * hp.nside2pixarea(16)
    np.testing.assert_allclose(flux, expected.T, rtol=2e-3, atol=0.05)
    is_radio, flux = sky["true_source_is_radio"].values, sky["true_source_flux"].values.T
    assert is_radio.sum() == 30
    assert 500 <= flux[is_radio, 1].min() < 600
    assert 500 <= flux[~is_radio, 3].min() < 600
    assert np.median(flux[is_radio, 3] / flux[is_radio, 1]) < 1
    assert np.median(flux[~is_radio, 3] / flux[~is_radio, 1]) > 30


def test_clusters_have_the_sz_spectrum():
    sky, extra = added(clusters=10)
    x = GHZ[:, None] / 56.79
    expected = 2.7255 * (x / np.tanh(x / 2) - 4) * sky["true_sz"].values
    assert sky["true_sz"].max() > 2e-5
    np.testing.assert_allclose(extra, expected, atol=1e-3 * expected.max())


def test_the_cib_has_plancks_monopole():
    sky, extra = added(cib=True)
    mean = in_jansky_per_sr(extra).mean(axis=1) / 1e6
    np.testing.assert_allclose(mean[1:], [0.0030, 0.033, 0.13, 0.35], rtol=0.1)
    assert np.corrcoef(extra[3], sky["true_cib"])[0, 1] > 0.999


def test_all_of_it_passes_beams_halves_stores_and_degrading(tmp_path, no_compute):
    bands = [replace(band, fwhm=600.0) for band in instrument_bands("planck")[2:5]]
    with no_compute():
        sky = lildask.simulate(16, bands=bands, beams=True, splits=True, noise=False, **EVERYTHING)
    lildask.write(sky, tmp_path / "sky.zarr")
    stored = lildask.open_maps(tmp_path / "sky.zarr").compute()
    left = (stored["split_signal"][0] - stored["true_foreground"]).mean("pix")
    np.testing.assert_allclose(left, stored["true_monopole"], atol=3e-7)
    plain = lildask.simulate(16, bands=bands, beams=True)["true_foreground"]
    extra = (stored["true_foreground"] - plain).values[0]
    assert (extra > extra.max() / 10).mean() > 0.02  # wider than the sources' own pixels
    coarse = lildask.degrade(stored, nside=4)
    np.testing.assert_array_equal(coarse["true_source_flux"], sky["true_source_flux"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radio_sources": 10**9}, "count from 0 to 3,072"),
        ({"clusters": -1}, "`clusters` must be a count"),
        ({"dusty_sources": 2.5}, "must be a count"),
        ({"faintest_flux": "1 Jy"}, "number of Jy"),
        ({"monopole": [1e-6]}, "each of the 7 channels"),
        ({"dipole": np.full((7, 3), np.nan)}, "a vector"),
        ({"cib": True, "stokes": "QU"}, "intensity only"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(lildask.LildaskError, match=message):
        lildask.simulate(16, **options)
