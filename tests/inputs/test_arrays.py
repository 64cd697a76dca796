"""Maps from arrays."""

import astropy.units as u
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError, schema
from tests.support import skies
from tests.support.files import write_map, write_run_file
from tests.support.skies import as_maps


def test_the_answer_is_the_same_in_any_unit_ordering_and_channel_order(sky, fitted):
    scale = np.array(
        [[1e6], [1e3], *([1 / band.cmb_per_rj] for band in skies.BANDS[2:6]), [288.1489]]
    )
    units = ["uK_CMB", "mK", *["K_RJ"] * 4, "MJy/sr"]
    signal, variance = (
        hp.reorder(sky[n].values * scale**p, n2r=True) for n, p in (("signal", 1), ("variance", 2))
    )
    for wrap in (np.asarray, da.from_array):
        maps = lildask.from_arrays(
            wrap(signal[::-1]),
            wrap(variance[::-1]),
            bands=skies.BANDS[::-1],
            unit=units[::-1],
            ordering="RING",
        )
        fit = lildask.fit(maps).compute()
        assert np.percentile(np.abs(fit["cmb"] - fitted["cmb"]) / fitted["cmb_sigma"], 99.5) < 1e-3
        np.testing.assert_allclose(fit["chi2"], fitted["chi2"], atol=5e-3, rtol=1e-4)


def test_masked_and_unseen_values_are_missing_and_the_arrays_are_untouched(sky):
    signal = np.ma.masked_array(sky["signal"].values.copy())
    signal[0, 0], signal[1, 1] = np.ma.masked, hp.UNSEEN
    maps = as_maps(signal, skies.NOMINAL_SIGMA**2).compute()
    for name in ("signal", "variance"):
        np.testing.assert_array_equal(np.argwhere(maps[name].isnull().values), [[0, 0], [1, 1]])
    assert signal[1, 1] == np.float32(hp.UNSEEN)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((7, 100), {}, "not a whole HEALPix sky"),
        ((7, 108), {}, "power of 2"),
        ((768, 7), {}, "Pixels go on the last axis"),
        ((6, 48), {}, "6 channels, but planck has 9 bands"),
        ((7, 48), {"instrument": None}, "Say what the channels are"),
        ((2, 48), {"bands": ["100", "100"]}, "a name of its own"),
        ((7, 48), {"unit": "furlong"}, "Unknown unit"),
        ((7, 48), {"ordering": "spiral"}, "Unknown ordering"),
        ((4, 7, 48), {}, r"\(Stokes, channel, pixel\) for Q and U"),
        ((3, 3, 48), {"bands": ["30", "44", "70"]}, "which axis is I, Q and U"),
    ],
)
def test_wrong_arrays_are_refused(shape, options, message):
    with pytest.raises(LildaskError, match=message):
        as_maps(np.zeros(shape), np.ones(shape), **options)


def test_arrays_in_another_unit_than_stated_draw_a_warning(sky):
    arrays = sky["signal"].values * 1e6, sky["variance"].values * 1e12
    with pytest.warns(lildask.LildaskWarning, match="implausible"):
        lildask.from_arrays(*arrays, instrument="planck", unit="K_CMB", ordering="nested")


IQU = np.random.default_rng(0).normal(0, 50, (3, 4, 192))
GHZ = [30, 90.5, 150, 280]
PLAIN = {"unit": "uK", "ordering": "nested", "bands": GHZ}


@pytest.mark.parametrize(
    "arrange",
    [
        np.asarray,
        lambda values: values.swapaxes(0, 1),
        lambda values: [list(channel) for channel in values.swapaxes(0, 1)],
        lambda values: xr.DataArray(
            values[::-1].T, {"stokes": list("UQI")}, ("pix", "band", "stokes")
        ),
    ],
)
def test_maps_of_i_q_and_u_in_any_arrangement(arrange):
    for stokes, rows in ((None, 0), ("QU", slice(1, 3))):
        maps = lildask.from_arrays(arrange(IQU), arrange(IQU**2), stokes=stokes, **PLAIN)
        np.testing.assert_allclose(maps["signal"], IQU[rows] * 1e-6, rtol=1e-6)
        np.testing.assert_allclose(maps["variance"], IQU[rows] ** 2 * 1e-12, rtol=1e-6)
    assert [band.frequency for band in schema.bands_of(maps)] == GHZ


