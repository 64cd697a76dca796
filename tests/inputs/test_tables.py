import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

import lildask
from lildask import Band, LildaskError, LildaskWarning
from lildask.inputs.tables import read_bandpass, read_window
from lildask.physics.instruments import find_band
from lildask.sphere.beams import gaussian_window

GHZ = np.linspace(80, 120, 81)
PASSED = np.exp(-(((GHZ - 98) / 9) ** 2))


def rows(template, first=GHZ):
    return "".join(
        template.format(a, b, k) + "\n" for k, (a, b) in enumerate(zip(first, PASSED, strict=True))
    )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (rows("{} {}"), "ascii"),
        ("# our 100 GHz band\n\n" + rows("  {}\t{}  # measured") + "\n\n", "utf-8-sig"),
        ("frequency (GHz),transmission\r\n" + rows("{},{}").replace("\n", "\r\n"), "utf-16"),
        ("Bande passante (été)\nGHz;réponse\n" + rows("{};{}").replace(".", ","), "cp1252"),
        (rows("{} {}").replace(".", ","), "ascii"),
        ('"transmission","frequency_mhz"\n' + rows('"{1}","{0}"', GHZ * 1e3), "ascii"),
        ("# wavenumber [cm⁻¹]  response\n" + rows("{} {}", GHZ / 29.9792458), "utf-8"),
        ("# The 100 GHz band, against cm-1\n" + rows("{} {} 0.01", GHZ / 29.9792458), "ascii"),
        (
            ",wavenumber_invcm,transmission,uncertainty\n"
            + rows("{2},{0},{1},0", GHZ / 29.9792458),
            "ascii",
        ),
        (",frequency_ghz,transmission,uncertainty\n" + rows("{2},{0},{1},"), "ascii"),
        ("transmission,,note,frequency_ghz\n" + rows("{1},{2},fine,{0}"), "ascii"),
        ("frequency,transmission\nMHz,-\n" + rows("{},{}", GHZ * 1e3), "ascii"),
        ("".join(reversed(rows("{}, {}").splitlines(keepends=True))), "ascii"),
    ],
    ids=lambda value: value[:14],
)
def test_text_tables(tmp_path, text, encoding):
    (tmp_path / "band.txt").write_bytes(text.encode(encoding))
    band, clean = read_bandpass(tmp_path / "band.txt", "x"), Band.from_table("x", GHZ, PASSED)
    assert (band.frequency, band.cmb_per_rj) == pytest.approx(
        (clean.frequency, clean.cmb_per_rj), rel=1e-9
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (rows("{} {}", GHZ / 30), {}, "whether its first column is in GHz or cm⁻¹"),
        (
            rows("{} {}", GHZ / 30),
            {"frequency": 100},
            "does not include the channel's 100 GHz.*`bandpass_unit`",
        ),
        (
            rows("{} {}") + "121 n/a\n122 0\n",
            {},
            "line 82: 'n/a' is not a number",
        ),
        (rows("{2} {0} {1}"), {}, "not clear which two"),
        ("80 n/a\n" + rows("{} {}"), {}, "line 1"),
        ("nothing\n", {}, "columns of numbers"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_tables_in_doubt_are_refused(tmp_path, text, options, message):
    (tmp_path / "band.txt").write_text(text)
    with pytest.raises(LildaskError, match=message):
        read_bandpass(tmp_path / "band.txt", "x", **options)


@pytest.mark.parametrize(
    ("name", "frequency", "published"),
    [
        ("LFI_RIMO_R3.31.fits", 28.4, 23.5099),
        ("planck2018_bandpass044.csv", 44.1, 55.7349),
        ("HFI_RIMO_R1.10_onlybandpasses.fits.gz", 857, 2.2681),
        ("planck2013_bandpass353.csv", 353, 287.4517),
        ("HFI_BANDPASS_F100_reformat.txt", 100, 1 / find_band("planck/100").cmb_per_mjy),
    ],
)
def test_real_tables_give_the_published_conversions(shared_data, name, frequency, published):
    band = read_bandpass(shared_data / "bandpasses" / name, "x", frequency=frequency)
    assert 1 / band.cmb_per_mjy == pytest.approx(
        published, rel=3e-3 if "reformat" in name else 2e-4
    )


def test_a_rimo_file_needs_a_band_or_an_extension(shared_data):
    path = shared_data / "bandpasses" / "LFI_RIMO_R3.31.fits"
    with pytest.raises(LildaskError, match=r"Set `bandpass_extension` to one of: .*BANDPASS_070"):
        read_bandpass(path, "x")
    assert read_bandpass(path, "x", extension="bandpass_070").frequency == pytest.approx(70, abs=1)


def test_beam_windows(shared_data, tmp_path):
    measured = read_window(shared_data / "bandpasses" / "LFI_RIMO_R3.31.fits", None, 70.4)
    np.testing.assert_allclose(measured[:600], gaussian_window(13.22, 599), atol=0.02)
    (tmp_path / "beam.csv").write_text("ell,b_ell\n0,2\n2,1\n4,0.5\n")
    assert read_window(tmp_path / "beam.csv", None, 0) == (1, 0.75, 0.5, 0.375, 0.25)


def saved(folder, text, name="table.txt"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    "text",
    [
        "wavelength (micron),transmission\n" + rows("{},{}", 299792.458 / GHZ),
        "# lambda [mm]  response\n" + rows("{} {}", 299.792458 / GHZ),
        "# Transmission against wavelength in µm\n" + rows("{} {}", 299792.458 / GHZ),
        " ".join(map(str, GHZ)) + "\n" + " ".join(map(str, PASSED)),
        "transmission," + ",".join(map(str, PASSED)) + "\nMHz," + ",".join(map(str, GHZ * 1e3)),
        rows("{1} {0}"),
        "GHz,gain (dB)\n"
        + "".join(f"{a},{10 * np.log10(b)}\n" for a, b in zip(GHZ, PASSED, strict=True)),
        "wavenumber (1/mm),transmission\n" + rows("{},{}", GHZ / 299.792458),
        "k [m^-1],transmission\n" + rows("{},{}", GHZ / 0.299792458),
        "megahertz,transmission\n" + rows("{},{}", GHZ * 1e3),
        "freq,wavelength (mm),transmission\n" + rows("{0},3,{1}"),
        "# %ECSV 1.0\n# - {name: x, unit: um, datatype: float64}\n# - {name: y}\nx y\n"
        + rows("{} {}", 299792.458 / GHZ),
        "freq_ghz,uncertainty,value\n" + rows("{0},0.5,{1}"),
    ],
    ids=lambda text: text[:14],
)
def test_a_bandpass_in_other_units_and_shapes(tmp_path, text):
    band, clean = read_bandpass(saved(tmp_path, text), "x"), Band.from_table("x", GHZ, PASSED)
    assert (band.frequency, band.cmb_per_rj) == pytest.approx((clean.frequency, clean.cmb_per_rj))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wavelength,transmission\n" + rows("{},{}"), "unit of 'wavelength' is not known"),
        ("frequency (eV),transmission\n" + rows("{},{}"), "is not known"),
        ("GHz,uncertainty\n" + rows("{},{}"), "besides their errors"),
        (rows("{0} {1} {1}"), "not clear which two"),
        ("GHz,t\n#N/A,0.1\n" + rows("{},{}"), "line 2: '#N/A'"),
        (rows("{} {}") + "121 #DIV/0!\n122 0\n", "line 82: '#DIV/0!'"),
        ("wl,t\n" + rows("{},{}"), "unit of 'wl' is not known"),
        *((rows("{},{}") + f"{cell},0\n", "line 82") for cell in ("#n/a", "#¡VALOR!", "#####")),
        ("nan nan\n" + rows("{} {}"), "line 1: 'nan'"),
        ("79.5\n" + rows("{} {}"), "line 1: expected 2 columns"),
        ('MHz,t\n"80,500",0.5\n"90,500",1.0\n"99,500",0.25\n', "may be thousands"),
        ("80 120\n1 1\n", "may lie in rows"),
    ],
    ids=lambda text: text[:14],
)
def test_no_row_unit_or_column_is_passed_over_in_silence(tmp_path, text, message):
    with pytest.raises(LildaskError, match=message):
        read_bandpass(saved(tmp_path, text), "x")


