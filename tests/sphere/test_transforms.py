"""The one way to analyse a map, to filter it, to draw it and to average its children."""

import healpy as hp
import numpy as np
import pytest

from lildask.sphere import beams, harmonics, nested


def drawn(components, lmax, seed=0):
    spectra = np.tile(np.arange(lmax + 1) > 1, (components, 1)) / (np.arange(lmax + 1) + 5.0) ** 2
    return harmonics.random_alm(spectra, np.random.default_rng(seed)).astype(complex)


def test_a_full_analysis_is_healpys():
    values = np.random.default_rng(0).normal(size=3072)
    expected = hp.map2alm(hp.reorder(values, n2r=True), iter=3)
    np.testing.assert_allclose(harmonics.analyse(values[None], 47)[0], expected, atol=1e-12)


@pytest.mark.parametrize("components", [1, 2])
def test_iterating_the_polar_orders_alone_recovers_a_band_limited_sky(components):
    alm = drawn(components, 120)
    maps = harmonics.synthesise(alm, 64)
    plain, polar = (
        np.abs(harmonics.analyse(maps, 120, iterations, polar=True) - alm).max()
        for iterations in (0, 3)
    )
    assert polar < 0.04 * plain


def test_each_drawn_field_has_its_own_spectrum():
    spectra = np.array([np.full(101, 4.0), np.linspace(1, 2, 101)])
    alm = harmonics.random_alm(spectra, np.random.default_rng(1))
    found = np.array([hp.alm2cl(row.astype(complex)) for row in alm])
    means = np.average(found / spectra, weights=2 * np.arange(101) + 1, axis=1)
    np.testing.assert_allclose(means, 1, atol=0.04)
    assert not alm[:, :101].imag.any()


@pytest.mark.parametrize("pixels", [2, 4], ids=["full iterations", "polar iterations"])
def test_smoothing_a_bright_plane_on_a_large_offset_is_healpys(pixels):
    latitude = hp.pix2ang(64, np.arange(49152), lonlat=True)[1]
    ring = 1e3 * np.exp(-np.abs(latitude)) + np.random.default_rng(0).normal(size=49152)
    window = beams.gaussian_window(55 * pixels, 191)
    found = beams.convolve(hp.reorder(ring + 1e4, r2n=True)[None], window)[0]
    expected = hp.reorder(hp.smoothing(ring, beam_window=window), r2n=True) + 1e4
    np.testing.assert_allclose(found, expected, atol=0.003)


def test_what_a_short_window_cannot_hold_is_dropped_or_kept():
    alm = drawn(1, 40)
    maps, window = harmonics.synthesise(alm, 32), np.linspace(1, 0.5, 21)
    for keep_rest, rest in (False, 0), (True, 0.5):
        whole = np.append(window, np.full(20, rest))
        expected = harmonics.synthesise(hp.almxfl(alm[0], whole)[None], 32)
        found = beams.convolve(maps, window, keep_rest=keep_rest)
        np.testing.assert_allclose(found, expected, atol=1e-4 * maps.std())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("nside", [4, 1])
def test_the_mean_of_children_is_healpys_and_passes_over_missing_ones(dtype, nside):
    values = np.random.default_rng(0).normal(size=(2, 768)).astype(dtype)
    values[0, :70] = values[1, ::7] = hp.UNSEEN
    expected = hp.ud_grade(values, nside, order_in="nested")
    values[1, ::14] = np.nan
    found = nested.child_means(values, (8 // nside) ** 2)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, np.where(expected < -1e30, np.nan, expected), atol=1e-6)