DEPTHS = np.array([900.0, 2000, 3000, 4000])


@pytest.mark.parametrize(
    "noise",
    [
        {"depth": DEPTHS},
        {"depth": [f"{depth / 1e3} mK-arcmin" for depth in DEPTHS]},
        {"variance": [f"{depth} uK arcmin" for depth in DEPTHS]},
        {"depth": DEPTHS * u.uK * u.arcmin},
        {"sigma": DEPTHS / hp.nside2resol(4, arcmin=True)},
        {
            "variance": [
                (depth / hp.nside2resol(4, arcmin=True) * 1e-3 * u.mK) ** 2 for depth in DEPTHS
            ]
        },
    ],
)
def test_each_way_to_give_the_noise(noise):
    maps = lildask.from_arrays(IQU[0], **noise, **PLAIN)
    expected = (DEPTHS * 1e-6) ** 2 / hp.nside2pixarea(4, degrees=True) / 3600
    np.testing.assert_allclose(maps["variance"][:, 7], expected, rtol=1e-6)


def test_quantities_keep_their_units():
    x = 0.0479924 * 150 / 2.7255
    in_rj = IQU[0, 0] * x**2 * np.exp(x) / np.expm1(x) ** 2 * u.def_unit("uK_RJ")
    options = {"depth": 900, "ordering": "nested", "bands": [0.15 * u.THz, 3 * u.mm]}
    maps = lildask.from_arrays([in_rj, IQU[0, 1] / 1e3 * u.mK], fwhm=[1 * u.deg, 5], **options)
    np.testing.assert_allclose(maps["signal"], IQU[0, :2] * 1e-6, rtol=1e-4)
    found = [(band.frequency, band.fwhm) for band in schema.bands_of(maps)]
    np.testing.assert_allclose(found, [(150, 60), (99.93, 5)], rtol=1e-4)
    with pytest.warns(lildask.LildaskWarning, match="states the unit uK_RJ, which counts"):
        lildask.from_arrays([in_rj, IQU[0, 1]], unit="uK_CMB", **options)
    with pytest.raises(LildaskError, match="could be sigma or variance"):
        lildask.from_arrays(IQU[0], 5 * u.uK, **PLAIN)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_sigma_given_as_the_variance_draws_a_warning(sky, wrap):
    arrays = wrap(sky["signal"].values), sky["variance"].values.mean(1) ** 0.5
    with pytest.warns(lildask.LildaskWarning, match="that it is σ or σ²"):
        lildask.from_arrays(*arrays, instrument="planck", unit="K", ordering="nested").compute()


def test_the_solar_dipole_is_noticed_and_subtracted():
    towards = hp.ang2vec(264.02, 48.25, lonlat=True)
    dipole = 3362 * towards @ hp.pix2vec(4, np.arange(192), nest=True)
    with pytest.warns(lildask.LildaskWarning, match='Set dipole = "solar" to'):
        lildask.from_arrays(IQU[0] + dipole, sigma=5, **PLAIN)
    maps = lildask.from_arrays(IQU[0] + dipole, sigma=5, dipole="solar", **PLAIN)
    np.testing.assert_allclose(maps["signal"], IQU[0] * 1e-6, atol=1e-9)


def test_a_dataarrays_labels_say_which_channel_is_which(sky):
    options = {"ordering": "nested", "instrument": "planck"}
    maps = lildask.from_arrays(sky["signal"][::-1], sky["variance"], **options)
    for name in ("signal", "variance"):
        np.testing.assert_array_equal(maps[name].sel(channel=sky["channel"]), sky[name])
    with pytest.raises(LildaskError, match="not the order of `bands`"):
        lildask.from_arrays(sky["signal"][::-1], sigma="30 uK", bands=skies.BANDS, **options)