def test_a_bandpass_as_quantities():
    band = Band.from_table("x", 299.792458 / GHZ * u.mm, PASSED, fwhm=0.5 * u.deg)
    assert (band.frequency, band.fwhm) == pytest.approx(
        (Band.from_table("x", GHZ, PASSED).frequency, 30)
    )


@pytest.mark.parametrize("label", [100, 353, 857])
def test_the_2018_rimo_agrees_with_the_preset(shared_data, label):
    path = shared_data / "bandpasses" / "HFI_RIMO_R3.00.fits"
    band = read_bandpass(path, "x", frequency=label)
    assert band.cmb_per_mjy == pytest.approx(find_band(f"planck/{label}").cmb_per_mjy, rel=2e-4)


X = 0.0479924 / 2.7255 * np.array([20.0, 100, 400])


@pytest.mark.parametrize(
    ("heading", "values", "in_rj"),
    [
        ("brightness", X**-3, X**-3),
        ("intensity (MJy/sr)", X**-1, X**-3),
        ("intensity (uK)", X**-3, X**-3),
        ("nu I_nu", X**0, X**-3),
        ("W m-2 Hz-1 sr-1", X**-1, X**-3),
        ("nW/m2/sr", X**0, X**-3),
        ("flux (erg/s/cm2/A)", X**1, X**-3),
        ("value\n# in MJy/sr", X**-1, X**-3),
        ("K (CMB)", X**0, X**2 * np.exp(X) / np.expm1(X) ** 2),
        ("T (uK_CMB)", X**0, X**2 * np.exp(X) / np.expm1(X) ** 2),
    ],
)
def test_a_law_is_read_in_the_unit_of_its_heading(tmp_path, heading, values, in_rj):
    lines = (
        f"{299.792458 / ghz},{value}\n" for ghz, value in zip((20, 100, 400), values, strict=True)
    )
    path = saved(tmp_path, f"wavelength (mm),{heading}\n" + "".join(lines))
    law = lildask.component("mine", "table", table=path, reference=0.1 * u.THz).law
    np.testing.assert_allclose(
        law.at(np.array([20.001, 399.999])) / law.at(100), in_rj[::2] / in_rj[1], rtol=1e-3
    )


