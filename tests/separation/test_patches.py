"""Patches and masks as a user gives them: their forms, their stores, and their chunks."""

import json
import weakref

import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError, component
from lildask.flags import Flag
from lildask.schema import patches
from lildask.separation import spanning
from lildask.separation.arrays import ArrayFitter
from tests.support import skies
from tests.support.skies import as_maps, assert_same

PIXELS = np.arange(3072)
LABELS, KEEP = PIXELS // 100 % 7 * 3, PIXELS // 37 % 3 > 0
MIXED = {"dust_beta": LABELS, "lowfreq_beta": 2}


@pytest.fixture(scope="module")
def mixed(sky):
    return lildask.fit(sky, index_nside=MIXED, mask=KEEP).compute()


@pytest.mark.parametrize("model", ["lil", "lil-select-lowfreq", "sz-or-co"])
def test_the_engines_agree_and_chunks_do_not_matter(sky, model):
    fit = skies.assert_engines_agree(sky, model=model, index_nside=2)
    assert (np.ptp(fit["dust_beta"].values.reshape(-1, 64), axis=1) == 0).all()
    assert_same(lildask.fit(sky.chunk(pix=16), model=model, index_nside=2).compute(), fit)


def test_patches_that_span_chunks_do_not_depend_on_them_or_on_workers(sky, mixed):
    again = lildask.fit(sky.chunk(pix=64), index_nside=MIXED, mask=KEEP)
    assert_same(again.compute(scheduler="sync"), mixed)


def test_chunks_larger_than_the_default_give_the_same_fit(sky, monkeypatch):
    monkeypatch.setattr(lildask.schema, "default_chunk", lambda nside: 64)
    small, large = (lildask.fit(sky.chunk(pix=n), index_nside=MIXED, mask=KEEP) for n in (64, 256))
    assert (small["cmb"].data.npartitions, large["cmb"].data.npartitions) == (48, 12)
    assert_same(small.compute(), large.compute())


