import healpy as hp
import numpy as np
import pytest
from scipy import stats

import lildask
from lildask import LildaskError
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from lildask.resolution.responses import noise_shapes, observed_nsides
from lildask.simulation import galaxy
from lildask.simulation.noise import standard_normal
from lildask.simulation.sky import Sky
from lildask.sphere.nested import tiles

ELL = np.arange(3001)
TO_DL = ELL * (ELL + 1) / (2 * np.pi) * 1e12


def spectra(*maps):
    """TT, EE, BB and TE, of intensity and of Q and U."""
    whole = np.vstack([np.atleast_2d(m) for m in maps]).astype(float)
    return hp.anafast(hp.reorder(whole, n2r=True), iter=1)[:4]


def noise_of(sky):
    return (sky["signal"] - sky["true_foreground"] - sky["true_cmb"]).transpose("channel", ...)


def test_the_spectra_have_plancks_peaks_and_the_published_b_modes():
    tt, ee, bb, te = cmb_spectra(3000) * TO_DL
    # The peaks as Planck measured them.
    for dl, ell, height in ((tt, 220, 5733), (tt, 538, 2586), (tt, 810, 2518), (te, 308, 118)):
        assert dl[ell - 30 : ell + 30].max() == pytest.approx(height, rel=0.03)
    assert ee[1000] == pytest.approx(42, rel=0.03)
    # Lensing is like white noise of 5 µK arcmin, and r = 1 peaks near ℓ = 90.
    assert np.degrees(np.sqrt(bb[100] / TO_DL[100])) * 60e6 == pytest.approx(5, abs=0.3)
    tensors = tensor_spectra(3000)[2] * TO_DL
    assert tensors[[2, 90]] == pytest.approx([0.0149, 0.0663], rel=0.01)


def test_one_seeds_t_and_e_correlate_and_r_adds_b_modes():
    t, qu = (lildask.simulate(64, seed=2, r=0.05, stokes=s)["true_cmb"].values for s in ("I", "QU"))
    found, expected = spectra(t, qu)[:, 30:129], cmb_spectra(128, 0.05)[:, 30:]
    assert (expected[2] > 1.3 * cmb_spectra(128)[2, 30:]).all()
    np.testing.assert_allclose((found[:3] / expected[:3]).mean(axis=1), 1, atol=0.04)
    weight = expected[3] / (expected[0] * expected[1])
    assert found[3] @ weight / (expected[3] @ weight) == pytest.approx(1, abs=0.06)


def test_the_noise_has_a_seed_of_its_own(sky):
    other = lildask.simulate(16, seed=3, noise_seed=9).compute()
    for name in ("true_cmb", "true_foreground"):
        np.testing.assert_array_equal(other[name], sky[name])
    assert abs(np.corrcoef(*(noise_of(s).values[4] for s in (sky, other)))[0, 1]) < 0.06
    elsewhere = lildask.simulate(16, seed=9).compute()
    np.testing.assert_allclose(noise_of(other), noise_of(elsewhere), atol=1e-7)


@pytest.mark.parametrize(("stokes", "depth"), [("QU", 6.56), ("I", 6.56 / 2**0.5)])
def test_litebird_has_its_depth(stokes, depth):
    sky = lildask.simulate(32, instrument="litebird", stokes=stokes).compute()
    assert sky.sizes["channel"] == 15
    found = float(noise_of(sky).sel(channel="litebird/100").std())
    assert found * 1e6 * hp.nside2resol(32, arcmin=True) == pytest.approx(depth, rel=0.03)


def test_so_has_its_red_noise_in_the_whole_and_in_the_halves():
    sky = lildask.simulate(32, bands=["so-sat/93"], stokes="QU", splits=True).compute()
    ell = np.arange(5, 64)
    expected = 2 * np.radians(2.6e-6 / 60) ** 2 * (1 + (ell / 50) ** -2.5)
    for noise in (noise_of(sky)[0], sky["split_signal"].diff("split").squeeze() / 2):
        ratio = spectra(0 * noise[0], noise)[1:3, ell] / expected
        assert [ratio[:, :20].mean(), ratio[:, 20:].mean()] == pytest.approx([1, 1], abs=0.13)
    stated = float(sky["variance"].mean()) * hp.nside2pixarea(32) * noise_shapes(sky, 63)[0, ell]
    np.testing.assert_allclose(stated, expected, rtol=0.02)