@pytest.mark.parametrize("form", ["K_CMB", "pair", "rows", "table", "npy"])
def test_a_power_law_stays_one_between_few_rows(tmp_path, form):
    ghz = X * 2.7255 / 0.0479924
    in_cmb = X**-3 / (X**2 * np.exp(X) / np.expm1(X) ** 2)
    pair = ghz * 1e3 * u.MHz, X**-1 * u.Jy / u.sr
    np.save(tmp_path / "law.npy", [ghz, X**-3])
    text = "GHz,uK_CMB\n" + "".join(f"{a},{b}\n" for a, b in zip(ghz, in_cmb, strict=True))
    forms = {"pair": pair, "rows": list(zip(*pair, strict=True)), "npy": tmp_path / "law.npy"}
    forms |= {"K_CMB": saved(tmp_path, text), "table": QTable(pair[::-1], names=["I", "nu"])}
    law = lildask.component("mine", "table", table=forms[form], reference="100 GHz").law
    np.testing.assert_allclose(law.at(np.array([50.0, 200])) / law.at(100), [8, 1 / 8], rtol=1e-4)


T, E = (hp.gauss_beam(np.radians(degrees), 60) for degrees in (3, 3.3))
ELL = np.arange(61)


def in_fits_table(path, name=None, **columns):
    made = [fits.Column(key, "D", array=values) for key, values in columns.items()]
    fits.BinTableHDU.from_columns(made, name=name).writeto(path)


