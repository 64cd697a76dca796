"""What real maps have: offsets, holes, a cut sky, misstated noise and bright sources."""

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask.flags import Flag
from lildask.separation.multiscale import dipoles
from tests.support import beamed_skies
from tests.support.beamed_skies import blanked, pulls_in, with_signal


def test_holes_in_all_channels_stay_holes_and_spoil_nothing(beamed):
    holes = (np.random.default_rng(0).random(12288) < 0.01) | (
        beamed_skies.distance(32, 40, 50) < 10
    )
    fit = beamed_skies.multiscale(blanked(beamed.maps, holes))
    for name in ("cmb", "cmb_sigma", "dust", "chi2"):
        np.testing.assert_array_equal(np.isnan(fit[name]), holes)
    np.testing.assert_array_equal(fit["flags"].values & Flag.NOT_FITTED > 0, holes)
    beamed_skies.assert_errors_hold(fit, beamed.truth, beamed.clean & ~holes)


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


def test_noise_that_was_understated_is_counted_in_sigma_and_shows_in_chi2(beamed):
    variance = beamed.maps["variance"]
    fit = beamed_skies.multiscale(
        beamed.maps.assign(variance=variance.copy(data=variance.values / 4))
    )
    right, wrong = (np.median((f["chi2"] / f["dof"])[beamed.clean]) for f in (beamed.fit, fit))
    assert right == pytest.approx(1, abs=0.15)
    assert wrong > 2.5
    beamed_skies.assert_errors_hold(fit, beamed.truth, beamed.clean, widths=(0.8, 1.4))


def test_a_channel_with_no_data_and_a_sky_with_none(beamed):
    everywhere = np.ones(12288, bool)
    fit = beamed_skies.multiscale(blanked(beamed.maps, everywhere, 3))
    beamed_skies.assert_errors_hold(fit, beamed.truth, beamed.clean)
    assert np.isnan(beamed_skies.multiscale(blanked(beamed.maps, everywhere))["cmb"]).all()


def test_no_map_depends_on_any_channels_monopole_or_dipole(beamed):
    maps = blanked(beamed.maps, beamed_skies.distance(32, 200, -40) < 25, 3)
    rng, directions = np.random.default_rng(1), hp.pix2vec(32, np.arange(12288), nest=True)
    levels = rng.normal(0, 1e-3, (7, 1)) + rng.normal(0, 1e-3, (7, 3)) @ directions
    fit, moved = (
        beamed_skies.multiscale(with_signal(maps, maps["signal"].values + added))
        for added in (0, levels)
    )
    for name in ("cmb", "dust", "lowfreq", "co"):
        assert np.abs((moved[name] - fit[name]) / fit[f"{name}_sigma"]).max() < 0.01, name
    np.testing.assert_allclose(moved["cmb_sigma"], fit["cmb_sigma"], rtol=0.01)


def test_the_first_needlet_loses_its_whole_dipole_on_the_faint_sky():
    rng, window = np.random.default_rng(0), np.linspace(1, 0, 20)
    alm, weights = beamed_skies.random_alm(np.ones(30), rng)[None], rng.random(768)
    before = dipoles.fitted(weights, dipoles.coarse_sky(window, alm))
    after = dipoles.coarse_sky(np.ones(20), dipoles.without(weights, window, alm))
    assert np.abs(before).min() > 1e-2
    np.testing.assert_allclose(dipoles.fitted(weights, after), 0, atol=1e-5)


@pytest.mark.parametrize(("channels", "least", "most"), [(slice(None), 1.5, 20), ([2], 0.9, 1.2)])
def test_a_cut_source_adds_to_sigma_as_far_as_its_channels_count(beamed, channels, least, most):
    centre, signal = (
        hp.ang2pix(32, 100, 55, nest=True, lonlat=True),
        beamed.maps["signal"].values.copy(),
    )
    signal[channels, centre] += 1
    fit = beamed_skies.multiscale(with_signal(beamed.maps, signal)).isel(pix=centre)
    assert fit["flags"] == Flag.CHANNEL_MISSING | Flag.SOURCE
    assert least < fit["cmb_sigma"] / beamed.fit["cmb_sigma"][centre] < most
    assert abs(fit["cmb"] - beamed.truth[centre]) < 4 * fit["cmb_sigma"]


def test_a_foreground_lacks_a_cut_source_and_its_sigma_grows_with_that(beamed):
    centres, signal = (
        hp.ang2pix(32, [100, 280], 55, True, True),
        beamed.maps["signal"].values.copy(),
    )
    signal[:, centres] += [1, 10]
    faint, bright = beamed_skies.multiscale(with_signal(beamed.maps, signal))["dust_sigma"][centres]
    assert faint > 30 * beamed.fit["dust_sigma"][centres[0]]
    assert 5 < bright / faint < 30
