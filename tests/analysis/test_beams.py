"""A map's beam travels with it: through fits, files, comparisons, spectra and `rebeam`."""

from dataclasses import replace
from functools import partial

import astropy.units as u
import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import Band, LildaskError, LildaskWarning, rebeam, schema

CMB_ALONE = lildask.Model([lildask.component("cmb", "cmb")])
spectrum = partial(lildask.power_spectrum, bin_width=1)


def smoothed(values, degrees):
    ring = hp.reorder(np.asarray(values, float), n2r=True)
    if ring.ndim == 2:
        return hp.reorder(hp.smoothing([0 * ring[0], *ring], np.radians(degrees))[1:], r2n=True)
    return hp.reorder(hp.smoothing(ring, np.radians(degrees)), r2n=True)


def fitted(signal, *beams, sigma=1e-5, **options):
    """A fit of channels that all hold `signal`. A beam is in degrees, a table, or None."""
    bands = [Band.at_frequency(f"c{k}", 100 + k) for k in range(len(beams))]
    bands = [
        replace(band, window=tuple(beam))
        if np.ndim(beam)
        else replace(band, fwhm=beam and 60 * beam)
        for band, beam in zip(bands, beams, strict=True)
    ]
    signals = np.stack([signal] * len(beams), axis=-2)
    arrays = {"signal": signals, "variance": np.broadcast_to(sigma**2, signals.shape)}
    maps = schema.maps_dataset(arrays, bands).assign_attrs(frame="galactic")
    return lildask.fit(rebeam(maps, **options) if options else maps, model=CMB_ALONE).compute()


@pytest.fixture(scope="module")
def cmb():
    return lildask.simulate(16, seed=3)["true_cmb"].values


@pytest.fixture(scope="module")
def wide(cmb):
    return fitted(smoothed(cmb, 8), 8, 8)


@pytest.mark.parametrize("beam", [4, hp.gauss_beam(np.radians(4), 60)], ids=["gaussian", "table"])
def test_two_fits_are_compared_at_the_wider_beam(cmb, wide, beam):
    narrow = fitted(smoothed(cmb, 4), beam, beam)
    for pair in (narrow, wide), (wide, narrow["cmb"]):
        found = lildask.residual_map(*pair)
        assert found["rms"] < 1e-3 * cmb.std()
        assert found["residual"].attrs["fwhm_arcmin"] == 480


def test_a_comparison_with_a_map_of_no_one_beam_draws_a_warning(cmb, wide, tmp_path):
    hp.write_map(path := tmp_path / "m.fits", cmb, nest=True, coord="G", column_units="K_CMB")
    mixed = fitted(cmb, 1, 2)
    cases = [
        (mixed, "unequal beams"),
        (mixed["cmb"], "unequal beams"),
        (fitted(cmb, 1, None), "unequal beams"),
        (fitted(cmb, None, None), "states none"),
        (path, "states none"),
    ]
    for other, message in cases:
        with pytest.warns(LildaskWarning, match=f"480 arcmin.*{message}"):
            lildask.residual_map(other, wide)
    stated = lildask.open_map(path, fwhm="0 deg")
    assert lildask.residual_map(stated, wide)["rms"] < 1e-3 * cmb.std()
    # A beam far below the pixels makes no difference.
    assert lildask.residual_map(mixed, fitted(cmb, 0.1, 0.1))["rms"] < 1e-3 * cmb.std()


def test_a_spectrum_divides_by_the_beam_that_each_map_states(cmb, wide, tmp_path):
    expected = spectrum(cmb, lmax=21)["cl"].values
    lildask.write(wide, tmp_path / "fit.zarr")
    table = hp.gauss_beam(np.radians(4), 60)
    tabulated = fitted(smoothed(cmb, 4), table, table)
    cut = fitted(cmb, 0, 0, fwhm="5 deg", lmax=21)
    for maps in [wide], [wide["cmb"]], [tmp_path / "fit.zarr"], [wide, tabulated], [wide, cmb]:
        np.testing.assert_allclose(spectrum(*maps, lmax=21)["cl"], expected, 2e-3)
    np.testing.assert_allclose(spectrum(cut)["cl"], expected, 2e-3)
    left_in = spectrum(wide, beam="0 deg", lmax=21)["cl"]
    np.testing.assert_allclose(left_in, spectrum(wide["cmb"].values, lmax=21)["cl"])