def test_a_coarser_channel_is_upgraded_and_known_as_such():
    options = {"unit": "uK", "ordering": "ring", "instrument": "planck", "bands": [28.4, 100]}
    coarse = IQU[0, 0, :48]
    maps = lildask.from_arrays([coarse, IQU[0, 1]], sigma=[3, 5], **options)
    assert list(maps["channel"]) == ["planck-pr3/30", "planck-pr3/100"]
    assert maps.attrs["resolution"] == {"planck-pr3/30": {"observed_nside": 2}}
    np.testing.assert_allclose(
        maps["signal"][0], hp.ud_grade(coarse, 4, order_out="NEST") * 1e-6, rtol=1e-6
    )
    np.testing.assert_allclose(maps["variance"][:, 0], [36e-12, 25e-12], rtol=1e-6)
    with pytest.raises(LildaskError, match="the signal's nside, 2"):
        lildask.from_arrays([coarse, IQU[0, 1]], np.ones((2, 192)), **options)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("has_whole", [True, False])
def test_halves_monopoles_and_beams_are_those_of_a_run_file(tmp_path, is_lazy, has_whole):
    whole, *halves = np.random.default_rng(0).normal(0, 80, (3, 2, 192))
    hits = 1.0 + np.arange(192) % 3
    beam = hp.gauss_beam(np.radians(20), 11)
    np.savetxt(tmp_path / "beam.txt", beam)
    write_map(tmp_path / "hits.fits", {"HITS": (hits, None)})
    channels = [
        {"frequency": "30 GHz", "monopole": "12 uK_RJ", "beam": "beam.txt"},
        {"frequency": "217 GHz", "monopole": "1 mK_CMB", "fwhm": "1 deg"},
    ]
    for k, keys in enumerate(channels):
        files = [
            write_map(tmp_path / f"{k}{n}.fits", {"T": (sky[k], "uK_RJ")}).name
            for n, sky in enumerate((whole, *halves))
        ]
        keys |= {"halves": files[1:], "depth": "9000 uK arcmin", "hits": "hits.fits"}
        keys |= {"file": files[0]} if has_whole else {}
    expected = lildask.open_maps(write_run_file(tmp_path / "run.toml", *channels))
    wrap = da.from_array if is_lazy else np.asarray
    found = lildask.from_arrays(
        wrap(whole) if has_whole else None,
        halves=tuple(map(wrap, halves)),
        unit="uK_RJ",
        ordering="nested",
        bands=np.array([30, 217]),
        depth=np.int64(9000),
        hits=hits,
        monopole=[12, "1 mK_CMB"],
        beams=[beam, None],
        fwhm=[None, 1 * u.deg],
    )
    assert found.attrs["bands"] == expected.attrs["bands"]
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)
    np.testing.assert_allclose(found["split_variance"][0], 2 * found["variance"], rtol=1e-6)


def test_beams_and_halves_in_other_forms():
    signal = np.random.default_rng(0).normal(0, 80, (2, 3, 192))
    common = {"sigma": 9, "unit": "uK", "ordering": "nested", "bands": [30, 90, 150]}
    polarized = hp.gauss_beam(np.radians(20), 11, pol=True)
    for sky, beams, column in (
        (signal[0], polarized[:, 0], 0),
        (signal[0], np.tile(polarized[:, 0], (3, 1)), 0),
        (signal, polarized, 1),
        (signal, [polarized] * 3, 1),
    ):
        band = lildask.from_arrays(sky, beams=beams, **common).attrs["bands"][2]
        np.testing.assert_allclose(band["window"], polarized[:, column])
    one = lildask.from_arrays(signal[0, 0], **common | {"bands": "planck/100"})
    assert list(one["channel"]) == ["planck-pr3/100"]
    for wrong, message in (
        ({"beams": [30, 20, 10]}, "as `fwhm`"),
        ({"beams": ["3 deg"] * 3}, "as `fwhm`"),
        ({"beams": polarized, "fwhm": 30}, "not both"),
        ({"halves": signal[0]}, "must be a pair"),
        ({"halves": signal[:, :, :48]}, "the shape and the channels"),
    ):
        with pytest.raises(LildaskError, match=message):
            lildask.from_arrays(signal[0], **common, **wrong)
