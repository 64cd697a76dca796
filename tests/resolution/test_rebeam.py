from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import Band, LildaskError, LildaskWarning, schema
from lildask.resolution.responses import beam_windows
from lildask.schema import noise
from lildask.sphere import filter_variance
from tests.support.skies import as_maps, assert_same

BAND = Band.at_frequency("a", 100, fwhm=120)


def ring(values):
    return hp.reorder(np.asarray(values, dtype=float), n2r=True)


@pytest.fixture(scope="module")
def cmb():
    return lildask.simulate(32, seed=1)["true_cmb"].values


def one_channel(signal, band=BAND, variance=1e-10):
    return as_maps(
        signal[..., None, :], np.broadcast_to(variance, signal.shape)[..., None, :], bands=[band]
    )


@pytest.mark.parametrize(
    "band",
    [BAND, replace(BAND, fwhm=None, window=tuple(hp.gauss_beam(np.radians(2), 100)))],
    ids=["gaussian", "table"],
)
def test_smoothing_agrees_with_healpy(cmb, band):
    smooth = lildask.rebeam(one_channel(cmb, band), fwhm="5 deg")
    expected = hp.smoothing(ring(cmb), np.radians(np.sqrt(25 - 4)))
    np.testing.assert_allclose(ring(smooth["signal"][0]), expected, atol=2e-4 * expected.std())
    assert schema.bands_of(smooth)[0] == replace(BAND, fwhm=300)


def test_a_sharp_galactic_plane_is_smoothed_as_healpy_does_it(sky):
    smooth = lildask.rebeam(sky, fwhm="20 deg")["signal"][6]
    expected = hp.smoothing(ring(sky["signal"][6]), np.radians(20))
    np.testing.assert_allclose(ring(smooth), expected, atol=1e-3 * expected.std())


def test_polarization_is_smoothed_as_a_spin_2_field():
    q_and_u = lildask.simulate(16, stokes="QU")["true_cmb"].values
    smooth = lildask.rebeam(one_channel(q_and_u, replace(BAND, fwhm=0)), fwhm="10 deg")
    expected = hp.smoothing([np.zeros(3072), *ring(q_and_u)], np.radians(10), pol=True)[1:]
    np.testing.assert_allclose(ring(smooth["signal"][:, 0]), expected, atol=1e-3 * expected.std())


def test_sharpening_undoes_smoothing_up_to_the_cut(cmb):
    blurred = hp.reorder(hp.smoothing(ring(cmb), np.radians(2)), r2n=True)
    sharp = lildask.rebeam(one_channel(blurred), fwhm="0 deg", lmax=50)
    expected = hp.alm2map(hp.almxfl(hp.map2alm(ring(cmb)), np.arange(96) <= 50), 32)
    assert (ring(sharp["signal"][0]) - expected).std() < 1e-3 * expected.std()


def test_missing_pixels_stay_missing_and_do_not_ring(cmb):
    bright = hp.reorder(hp.smoothing(ring(cmb), np.radians(4)), r2n=True) + 0.01
    hole = hp.query_disc(32, [1, 0, 0], np.radians(6), nest=True)
    holed = bright.copy()
    holed[hole] = np.nan
    near = np.isin(np.arange(cmb.size), hp.query_disc(32, [1, 0, 0], np.radians(14), nest=True))
    for options in ({"fwhm": "4 deg"}, {"fwhm": "1 deg", "lmax": 70}):
        whole, found = (
            lildask.rebeam(one_channel(m), **options).isel(channel=0).compute()
            for m in (bright, holed)
        )
        for name in ("signal", "variance"):
            np.testing.assert_array_equal(np.flatnonzero(found[name].isnull()), np.sort(hole))
        change = np.abs(found["signal"] - whole["signal"]) / bright.std()
        assert change[near].max() < 0.4
        assert change[~near].max() < 0.05


def test_the_papers_preset_changes_only_hfi():
    sky = lildask.simulate(8, beams=True).compute()
    new = lildask.rebeam(sky, preset="paper")
    assert [band.fwhm for band in schema.bands_of(new)] == [32.29, 27, 13.22, 5, 5, 5, 5]
    assert [change["lmax"] for change in new.attrs["rebeam"].values()] == [2800, 2800, None, None]
    assert_same(*(maps[["signal", "variance"]].isel(channel=slice(3)) for maps in (new, sky)))


@pytest.mark.parametrize("channels", ["100", 100, np.array(["100"]), ("planck-pr3/100",)], ids=repr)
def test_one_channel_may_be_named_in_any_way(channels):
    maps = lildask.simulate(8)
    found = lildask.rebeam(maps, fwhm="20 deg", channels=channels, lmax=np.int64(20))
    assert found.attrs["rebeam"] == {maps["channel"].values[3]: {"fwhm": 1200, "lmax": 20}}


def test_an_even_variance_on_a_coarser_grid_is_that_on_its_own(monkeypatch):
    x, _, z = hp.pix2vec(64, np.arange(49152), nest=True)
    maps = one_channel(0 * z, variance=1e-10 * (3 + z + 0.07 * np.sin(15 * x)))
    quick = lildask.rebeam(maps, fwhm="5 deg")["variance"].values
    monkeypatch.setattr(filter_variance, "_EVEN_CONTRAST", 1)
    exact = lildask.rebeam(maps, fwhm="5 deg")["variance"].values
    assert (quick[0, ::4] == quick[0, 3::4]).all()
    np.testing.assert_allclose(quick, exact, rtol=0.016)


