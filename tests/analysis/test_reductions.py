"""Every reduction against plain numpy or healpy, under several chunkings, with NaN pixels."""

import collections

import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
from scipy import stats

import lildask
from lildask import LildaskError
from lildask.analysis.summary import judge_chi2, summarise
from lildask.io.chunks import ChunkFiles
from tests import skies
from tests.files import write_map

HOLES = [1, 2, *range(64, 128), 700]
KEEP = skies.beyond(20, 16)


@pytest.fixture(scope="module")
def holed_sky():
    sky = lildask.simulate(16, seed=3, splits=True).compute()
    for name in ("signal", "variance", "split_signal"):
        sky[name][..., HOLES] = np.nan
    return sky


@pytest.fixture(scope="module")
def holed(holed_sky):
    return lildask.fit(holed_sky).compute()


@pytest.fixture(params=[None, 64, 1000], ids="chunk {}".format)
def fit(request, holed):
    return holed.chunk(pix=request.param) if request.param else holed


def families(values, nside):
    return np.ma.masked_invalid(np.asarray(values, dtype=float)).reshape(
        *values.shape[:-1], 12 * nside**2, -1
    )


def degraded_sigma(fit, name, nside):
    return (
        np.sqrt((families(fit[f"{name}_sigma"], nside) ** 2).sum(-1))
        / families(fit[name], nside).count(-1)
    ).filled(np.nan)


@pytest.mark.parametrize("nside", [1, 4, 8])
def test_degrade_a_fit(fit, holed, nside):
    low = lildask.degrade(
        fit[["cmb", "cmb_sigma", "co", "co_sigma", "chi2", "flags", "iterations"]], nside=nside
    ).compute()
    for name in ("cmb", "co", "chi2"):
        expected = hp.ud_grade(
            holed[name].fillna(hp.UNSEEN).values, nside, order_in="NESTED", dtype=float
        )
        np.testing.assert_allclose(low[name].fillna(hp.UNSEEN), expected, rtol=1e-4, atol=1e-10)
    for name in ("cmb", "co"):
        np.testing.assert_allclose(
            low[f"{name}_sigma"], degraded_sigma(holed, name, nside), rtol=1e-6
        )
    flags = holed["flags"].values.reshape(12 * nside**2, -1)
    expected = np.bitwise_or.reduce(flags, axis=1) & 15 | np.bitwise_and.reduce(flags, axis=1) & 16
    np.testing.assert_array_equal(low["flags"], expected)
    np.testing.assert_array_equal(
        low["iterations"], holed["iterations"].values.reshape(flags.shape).max(axis=1)
    )
    assert (low.attrs["nside"], low.attrs["dggs"]["refinement_level"]) == (nside, np.log2(nside))


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_degrade_maps_and_fit_them(stokes):
    sky = lildask.simulate(8, stokes=stokes, splits=True).compute()
    sky["signal"][..., 3] = sky["variance"][..., 3] = np.nan
    low = lildask.degrade(sky, nside=2).compute()
    variance = families(sky["variance"], 2)
    np.testing.assert_allclose(low["signal"], families(sky["signal"], 2).mean(-1), rtol=1e-6)
    np.testing.assert_allclose(low["variance"], variance.mean(-1) / variance.count(-1), rtol=1e-6)
    np.testing.assert_allclose(low["hits"], families(sky["hits"], 2).sum(-1))
    assert lildask.degrade(lildask.fit(low), nside=1)["cmb_half_sigma"].notnull().all()


def test_degrade_a_mask_and_refuse_to_upgrade(holed):
    mask = lildask.make_mask(holed).compute()
    np.testing.assert_array_equal(
        lildask.degrade(mask, nside=4)["mask"], mask["mask"].values.reshape(-1, 16).min(axis=1)
    )
    with pytest.raises(LildaskError, match="to the finer nside"):
        lildask.degrade(holed, nside=32)
    with pytest.raises(LildaskError, match="not a degraded one"):
        lildask.chi2_histogram(lildask.degrade(holed, nside=4))


def test_a_shared_index_does_not_average_down_within_its_patch(sky):
    fit = lildask.fit(sky, index_nside=2).compute()
    with pytest.warns(lildask.LildaskWarning, match="lower limit"):
        low = lildask.degrade(fit, nside=2)
    np.testing.assert_allclose(low["dust_beta_sigma"], fit["dust_beta_sigma"][::64], rtol=1e-6)


