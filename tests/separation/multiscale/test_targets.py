"""Any component as the target: a preserved one passes whole, and a deprojected one not at all."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError, LildaskWarning
from lildask.sphere import beams
from tests.support import beamed_skies
from tests.support.beamed_skies import with_signal

MODEL, BEAM = lildask.preset("sz"), "640 arcmin"


@pytest.fixture(scope="module")
def sky():
    return beamed_skies.cluster_sky(32, 25, seed=2)


def passed(fit, sky, *signals):
    stack = xr.concat([with_signal(sky, own)["signal"] for own in signals], "realization")
    return lildask.apply_weights(fit, sky, to=stack).compute()


def test_clusters_keep_their_flux_and_have_their_sigma(sky):
    fit = beamed_skies.multiscale(sky, model="sz", fwhm=BEAM)
    truth, clean = beamed_skies.at_beam(sky["true_sz"], 640), beamed_skies.own_clean(sky).values
    found = passed(fit, sky, beamed_skies.seen_alone(sky, MODEL["sz"], sky["true_sz"]))["sz"][0]
    level = beamed_skies.dipole_of(found - truth, clean)
    for centres in beamed_skies.clusters_by_flux(sky, clean):
        assert (found - level)[centres].sum() / truth[centres].sum() == pytest.approx(1, abs=0.01)
    truth += beamed_skies.dipole_of(fit["sz"] - truth, clean)
    assert beamed_skies.pulls(fit, truth, clean, 1, "sz").std() == pytest.approx(1, abs=0.2)


def test_a_deprojected_law_and_its_slope_leave_nothing_in_any_preserved_map(sky):
    fit = beamed_skies.multiscale(sky, model="sz", preserve="dust", deproject="cib_beta")
    field = beamed_skies.seen(beamed_skies.to_alm(sky["true_cmb"], 40), 0, 32)
    near = lildask.component(
        "c", "modified_blackbody", reference="353 GHz", beta=1.401, temperature="12 K"
    )
    cib, tilted, dust = (
        beamed_skies.seen_alone(sky, c, field) for c in (MODEL["cib"], near, MODEL["dust"])
    )
    found = passed(fit, sky, cib, 1000 * (tilted - cib), dust)
    at_353 = {
        name: MODEL[name].response(lildask.schema.bands_of(sky))[6]
        for name in ("cmb", "sz", "dust")
    }
    for name, response in at_353.items():
        leaks = found[name][:2].std("pix") * response / cib[6].std()
        # Dust is so like the CIB that its weights magnify the transforms' own errors.
        assert (leaks < [1e-3 if name == "dust" else 1e-4, 1e-2]).all(), name
    assert np.abs(found["cmb"][2]).max() > 1e-3 * dust[6].std()  # preserved is not deprojected
    window = beams.stated_window(fit["dust"].attrs, 40)
    expected = beams.convolve(field[None], window)[0]
    error = found["dust"][2].values - expected
    assert (error - beamed_skies.dipole_of(error, error < np.inf)).std() < 0.01 * expected.std()


def test_a_map_whose_small_scales_lack_channels_states_a_wider_beam(sky):
    with pytest.warns(LildaskWarning, match="fades out"):
        fit = beamed_skies.multiscale(sky, model="sz", deproject=["dust", "cib_beta"])
    assert fit["sz"].attrs["taper_ell"][1] <= fit["cmb"].attrs["taper_ell"][0]
    power = hp.alm2cl(beamed_skies.to_alm(fit["sz"], 64))
    start, end = fit["sz"].attrs["taper_ell"]
    assert power[end:].max() < 1e-4 * power[start]


def test_more_constraints_than_channels_are_refused(sky, no_compute):
    few, named = sky.isel(channel=slice(2, 7)), ["dust_beta", "cib_beta"]
    with no_compute(), pytest.raises(LildaskError, match=r"must tell apart.*5 channels"):
        lildask.fit(few, method="multiscale", model="sz", deproject=named)


def test_the_preset_gives_each_pixel_a_y_that_has_no_bias_on_empty_sky():
    sky = beamed_skies.cluster_sky(16, 0, beams=False, seed=1)
    fit = lildask.fit(sky, model="sz", engine="numpy").compute()
    pulls = (fit["sz"] / fit["sz_sigma"]).values
    assert np.isfinite(pulls).all()
    clean = pulls[beamed_skies.own_clean(sky).values]
    assert abs(clean.mean()) < 0.1
    assert clean.std() == pytest.approx(1, abs=0.1)
