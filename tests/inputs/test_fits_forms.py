"""Each form in which maps come gives the same maps as a clean file."""

import shutil

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lildask
from lildask import LildaskError
from lildask.formats.fits import checked_nside, read_header
from lildask.solver.reference import pixels as reference
from tests.support.files import sky_columns, write_map, write_run_file
from tests.support.skies import BANDS

CHANNEL = 4


def read(tmp_path, path, top=None, **keys):
    run = write_run_file(
        tmp_path / "run.toml", {"file": path.name, "band": "planck/143", **keys}, **(top or {})
    )
    return lildask.open_maps(run).isel(channel=0).compute()


def assert_clean(maps, sky, missing=()):
    for name in ("signal", "variance"):
        expected = sky[name].values[CHANNEL].copy()
        expected[list(missing)] = np.nan
        np.testing.assert_allclose(maps[name], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(
            ("map.fits", {"ordering": word})
            for word in ("NESTED", "NEST", "nested ", "RING", "Ring")
        ),
        ("map.fits", {"per_row": 1024}),
        ("map.fits", {"per_row": 1024, "ordering": "RING", "dtype": "D"}),
        ("map.fits.gz", {}),
        ("MAP.FITS.GZ", {"ordering": "RING"}),
        ("carte [été] (1) *.Fit", {}),
        (
            "map.fits",
            {"NSIDE": "16", "FIRSTPIX": 1, "LASTPIX": 50331647, "COORDSYS": None, "INDXSCHM": None},
        ),
        ("map.fits", {"NSIDE": None}),
    ],
    ids=str,
)
def test_layouts(tmp_path, sky, name, options):
    assert_clean(
        read(tmp_path, write_map(tmp_path / name, sky_columns(sky, CHANNEL), **options)), sky
    )


@pytest.mark.parametrize(
    ("scale", "unit", "squared"),
    [
        (1, "Kcmb", "Kcmb^2"),
        (1, "K_CMB", "(K_CMB)^2"),
        (1e3, "mK, thermodynamic", None),
        (1e6, "UK_CMB", "uk_cmb**2"),
        (1e6 / BANDS[CHANNEL].cmb_per_rj, "uK_RJ", "uK_RJ^2"),
        (1 / BANDS[CHANNEL].cmb_per_mjy, "MJY/SR", "(Mjy/sr)^2"),
    ],
)
def test_units(tmp_path, sky, scale, unit, squared):
    assert_clean(
        read(
            tmp_path,
            write_map(tmp_path / "m.fits", sky_columns(sky, CHANNEL, scale, unit, squared)),
        ),
        sky,
    )


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_a_micro_sign_in_a_header(tmp_path, sky, encoding):
    path = write_map(tmp_path / "m.fits", sky_columns(sky, CHANNEL, 1e6, "uK_CMB", None))
    path.write_bytes(
        path.read_bytes().replace(b"'uK_CMB  '", "'µK_CMB".encode(encoding).ljust(9) + b"'")
    )
    assert_clean(read(tmp_path, path), sky)


def test_columns_are_found_by_name_in_any_case_and_order(tmp_path, sky):
    own, other = sky_columns(sky, CHANNEL), (np.ones(3072), "K_CMB")
    columns = {
        "Q_Stokes": other,
        "qq_cov": other,
        "ii_cov": own["II_COV"],
        "Hits": other,
        "i_stokes": own["I_STOKES"],
    }
    maps = read(tmp_path, write_map(tmp_path / "m.fits", columns))
    assert_clean(maps, sky)
    assert (maps["hits"] == 1).all()


