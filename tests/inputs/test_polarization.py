"""The sign of U, and Q and U in a file each."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError, LildaskWarning
from tests.support.files import write_map, write_run_file

I, Q, U = np.random.default_rng(1).normal(0, 2e-5, (3, 192))  # noqa: E741
IQU = {"I_STOKES": (I, "K"), "Q_STOKES": (Q, "K"), "U_STOKES": (U, "K")}
ONES = np.ones(192)


def channel(folder, **keys):
    run = write_run_file(folder / "run.toml", {"frequency": "23 GHz"} | keys, stokes="QU")
    return lildask.open_maps(run).isel(channel=0).compute()


@pytest.mark.parametrize(
    ("cards", "sign"),
    [
        ({"POLCONV": "IAU"}, -1),
        ({"POL_CONV": "iau"}, -1),
        ({"POL-CONV": "IAU convention"}, -1),
        ({"HIERARCH POLARISATION CONVENTION": "IAU"}, -1),
        ({"POLAR": "IAU"}, -1),
        ({"POLCCONV": "IAU", "POLCONV": "iau"}, -1),
        ({"POLCONV": "HEALPix"}, 1),
        ({"POLCCONV": "COSMO", "COMMENT": "not the IAU convention"}, 1),
    ],
)
def test_a_convention_counts_in_any_spelling(tmp_path, cards, sign):
    path = write_map(tmp_path / "m.fits", IQU, **cards)
    np.testing.assert_allclose(lildask.open_map(path, stokes="QU"), [Q, sign * U], rtol=1e-6)
    for choice in ({"column": "U_STOKES"}, {"column": 2}, {"stokes": "U"}):
        np.testing.assert_allclose(lildask.open_map(path, **choice), sign * U, rtol=1e-6)
    np.testing.assert_allclose(lildask.open_map(path, column=1), Q, rtol=1e-6)


def test_a_convention_in_doubt_is_refused_or_warned_of(tmp_path):
    path = write_map(tmp_path / "two.fits", IQU, POLCCONV="COSMO", POLCONV="IAU")
    np.testing.assert_allclose(lildask.open_map(path), I, rtol=1e-6)
    with pytest.raises(LildaskError, match="Set `polcconv`"):
        lildask.open_map(path, stokes="QU")
    np.testing.assert_allclose(lildask.open_map(path, stokes="U", polcconv="IAU"), -U, rtol=1e-6)
    path = write_map(tmp_path / "remark.fits", IQU, COMMENT="U is in the IAU convention")
    with pytest.warns(LildaskWarning, match="comments speak of IAU"):
        lildask.open_map(path, stokes="QU")


def test_a_lone_u_follows_its_convention_once(tmp_path):
    sources = [
        write_map(tmp_path / "named.fits", {"U": (U, "K")}, POLCCONV="IAU"),
        write_map(tmp_path / "card.fits", {"T": (U, "K")}, POLCCONV="IAU", STOKES="U"),
        xr.DataArray(U, dims="pix", name="U", attrs={"polconv": "IAU"}),
        xr.DataArray(U, {"stokes": "U"}, "pix", attrs={"POLCCONV": "IAU"}),
    ]
    for source in sources:
        np.testing.assert_allclose(lildask.open_map(lildask.open_map(source)), -U, rtol=1e-6)
        coarse = -U.reshape(-1, 4).mean(axis=1)
        np.testing.assert_allclose(
            lildask.open_map(lildask.degrade(source, nside=2)), coarse, atol=1e-11
        )


def test_q_and_u_in_a_file_each_may_differ_in_unit_order_and_noise(tmp_path):
    write_map(tmp_path / "q.fits", {"T": (Q * 1e3, "mK"), "SIGMA": (2 * ONES, "uK")})
    columns = {"U": (-U * 1e6, "uK"), "SIGMA": (3 * ONES, "uK")}
    write_map(tmp_path / "u.fits", columns, ordering="RING", POLCONV="IAU")
    pair = ["q.fits", "u.fits"]
    maps = channel(tmp_path, file=pair, halves=[pair, pair])
    np.testing.assert_allclose(maps["signal"], [Q, U], rtol=1e-6)
    np.testing.assert_allclose(maps["split_signal"][1], [Q, U], rtol=1e-6)
    np.testing.assert_allclose(maps["variance"][:, 0], [4e-12, 9e-12], rtol=1e-6)
    paths = [tmp_path / name for name in pair]
    assert {entry["path"] for entry in maps.attrs["inputs"]} == set(map(str, paths))
    opened = lildask.open_map(paths)
    np.testing.assert_allclose(opened, [Q, U], rtol=1e-6)
    assert opened.attrs["sources"] == list(map(str, paths))
    with pytest.raises(LildaskError, match="Q's comes first"):
        lildask.open_map(paths[::-1])


@pytest.mark.parametrize("file", ["both.fits", ["q.fits", "u.fits"]])
def test_the_noise_of_q_and_u_is_one_file_or_two(tmp_path, file):
    for name, values, unit in (
        ("q", Q, "K"),
        ("u", U, "K"),
        ("a", ONES, "uK"),
        ("b", 2 * ONES, "uK"),
    ):
        hp.write_map(tmp_path / f"{name}.fits", values, nest=True, column_units=unit)
    write_map(tmp_path / "both.fits", IQU)
    matrix = {"QQ": (ONES, "uK^2"), "UU": (4 * ONES, "uK^2"), "QU": (ONES / 2, "uK^2")}
    write_map(tmp_path / "matrix.fits", matrix)
    for keys in ({"sigma_file": ["a.fits", "b.fits"]}, {"variance_file": "matrix.fits"}):
        maps = channel(tmp_path, file=file, **keys)
        np.testing.assert_allclose(maps["variance"][:, 0], [1e-12, 4e-12], rtol=1e-6)
    np.testing.assert_allclose(maps["qu_covariance"], 5e-13, rtol=1e-6)


def test_files_that_make_no_pair_are_noticed(tmp_path):
    q, u = (write_map(tmp_path / f"sky_{s}.fits", {"T": (m, "K")}) for s, m in (("q", Q), ("u", U)))
    with pytest.warns(LildaskWarning, match="Give Q's file first"):
        lildask.open_map([u, q])
    coarse = write_map(tmp_path / "coarse.fits", {"T": (U[:48], "K")})
    with pytest.raises(LildaskError, match="same nside"):
        lildask.open_map([q, coarse])
    with pytest.raises(LildaskError, match="Only Q's states"):
        lildask.open_map([write_map(tmp_path / "iau.fits", {"Q": (Q, "K")}, POLCCONV="IAU"), u])
    keys = {"file": [q.name, u.name], "frequency": "23 GHz", "sigma": "3 uK"}
    with pytest.raises(LildaskError, match='Set stokes = "QU"'):
        lildask.open_maps(write_run_file(tmp_path / "run.toml", keys))


def test_a_list_of_labelled_arrays_keeps_what_they_state():
    attrs = {"ordering": "RING", "polcconv": "IAU", "fwhm_arcmin": 600.0}
    parts = [xr.DataArray(hp.reorder(m, n2r=True), dims="pix", attrs=attrs) for m in (I, Q, -U)]
    for given in (parts, parts[1:]):
        found = lildask.open_map(given, stokes="QU")
        np.testing.assert_array_equal(found, [Q, U])
        assert found.attrs["fwhm_arcmin"] == 600
    with pytest.raises(LildaskError, match="ordering RING and nested"):
        lildask.open_map([parts[1], parts[2].assign_attrs(ordering="nested")])
