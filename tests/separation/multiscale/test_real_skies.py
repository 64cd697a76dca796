"""What real maps have: holes, a cut sky, coarser channels, smoothed noise and bright sources."""

import numpy as np
import pytest

import lildask
from lildask import schema
from lildask.flags import Flag
from tests.support import beamed_skies
from tests.support.skies import as_maps


def with_signal(maps, signal):
    return maps.assign(signal=maps["signal"].copy(data=signal.astype(np.float32)))


def blanked(maps, where, channels=slice(None)):
    signal = maps["signal"].values.copy()
    signal[channels] = np.where(where, np.nan, signal[channels])
    return with_signal(maps, signal)


def pulls_in(fit, truth, where):
    return ((fit["cmb"].values - truth) / fit["cmb_sigma"].values)[where]


def test_holes_in_all_channels_stay_holes_and_spoil_nothing(beamed):
    holes = (np.random.default_rng(0).random(12288) < 0.01) | (
        beamed_skies.distance(32, 40, 50) < 10
    )
    fit = beamed_skies.multiscale(blanked(beamed.maps, holes))
    for name in ("cmb", "cmb_sigma", "dust", "chi2"):
        np.testing.assert_array_equal(np.isnan(fit[name]), holes)
    np.testing.assert_array_equal(fit["flags"].values & Flag.NOT_FITTED > 0, holes)
    beamed_skies.assert_errors_hold(fit, beamed.truth, beamed.clean & ~holes)


@pytest.mark.parametrize(("channel", "radius"), [(0, 12), (4, 5), (4, 50), (6, 12)])
def test_where_one_channel_is_missing_the_errors_still_hold(beamed, channel, radius):
    places = [(lon, lat) for lon in range(0, 360, 90) for lat in (-50, 50)]
    holes = np.any(
        [beamed_skies.distance(32, *at) < radius for at in places[: 1 if radius > 20 else 8]], 0
    )
    fit = beamed_skies.multiscale(blanked(beamed.maps, holes, channel))
    assert (fit["flags"].values[holes] == Flag.CHANNEL_MISSING).all()
    inside = pulls_in(fit, beamed.truth, holes & beamed.clean)
    beamed_skies.assert_errors_hold(fit, beamed.truth, beamed.clean & ~holes)
    assert 0.5 < np.sqrt(np.mean(inside**2)) < 1.4


@pytest.mark.parametrize("cut", ["galaxy", "cap"])
def test_a_mask_is_a_cut_sky_whose_edge_is_good(beamed, cut):
    degrees = beamed_skies.distance(32, 0, 90)
    depth = np.abs(degrees - 90) - 20 if cut == "galaxy" else 45 - degrees
    keep, wild = depth > 0, beamed.maps["signal"].values + (depth <= 0)
    fit = beamed_skies.multiscale(with_signal(beamed.maps, wild), mask=keep)
    np.testing.assert_array_equal(
        fit["cmb"], beamed_skies.multiscale(blanked(beamed.maps, ~keep))["cmb"]
    )
    np.testing.assert_array_equal(np.isfinite(fit["cmb"]), keep)
    truth = beamed.truth + beamed_skies.dipole_of(fit["cmb"] - beamed.truth, beamed.clean & keep)
    beamed_skies.assert_errors_hold(fit, truth, beamed.clean & keep)
    assert pulls_in(fit, truth, keep & (depth < 3) & beamed.clean).std() < 1.4
    again = lildask.apply_weights(fit, beamed.maps, to=beamed.maps)["cmb"]
    np.testing.assert_allclose(again, fit["cmb"], atol=1e-9)


def test_channels_of_a_coarser_nside(beamed):
    sky = beamed_skies.own_sky(32, seed=4, coarse_lfi=True)
    beamed_skies.assert_errors_hold(beamed_skies.multiscale(sky), beamed.truth, beamed.clean)


@pytest.mark.parametrize("declared", [True, False])
def test_noise_that_was_smoothed(beamed, declared):
    maps = lildask.rebeam(beamed.maps, fwhm="600 arcmin", channels=["143", "217", "353"]).compute()
    if not declared:
        arrays, bands = (maps["signal"].values, maps["variance"].values), schema.bands_of(maps)
        maps = as_maps(*arrays, instrument=None, bands=bands)
    fit, truth = (
        beamed_skies.multiscale(maps, fwhm="600 arcmin"),
        beamed_skies.at_beam(beamed.sky["true_cmb"], 600),
    )
    beamed_skies.assert_errors_hold(
        fit, truth, beamed.clean, widths=(0.7, 1.2 if declared else 1.45)
    )


def test_noise_that_was_understated_is_counted_in_sigma_and_shows_in_chi2(beamed):
    variance = beamed.maps["variance"]
    fit = beamed_skies.multiscale(
        beamed.maps.assign(variance=variance.copy(data=variance.values / 4))
    )
    right, wrong = (np.median((f["chi2"] / f["dof"])[beamed.clean]) for f in (beamed.fit, fit))
    assert right == pytest.approx(1, abs=0.15)
    assert wrong > 2.5
    beamed_skies.assert_errors_hold(fit, beamed.truth, beamed.clean, widths=(0.8, 1.4))


def test_a_bright_source_does_not_ring():
    sky, degrees = beamed_skies.own_sky(64, seed=2), beamed_skies.distance(64, 100, 55)
    beams, truth = (
        degrees * 60 / beamed_skies.output_beam(64),
        beamed_skies.at_output_beam(sky["true_cmb"]),
    )
    without, source = (
        beamed_skies.multiscale(sky),
        beamed_skies.radio_source(beamed_skies.scaled_bands(64), degrees, 1),
    )
    for peak in (3e-3, 10):
        fit = beamed_skies.multiscale(with_signal(sky, sky["signal"].values + peak * source))
        moved = ((fit["cmb"] - without["cmb"]) / without["cmb_sigma"]).values
        assert np.sqrt(np.mean(moved[(beams > 7) & (beams < 15)] ** 2)) < 0.2
        assert np.abs(pulls_in(fit, truth, beams < 7)).max() < 4
        assert fit["flags"].values[np.argmin(degrees)] == Flag.CHANNEL_MISSING | Flag.SOURCE


def test_a_channel_with_no_data_and_a_sky_with_none(beamed):
    everywhere = np.ones(12288, bool)
    fit = beamed_skies.multiscale(blanked(beamed.maps, everywhere, 3))
    beamed_skies.assert_errors_hold(fit, beamed.truth, beamed.clean)
    assert np.isnan(beamed_skies.multiscale(blanked(beamed.maps, everywhere))["cmb"]).all()