BEAMS = {
    "one column.txt": (lambda path: np.savetxt(path, 0.99 * T), T),
    "one row.txt": (lambda path: np.savetxt(path, T[None]), T),
    "with errors.txt": (lambda path: np.savetxt(path, np.c_[ELL, T, T / 100]), T),
    "healpy.txt": (lambda path: np.savetxt(path, np.c_[T, E, E, (T * E) ** 0.5]), E),
    "named.txt": (lambda path: np.savetxt(path, np.c_[E, T, ELL], header="E T ell"), E),
    "bands.txt": (
        lambda path: np.savetxt(path, np.c_[ELL, E, T], header="ell 70 100", comments=""),
        T,
    ),
    "image.fits": (lambda path: fits.writeto(path, np.array([T, E, E])), E),
    "ell first.fits": (lambda path: in_fits_table(path, ELL=ELL, BEAM=T), T),
    "teb.fits": (lambda path: in_fits_table(path, B=E**2, E=E * (ELL > 1), T=T), E),
    "squares.fits": (
        lambda path: in_fits_table(path, TT_2_EE=E / 9, TT_2_TT=T**2, EE_2_EE=E**2),
        E,
    ),
}


@pytest.mark.parametrize("name", BEAMS)
def test_beams_as_people_keep_them(tmp_path, name):
    write, for_q_and_u = BEAMS[name]
    write(tmp_path / name)
    np.testing.assert_allclose(read_window(tmp_path / name, None, 100), T, rtol=1e-9)
    found = read_window(tmp_path / name, None, 100, polarized=True)
    np.testing.assert_allclose(found, for_q_and_u, rtol=2e-3)


def test_a_beam_of_another_band_or_no_beam_is_not_taken(tmp_path, shared_data):
    rimo = shared_data / "bandpasses" / "HFI_RIMO_R1.10_onlybandpasses.fits.gz"
    with pytest.raises(LildaskError, match="no table for 353 GHz"):
        read_window(rimo, None, 353)
    with pytest.warns(LildaskWarning, match="is of 100 GHz, and is used at 353"):
        assert read_window(rimo, "BEAMWF_100X100", 353) == read_window(rimo)
    lfi = shared_data / "bandpasses" / "LFI_RIMO_R3.31.fits"
    assert read_window(lfi, "030") == read_window(lfi, "beamwf_030x030")
    np.savetxt(tmp_path / "Bl_T_100x100.txt", T)
    with pytest.warns(LildaskWarning, match="named for another band"):
        read_window(tmp_path / "Bl_T_100x100.txt", None, 353)
    for name, header in (("beam_100.txt", ""), ("wmap_bl_Ka1_9yr.txt", ""), ("b.txt", "at 95 GHz")):
        np.savetxt(tmp_path / name, T, header=header)
        with pytest.warns(LildaskWarning, match="named for another band"):
            read_window(tmp_path / name, None, 353)
    np.savetxt(tmp_path / "b.txt", np.c_[ELL, T], header="ell W_l")
    with pytest.warns(LildaskWarning, match="if it is the square"):
        read_window(tmp_path / "b.txt")
    with pytest.raises(LildaskError, match="holds no beam window"):
        read_window(shared_data / "bandpasses" / "HFI_RIMO_R3.00.fits", None, 100)
    for values, header, message in (
        (ELL, "", "not a beam window"),
        (np.c_[ELL, T], "theta response", "profile in angle"),
        (np.c_[ELL, T, T**4], "", "2 different beams"),
    ):
        np.savetxt(tmp_path / "b.txt", values, header=header)
        with pytest.raises(LildaskError, match=message):
            read_window(tmp_path / "b.txt")


