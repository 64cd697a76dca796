"""Every form of a map, given to every function that takes one, gives the same result."""

import inspect
import re
from functools import partial
from types import SimpleNamespace
from unittest import mock

import astropy.units as u
import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import lildask
from lildask.inputs.single_maps import as_labels
from lildask.report import page
from tests.support.files import write_map, write_run_file

NSIDE = 8
PIXELS = np.arange(12 * NSIDE**2)
# Radians from a point, about which there are no data. A forecast needs a smooth mask.
DISTANCE = hp.rotator.angdist([1.0, 2.0], hp.pix2ang(NSIDE, PIXELS, nest=True))
HOLES = DISTANCE < 0.4
SEEN = np.random.default_rng(0).permutation(PIXELS[~HOLES])


def unseen(values):
    return np.where(np.isnan(values), hp.UNSEEN, values)


def ring(values):
    return values[..., hp.ring2nest(NSIDE, PIXELS)]


def in_file(folder, values, unit, scale=1, name="m.fits", fill=unseen, **options):
    names = ["T"] if values.ndim == 1 else ["Q_STOKES", "U_STOKES"]
    rows = np.atleast_2d(fill(values) * scale if unit else fill(values))
    prefixed = unit and {1: "", 1e3: "m", 1e6: "u"}[scale] + unit
    columns = {name: (row, prefixed) for name, row in zip(names, rows, strict=True)}
    return write_map(folder / name, columns, **options)


def labelled(values, unit=None, coords=None, **attrs):
    dims = ("stokes", "pix")[-values.ndim :]
    return xr.DataArray(values, coords, dims, attrs=attrs | ({"units": unit} if unit else {}))


def in_store(folder, values, unit):
    array = labelled(unseen(values).astype("f4"), unit)
    names = ["cmb"] if unit else ["mask", "labels", "hits"]
    attrs = lildask.schema.sky_attrs("fit" if unit else "mask", NSIDE, "galactic")
    lildask.write(xr.Dataset(dict.fromkeys(names, array), attrs=attrs), folder / "m.zarr")
    return folder / "m.zarr"


def in_npy(folder, values, unit):
    np.save(folder / "m.npy", ring(values))
    return {"file": folder / "m.npy", "ordering": "ring"}


# Each takes a folder, NESTED values with NaN in the holes, and their unit, if they have one.
FILES = {
    "FITS with UNSEEN": in_file,
    "FITS, RING, µK, 256 a row": partial(in_file, scale=1e6, ordering="RING", per_row=256),
    "FITS, gzip, mK, double, NaN": partial(
        in_file, scale=1e3, name="m.fits.gz", dtype="D", fill=np.asarray
    ),
    "FITS, partial, RING": partial(in_file, ordering="RING", pixels=SEEN),
    "FITS, BAD_DATA": partial(in_file, fill=partial(np.nan_to_num, nan=-999), BAD_DATA=-999),
}
ARRAYS = {
    "big-endian, UNSEEN": lambda _, values, unit: unseen(values).astype(">f4"),
    "rescaled UNSEEN": lambda _, values, unit: unseen(values * 1e6) * 1e-6 if unit else values,
    "masked": lambda _, values, unit: np.ma.masked_array(np.nan_to_num(values), np.isnan(values)),
    "dask": lambda _, values, unit: da.from_array(unseen(values), 100),
    "Quantity in µK": lambda _, values, unit: unseen(values) * (1e6 * u.uK if unit else u.one),
    "DataArray, RING, mK": lambda _, values, unit: labelled(
        ring(values) * (1e3 if unit else 1), unit and f"m{unit}", ordering="RING"
    ),
}
OTHERS = {
    "DataArray, partial": lambda _, values, unit: labelled(
        values[..., SEEN], unit, {"pix": SEEN}, nside=NSIDE
    ),
    "store": in_store,
    ".npy, RING": in_npy,
}
FORMS = FILES | ARRAYS | OTHERS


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
TAKE_LABELS = {"fit": lambda m, c: fitted(c, index_nside={"dust_beta": m}).dust_beta}
TAKE_HITS = {
    "simulate": lambda m, c: lildask.simulate(NSIDE, bands=["planck/100"], hits=m).variance
}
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


