"""Needlets and their grids, against identities and healpy."""

import healpy as hp
import numpy as np
import pytest

from lildask.separation.multiscale.scales import scales_of
from lildask.sphere import harmonics, needlet_grids, needlets
from lildask.sphere.needlet_grids import GaussGrid, Nodes, PixelGrid
from tests.support import beamed_skies


def white_alm(lmax, seed=0):
    return beamed_skies.random_alm(1.0 * (np.arange(lmax + 1) >= 2), np.random.default_rng(seed))


@pytest.mark.parametrize("fwhm", [None, "600 arcmin", "30 deg"])
def test_needlets_sum_to_one_and_bring_every_channel_to_the_beam(fwhm):
    bands = beamed_skies.scaled_bands(32)
    scales = scales_of(beamed_skies.blank_maps(32, bands), fwhm)
    lmax, whole = scales.gains.shape[1] - 1, scales.beam["taper_ell"][0]
    total = sum(np.pad(b.window**2, (0, lmax + 1 - len(b.window))) for b in scales.needlets)
    np.testing.assert_allclose(total, 1, atol=1e-12)
    wanted = beamed_skies.gaussian(scales.beam["fwhm_arcmin"], lmax)
    assert wanted[whole + 1] < 0.1
    for channel in scales.channels:
        used = slice(min(scales.reach(channel), whole) + 1)
        seen = scales.gains[channel] * beamed_skies.gaussian(bands[channel].fwhm, lmax)
        np.testing.assert_allclose(seen[used], wanted[used], rtol=1e-6)
    assert scales.gains.max() <= 1000


@pytest.mark.parametrize("rows", [1, 2])
def test_a_needlet_goes_to_its_grid_and_back(rows):
    grid, alm = GaussGrid(90, Nodes(9)), np.complex64([white_alm(90, k) for k in range(rows)])
    np.testing.assert_allclose(grid.analyse(grid.synthesise(alm)), alm, atol=2e-4)


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("grid", [GaussGrid(20, Nodes(6)), PixelGrid(32, 1024, Nodes(6))])
def test_tents_add_up_to_parsevals_sum_and_level_weights_are_plain_sums(grid, rows, monkeypatch):
    monkeypatch.setattr(needlet_grids, "_PART", 500)
    alms = np.array([[white_alm(20, seed + row) for row in range(rows)] for seed in (1, 3)])
    alms[1] += alms[0]
    if isinstance(grid, GaussGrid):
        maps = [grid.synthesise(alm.astype(np.complex64)) for alm in alms]
    else:
        maps = [harmonics.synthesise(alm, 32) for alm in alms]
    parts = [(part, [grid.cut(part, each) for each in maps]) for part in grid.parts()]
    assert len(parts) > 2
    total = sum(grid.moments(*part)[1].sum(axis=0) for part in parts)
    spectra = [[np.mean(list(map(hp.alm2cl, a, b)), axis=0) for a in alms] for b in alms]
    np.testing.assert_allclose(total, spectra @ (2 * np.arange(21) + 1), rtol=2e-3)
    weights = np.tile(np.float32([2, -3]), (grid.nodes.size, 1, 1))
    found = np.hstack([grid.combine(part, weights, own)[0] for part, own in parts])
    np.testing.assert_allclose(found, 2 * maps[0] - 3 * maps[1], atol=1e-4)


def test_nodes_interpolate_a_smooth_field():
    nodes = Nodes(40)
    ring = np.arange(41).repeat(nodes.counts)
    phi = 2 * np.pi * (np.arange(nodes.size) - nodes.starts[ring]) / nodes.counts[ring]
    toward = np.array([0.6, -0.48, 0.64])
    found = nodes.at_pixels(8) @ (hp.ang2vec(ring * np.pi / 40, phi) @ toward)
    np.testing.assert_allclose(found, toward @ hp.pix2vec(8, np.arange(768), nest=True), atol=0.01)


@pytest.mark.parametrize(("side", "low", "high"), [(2, 60, 120), (4, 10, 40), (4, 60, 120)])
def test_the_share_that_larger_pixels_keep_is_that_of_drawn_maps(side, low, high):
    ell = np.arange(high + 1)
    values = beamed_skies.seen(hp.almxfl(white_alm(high), ell >= low), 0, 64)
    drawn = values.reshape(-1, side**2).mean(axis=1).var() / values.var()
    share = np.average(
        needlets.averaging_window(64, side, high), weights=(ell >= low) * (2 * ell + 1)
    )
    assert share == pytest.approx(drawn, rel=0.12)