def test_a_written_result_equals_the_computed_one(tmp_path):
    lazy = lildask.rebeam(lildask.simulate(8, splits=True), fwhm="20 deg", channels=["100", "143"])
    lildask.write(lazy, tmp_path / "new.zarr")
    assert_same(lildask.open_maps(tmp_path / "new.zarr"), lazy)


@pytest.mark.parametrize(
    ("band", "options", "message"),
    [
        (replace(BAND, fwhm=600), {"fwhm": "1 deg"}, "more than 1000 from ℓ = 50.*Set `lmax`"),
        (
            replace(BAND, window=(1.0,) * 20),
            {"fwhm": "1 deg"},
            "from ℓ = 20, or outrun its beam table",
        ),
        (replace(BAND, fwhm=None), {"fwhm": "1 deg"}, "beam of a is not known"),
        (BAND, {"fwhm": "5"}, "not a number with a unit"),
        (BAND, {"fwhm": "5 deg", "channels": ["b"]}, "Unknown channel 'b'"),
        (BAND, {}, "Give the new beam"),
    ],
)
def test_what_cannot_be_rebeamed_is_refused(cmb, band, options, message):
    with pytest.raises(LildaskError, match=message):
        lildask.rebeam(one_channel(cmb, band), **options)


def test_a_tabulated_beam_of_q_and_u_may_be_zero_below_the_quadrupole():
    q_and_u = lildask.simulate(16, stokes="QU")["true_cmb"].values
    table = hp.gauss_beam(np.radians(8), 60, pol=True)[:, 1] * (np.arange(61) >= 2)
    band = replace(BAND, fwhm=None, window=tuple(table))
    smooth = lildask.rebeam(one_channel(q_and_u, band), fwhm="17 deg")
    expected = hp.smoothing([np.zeros(3072), *ring(q_and_u)], np.radians(15), pol=True)[1:]
    np.testing.assert_allclose(ring(smooth["signal"][:, 0]), expected, atol=1e-3 * expected.std())


def test_an_upgraded_channel_comes_to_the_same_response_as_the_others(cmb):
    coarse = cmb.reshape(-1, 4).mean(axis=1).repeat(4)
    bands = [replace(BAND, name=name) for name in "ab"]
    maps = noise.observed_at(as_maps(np.array([coarse, cmb]), np.ones(2), bands=bands), [16, 32])

    def response(maps):
        first, second = (ring(row) for row in maps["signal"].values)
        return hp.anafast(first, second)[20:30].sum() / hp.anafast(second)[20:30].sum()

    windows = beam_windows(maps, 60)
    assert response(maps) == pytest.approx(windows[0, 24] / windows[1, 24], abs=0.03)
    assert response(maps) < 0.9
    smooth = lildask.rebeam(maps, fwhm="6 deg")
    assert response(smooth) == pytest.approx(1, abs=0.03)
    expected = hp.gauss_beam(np.radians(6), 60) * [np.arange(61) < 48, np.ones(61)]
    np.testing.assert_allclose(beam_windows(smooth, 60), expected, rtol=1e-6)


@pytest.mark.parametrize(("level", "fwhm"), [(1, "30 deg"), (3, "4 deg")])
def test_halves_overrule_the_variance_only_beyond_their_own_scatter(level, fwhm):
    maps = lildask.simulate(32, bands=[BAND], sigma=1e-4, splits=True, stokes="QU").compute()
    expected = lildask.rebeam(maps.drop_dims("split"), fwhm=fwhm).compute()
    for name in ("variance", "qu_covariance", "split_variance"):
        maps[name].values /= level
    said = pytest.warns(LildaskWarning, match=r"halves of a show [23]\.\d+ and [23].*rescales")
    with nullcontext() if level == 1 else said:
        found = lildask.rebeam(maps, fwhm=fwhm).compute()
    tolerance = 1e-4 if level == 1 else 0.1
    np.testing.assert_allclose(found["variance"], expected["variance"], rtol=tolerance)
    np.testing.assert_allclose(
        found["qu_covariance"].std(), expected["qu_covariance"].std(), tolerance
    )
    np.testing.assert_allclose(found["split_variance"][0], 2 * found["variance"], rtol=0.1)


def test_unseen_and_a_variance_of_zero_are_holes(cmb, no_compute):
    maps = one_channel(cmb).compute()
    marked, blank = maps.copy(deep=True), maps.copy(deep=True)
    marked["signal"][0, 5], marked["variance"][0, 900] = hp.UNSEEN * 1e-6, 0
    blank["signal"][0, [5, 900]] = np.nan
    with no_compute():
        pairs = [
            [change(each) for each in (marked, blank)]
            for change in (partial(lildask.rebeam, fwhm="6 deg"), partial(lildask.degrade, nside=8))
        ]
    for found, expected in pairs:
        assert_same(found, expected)