@pytest.mark.parametrize("form", [*FILES, *ARRAYS, ".npy, RING"])
def test_every_form_is_the_same_channel_with_the_same_noise(tmp_path, case, form):
    signal = case.values["map"]
    sigma = np.where(np.roll(HOLES, 1), np.nan, 1e-5 + 1e-8 * PIXELS)
    (tmp_path / "noise").mkdir()
    if "partial" in form:
        sigma = np.where(HOLES, np.nan, sigma)
    sky = FORMS[form](tmp_path, signal, "K_CMB")
    noise = FORMS[form](tmp_path / "noise", sigma, "K_CMB")
    if form not in ARRAYS:
        channel = {"file": sky, "sigma_file": noise, "frequency": "90 GHz"}
        if form not in FILES:
            channel |= sky | {"sigma_file": noise["file"], "unit": "K_CMB"}
        maps = lildask.open_maps(write_run_file(tmp_path / "run.toml", channel))
    else:
        options = {"ordering": "ring" if "RING" in form else "nested", "bands": [90]}
        unit = None if "K" in form else "K_CMB"
        maps = lildask.from_arrays([sky], sigma=[noise], unit=unit, **options)
    np.testing.assert_allclose(maps["signal"][0], signal + 0 * sigma, rtol=1e-6)
    np.testing.assert_allclose(maps["variance"][0], sigma**2 + 0 * signal, rtol=1e-6)


def test_the_table_holds_every_function_that_takes_a_map():
    listed = {name.split()[0] for functions in KINDS.values() for name in functions}
    public = {name: getattr(lildask, name) for name in lildask.__all__}
    takers = {
        name
        for name, function in public.items()
        if inspect.isfunction(function)
        for own in inspect.signature(function).parameters.values()
        if own.name in ("mask", "truth", "hits", "to") or "ndarray | str" in str(own.annotation)
    }
    assert len(takers) > 10
    assert takers - listed == {"from_arrays"}  # which the test of channels has


def test_labelled_channels_reach_apply_weights_by_their_names(case):
    signal = case.maps["signal"]
    attrs = {"units": "uK_CMB", "ordering": "RING"}
    given = xr.DataArray(ring(signal.values) * 1e6, signal.coords, signal.dims, attrs=attrs)
    found = lildask.apply_weights(case.fit, case.maps, to=given[::-1])
    np.testing.assert_allclose(found["cmb"], case.fit["cmb"], atol=2e-8)


def test_a_mask_or_labels_in_memory_are_known_again_by_their_content(case):
    for name_of in (
        lambda values: lildask.open_mask(values / 2)["mask"].data.name,
        lambda values: as_labels(values, NSIDE).name,
    ):
        assert name_of(PIXELS % 3) == name_of(PIXELS % 3) != name_of(PIXELS % 2)


@pytest.mark.parametrize("form", FILES)
def test_every_file_fixes_an_index_alike(tmp_path, case, form):
    kelvin = np.where(HOLES, np.nan, 15 + PIXELS / 100)
    path = FORMS[form](tmp_path, kelvin, "K")
    in_file(tmp_path, case.values["map"], "K_CMB", name="sky.fits")
    dust = {"name": "dust", "sed": "modified_blackbody", "reference": "90 GHz", "beta": 1.6}
    run = write_run_file(
        tmp_path / "run.toml",
        {"file": "sky.fits", "sigma": "9 uK", "frequency": "90 GHz"},
        components=[dust | {"temperature": {"map": path.name, "min": "10 K", "max": "30 K"}}],
    )
    np.testing.assert_allclose(lildask.open_maps(run)["fixed_dust_temperature"], kelvin, rtol=1e-6)


def test_the_door_computes_nothing(no_compute, case):
    lazy = {kind: da.from_array(values, 64) for kind, values in case.values.items()}
    with no_compute():
        lildask.open_map(lazy["map"], ordering="ring", unit="uK")
        lildask.open_mask(lazy["mask"])
        lildask.from_arrays([lazy["map"]], sigma=1, unit="uK", ordering="ring", bands=[90])