@pytest.mark.parametrize("dtype", ["E", "D"])
@pytest.mark.parametrize(
    ("column", "value", "cards"),
    [
        ("I_STOKES", hp.UNSEEN, {}),
        ("I_STOKES", np.nan, {}),
        ("I_STOKES", -999.9, {"BAD_DATA": -999.9}),
        ("II_COV", 0, {}),
    ],
    ids=str,
)
def test_missing_pixels(tmp_path, sky, dtype, column, value, cards):
    columns = sky_columns(sky, CHANNEL, 1e6, "uK", "uK^2")
    columns[column][0][[3, 700]] = value
    assert_clean(
        read(tmp_path, write_map(tmp_path / "m.fits", columns, dtype=dtype, **cards)), sky, [3, 700]
    )


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize("order", [np.sort, np.asarray])
def test_a_partial_sky(tmp_path, sky, ordering, order):
    pixels = order(np.random.default_rng(0).permutation(np.arange(500, 1500))[:700])
    path = write_map(
        tmp_path / "m.fits", sky_columns(sky, CHANNEL), ordering=ordering, pixels=pixels
    )
    assert_clean(read(tmp_path, path), sky, np.setdiff1d(np.arange(3072), pixels))


def test_a_partial_sky_as_healpy_writes_it(tmp_path, sky):
    signal = sky["signal"].values[CHANNEL].copy()
    signal[100:] = hp.UNSEEN
    hp.write_map(
        tmp_path / "m.fits",
        hp.reorder(signal, n2r=True),
        partial=True,
        column_units="K_CMB",
        dtype="f4",
    )
    maps = read(tmp_path, tmp_path / "m.fits", sigma="25 uK")
    np.testing.assert_array_equal(maps["signal"], np.where(np.arange(3072) < 100, signal, np.nan))


def test_empty_chunks_reach_no_engine(sky, monkeypatch):
    sizes, fit_pixels = [], reference.fit_pixels
    monkeypatch.setattr(
        reference, "fit_pixels", lambda *given: sizes.append(given[3].size) or fit_pixels(*given)
    )
    partial = sky.copy(deep=True)
    partial["signal"][:, 256:] = np.nan
    assert (
        lildask.fit(partial, engine="numpy")["cmb"].notnull().sum().compute() == sum(sizes) == 256
    )


@pytest.mark.parametrize(
    ("key", "name", "unit", "of_variance", "more"),
    [
        ("variance_file", "T", "uK^2", lambda v: v * 1e12, {}),
        ("variance_file", "T", None, lambda v: v * 1e6, {"noise_unit": "mK^2"}),
        ("variance_file", "T", None, lambda v: v, {"unit": "K_CMB"}),
        ("variance_file", "SIGMA", "uK", lambda v: v**0.5 * 1e6, {}),
        ("variance_file", "T", "1/uK^2", lambda v: 1e-12 / v, {}),
        ("sigma_file", "T", "mK", lambda v: v**0.5 * 1e3, {}),
        ("inverse_variance_file", "T", "K_CMB^-2", lambda v: 1 / v, {}),
        ("hits_file", "T", None, lambda v: 4e-6 / v, {"sigma0": "2 mK"}),
    ],
)
def test_noise_in_a_file_of_its_own(tmp_path, sky, key, name, unit, of_variance, more):
    columns = sky_columns(sky, CHANNEL)
    write_map(
        tmp_path / "noise.fits",
        {name: (of_variance(columns.pop("II_COV")[0]), unit)},
        ordering="RING",
    )
    assert_clean(
        read(tmp_path, write_map(tmp_path / "m.fits", columns), **{key: "noise.fits"}, **more), sky
    )


def test_depth_is_noise_times_the_side_of_a_pixel(tmp_path, sky):
    maps = read(
        tmp_path,
        write_map(tmp_path / "m.fits", sky_columns(sky, CHANNEL)),
        depth="3300 uK_CMB arcmin",
    )
    np.testing.assert_allclose(
        maps["variance"], (3.3e-3 / hp.nside2resol(16, arcmin=True)) ** 2, rtol=1e-6
    )


