"""Shared indices against the scatter and the truth. test_pinned_results.py pins a small run."""

import numpy as np
import pytest

import lildask
from lildask.flags import Flag
from tests.support import dense_fit as dense
from tests.support import spectra
from tests.support.dense_fit import LAYOUTS, Sky
from tests.support.skies import as_maps
from tests.support.spectra import INSTRUMENTS


def test_the_degraded_half_difference_scatters_by_its_sigma():
    sky = Sky.drawn(64, {}, vary=0)
    maps, halves = sky.maps(), [sky.renoised(seed).signal[0] for seed in (1, 2)]
    maps["split_signal"] = ("split", "channel", "pix"), np.float32(1e-6) * np.float32(halves)
    maps["split_variance"] = maps["variance"].expand_dims(split=2)
    maps["variance"] = maps["variance"] / 2
    fit = lildask.fit(maps, model=dense.model(), index_nside=8).compute()
    low = lildask.degrade(fit, nside=8).compute()
    for name in ("cmb", "dust", "sync"):
        assert low[f"{name}_half_sigma"].mean() > 1.2 * fit[f"{name}_half_sigma"].mean() / 8
        assert 0.9 < (low[f"{name}_half_difference"] / low[f"{name}_half_sigma"]).std() < 1.1


@pytest.mark.parametrize("brightness", [1.5, 5, 1000])
def test_sigma_is_the_scatter_from_the_noise_up(brightness):
    layouts = dict.fromkeys(dense.BOUNDS, 4)
    sky = Sky.drawn(32, layouts, stokes=2, brightness=brightness, vary=0)
    model = dense.model(dust_temperature="19.6 K")
    fit = lildask.fit(sky.maps(), model=model, index_nside=4).compute()
    assert 0.9 < ((fit["cmb"] - 1e-6 * sky.amplitudes[:, 0]) / fit["cmb_sigma"]).std() < 1.1
    for index in ("dust_beta", "sync_beta"):
        pulls = (fit[index] - dense.TRUTH[index]) / fit[f"{index}_sigma"]
        assert 0.8 < np.sqrt((pulls**2).mean()) < 1.25, index
    assert fit["chi2"].mean() == pytest.approx(float(fit["dof"].mean()), rel=0.01)


def test_amplitudes_that_are_noise_alone_do_not_widen_the_cmb_error():
    sky = Sky.drawn(16, {}, stokes=2, brightness=0.0)
    fit = lildask.fit(sky.maps(), model=dense.model(), index_nside=2).compute()
    assert 0.92 < (fit["cmb"] / fit["cmb_sigma"]).std() < 1.05


def test_sigma_allows_for_noise_that_was_smoothed():
    sky = Sky.drawn(32, {}, vary=0)
    sky.amplitudes[:] = 300
    bands = [lildask.Band.at_frequency(f"{ghz:g}", ghz, fwhm=10) for ghz in dense.GHZ]
    maps = as_maps(1e-6 * sky.signal[0], 1e-12 * dense.NOISE**2, instrument=None, bands=bands)
    model = dense.model(dust_temperature="19.6 K")
    fit = lildask.fit(lildask.rebeam(maps, fwhm="4 deg"), model=model, index_nside=4).compute()
    assert 0.8 < ((fit["sync_beta"] + 3.1) / fit["sync_beta_sigma"]).std() < 1.2


@pytest.mark.parametrize("name", ["nested", "crossing labels", "pixel, nside and whole sky"])
@pytest.mark.parametrize("brightness", [1, 100, 1e4, 1e6])
def test_the_fit_is_never_worse_than_the_truth(name, brightness):
    sky = Sky.drawn(4, LAYOUTS[name], seed=3, brightness=brightness, vary=3)
    maps = sky.maps()
    sky.noise += 1e6 * maps["signal"].values.astype(float) - sky.signal  # its rounding
    fit = lildask.fit(maps, model=dense.model(signed=False), index_nside=LAYOUTS[name]).compute()
    assert fit["chi2"].sum() < sky.chi2_of_truth().sum()
    assert not (fit["flags"] & (Flag.NOT_CONVERGED | Flag.NOT_FITTED)).any()


@pytest.mark.parametrize("crossing", [False, True], ids=["one nside", "three label maps"])
def test_bright_patches_leave_minima_in_which_two_components_have_changed_places(crossing):
    rng, instrument, pixels = np.random.default_rng(2), INSTRUMENTS["LiteBIRD"], np.arange(3072)
    patch, wide = pixels // 16, {"sync": (-6, -1), "beta": (0, 4), "temperature": (7, 60)}
    true = {key: rng.uniform(*bounds, 192)[patch] for key, bounds in wide.items()}
    emissions = [
        instrument.in_sigmas(spectra.power_law, beta=true.pop("sync")),
        instrument.in_sigmas(spectra.modified_blackbody, **true),
    ]
    emissions = [e * 10 ** rng.uniform(3.5, 5, 3072) for e in emissions]
    maps, truth = instrument.observe(rng, emissions, polarized=True)
    limits = [dict(zip(("min", "max"), bounds, strict=True)) for bounds in wide.values()]
    model = dense.model(sync_beta=limits[0], dust_beta=limits[1], dust_temperature=limits[2])
    layouts = dict.fromkeys(dense.BOUNDS, patch if crossing else 4)
    layouts |= {"dust_temperature": -patch, "sync_beta": patch + 1} if crossing else {}
    fit = lildask.fit(maps, model=model, index_nside=layouts).compute()
    assert (np.bincount(patch, fit["chi2"] - truth) < 0).all()