def test_each_map_of_a_spectrum_takes_its_own_beam(cmb):
    q_and_u = lildask.simulate(16, seed=3, stokes="QU")["true_cmb"].values
    expected = spectrum(cmb, q_and_u, lmax=21)["cl"].values
    first, second = smoothed(cmb, 6), smoothed(q_and_u, 9)
    tables = [hp.gauss_beam(np.radians(width), 47, pol=True) for width in (6, 9)]
    for beam in ("6 deg", "9 deg"), [6, 9] * u.deg, tables, (tables[0][:, 0], "9 deg"):
        for found in (
            spectrum(first, second, beam=beam, lmax=21),
            spectrum(second, first, beam=beam[::-1], lmax=21),
        ):
            np.testing.assert_allclose(found["cl"], expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_a_rebeamed_fit_is_the_fit_of_rebeamed_maps(stokes, no_compute):
    rng, shape = np.random.default_rng(0), (2, 3072) if stokes == "QU" else (3072,)
    sigma = 1e-5 * (1.5 + hp.pix2vec(16, np.arange(3072), nest=True)[2])
    signal = rng.normal(size=shape) * sigma
    signal[..., :100] = np.nan
    fit = fitted(signal, 4, 4, sigma=sigma)
    with no_compute():
        found = rebeam(fit, fwhm="12 deg")
    expected = fitted(signal, 4, 4, sigma=sigma, fwhm="12 deg")
    assert set(found) == {"cmb", "cmb_sigma"} and found["cmb"].attrs["fwhm_arcmin"] == 720
    for nside in 16, 4:
        ours, theirs = (lildask.degrade(each, nside=nside) for each in (found, expected))
        np.testing.assert_allclose(ours["cmb"], theirs["cmb"], atol=1e-9)
        np.testing.assert_allclose(ours["cmb_sigma"], theirs["cmb_sigma"], rtol=2e-3)


def test_multiscale_q_and_u_are_rebeamed_to_what_a_fit_at_that_beam_gives():
    sky = lildask.simulate(16, stokes="QU", instrument="litebird").compute()
    narrow, wide = (
        lildask.fit(sky, model="dust-sync", method="multiscale", fwhm=width).compute()
        for width in ("8 deg", "15 deg")
    )
    found = rebeam(narrow, fwhm="15 deg")
    assert "cmb_sigma" not in found
    assert (found["cmb"] - wide["cmb"]).std() < wide["cmb_sigma"].mean() < wide["cmb"].std() / 2


@pytest.mark.parametrize("options", [{"method": "multiscale"}, {"index_nside": 2}], ids=str)
def test_a_sigma_that_cannot_follow_is_dropped_and_the_rest_still_works(options, tmp_path):
    fit = lildask.fit(lildask.simulate(16, splits=True), **options).compute()
    found = rebeam(fit, fwhm="20 deg")
    assert "dust_half_sum" in found and not [name for name in found if "sigma" in name]
    assert lildask.residual_map(found, fit)["rms"] < 1e-3 * found["cmb"].std()
    lildask.write(lildask.degrade(found, nside=8), tmp_path / "low.zarr")
    lildask.export(lildask.open_fit(tmp_path / "low.zarr"), tmp_path / "fits")
    assert lildask.open_map(tmp_path / "fits" / "cmb.fits").attrs["fwhm_arcmin"] == 1200


def test_one_map_is_rebeamed_from_the_beam_that_it_states_or_is_given(cmb, wide):
    expected = smoothed(cmb, 12)
    for found in (
        rebeam(wide["cmb"], fwhm=12 * u.deg),
        rebeam(smoothed(cmb, 5), fwhm="12 deg", from_fwhm="5 deg"),
        rebeam(fitted(cmb, 1, 2), fwhm="12 deg", from_fwhm="0 deg")["cmb"],
    ):
        np.testing.assert_allclose(found, expected, atol=2e-3 * expected.std())
        assert found.attrs["fwhm_arcmin"] == 720 and "unequal_beams" not in found.attrs
    sharp = rebeam(wide["cmb"], fwhm="0 deg", lmax=np.int64(21))
    np.testing.assert_allclose(spectrum(sharp)["cl"], spectrum(cmb, lmax=21)["cl"], rtol=2e-3)


def test_what_has_no_known_beam_or_is_no_sky_is_refused(cmb, wide):
    cases = [
        (cmb, {}, "it states none. Give it as `from_fwhm`"),
        (fitted(cmb, 1, 2), {}, "channels' beams are unequal"),
        (wide, {"from_fwhm": "1 deg"}, r"is stated \(480 arcmin\)"),
        (wide, {"channels": "c0"}, "are for maps with channels"),
        (wide, {"lmax": 2.5}, "whole number"),
        (wide["cmb_sigma"], {}, "Rebeam its whole Dataset"),
    ]
    for given, options, message in cases:
        with pytest.raises(LildaskError, match=message):
            rebeam(given, fwhm="12 deg", **options)
    with pytest.raises(LildaskError, match="from 0 to 90"):
        lildask.residual_map(wide, wide, latitude=1e9)