def test_regrading_scales_the_variance(tmp_path, sky):
    columns = sky_columns(sky, CHANNEL)
    columns["I_STOKES"][0][[0, 4, 5, 6, 7]] = np.nan
    path = write_map(tmp_path / "m.fits", columns, ordering="RING")
    signal, variance = (
        columns["I_STOKES"][0],
        np.where(np.isnan(columns["I_STOKES"][0]), np.nan, columns["II_COV"][0]),
    )
    up, down = (read(tmp_path, path, {"nside": nside}) for nside in (64, 8))
    np.testing.assert_allclose(up["signal"], signal.repeat(16), rtol=1e-6)
    np.testing.assert_allclose(up["variance"], 16 * variance.repeat(16), rtol=1e-6)
    signal, variance = (
        np.ma.masked_invalid(values).reshape(-1, 4) for values in (signal, variance)
    )
    np.testing.assert_allclose(down["signal"], signal.mean(1).filled(np.nan), rtol=1e-6)
    np.testing.assert_allclose(
        down["variance"], (variance.mean(1) / variance.count(1)).filled(np.nan), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("frame", "dipole"),
    [
        ("G", "solar"),
        ("E", "solar"),
        ("G", {"amplitude": "3.362 mK", "l": 264.02, "b": "48.25 deg"}),
        ("C", None),
    ],
)
def test_a_monopole_and_a_dipole_are_subtracted(tmp_path, sky, frame, dipole):
    vector = 3362e-6 * hp.Rotator(coord=["G", frame]).mat @ hp.ang2vec(264.02, 48.25, lonlat=True)
    columns = sky_columns(sky, CHANNEL)
    columns["I_STOKES"][0][:] += 4e-5 + vector @ hp.pix2vec(16, np.arange(3072), nest=True)
    path = write_map(tmp_path / "m.fits", columns, dtype="D", COORDSYS=frame)
    with pytest.warns(
        lildask.LildaskWarning,
        match='m.fits: It still holds the solar dipole. Set dipole = "solar"',
    ):
        read(tmp_path, path)
    maps = read(tmp_path, path, monopole="40 uK", dipole=dipole or [f"{part} K" for part in vector])
    np.testing.assert_allclose(maps["signal"], sky["signal"][CHANNEL], atol=1e-9)


@pytest.mark.parametrize(
    ("scale", "squared", "message"),
    [
        (1e3, None, "Check its `unit`"),
        (1e-3, None, "Check its `unit`"),
        (1, "uK^2", "Check the noise's unit"),
    ],
)
def test_implausible_values_draw_a_warning(tmp_path, sky, scale, squared, message):
    with pytest.warns(lildask.LildaskWarning, match=f"m.fits: .*implausible.*{message}"):
        read(
            tmp_path,
            write_map(tmp_path / "m.fits", sky_columns(sky, CHANNEL, scale, "K_CMB", squared)),
        )


@pytest.mark.parametrize(
    ("card", "key", "sign"),
    [(None, None, 1), ("COSMO", None, 1), ("IAU", None, -1), ("COSMO", "iau", -1)],
)
def test_polarization_honours_polcconv(tmp_path, card, key, sign):
    sky = lildask.simulate(8, stokes="QU").isel(channel=CHANNEL).compute()
    (q, u), (qq, uu) = sky["signal"].values, sky["variance"].values
    values = {"I_STOKES": 0 * q, "Q_STOKES": q, "U_STOKES": sign * u, "QQ_COV": qq, "UU_COV": uu}
    values["QU_COV"] = sign * sky["qu_covariance"].values
    columns = {
        name: (v * 1e6, "mK^2") if "COV" in name else (v * 1e3, "mK") for name, v in values.items()
    }
    maps = read(
        tmp_path,
        write_map(tmp_path / "m.fits", columns, POLCCONV=card),
        {"stokes": "qu"},
        **({"polcconv": key} if key else {}),
    )
    for name in ("signal", "variance", "qu_covariance"):
        np.testing.assert_allclose(maps[name], sky[name], rtol=1e-6)


def test_a_gzip_file_is_unpacked_once(tmp_path, sky, monkeypatch):
    path = write_map(tmp_path / "m.fits.gz", sky_columns(sky, CHANNEL))
    copies, copy = [], shutil.copyfileobj
    monkeypatch.setattr(shutil, "copyfileobj", lambda *given: copies.append(1) or copy(*given))
    read(tmp_path, path)
    read(tmp_path, path)
    assert len(copies) == 1