@pytest.mark.parametrize("model", ["lil", "lil-select-lowfreq"])
def test_labels_that_are_pixels_of_an_nside_give_its_fit(sky, model):
    by_nside, by_labels = (
        lildask.fit(sky, model=model, index_nside=layout).compute() for layout in (1, PIXELS // 256)
    )
    np.testing.assert_array_equal(by_nside["faint_rules"], by_labels["faint_rules"])
    distance = np.abs(by_nside["dust_beta"] - by_labels["dust_beta"]) / by_nside["dust_beta_sigma"]
    assert distance.median() < 0.05 and distance.max() < 0.5
    assert by_labels["dof"].sum() == pytest.approx(float(by_nside["dof"].sum()), rel=0.002)


def test_no_round_keeps_the_sky_in_memory(sky, monkeypatch):
    alive, most = [], []

    def read(block):
        alive.append(weakref.ref(copy := block.copy()))
        most.append(sum(ref() is not None for ref in alive))
        return copy

    signal = sky["signal"].values
    chunks = [dask.delayed(lambda k: read(signal[:, k : k + 256]))(k) for k in range(0, 3072, 256)]
    lazy = da.concatenate([da.from_delayed(c, (7, 256), np.float32) for c in chunks], axis=1)
    maps = sky.assign(signal=sky["signal"].copy(data=lazy))
    lildask.fit(maps, index_nside={"dust_beta": 0})["cmb"].compute(
        scheduler="threads", num_workers=2
    )
    assert max(most) <= 3 and 4 * 12 <= len(most) <= 20 * 12


def test_a_search_that_runs_out_of_rounds_is_flagged(sky, monkeypatch):
    monkeypatch.setattr(spanning, "ROUNDS", 2)
    fit = lildask.fit(sky, index_nside=0).compute()
    assert (fit["flags"] & Flag.NOT_CONVERGED).all() and fit["cmb_sigma"].notnull().all()


def test_patches_of_one_pixel_are_the_plain_fit(sky, fitted):
    for layout in (16, {}, {"dust_beta": 16}):
        assert_same(lildask.fit(sky, index_nside=layout).compute(), fitted)


def test_a_pixel_without_enough_data_leaves_its_patch_to_the_others(sky):
    gone, thin = sky.copy(deep=True), sky.copy(deep=True)
    gone["signal"][:, 5] = gone["signal"][:, 64:128] = np.nan
    thin["signal"][:4, 5] = thin["signal"][:, 64:128] = np.nan
    fit = skies.assert_engines_agree(gone, index_nside=2)
    assert_same(lildask.fit(thin, index_nside=2).compute(), fit)
    np.testing.assert_array_equal(
        np.flatnonzero(fit["flags"] & Flag.NOT_FITTED), [5, *range(64, 128)]
    )


def test_a_patch_without_data_or_a_pixel_without_a_label_is_flagged(sky):
    holed = sky.copy(deep=True)
    holed["signal"][:, LABELS == 6] = np.nan
    labels = np.where(PIXELS < 10, np.nan, LABELS)
    fit = lildask.fit(holed, index_nside={"dust_beta": labels}).compute()
    np.testing.assert_array_equal(fit["flags"] & Flag.NOT_FITTED > 0, (LABELS == 6) | (PIXELS < 10))
    np.testing.assert_array_equal(fit["dust_beta"].isnull(), (LABELS == 6) | (PIXELS < 10))
    nothing = lildask.fit(sky, index_nside=0, mask=PIXELS < 0).compute()
    assert (nothing["flags"] == Flag.NOT_FITTED).all()


def test_masked_pixels_have_no_say(sky, fitted, mixed):
    spoiled = sky.copy(deep=True)
    spoiled["signal"][:, ~KEEP] *= 1000
    assert_same(lildask.fit(spoiled, index_nside=MIXED, mask=KEEP * 0.2).compute(), mixed)
    assert (mixed["flags"][~KEEP] == Flag.NOT_FITTED).all() and mixed["cmb"][~KEEP].isnull().all()
    alone = lildask.fit(spoiled, mask=KEEP).compute()
    assert_same(alone[list(fitted)].isel(pix=KEEP), fitted.isel(pix=KEEP))
    np.testing.assert_array_equal(alone["mask"], KEEP)


def test_an_index_from_a_map_stands_beside_a_shared_one(sky):
    cmb, law = component("cmb", "cmb"), {"reference": "30 GHz", "beta": {"min": -4, "max": -2}}
    fits = []
    for beta in (1.5, {"map": True}):
        dust = {"reference": "353 GHz", "beta": beta, "temperature": "18 K"}
        parts = [
            component("dust", "modified_blackbody", **dust),
            component("low", "power_law", **law),
        ]
        maps = sky.assign(fixed_dust_beta=("pix", np.full(3072, 1.5, np.float32)))
        fits.append(lildask.fit(maps, model=lildask.Model([cmb, *parts]), index_nside=0).compute())
    for name in ("low_beta", "low_beta_sigma", "cmb_sigma"):
        np.testing.assert_allclose(fits[0][name], fits[1][name], rtol=1e-4)


def test_halves_have_indices_of_their_own():
    sky = lildask.simulate(8, seed=1, splits=True).compute()
    fit = lildask.fit(sky, index_nside={"dust_beta": 0}).compute()
    first, second = (
        lildask.fit(as_maps(*half), index_nside={"dust_beta": 0})["cmb"].values
        for half in zip(sky["split_signal"].values, sky["split_variance"].values, strict=True)
    )
    np.testing.assert_array_equal(fit["cmb_half_difference"], (first - second) / 2)


def test_the_attributes_repeat_the_fit_also_from_a_store(sky, mixed, tmp_path, no_compute):
    with no_compute():
        lazy = lildask.fit(sky, index_nside=MIXED, mask=KEEP)
    lildask.write(lazy, tmp_path / "fit.zarr")
    stored = lildask.open_fit(tmp_path / "fit.zarr")
    assert_same(stored, mixed)
    np.testing.assert_array_equal(patches.patch_labels(stored, "dust_beta", PIXELS), LABELS)
    for fit in (mixed, stored):
        again = lildask.fit(sky, model=fit.attrs["model"], **fit.attrs["settings"])
        assert_same(again.compute(), mixed)
    with pytest.raises(LildaskError, match="input"):
        lildask.write(again, tmp_path / "fit.zarr", overwrite=True)
    with pytest.raises(LildaskError, match="Give that variable itself"):
        lildask.fit(sky, **json.loads(json.dumps(stored.attrs["settings"])))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_xarray_can_save_a_fit_whose_settings_name_maps(mixed, tmp_path):
    mixed.to_zarr(tmp_path / "fit.zarr")
    settings = xr.open_zarr(tmp_path / "fit.zarr").attrs["settings"]
    assert settings["index_nside"]["dust_beta"] == {"variable": "dust_beta_patch"}


def test_labels_may_be_any_integers(sky, mixed, tmp_path):
    labels = (LABELS - 7) * 2**40
    fit = lildask.fit(sky, index_nside=MIXED | {"dust_beta": labels}, mask=KEEP)
    lildask.write(fit, tmp_path / "fit.zarr")
    stored = lildask.open_fit(tmp_path / "fit.zarr")
    np.testing.assert_array_equal(stored["dust_beta_patch"], labels)
    assert_same(stored.drop_vars("dust_beta_patch"), mixed.drop_vars("dust_beta_patch"))


RUN_FILE = """
mask = "mask.fits"

[index_nside]
dust_beta = { file = "ring.npy", ordering = "ring" }
lowfreq_beta = 2
"""


def test_label_files_and_a_run_file(sky, mixed, tmp_path):
    ring = hp.reorder(LABELS, n2r=True)
    hp.write_map(tmp_path / "labels.fits", ring, dtype=np.int32)
    given = MIXED | {"dust_beta": tmp_path / "labels.fits"}
    assert_same(lildask.fit(sky, index_nside=given, mask=KEEP).compute(), mixed)

    np.save(tmp_path / "ring.npy", ring)
    hp.write_map(tmp_path / "mask.fits", KEEP, nest=True, dtype=np.float32)
    lildask.export(sky[["signal", "variance"]], tmp_path / "maps")
    channels = (
        f'[[channel]]\nfile = "maps/{p.name}"\n' for p in (tmp_path / "maps").glob("*.fits")
    )
    (tmp_path / "run.toml").write_text(RUN_FILE + "".join(channels))
    fit = lildask.fit(lildask.open_maps(tmp_path / "run.toml")).compute()
    np.testing.assert_array_equal(fit["dust_beta_patch"], LABELS)
    np.testing.assert_allclose(fit["cmb"], mixed["cmb"], atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"index_nside": {"dust_bta": 2}}, "Did you mean 'dust_beta'"),
        ({"index_nside": {"dust_temperature": 2}}, "fixes dust_temperature"),
        ({"index_nside": {"dust_beta": 3}}, "nside of dust_beta must be a power of 2"),
        ({"index_nside": {"dust_beta": 32}}, "finer than the maps"),
        ({"index_nside": {"dust_beta": LABELS[:-1]}}, "patches of dust_beta"),
        ({"index_nside": {"dust_beta": LABELS / 2}}, "integers"),
        ({"index_nside": True}, "power of 2"),
        ({"index_nside": 0, "method": "paper"}, "takes no index_nside"),
        ({"index_nside": 0, "method": "multiscale"}, "takes no index_nside"),
        ({"fwhm": "1 deg"}, "rebeam"),
        ({"method": "multi-scale"}, "Did you mean 'multiscale'"),
    ],
)
def test_bad_settings_are_refused(sky, settings, message):
    with pytest.raises(LildaskError, match=message):
        lildask.fit(sky, **settings).compute()