def test_noise_is_deeper_where_there_are_more_hits(no_compute):
    hits = np.repeat([0, 10, 40], 4096)
    with no_compute():
        lazy = lildask.simulate(32, instrument="so-sat", knee=0, sigma=1e-6, hits=hits)
    sky = lazy.compute()
    # The mean of the hits, weighted by themselves, is 34.
    expected = [np.nan, 3.4e-12, 0.85e-12]
    for values in (noise_of(sky).values ** 2, sky["variance"].values):
        np.testing.assert_allclose(values.reshape(6, 3, -1).mean(axis=(0, 2)), expected, rtol=0.04)


def test_coarse_channels_say_so():
    assert observed_nsides(lildask.simulate(8, coarse_lfi=True)) == [4, 4, 4, 8, 8, 8, 8]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r": -0.1}, "from 0 up"),
        ({"noise_seed": 0.5}, "noise_seed"),
        ({"instrument": "lightbird"}, "Did you mean 'litebird'"),
        ({"instrument": "wmap"}, "Give `sigma`"),
        ({"knee": 30}, "knee_slope"),
        ({"knee": [1, 2], "knee_slope": -2}, "one a channel"),
        ({"r": 1e300}, "up to 1000"),
        ({"sigma": 1e300}, "up to 10⁶"),
        ({"knee": 1e300, "knee_slope": -2}, "up to 100,000"),
        ({"hits": -np.ones(192)}, "negative"),
        ({"hits": np.zeros(192)}, "nothing is observed"),
        ({"instrument": "so-sat", "coarse_lfi": True}, "neither"),
    ],
)
def test_bad_settings_are_explained(options, message):
    with pytest.raises(LildaskError, match=message):
        lildask.simulate(4, **options).compute()


def test_the_quick_draws_are_independent_and_gaussian():
    draws = standard_normal(np.random.default_rng(0), (3, 100_001)).ravel()
    assert stats.kstest(draws, "norm").pvalue > 0.01
    assert np.mean(np.abs(draws) > 3) == pytest.approx(0.0027, rel=0.15)
    # These two share a radius.
    assert abs(np.corrcoef(draws[: 2**16].reshape(2, -1) ** 2)[0, 1]) < 0.02


@pytest.mark.parametrize(("nside", "count"), [(1, 1), (8, 4), (32, 1024), (8192, 256)])
def test_tiles_agree_with_healpy(nside, count):
    starts = np.arange(0, 12 * nside**2, count)
    for first in starts[np.unique(np.linspace(0, len(starts) - 1, 61).astype(int))]:
        ((_, tile),), pixels = tiles(nside, int(first), count), first + np.arange(count)
        np.testing.assert_array_equal(tile.ring_positions(), hp.nest2ring(nside, pixels))
        z, cosine, longitude = tile.angles()
        vectors = [cosine * np.cos(longitude), cosine * np.sin(longitude), z]
        np.testing.assert_allclose(vectors, hp.pix2vec(nside, pixels, nest=True), atol=2e-6)


def test_fields_that_share_their_finest_scales_keep_their_power_and_are_unrelated(monkeypatch):
    monkeypatch.setattr(galaxy, "FINE_FROM", 40)
    source = Sky(64, 0, 0.0, (), exact=False, polarized=False)
    dust, clouds = (hp.reorder(source._field(n).compute(), n2r=True) for n in ("dust", "clouds"))
    ell = np.arange(41, 129)
    for field, name in ((dust, "dust"), (clouds, "clouds")):
        power = hp.anafast(field, iter=1)
        size = np.sqrt(power[ell] @ (2 * ell + 1) / (4 * np.pi))
        assert size == pytest.approx(galaxy.fine_size(name, 64), rel=0.03)
        assert power[140:].max() < 1e-3 * power[128]  # so it has no seams
    cross = hp.anafast(dust, clouds, iter=0) / np.sqrt(hp.anafast(dust) * hp.anafast(clouds))
    assert abs(cross[ell].mean()) < 0.04
