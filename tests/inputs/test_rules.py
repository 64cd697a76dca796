"""What a source states counts, and no column is taken for what it is not."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import lildask
from lildask import LildaskError, LildaskWarning
from lildask.cli import operands
from lildask.inputs.single_maps import NO_LABEL, as_labels, as_map
from lildask.sphere.pixels import spread
from tests.support.files import write_map, write_run_file

COUNT = 3072
RNG = np.random.default_rng(4)
SKY, Q, U = RNG.normal(0, 1e-4, (3, COUNT))
KEEP = RNG.random(COUNT) > 0.3
ONES = np.ones(COUNT)
X = 0.0479924 * 353 / 2.7255
RJ_PER_CMB = X**2 * np.exp(X) / np.expm1(X) ** 2


def channel(folder, columns, noise=None, stokes="I", cards=None, noise_cards=None, **keys):
    """The maps of one channel at 353 GHz, whose noise may be in n.fits."""
    write_map(folder / "m.fits", columns, **(cards or {}))
    if noise:
        write_map(folder / "n.fits", noise, **(noise_cards or {}))
    keys = {"file": "m.fits", "frequency": "353 GHz"} | keys
    run = write_run_file(folder / "run.toml", keys, stokes=stokes)
    return lildask.open_maps(run).isel(channel=0).compute()


@pytest.mark.parametrize(
    ("header", "setting", "noise_header", "kelvin"),
    [
        ("K", "K_RJ", "K", 1 / RJ_PER_CMB),
        ("K", "K_RJ", "uK", 1e-6 / RJ_PER_CMB),
        ("K_RJ", None, "uK", 1e-6 / RJ_PER_CMB),
        ("mK", "K_RJ", "mK", 1 / RJ_PER_CMB),
        (None, "K_RJ", "uK_CMB", 1e-6),
        (None, "K_RJ", None, 1 / RJ_PER_CMB),
    ],
)
def test_a_channels_unit_reaches_its_noise(tmp_path, header, setting, noise_header, kelvin):
    noise = {"T": (ONES * 2e-5 / kelvin, noise_header)}
    keys = {"sigma_file": "n.fits"} | ({"unit": setting} if setting else {})
    maps = channel(tmp_path, {"T": (SKY * RJ_PER_CMB, header)}, noise, **keys)
    np.testing.assert_allclose(maps["signal"], SKY, rtol=1e-4)
    np.testing.assert_allclose(maps["variance"], 4e-10, rtol=1e-4)


def test_an_ordering_that_fills_one_files_gap_leaves_anothers_header(tmp_path):
    variance = RNG.uniform(1e-10, 2e-10, COUNT)
    maps = channel(
        tmp_path,
        {"T": (hp.reorder(SKY, n2r=True), "K")},
        {"T": (variance, "K^2")},
        cards={"ordering": None},
        ordering="ring",
        variance_file="n.fits",
    )
    np.testing.assert_allclose([maps["signal"], maps["variance"]], [SKY, variance], rtol=1e-6)
    nested = write_map(tmp_path / "nested.fits", {"MASK": (KEEP, "K")})
    np.testing.assert_array_equal(operands.open_operand(str(nested), None, "0", "ring"), KEEP)
    np.testing.assert_array_equal(operands.open_mask(str(nested), "0", "ring")["mask"], KEEP)
    with pytest.warns(LildaskWarning, match="states the ordering NESTED.*read as ring"):
        corrected = lildask.open_map(nested, ordering="ring")
    np.testing.assert_array_equal(corrected, hp.reorder(KEEP * 1.0, r2n=True))


def test_a_files_one_unit_serves_its_variance_squared(tmp_path):
    columns = {"T": (SKY * 1e3, None), "MAP_VARIANCE": (ONES * 1e-4, None)}
    maps = channel(tmp_path, columns, cards={"BUNIT": "mK"})
    np.testing.assert_allclose([maps["signal"], maps["variance"]], [SKY, ONES * 1e-10], rtol=1e-6)


def test_noise_in_another_frame_is_refused(tmp_path):
    with pytest.raises(LildaskError, match="It is equatorial, and its channel is galactic"):
        noise = {"T": (ONES, "uK")}
        channel(
            tmp_path, {"T": (SKY, "K")}, noise, "I", None, {"COORDSYS": "C"}, sigma_file="n.fits"
        )


def test_a_ring_array_taken_as_nested_draws_a_warning():
    np.random.seed(0)  # noqa: NPY002 (healpy draws from the global generator)
    smooth = hp.synfast(1 / (1 + np.arange(40.0)) ** 3, 32)
    band = np.abs(hp.pix2ang(32, np.arange(12288), lonlat=True)[1]) > 20
    for opener, values in ((lildask.open_map, smooth), (lildask.open_mask, band)):
        with pytest.warns(LildaskWarning, match="read as NESTED, but looks RING"):
            opener(values)
        opener(values, ordering="ring")
        opener(hp.reorder(values * 1.0, r2n=True))
    with pytest.warns(LildaskWarning, match="read as RING, but looks NESTED"):
        nested = [hp.reorder(smooth, r2n=True) * 100]
        lildask.from_arrays(nested, sigma=5, unit="uK", ordering="ring", bands=[90])
    numbers = np.arange(12288)
    for pattern in (numbers, numbers // 7 % 5, numbers // 16 % 2, numbers // 2 % 2, numbers > 3071):
        lildask.open_map(pattern)


def test_real_labels_in_ring_order_are_noticed(shared_data):
    (path,) = (shared_data / "labels").glob("*.npy")
    with pytest.warns(LildaskWarning, match="looks RING"):
        as_labels(path, 64)
    found = as_labels({"file": path, "ordering": "ring"}, 64)
    np.testing.assert_array_equal(found, hp.reorder(np.load(path), r2n=True))


def test_labels_are_whole_numbers_of_the_right_size(tmp_path):
    large = 2**24 + np.arange(COUNT) % 3
    path = write_map(tmp_path / "l.fits", {"T": (large, None)}, dtype="J", TNULL1=2**24)
    np.testing.assert_array_equal(as_labels(path, 16), np.where(large == 2**24, NO_LABEL, large))
    with pytest.raises(LildaskError, match="must be integers"):
        as_labels(np.where(np.arange(12288) == 1, 0.5, 1), 32)
    with pytest.raises(LildaskError, match="these are of nside 16"):
        as_labels(large, 8)
    with pytest.raises(LildaskError, match="labels are galactic, and the maps ecliptic"):
        as_labels(path, 16, "ecliptic")


IQU = {"I_STOKES": (SKY, "K"), "Q_STOKES": (Q, "K"), "U_STOKES": (U, "K")}
VARIANCE = (ONES * 1e-10, "K^2")


@pytest.mark.parametrize(
    ("columns", "noise", "keys", "message"),
    [
        ({"HITS": (ONES, "K")}, None, {"sigma": "9 uK"}, "named as an intensity map"),
        ({"Q_STOKES": (Q, "K"), "N_OBS": (ONES, None)}, None, {"sigma": "9 uK"}, "intensity"),
        ({"a": (Q, "K"), "b": (U, "K")}, None, {"sigma": "9 uK"}, "not clear which column"),
        (IQU, {"QQ_COV": VARIANCE}, {"variance_file": "n.fits"}, "the noise of Stokes I"),
        (IQU, {"II_COV": VARIANCE}, {"variance_file": "n.fits", "stokes": "QU"}, "of Stokes QU"),
        (IQU, {"TMASK": (KEEP, "K^2")}, {"variance_file": "n.fits"}, "the noise of Stokes I"),
        (IQU, {"N_OBS": (ONES, None)}, {"variance_file": "n.fits"}, "holds hits"),
        (IQU, {"T": (SKY, "K")}, {"sigma_file": "n.fits"}, "often negative"),
        (IQU, {"II_COV": VARIANCE}, {"hits_file": "n.fits", "sigma0": "1 mK"}, "as the hits"),
    ],
)
def test_a_column_that_says_it_is_something_else_is_refused(
    tmp_path, columns, noise, keys, message
):
    with pytest.raises(LildaskError, match=message):
        channel(tmp_path, columns, noise, **keys)


def test_a_position_that_lands_on_another_kind_of_column_draws_a_warning(tmp_path):
    with pytest.warns(LildaskWarning, match="column 1 is named Q_STOKES"):
        channel(tmp_path, IQU, sigma="9 uK", column=1)


def test_a_mask_is_found_by_its_name_and_judged_by_its_values(tmp_path):
    path = write_map(tmp_path / "m.fits", {"I_STOKES": (SKY, "K"), "TMASK": (KEEP, None)})
    np.testing.assert_array_equal(lildask.open_mask(path)["mask"], KEEP)
    for wrong in ({"file": path, "column": 0}, SKY):
        with pytest.raises(LildaskError, match="looks like a sky"):
            lildask.open_mask(wrong)
    path = write_map(tmp_path / "two.fits", {"TMASK": (KEEP, None), "PMASK": (~KEEP, None)})
    with pytest.raises(LildaskError, match="Set `column` to one of: TMASK, PMASK"):
        lildask.open_mask(path)


@pytest.mark.parametrize(("convention", "sign"), [("COSMO", 1), ("IAU", -1)])
def test_q_and_u_of_a_file_or_an_array(tmp_path, convention, sign):
    path = write_map(tmp_path / "m.fits", IQU, POLCCONV=convention)
    np.testing.assert_allclose(lildask.open_map(path), SKY, rtol=1e-6)
    np.testing.assert_allclose(lildask.open_map(path, stokes="QU"), [Q, sign * U], rtol=1e-6)
    swapped = xr.DataArray([U, Q], {"stokes": ["U", "Q"]}, ("stokes", "pix"))
    for given in ([SKY, Q, U], np.array([SKY, Q, U]).T, swapped):
        np.testing.assert_array_equal(lildask.open_map(given, stokes="QU"), [Q, U])


def test_the_columns_of_so_files_are_known(shared_data):
    path = shared_data / "so-sat" / "map_d1s1_equ_145ghz_r7_uKcmb_qu.fits"
    expected = hp.read_map(path, field=(0, 1), nest=True) * 1e-6
    np.testing.assert_allclose(lildask.open_map(path), expected, rtol=1e-6)


@pytest.mark.parametrize("partial", [False, True])
def test_several_values_a_pixel_are_several_maps(tmp_path, partial):
    values = np.array([SKY, Q, U, SKY]).T
    pixels = np.arange(COUNT)[:: 1 + partial]
    columns = [fits.Column("PIXEL", "J", array=pixels)] * partial
    table = fits.BinTableHDU.from_columns(
        [*columns, fits.Column("S", "4D", "K", array=values[pixels])]
    )
    table.header.update(ORDERING="NESTED", NSIDE=16)
    table.writeto(tmp_path / "m.fits")
    with pytest.raises(LildaskError, match=r"one of: S\[0\], S\[1\]"):
        lildask.open_map(tmp_path / "m.fits")
    found = lildask.open_map(tmp_path / "m.fits", column=2)
    np.testing.assert_allclose(found[pixels], U[pixels], rtol=1e-6)
    fits.delval(tmp_path / "m.fits", "NSIDE", ext=1)
    with pytest.raises(LildaskError, match="NSIDE"):
        lildask.open_map(tmp_path / "m.fits", column=0)


def test_a_part_of_a_sky_is_not_a_coarser_whole(sky):
    with pytest.raises(LildaskError, match="not a whole HEALPix sky"):
        lildask.open_map(sky["true_cmb"][:768])
    with pytest.raises(LildaskError, match="not a whole HEALPix sky"):
        part = sky.isel(pix=slice(768))
        lildask.from_arrays(
            part["signal"], part["variance"], ordering="nested", instrument="planck"
        )


@pytest.mark.parametrize(
    ("noise", "keys"),
    [
        ({"T": (KEEP * 50, None)}, {"hits_file": "n.fits", "sigma": "9 uK"}),
        ({"T": (KEEP * 50, None)}, {"hits": "n.fits", "depth": "900 uK arcmin"}),
        ({"T": (KEEP * 1e10, "1/K^2")}, {"inverse_variance_file": "n.fits"}),
        (None, {"missing": 0, "sigma": "9 uK"}),
    ],
)
def test_zeros_where_nothing_was_observed_are_missing(tmp_path, noise, keys):
    maps = channel(tmp_path, {"T": (SKY * KEEP, "K")}, noise, monopole="1 uK", **keys)
    np.testing.assert_array_equal(maps["signal"].notnull(), KEEP)
    np.testing.assert_array_equal(maps["variance"].notnull(), KEEP)


@pytest.mark.parametrize("mark", [0, -9999])
def test_a_filler_that_nothing_explains_draws_a_warning(tmp_path, mark):
    values = np.where(KEEP, SKY * 1e6, mark)
    with pytest.warns(LildaskWarning, match=f"set `missing` to {mark}"):
        channel(tmp_path, {"T": (values, "uK"), "HITS": (0 * ONES, None)}, sigma="9 uK")
    with pytest.warns(LildaskWarning, match=f"set `missing` to {mark}"):
        lildask.from_arrays([values], sigma=9, unit="uK", ordering="ring", bands=[90])


# In µK²: noise in which I, Q and U are all correlated.
COVARIANCE = np.array([[100.0, 30, -20], [30, 220, 60], [-20, 60, 180]])
PAIRS = {"II": (0, 0), "IQ": (0, 1), "IU": (0, 2), "QQ": (1, 1), "QU": (1, 2), "UU": (2, 2)}


def assert_has_covariance(maps, scale=1.0):
    found = [*maps["variance"].values[:, -1].ravel(), float(maps["qu_covariance"].values.flat[-1])]
    np.testing.assert_allclose(found, np.array([220, 180, 60]) * 1e-12 * scale, rtol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("matrix", "unit", "key"),
    [
        (COVARIANCE, "uK_CMB^2", None),
        (COVARIANCE * 1e-6 * RJ_PER_CMB**2, "mK_RJ^2", None),
        (COVARIANCE * RJ_PER_CMB**2, "uK_RJ^2", "variance_file"),
        (np.linalg.inv(COVARIANCE * RJ_PER_CMB**2), "1/uK_RJ^2", "inverse_variance_file"),
    ],
)
def test_the_covariance_of_q_and_u_in_a_file_follows_its_unit(tmp_path, matrix, unit, key, sign):
    signs = np.array([1, 1, sign])
    noise = {
        name: (ONES * (matrix * np.outer(signs, signs))[at], unit) for name, at in PAIRS.items()
    }
    read = lambda stokes: channel(  # noqa: E731
        tmp_path,
        IQU if key else IQU | noise,
        key and noise,
        stokes,
        {"POLCCONV": "COSMO" if sign == 1 else "IAU"},
        **({key: "n.fits"} if key else {}),
    )
    assert_has_covariance(read("QU"))
    for name in ("m.fits", "n.fits"):
        (tmp_path / name).unlink(missing_ok=True)
    np.testing.assert_allclose(read("I")["variance"], 100e-12, rtol=1e-4)


@pytest.mark.parametrize("road", ["numpy", "dask", "Quantity", "export", "store", "upgrade"])
def test_the_covariance_of_q_and_u_in_arrays_follows_its_unit(tmp_path, road):
    signal = np.array([[Q], [U]]) * 1e6 * RJ_PER_CMB
    variance, covariance = (
        np.array([[220.0], [180.0]]) * RJ_PER_CMB**2,
        ONES[None] * 60 * RJ_PER_CMB**2,
    )
    if road == "dask":
        covariance = xr.DataArray(covariance).chunk().data
    if road == "Quantity":
        covariance = covariance * 1e-6 * u.mK**2
    maps = lildask.from_arrays(
        signal, variance, qu_covariance=covariance, unit="uK_RJ", ordering="ring", bands=[353]
    )
    if road in ("export", "upgrade"):
        lildask.export(maps, tmp_path)
        maps = lildask.open_maps(tmp_path, stokes="QU", nside=32 if road == "upgrade" else 16)
    if road == "store":
        lildask.write(maps, tmp_path / "m.zarr")
        maps = lildask.open_maps(tmp_path / "m.zarr")
    assert_has_covariance(maps.isel(channel=0).compute(), 4 if road == "upgrade" else 1)


@pytest.mark.parametrize(
    ("column", "message"),
    [((SKY, "K_CMB"), "no unit of beta"), ((ONES * 19, None), "lie outside 1 to 2")],
)
def test_a_map_that_cannot_be_its_index_is_refused(tmp_path, column, message):
    write_map(tmp_path / "beta.fits", {"T": column})
    write_map(tmp_path / "m.fits", IQU)
    beta = {"map": "beta.fits", "min": 1, "max": 2}
    run = write_run_file(
        tmp_path / "run.toml",
        {"file": "m.fits", "frequency": "90 GHz", "sigma": "9 uK"},
        components=[{"name": "p", "sed": "power_law", "reference": "90 GHz", "beta": beta}],
    )
    with pytest.raises(LildaskError, match=f"beta.fits: .*{message}"):
        lildask.open_maps(run)


def test_a_unit_or_a_name_tells_that_a_column_is_something_else(tmp_path):
    path = write_map(tmp_path / "m.fits", {"A": (ONES * 1e-10, "K^2"), "B": (SKY, "K")})
    np.testing.assert_allclose(lildask.open_map(path), SKY, rtol=1e-6)
    assert lildask.open_map(path, column="A", unit="uK").attrs["units"] == "K^2"
    with pytest.raises(LildaskError, match="so it is noise and no sky"):
        channel(tmp_path, {"T": (ONES, "uK^2")}, sigma="5 uK")
    noise = {"INV_NOISE": (ONES / 25, None)}
    maps = channel(tmp_path, {"T": (SKY * 1e6, None)}, noise, unit="uK", variance_file="n.fits")
    np.testing.assert_allclose(maps["variance"], 25e-12, rtol=1e-6)
    for columns, message in (
        ({"T": (np.abs(SKY) * 1e3, "mK")}, "in mK, has no weight above"),
        ({"T": (np.abs(SKY) * (np.arange(COUNT) < 500), None)}, "looks like a sky"),
        ({"BAD": (KEEP, None)}, "Set `column` to one of: BAD"),
        ({"T": (KEEP * 255, None)}, "divide it by its largest"),
    ):
        with pytest.raises(LildaskError, match=message):
            lildask.open_mask(write_map(tmp_path / "k.fits", columns))
    kept = lildask.open_mask(write_map(tmp_path / "k.fits", {"T": (KEEP, "mK")}))
    np.testing.assert_array_equal(kept["mask"], KEEP)


def test_a_map_behind_another_table_is_found(tmp_path):
    with fits.open(write_map(tmp_path / "m.fits", {"T": (SKY, "K")})) as hdus:
        hdus.insert(1, fits.BinTableHDU.from_columns([fits.Column("ELL", "J", array=range(5))]))
        hdus.writeto(tmp_path / "two.fits")
    np.testing.assert_allclose(lildask.open_map(tmp_path / "two.fits"), SKY, rtol=1e-6)


@pytest.mark.parametrize("arrange", [np.asarray, np.transpose, np.asfortranarray])
@pytest.mark.parametrize("dtype", ["<f8", ">f4"])
def test_a_channel_of_i_q_and_u_in_numpys_own_file(tmp_path, arrange, dtype):
    np.save(tmp_path / "m.npy", arrange(np.array([SKY, Q, U], dtype)))
    keys = {"file": "m.npy", "frequency": "353 GHz", "unit": "K", "sigma": "9 uK"}
    with pytest.raises(LildaskError, match="Set `ordering`"):
        lildask.open_maps(write_run_file(tmp_path / "run.toml", keys))
    run = write_run_file(tmp_path / "run.toml", keys | {"ordering": "nested"}, stokes="QU")
    np.testing.assert_allclose(lildask.open_maps(run)["signal"][:, 0], [Q, U], rtol=1e-6)


def test_labels_too_large_for_a_file_are_not_merged(tmp_path):
    labels = np.where(KEEP, 2**50, 2**50 + 1)
    hp.write_map(tmp_path / "l.fits", labels, nest=True, dtype=np.int64)
    np.testing.assert_array_equal(as_labels(tmp_path / "l.fits", 16), labels)
    hp.write_map(tmp_path / "huge.fits", labels + 2**60, nest=True, dtype=np.int64)
    with pytest.raises(LildaskError, match="Number them from 0"):
        as_labels(tmp_path / "huge.fits", 16)
    np.testing.assert_array_equal(as_labels(labels + 2**60, 16), labels + 2**60)


def test_arrays_that_could_be_misread():
    options = {"ordering": "nested", "bands": [353], "sigma": 1e-5 * u.K}
    usual = lildask.from_arrays([SKY * 300 * u.MJy / u.sr], **options)["signal"]
    other = lildask.from_arrays([(SKY * 300 * u.MJy / u.sr).to("Jy/arcsec2")], **options)["signal"]
    np.testing.assert_allclose(other, usual, rtol=1e-6)
    with pytest.warns(LildaskWarning, match="set `missing` to -32768"):
        lildask.from_arrays([np.where(SKY > 3e-4, -32768, SKY * 1e6)], unit="uK", **options)
    with pytest.warns(LildaskWarning, match="list of two pairs"):
        lildask.from_arrays([[Q, U], [Q, U]], unit="K", **options | {"bands": [90, 150]})


@pytest.mark.parametrize("mark", [-32768, -9999, -999.9])
def test_a_few_sentinels_are_missing_wherever_they_lie(tmp_path, mark):
    values = np.random.default_rng(0).normal(3600, 100, 4 * COUNT).astype(np.float32)
    unsampled = np.setdiff1d(np.arange(4 * COUNT), spread(4 * COUNT, COUNT))[[7, 5000]]
    values[unsampled] = mark
    path = write_map(tmp_path / "m.fits", {"T": (values, "mK_RJ")})
    keys = {"sigma": 20, "unit": "mK_RJ", "ordering": "nested", "bands": 1.42}
    for found in (lildask.open_map(path), lildask.from_arrays([values], **keys)["signal"][0]):
        np.testing.assert_array_equal(np.flatnonzero(np.isnan(found)), unsampled)
    assert lildask.degrade(path, nside=16).min() > 3000


def test_a_sentinel_within_the_skys_range_is_sky():
    values = np.rint(SKY * 2e7)
    values[5] = -999
    assert lildask.open_map(values).notnull().all()


def test_a_masks_round_off_is_removed_and_its_ringing_clipped():
    rounded = KEEP + RNG.uniform(-3e-7, 3e-7, COUNT)
    np.testing.assert_array_equal(lildask.open_mask(rounded)["mask"], KEEP)
    ringing = KEEP + RNG.uniform(-1e-4, 1e-4, COUNT)
    np.testing.assert_array_equal(lildask.open_mask(ringing)["mask"] > 0, KEEP)
    np.testing.assert_array_equal(lildask.open_mask(1.008 * KEEP - 0.004)["mask"], KEEP)
    with pytest.raises(LildaskError, match="clip it"):
        lildask.open_mask(1.1 * KEEP - 0.05)


@pytest.mark.parametrize(
    ("name", "header", "given", "unit", "scale"),
    [
        ("co", "K km/s", None, "K_RJ km/s", 1),
        ("co", "mK.km.s-1", None, "K_RJ km/s", 1e-3),
        ("co", None, "K_RJ km/s", "K_RJ km/s", 1),
        ("sz", "Compton y", None, "1", 1),
        ("dust_temperature", None, "K", "K", 1),
        ("ame_peak", None, "GHz", "GHz", 1),
    ],
)
def test_the_units_of_a_fit_are_known_as_others_spell_them(
    tmp_path, name, header, given, unit, scale
):
    found = as_map(write_map(tmp_path / "m.fits", {"T": (SKY, header)}), name, unit=given)
    assert found.attrs["units"] == unit
    np.testing.assert_allclose(found, SKY * scale, rtol=1e-6)


def test_a_maps_beam_comes_through_the_door(tmp_path):
    path = write_map(tmp_path / "m.fits", {"T": (SKY, "K")}, CHANBEAM=300)
    assert lildask.open_map(path).attrs["fwhm_arcmin"] == 300
    opened = lildask.open_map(path, fwhm=7 * u.deg)
    assert lildask.open_map(opened).attrs["fwhm_arcmin"] == pytest.approx(420)
    beams = hp.gauss_beam(np.radians(10), 47, pol=True)
    for source, column in ((path, 0), ([Q, U], 1)):
        attrs = lildask.open_map(source, beam=beams).attrs
        np.testing.assert_allclose(attrs["beam_window"][2:], beams[2:, column])
        assert "fwhm_arcmin" not in attrs