def test_a_file_that_changes_after_it_was_opened_is_not_read(tmp_path, sky):
    path = write_map(tmp_path / "m.fits", sky_columns(sky, CHANNEL))
    maps = lildask.open_maps(
        write_run_file(tmp_path / "run.toml", {"file": "m.fits", "band": "planck/143"})
    )
    write_map(path, sky_columns(sky, CHANNEL), dtype="D")
    with pytest.raises(LildaskError, match="changed after it was opened"):
        maps.compute()


SCRATCH = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@SCRATCH
@given(
    st.lists(st.sampled_from(["1E", "1D", "1J", "1K", "1I", "7A", "1L", "3X"]), max_size=4),
    st.sampled_from("EDJKIB"),
    st.booleans(),
)
def test_any_mix_of_columns_is_read_as_astropy_reads_it(tmp_path, before, form, scaled):
    rng = np.random.default_rng(len(before))
    others = [fits.Column(f"c{k}", code) for k, code in enumerate(before)]
    table = fits.BinTableHDU.from_columns(
        [*others, fits.Column("T", form, "K", array=rng.integers(0, 99, 48))]
    )
    table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=2)
    path = tmp_path / "m.fits"
    fits.HDUList([fits.PrimaryHDU(np.zeros((len(before) * 20 + 1, 9))), table]).writeto(
        path, overwrite=True
    )
    if scaled:
        fits.setval(path, f"TSCAL{len(before) + 1}", value=0.5, ext=1)
    np.testing.assert_array_equal(lildask.open_map(path), fits.getdata(path, 1)["T"])


@SCRATCH
@given(
    st.sampled_from(["NAXIS1", "NAXIS2", "NSIDE", "TFORM1", "TFIELDS", "XTENSION", "NAXIS"]),
    st.one_of(st.integers(-5, 2**62), st.text("'ED019 .-", max_size=6)),
)
def test_any_damaged_card_is_refused_clearly_or_does_not_matter(tmp_path, keyword, value):
    path = write_map(tmp_path / "m.fits", {"T": (np.zeros(48), "K")})
    data = path.read_bytes()
    start = data.rindex(f"{keyword:<8}=".encode())
    path.write_bytes(
        data[:start] + f"{keyword:<8}= {value:>20}".ljust(80).encode() + data[start + 80 :]
    )
    try:
        assert checked_nside(read_header(path)) == 2
    except LildaskError as error:
        assert str(error).startswith("It")


def in_table(path, columns, **cards):
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": 2} | cards)
    table.writeto(path)
    return path


def test_rarer_forms_are_read_or_refused_for_their_true_reason(tmp_path):
    values, listed = np.arange(48.0) ** 2, np.arange(48, dtype="u8")[::-1]
    sky = [fits.Column(name, "D", "K", array=values) for name in "IQU"]
    unsigned = fits.Column("PIXEL", "K", bzero=2**63, array=listed)
    for name, columns, expected in (
        ("one.fits", sky[:1], values),
        ("three.fits", sky, values),
        ("unsigned.fits", [unsigned, sky[0]], values[::-1]),
        ("misnamed.npy", sky, values),
    ):
        path = in_table(tmp_path / name, columns, INDXSCHM="EXPLICIT")
        np.testing.assert_array_equal(lildask.open_map(path), expected)
    for cards, message in (
        ({"ZTABLE": True}, "funpack"),
        ({"ORDERING": "NUNIQ"}, "multi-order"),
        ({"INDXSCHM": "EXPLICIT", "NSIDE": 4}, "EXPLICIT.*PIXEL column"),
    ):
        with pytest.raises(LildaskError, match=message):
            lildask.open_map(in_table(tmp_path / f"{message[:4]}.fits", sky[:1], **cards))
    (tmp_path / "text.npy").write_text("1 2 3 4 5 6")
    with pytest.raises(LildaskError, match="neither a FITS file nor"):
        lildask.open_map(tmp_path / "text.npy")