def test_chi2_histogram(fit, holed):
    edges = np.linspace(0, 8, 17)
    found = lildask.chi2_histogram(fit, mask=KEEP, bins=edges).compute()
    chi2, has_co = holed["chi2"].values, holed["co"].values > 0
    for model, chosen, dof in (("with co", has_co, 1), ("without co", ~has_co, 2)):
        for region, inside in (("kept", KEEP), ("masked", ~KEEP)):
            values, own = (
                chi2[chosen & inside & ~np.isnan(chi2)],
                found.sel(model=model, region=region),
            )
            np.testing.assert_array_equal(own["count"], np.histogram(values, edges)[0])
            np.testing.assert_allclose(own["density"], own["count"] / values.size / 0.5)
            assert own["mean"] == pytest.approx(values.mean(), rel=1e-5)
            np.testing.assert_allclose(own["expected"], np.diff(stats.chi2.cdf(edges, dof)) / 0.5)


def assert_describes(pdf, errors):
    errors = errors[np.isfinite(errors)]
    assert pdf["count"] == errors.size > 5
    expected = errors.mean(), errors.std(), np.mean(np.abs(errors) > 3)
    assert [float(pdf[name]) for name in ("mean", "width", "tail")] == pytest.approx(
        expected, abs=1e-4
    )
    edges = np.linspace(-6, 6, 61)
    np.testing.assert_allclose(pdf["density"], np.histogram(errors, edges)[0] / errors.size / 0.2)
    np.testing.assert_allclose(pdf["gaussian"], stats.norm.pdf(pdf["error"]), atol=1e-3)


@pytest.mark.parametrize(("name", "nside"), [("cmb", 16), ("cmb", 4), ("co", 16), ("dust_beta", 8)])
def test_normalized_error_pdf(fit, holed, holed_sky, name, nside):
    pdf = lildask.normalized_error_pdf(fit, holed_sky, name, mask=KEEP, nside=nside).compute()
    residual = families(holed[name] - holed_sky[f"true_{name}"], nside).mean(-1).filled(np.nan)
    assert_describes(
        pdf, (residual / degraded_sigma(holed, name, nside))[families(KEEP, nside).all(-1)]
    )


def test_half_difference_pdf(fit, holed_sky):
    first, second = (
        lildask.fit(
            skies.as_maps(holed_sky["split_signal"][k], holed_sky["split_variance"][k])
        ).compute()
        for k in (0, 1)
    )
    errors = (
        (first["cmb"] - second["cmb"]) / np.hypot(first["cmb_sigma"], second["cmb_sigma"])
    ).values[KEEP]
    assert_describes(
        lildask.half_difference_pdf(first, second.chunk(pix=64), mask=KEEP).compute(), errors
    )
    assert_describes(lildask.half_difference_pdf(fit, mask=KEEP).compute(), errors)
    assert 0.9 < np.nanstd(errors) < 1.15


def test_residual_map(fit, holed, holed_sky):
    tilt = 1e-4 + np.array([1e-5, -2e-5, 3e-5]) @ hp.pix2vec(16, np.arange(3072), nest=True)
    truth = holed_sky["true_cmb"].values + tilt
    found = dask.compute(lildask.residual_map(fit, truth))[0]
    difference, used = (
        holed["cmb"].values - truth,
        skies.beyond(30, 16) & holed["cmb"].notnull().values,
    )
    monopole, dipole = hp.fit_dipole(np.where(used, difference, hp.UNSEEN), nest=True)
    np.testing.assert_allclose(
        [found["monopole"], *found["dipole"]], [monopole, *dipole], rtol=1e-4
    )
    expected = difference - monopole - dipole @ hp.pix2vec(16, np.arange(3072), nest=True)
    np.testing.assert_allclose(found["residual"], expected, atol=1e-9)
    assert found["rms"] == pytest.approx(np.sqrt(np.mean(expected[used] ** 2)), rel=1e-5)


def test_latitudes_follow_the_frame_and_frames_and_units_must_match(holed, holed_sky):
    ecliptic = holed.assign_attrs(frame="ecliptic")
    height = hp.Rotator(coord="EG")(hp.pix2vec(16, np.arange(3072), nest=True))[2]
    found = lildask.residual_map(ecliptic, np.zeros(3072))
    assert found["count"] == ((np.abs(height) > 0.5) & holed["cmb"].notnull()).sum()
    with pytest.raises(LildaskError, match="different frames"):
        lildask.residual_map(ecliptic, holed_sky)
    with pytest.raises(LildaskError, match="different units"):
        lildask.residual_map(holed, holed["dust"])


@pytest.mark.parametrize(
    "settings", [{}, {"index_nside": 4}, {"method": "paper"}, {"model": "sz-or-co"}], ids=str
)
@pytest.mark.parametrize("chunk", [64, 256])
def test_channel_residuals_give_back_chi2(holed_sky, settings, chunk):
    fit = lildask.fit(holed_sky, splits=False, **settings).compute()
    found = lildask.channel_maps(fit.chunk(pix=chunk), holed_sky).compute()
    chi2 = (found["residual"] ** 2 / holed_sky["variance"]).sum("channel", skipna=False)
    np.testing.assert_allclose(chi2, fit["chi2"], rtol=1e-3, atol=1e-3)
    data = holed_sky["signal"].sel(channel=found["channel"])
    np.testing.assert_allclose(
        found["foreground"] + fit["cmb"] + found["residual"], data, rtol=1e-5, atol=1e-9
    )


