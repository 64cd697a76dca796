"""Every form of a map, given to every function that takes one, gives the same result."""

import inspect
import re
from types import SimpleNamespace
from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import lildask
from lildask._typing import MapLike
from lildask.report import page
from tests.support.files import (
    DISTANCE,
    FORMS,
    HOLES,
    NSIDE,
    PIXELS,
    ring,
)


def drawn(figure):
    """In its own units, since a bare array is not drawn in µK."""
    image = np.ma.filled(figure.axes[0].images[0].get_array().astype(float), np.nan)
    return image / np.nanmax(image)


QUICK = {
    "model": lildask.Model([lildask.component("cmb", "cmb")]),
    "realizations": 1,
    "noise_simulations": 10,
    "bin_width": 14,
}


def reported(fit, mask):
    """The figures in the page's text. Its pictures are drawn from the same numbers, and slowly."""
    with mock.patch.object(page, "sections", return_value=[]):
        text = lildask.report_html(fit, mask=mask).partition("</style>")[2]
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


def fitted(case, **options):
    return lildask.fit(case.maps, model=case.model, engine="numpy", **options)


def degraded(given):
    """Over its peak, since a map keeps its unit. A store is degraded whole."""
    array = lildask.degrade(given, nside=2)
    array = array["cmb"] if isinstance(array, xr.Dataset) else array
    return array / np.nanmax(array)


# Each takes the form and the case, and gives numbers.
TAKE_A_MAP = {
    "open_map": lambda m, c: lildask.open_map(m),
    "degrade": lambda m, c: degraded(m),
    "plot_map": lambda m, c: drawn(lildask.plot_map(m, ax=Figure((2, 1), 40).add_subplot())),
    "power_spectrum": lambda m, c: lildask.power_spectrum(m, bin_width=4).dl,
    "power_spectrum second": lambda m, c: lildask.power_spectrum(c.fit, m, bin_width=4).dl,
    "residual_map": lambda m, c: lildask.residual_map(c.fit, m).residual,
    "residual_map first": lambda m, c: lildask.residual_map(m, c.fit).residual,
    "normalized_error_pdf": lambda m, c: lildask.normalized_error_pdf(c.fit, m).width,
    "fit_spectra": lambda m, c: lildask.fit_spectra(c.fit, truth=m, bin_width=4)["true"],
    "apply_weights": lambda m, c: lildask.apply_weights(c.fit, c.maps, to=[m] * 4).cmb,
}
TAKE_Q_AND_U = {
    "open_map": lambda m, c: lildask.open_map(m),
    "power_spectrum": lambda m, c: lildask.power_spectrum(m, bin_width=8).dl,
}
TAKE_A_MASK = {
    "open_mask": lambda m, c: lildask.open_mask(m).mask,
    "fit": lambda m, c: fitted(c, mask=m).cmb,
    "forecast": lambda m, c: lildask.forecast(c.galaxy, mask=m, **QUICK).r,
    "apodize": lambda m, c: lildask.apodize(m, "20 deg").mask,
    "chi2_histogram": lambda m, c: lildask.chi2_histogram(c.fit, mask=m)["count"],
    "channel_residuals": lambda m, c: lildask.channel_residuals(c.fit, c.maps, mask=m).width,
    "normalized_error_pdf": lambda m, c: lildask.normalized_error_pdf(c.fit, c.maps, mask=m).width,
    "half_difference_pdf": lambda m, c: lildask.half_difference_pdf(c.fit, mask=m).width,
    "power_spectrum": lambda m, c: lildask.power_spectrum(c.fit, mask=m, bin_width=4).dl,
    "fit_spectra": lambda m, c: lildask.fit_spectra(c.fit, mask=m, bin_width=4).cl,
    "residual_map": lambda m, c: lildask.residual_map(c.fit, c.maps, mask=m).rms,
    "report_html": lambda m, c: reported(c.fit, m),
}
# These take longer, so they are given one form that is unlike a NESTED array in every way.
TAKE_A_MASK_SLOWLY = {
    "measure_r": lambda m, c: lildask.measure_r(c.galaxy, mask=m, **_OF_ONE_SKY).r,
    "zero_levels": lambda m, c: lildask.zero_levels(lildask.simulate(16), mask=m).monopole,
    "find_sources": lambda m, c: (
        lildask.find_sources(lildask.simulate(16, beams=True), threshold=3, mask=m).lat
    ),
}
_OF_ONE_SKY = {key: value for key, value in QUICK.items() if key != "realizations"}
TAKE_LABELS = {"fit": lambda m, c: fitted(c, index_nside={"dust_beta": m}).dust_beta}
TAKE_HITS = {
    "simulate": lambda m, c: lildask.simulate(NSIDE, bands=["planck/100"], hits=m).variance
}
TYPES = (MapLike, MapLike | None)
KINDS = {
    "map": TAKE_A_MAP,
    "qu": TAKE_Q_AND_U,
    "mask": TAKE_A_MASK,
    "labels": TAKE_LABELS,
    "hits": TAKE_HITS,
}


