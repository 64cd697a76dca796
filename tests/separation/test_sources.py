"""Compact sources: made with healpy and astropy, found again, flagged, and masked."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import Planck18
from astropy.table import Table

import lildask
from lildask import LildaskError, find_sources
from lildask.flags import Flag
from lildask.separation.sources.catalogues import catalogue_csv

NSIDE = 64
PIXELS = np.array(hp.pix2vec(NSIDE, range(12 * NSIDE**2), nest=True))
GHZ, FWHM = np.array([30.0, 70, 100, 217, 353]), np.array([330.0, 240, 200, 170, 170])
#: Off the pixels' centres: longitude, latitude, Jy at 100 GHz, and the spectral index of the flux.
SOURCES = np.array(
    [
        (20.3, 50.2, 300, 0),
        (111.1, -35.4, 500, -0.6),
        (200.7, 88.0, 400, 0),
        (359.8, -60.3, 20, 3.2),
        (250.2, 30.6, 3e5, 0),
    ]
)
FLUX = SOURCES[:, 2] * (GHZ[:, None] / 100) ** SOURCES[:, 3]


def vectors(lon, lat):
    return hp.ang2vec(np.asarray(lon), np.asarray(lat), lonlat=True).reshape(-1, 3)


def degrees_between(first, second):
    return np.degrees(np.arccos(np.clip(first @ second.T, -1, 1)))


CENTRES = vectors(*SOURCES.T[:2])


@pytest.fixture(scope="module")
def empty():
    """A CMB through each beam, a bright plane, offsets and noise."""
    rng = np.random.default_rng(0)
    spectrum = 6e-9 / (np.arange(3 * NSIDE) + 2.0) ** 2
    alm = hp.almxfl(rng.normal(size=(hp.Alm.getsize(3 * NSIDE - 1), 2)) @ [1, 1j], spectrum**0.5)
    cmb = [hp.alm2map(alm, NSIDE, fwhm=np.radians(width / 60)) for width in FWHM]
    plane = 1e-3 * np.exp(-((PIXELS[2] / 0.1) ** 2)) * (GHZ[:, None] / 30) ** -2
    signal = hp.reorder(cmb, r2n=True) + plane + 1e-3 + 5e-6 * rng.normal(size=plane.shape)
    options = {"unit": "K_CMB", "ordering": "nested", "frame": "galactic"}
    return lildask.from_arrays(signal, sigma=5e-6, bands=list(GHZ), fwhm=list(FWHM), **options)


@pytest.fixture(scope="module")
def maps(empty):
    equivalence = units.thermodynamic_temperature(GHZ * units.GHz, Planck18.Tcmb0)
    per_jansky = (1 * units.Jy / units.sr).to_value(units.K, equivalence)
    sigma = np.radians(FWHM / 60)[:, None, None] / np.sqrt(8 * np.log(2))
    profiles = np.exp(-0.5 * (np.radians(degrees_between(CENTRES, PIXELS.T)) / sigma) ** 2)
    added = per_jansky[:, None] * np.einsum("cs,csp->cp", FLUX, profiles / (2 * np.pi * sigma**2))
    return empty.assign(signal=(empty["signal"] + added.astype(np.float32))).compute()


@pytest.fixture(scope="module")
def found(maps):
    return find_sources(maps)


def matched(found):
    """Those of `found` that are `SOURCES`, in that order."""
    distances = degrees_between(CENTRES, vectors(found["lon"], found["lat"]))
    assert distances.min(axis=1).max() < 0.3  # a third of a pixel
    return found.isel(source=distances.argmin(axis=1))


def test_the_sources_are_found_and_nothing_else(found, empty):
    assert found.sizes["source"] == len(SOURCES)
    assert matched(found)["kind"].values.tolist() == ["radio"] * 3 + ["dusty", "radio"]
    assert (np.diff(found["snr"]) <= 0).all()
    assert find_sources(empty)["flux"].shape == (5, 0)


def test_their_fluxes_are_right_in_every_channel(found):
    own = matched(found)
    pulls = ((own["flux"] - FLUX) / own["flux_sigma"])[:, :4]
    assert np.abs(pulls).max() < 3.5
    assert pulls.std() > 0.3
    np.testing.assert_allclose(own["flux"][:, 4], FLUX[:, 4], rtol=0.08)


def test_holes_make_no_sources_and_hide_only_their_own(maps):
    holed = maps.copy(deep=True)
    spots = degrees_between(vectors([60, 150, 300], [40, -50, 20]), PIXELS.T).min(axis=0) < 4
    holed["signal"][3, spots] = np.nan
    holed["variance"][0, PIXELS[2] < -0.7] = 0
    found = find_sources(holed, mask=degrees_between(CENTRES[:1], PIXELS.T)[0] > 15)
    distances = degrees_between(CENTRES, vectors(found["lon"], found["lat"]))
    assert (distances.min(axis=1) < 0.5).tolist() == [False, True, True, True, True]
    assert found.sizes["source"] == 4
    np.testing.assert_array_equal(found["flux"][0].isnull(), found["lat"] < -45)


def test_a_fit_flags_them_and_its_mask_cuts_them(maps, found, no_compute):
    with no_compute():
        plain = lildask.fit(maps, model="fixed-dust-sync")
        flagged = lildask.fit(maps, model="fixed-dust-sync", sources="find")
    plain, flagged = plain.compute(), flagged.compute()
    distances = 60 * degrees_between(vectors(found["lon"], found["lat"]), PIXELS.T)
    inside = (distances < found["radius"].values[:, None]).any(axis=0)
    np.testing.assert_array_equal(flagged["flags"], plain["flags"] | Flag.SOURCE * inside)
    assert inside.mean() < 0.04
    nothing_else = {"thresholds": {"dust": None, "cmb_sigma": None}, "chi2": None}
    np.testing.assert_array_equal(lildask.make_mask(flagged, **nothing_else)["mask"], ~inside)
    cut = lildask.make_mask(plain, sources=found, **nothing_else)["mask"]
    np.testing.assert_array_equal(cut, ~inside)
    given = lildask.fit(maps, model="fixed-dust-sync", sources=found)
    xr.testing.assert_equal(given.compute(), flagged)
    xr.testing.assert_equal(flagged.drop_vars("flags"), plain.drop_vars("flags"))
    assert lildask.make_mask(lildask.degrade(flagged[["chi2", "flags"]], nside=2), chi2=None)[
        "mask"
    ].all()


def test_the_multiscale_fit_flags_faint_sources_unless_told_not_to(maps, tmp_path):
    at = hp.vec2pix(NSIDE, *CENTRES.T, nest=True)
    lildask.write(lildask.fit(maps, model="fixed-dust-sync", method="multiscale"), tmp_path / "a")
    flagged = lildask.open_fit(tmp_path / "a")["flags"].values & Flag.SOURCE > 0
    assert flagged[at].all()
    plain = lildask.fit(maps, model="fixed-dust-sync", method="multiscale", sources=False)
    assert not any("find-peaks" in str(key) for key in plain["flags"].data.dask)


@pytest.fixture(scope="module")
def blank_fit(maps):
    return lildask.fit(maps, model="fixed-dust-sync")[["chi2"]].compute()


def holes(fit, **options):
    return lildask.make_mask(fit, chi2=None, **options)["mask"].values == 0


def discs(degrees, centres=CENTRES):
    return (degrees_between(centres, PIXELS.T) < np.reshape(degrees, (-1, 1))).any(axis=0)


def test_catalogues_in_any_frame_and_unit_cut_the_same_discs(blank_fit, found, tmp_path):
    lon, lat = SOURCES.T[:2]
    there = SkyCoord(lon, lat, unit="deg", frame="galactic").icrs
    radii = np.array([2, 3, 4, 2.5, 6])
    rows = "".join(f'"a, b",{x},{y},{60 * r}\n' for x, y, r in zip(lon, lat, radii, strict=True))
    (tmp_path / "a.csv").write_text(f"\ufeff# mine\nNAME, GLON, GLAT, Radius\n{rows}")
    Table({"RA": there.ra.to("rad"), "DEC": there.dec, "radius": radii * units.deg}).write(
        tmp_path / "b.fits.gz"
    )
    for name in ("a.csv", "b.fits.gz"):
        np.testing.assert_array_equal(holes(blank_fit, sources=tmp_path / name), discs(radii))
    options = {"sources": tmp_path / "a.csv", "source_radius": "5 deg"}
    np.testing.assert_array_equal(holes(blank_fit, **options), discs(5))
    rotated = holes(blank_fit.assign_attrs(frame="equatorial"), **options)
    np.testing.assert_array_equal(rotated, discs(5, vectors(there.ra.deg, there.dec.deg)))
    assert lildask.make_mask(blank_fit, **options).attrs["sources"] == [str(tmp_path / "a.csv")]

    (tmp_path / "one.csv").write_text("lon,lat\n20.3,50.2\n")
    np.testing.assert_array_equal(
        holes(blank_fit, sources=tmp_path / "one.csv"), discs(FWHM.max() / 60, CENTRES[:1])
    )
    for own in (found, found.isel(source=[])):
        (tmp_path / "own.csv").write_text(catalogue_csv(own))
        from_file = holes(blank_fit, sources=tmp_path / "own.csv")
        np.testing.assert_array_equal(from_file, holes(blank_fit, sources=own))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n", "has no positions.*but has: x, y"),
        ("glon,glat\n1,2\n3,\n", "source 2 has no `glat`"),
        ("glon,glat\n10,120\n", "between −90 and 90"),
        ("ra,dec\n12:30:00,+02:03:00\n", "one number for each source"),
        ("glon,glat,radius\n1,2,-3\n", "`radius` must lie between"),
        ("glon,glat\n1,2,3\n", "cannot be read"),
        (None, "no catalogue at"),
    ],
)
def test_a_bad_catalogue_is_refused(blank_fit, tmp_path, text, message):
    if text:
        (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(LildaskError, match=message):
        lildask.make_mask(blank_fit, sources=tmp_path / "bad.csv")


def test_maps_that_cannot_be_searched_are_refused(maps):
    with pytest.raises(LildaskError, match="found in intensity"):
        find_sources(lildask.simulate(16, stokes="QU"))
    with pytest.raises(LildaskError, match="nside 16 or more"):
        find_sources(lildask.simulate(8))
    with pytest.raises(LildaskError, match="3 or more"):
        find_sources(maps, threshold=0)