def test_the_papers_mask(fit, holed):
    expected = (
        (holed["dust"] * 3828.4 <= 2)
        & (holed["lowfreq"] <= 600e-6)
        & (holed["cmb_sigma"] <= 75e-6)
        & (holed["chi2"] < 10)
    )
    np.testing.assert_array_equal(lildask.make_mask(fit)["mask"], expected)
    changed = lildask.make_mask(
        fit, thresholds={"dust": None, "cmb_sigma": None, "co": 1}, chi2=None
    )
    np.testing.assert_array_equal(
        changed["mask"], (holed["lowfreq"] <= 600e-6) & (holed["co"] <= 1)
    )
    assert lildask.make_mask(fit, sky_fraction=0.7)["mask"].sum() == round(0.7 * 3072)
    with pytest.raises(LildaskError, match="cannot be kept"):
        lildask.make_mask(fit, sky_fraction=0.999).compute()


def test_the_mask_smooths_as_healpy_does(fitted):
    mask = lildask.make_mask(
        fitted, thresholds={"lowfreq": None, "cmb_sigma": None}, chi2=None, fwhm="12 deg"
    )
    smooth = hp.reorder(
        hp.smoothing(hp.reorder(fitted["dust"].values, n2r=True), np.radians(12)), r2n=True
    )
    assert (mask["mask"] != (smooth * 3828.4 <= 2)).sum() <= 2
    assert (mask["mask"] != (fitted["dust"] * 3828.4 <= 2)).sum() > 50


@pytest.mark.parametrize("nside", [4, 16, 32])
def test_a_fits_mask_works_at_any_nside(fit, tmp_path, nside):
    keep = np.arange(192) % 3 > 0
    path = write_map(
        tmp_path / "mask.fits",
        {"MASK": (keep.repeat(nside**2 // 16), None)},
        ordering="RING",
        dtype="B",
    )
    assert lildask.chi2_histogram(fit, mask=path).equals(
        lildask.chi2_histogram(fit, mask=keep.repeat(16))
    )


def test_what_is_no_mask_is_refused(holed):
    with pytest.raises(LildaskError, match="values from 0 to 11"):
        lildask.chi2_histogram(holed, mask=np.arange(3072) % 12).compute()


@pytest.mark.parametrize(("factor", "verdict"), [(1, "good"), (0.4, "high"), (4, "low")])
def test_chi2_shows_when_the_noise_is_wrong(sky, factor, verdict):
    fit = lildask.fit(sky.assign(variance=sky["variance"] * factor)).compute()
    summary = summarise(fit, KEEP).compute()
    assert judge_chi2(fit, summary)[0] == verdict
    assert summary["mean_chi2"] == pytest.approx(fit["chi2"].values[KEEP].mean(), rel=1e-5)
    assert summary["share_with"].item() == pytest.approx((fit["co"].values[KEEP] > 0).mean())


def everything(fit, sky):
    mask = lildask.make_mask(fit, fwhm="10 deg", sky_fraction=0.8)
    return [
        mask,
        lildask.apodize(mask, "5 deg"),
        lildask.degrade(fit, nside=2),
        lildask.chi2_histogram(fit, mask=mask),
        lildask.normalized_error_pdf(fit, sky, "cmb", mask=mask, nside=8),
        lildask.half_difference_pdf(fit),
        lildask.residual_map(fit, sky),
        lildask.channel_maps(fit, sky),
        lildask.power_spectrum(fit, sky, mask=mask),
        lildask.fit_spectra(fit, truth=sky, mask=mask),
        lildask.rebeam(sky, fwhm="10 deg"),
    ]


def test_nothing_computes_early_even_on_numpy_arrays(holed, holed_sky, no_compute):
    with no_compute():
        results = everything(holed, holed_sky)
    for result in results:
        eager = {name for name, array in result.items() if not isinstance(array.data, da.Array)}
        assert eager <= {"expected", "gaussian"}


def test_all_reductions_share_one_pass_over_the_store(holed, holed_sky, tmp_path, monkeypatch):
    lildask.write(holed, tmp_path / "fit.zarr")
    reads, read = collections.Counter(), ChunkFiles.read
    monkeypatch.setattr(
        ChunkFiles, "read", lambda own, *run: reads.update([(own.name, run)]) or read(own, *run)
    )
    dask.compute(*everything(lildask.open_fit(tmp_path / "fit.zarr"), holed_sky), scheduler="sync")
    assert set(reads.values()) == {1}