@pytest.fixture(scope="module", autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def case():
    bands = ["100", "143", "217", "353"]
    maps = lildask.simulate(NSIDE, seed=2, bands=bands, instrument="planck", splits=True).compute()
    dust = {"reference": "353 GHz", "beta": {"min": 1, "max": 2}, "temperature": "19 K"}
    model = lildask.Model(
        [lildask.component("cmb", "cmb"), lildask.component("dust", "modified_blackbody", **dust)]
    )
    rng = np.random.default_rng(1)
    values = {
        "map": maps["true_cmb"].values,
        "qu": rng.normal(0, 1e-6, (2, PIXELS.size)),
        "mask": np.sin(np.clip(DISTANCE - 0.45, 0, np.pi / 2)) ** 2,
        "labels": rng.integers(0, 3, PIXELS.size) * 1000.0,
        "hits": 10 + 5 * np.cos(DISTANCE),
    }
    values = {kind: np.where(HOLES, np.nan, own.astype("f4")) for kind, own in values.items()}
    fit = lildask.fit(maps, model=model, engine="numpy").compute()
    case = SimpleNamespace(maps=maps, model=model, fit=fit, values=values)
    case.galaxy = lildask.simulate(
        NSIDE, stokes="QU", bands=["100", "143"], instrument="planck"
    ).compute()
    case.plain = {kind: results(kind, own, case) for kind, own in values.items()}
    return case


def results(kind, given, case):
    return {name: np.asarray(call(given, case)) for name, call in KINDS[kind].items()}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_form_gives_every_function_the_same_result(tmp_path, case, kind, form):
    unit = "K_CMB" if kind in ("map", "qu") else None
    given = FORMS[form](tmp_path, case.values[kind], unit)
    for name, found in results(kind, given, case).items():
        expected = case.plain[kind][name]
        assert np.nanmax(np.abs(expected)) > 0
        scale = 1e-4 * np.nanmax(np.abs(expected))
        np.testing.assert_allclose(found, expected, atol=scale, err_msg=name)


@pytest.mark.parametrize("name", TAKE_A_MASK_SLOWLY)
def test_the_slower_functions_take_a_masks_file_as_they_take_its_array(tmp_path, case, name):
    weights, call = case.values["mask"], TAKE_A_MASK_SLOWLY[name]
    path = FORMS["FITS, partial, RING"](tmp_path, weights, None)
    expected = np.asarray(call(weights, case))
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(call(path, case), expected, rtol=1e-4)


def test_the_table_holds_every_function_that_takes_a_map():
    listed = {
        name.split()[0] for functions in (*KINDS.values(), TAKE_A_MASK_SLOWLY) for name in functions
    }
    public = {name: getattr(lildask, name) for name in lildask.__all__}
    takers = {
        name
        for name, function in public.items()
        if inspect.isfunction(function)
        for own in inspect.signature(function).parameters.values()
        if own.name in ("mask", "truth", "hits", "to") or own.annotation in TYPES
    }
    assert len(takers) > 10
    assert takers - listed == {"from_arrays"}  # which the test of channels has


def test_labelled_channels_reach_apply_weights_by_their_names(case):
    signal = case.maps["signal"]
    attrs = {"units": "uK_CMB", "ordering": "RING"}
    given = xr.DataArray(ring(signal.values) * 1e6, signal.coords, signal.dims, attrs=attrs)
    found = lildask.apply_weights(case.fit, case.maps, to=given[::-1])
    np.testing.assert_allclose(found["cmb"], case.fit["cmb"], atol=2e-8)