@pytest.mark.parametrize("heading", ["intensity", "log10 K_RJ", "sed (Lsun)", "power uK^2"])
def test_a_law_in_an_unclear_unit_is_refused(tmp_path, heading):
    with pytest.raises(LildaskError, match="head it with K_RJ"):
        lildask.component("x", "table", table=saved(tmp_path, f"GHz,{heading}\n1,1\n9,2\n20,3"))


OTHER = np.exp(-(((GHZ - 90) / 9) ** 2))


@pytest.mark.parametrize(
    ("header", "columns", "extension"),
    [
        ("1 2", (GHZ, PASSED), None),
        ("0 1 2", (GHZ, PASSED, PASSED / 50), None),
        ("nu tau\n(1) (2)\n------", (GHZ, PASSED), None),
        ("GHz 1 2", (GHZ, OTHER, PASSED), "2"),
        ("GHz 1 2", (GHZ, np.exp(-(((GHZ - 82) / 3) ** 2)), PASSED), None),
        ("freq a_f100 b_f100", (GHZ, OTHER, PASSED), "B_F100"),
        ("freq f100 f100", (GHZ, PASSED, PASSED), None),
        ("freq f040 freq f100", (GHZ - 60, OTHER, GHZ, PASSED), None),
        ("# third: one-sigma uncertainty\n# nu(GHz) tau tau_err", (GHZ, PASSED, OTHER), None),
        ("# errors omitted\n# nu response_function", (GHZ, PASSED), None),
        ("# nu tau\n# errors: none", (GHZ, PASSED), None),
        (
            "# col 1: frequency [MHz]\n# col 2: error\n# col 3: gain",
            (GHZ * 1e3, OTHER, PASSED),
            None,
        ),
        ("# 1 TRANS\n# 2 FREQ", (PASSED, GHZ), None),
    ],
)
def test_numbered_repeated_and_explained_columns(tmp_path, header, columns, extension):
    np.savetxt(tmp_path / "b.txt", np.column_stack(columns), header=header, comments="")
    band = read_bandpass(tmp_path / "b.txt", "a", frequency=100, extension=extension)
    clean = Band.from_table("a", GHZ, PASSED, frequency=100)
    assert band.per_rj == pytest.approx(clean.per_rj, rel=1e-9)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("freq a_f100 b_f100", "one of: a_f100, b_f100"),
        ("freq 1 2", "one of: 1, 2"),
        ("freq trans trans", "different columns named trans"),
    ],
)
def test_two_columns_of_one_band_need_a_choice(tmp_path, header, message):
    np.savetxt(tmp_path / "b.txt", np.c_[GHZ, OTHER, PASSED], header=header, comments="")
    with pytest.raises(LildaskError, match=message):
        read_bandpass(tmp_path / "b.txt", "a", frequency=100)


def test_beams_in_numbered_or_repeated_columns(tmp_path):
    path = tmp_path / "b.txt"
    np.savetxt(path, T, header="0", comments="")
    np.testing.assert_allclose(read_window(path), T)
    np.savetxt(path, np.c_[2 * ELL, T**3, ELL, T], header="ell b70 ell b100")
    np.testing.assert_allclose(read_window(path, None, 100), T)
    np.savetxt(path, np.c_[ELL, T**3, T], header="ell left right")
    np.testing.assert_allclose(read_window(path, "right"), T)
    with pytest.raises(LildaskError, match="`beam_extension` to one of: left, right"):
        read_window(path)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("\t450\t5", "line 7: this sums up"),
        ("Mean\t90\t1", "line 7: this sums up"),
        ("W\t1,100.5\t1", "line 7: '1,100.5' may be thousands"),
    ],
)
def test_a_spreadsheets_totals_and_thousands_are_named(tmp_path, last, message):
    lines = ["band\tGHz\tresponse", *(f"W\t{ghz}\t1" for ghz in range(80, 101, 5)), last]
    with pytest.raises(LildaskError, match=message):
        read_bandpass(saved(tmp_path, "\n".join(lines)), "a")