def test_plain_arrays_give_the_same_fit(sky, mixed):
    fitter = ArrayFitter.of(sky, index_nside=MIXED, mask=KEEP)
    signal, variance = sky["signal"].values, sky["variance"].values
    found = fitter.fit(signal, variance)
    assert np.nanmedian(np.abs(found["cmb"] - mixed["cmb"]) / mixed["cmb_sigma"]) < 0.01
    (whole,) = fitter.apply_weights(found, variance, to=[signal])
    assert np.nanmax(np.abs(whole["cmb"] - found["cmb"]) / found["cmb_sigma"]) < 0.01
    chi2 = (whole["residual"] ** 2 / variance).sum(axis=0)
    np.testing.assert_allclose(chi2, found["chi2"], rtol=1e-3, atol=1e-3)


def test_shared_indices_lower_the_cmb_error_and_keep_it_honest(shared_data):
    signal, variance, cmb = skies.pysm_sky(shared_data)
    maps, clean = as_maps(signal, variance), skies.outside_galaxy(shared_data)
    alone, shared = (lildask.fit(maps, index_nside=nside).compute() for nside in (None, 8))
    rms = [np.sqrt(np.mean((fit["cmb"].values - cmb)[clean] ** 2)) for fit in (alone, shared)]
    assert rms[1] < 0.9 * rms[0]
    assert 0.9 < ((shared["cmb"] - cmb) / shared["cmb_sigma"])[clean].std() < 1.15
