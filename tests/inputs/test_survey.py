"""Folders of archive files, run files, and what is refused."""

import numpy as np
import pytest
from astropy.io import fits

import lildask
from lildask import LildaskError, schema
from lildask.inputs.maps import open_inputs
from tests.support.files import (
    LABELS,
    archive_name,
    sky_columns,
    write_archive,
    write_map,
    write_run_file,
)
from tests.support.skies import assert_same


def test_a_folder_needs_no_run_file_and_says_what_it_passes_over(tmp_path, sky, fitted):
    paths = write_archive(tmp_path, sky)
    zeros = {"I_STOKES": (np.zeros(48), None)}
    write_map(tmp_path / "COM_CMB_IQU-smica_2048_R3.00_full.fits", zeros)
    write_map(tmp_path / "HFI_Mask_PointSrc_2048_R2.00.fits", zeros, FREQ="100")
    write_map(tmp_path / archive_name("857", 2), zeros)
    write_map(tmp_path / archive_name("143", 2, part="survey-1"), zeros)
    fits.writeto(tmp_path / "image.fits", np.zeros((2, 2)))
    (tmp_path / "README").write_text("mine")
    maps, notes = open_inputs(tmp_path, for_fit={})
    assert len(notes) == 6
    assert (
        "Passed over HFI_SkyMap_857_2_R3.00_full.fits: model lil does not use planck-pr3/857."
        in notes
    )
    assert_same(lildask.fit(maps).compute(), fitted)
    assert_same(lildask.open_maps(paths[::-1]), maps)


@pytest.mark.parametrize(
    ("name", "cards", "instrument", "band"),
    [
        ("LFI_SkyMap_030_1024_R1.10_nominal.fits", {}, None, "planck-pr1/30"),
        ("HFI_SkyMap_353-psb_2048_R3.01_halfmission-1.fits", {}, None, "planck-pr3/353"),
        ("LFI_SkyMap_044-BPassCorrected_0256_R2.01_full.fits", {}, "planck", "planck-pr2/44"),
        ("hfi_skymap_100_2048_r4.00_full-ringhalf-2.FITS", {"FREQ": "100"}, None, "planck-pr4/100"),
        ("npipe6v20_143_map.fits", {}, None, "planck-pr4/143"),
        ("mine.fits", {"FREQ": "070", "PROCVER": "DX11d"}, None, "planck-pr2/70"),
        ("mine.fits", {"FILENAME": "HFI_SkyMap_217_2048_R2.02_full.fits"}, None, "planck-pr2/217"),
        ("mine.fits", {"FREQ": "217"}, "Planck-PR1", "planck-pr1/217"),
        ("wmap_band_imap_r9_9yr_Ka_v5.fits", {}, None, "wmap/Ka"),
        ("mine.fits", {"FREQ": "K-band"}, None, "wmap/K"),
    ],
)
def test_band_and_release_come_from_names_and_headers(tmp_path, sky, name, cards, instrument, band):
    path = write_map(tmp_path / name, sky_columns(sky, 4), **cards)
    assert lildask.open_maps(path, instrument=instrument)["channel"].item() == band


def test_wmap_noise_is_sigma0_over_the_root_of_the_hits(tmp_path, sky):
    columns = {
        "TEMPERATURE": (sky["signal"][0] * 1e3, "mK,thermodynamic"),
        "N_OBS": (np.arange(3072.0), "counts"),
    }
    maps = lildask.open_maps(write_map(tmp_path / "wmap_band_imap_r4_9yr_Q_v5.fits", columns))
    np.testing.assert_allclose(maps["variance"][0, 1:], 2.188e-3**2 / np.arange(1, 3072), rtol=1e-6)
    assert maps["signal"][0, 0].isnull()


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def rewrite(**options):
    return lambda path, sky: write_map(path, sky_columns(sky, 4), **options)


def as_gzip_then(damage):
    def make(path, sky):
        path.unlink()
        damage(write_map(path.with_suffix(".fits.gz"), sky_columns(sky, 4)))

    return make


def claim_a_huge_table(path, sky):
    data = rewrite(NSIDE=16384)(path, sky).read_bytes()
    path.write_bytes(data.replace(b"NAXIS2  = %20d" % 3072, b"NAXIS2  = %20d" % (12 * 16384**2)))


FAULTS = {
    "no unit. Set `unit`": lambda path, sky: write_map(path, sky_columns(sky, 4, unit=None)),
    "Unknown unit 'counts'.*Set `unit`": lambda path, sky: write_map(
        path, sky_columns(sky, 4, unit="counts")
    ),
    "no ORDERING. Set `ordering`": rewrite(ordering=None),
    "Unknown ordering 'NUNIQ'": rewrite(ordering="NUNIQ"),
    "noise is not known.*set `sigma`": lambda path, sky: write_map(
        path, {"I": (sky["signal"][4], "K")}
    ),
    "could be sigma or variance. Set `noise_unit`": lambda path, sky: write_map(
        path, sky_columns(sky, 4, squared="K")
    ),
    "is ecliptic.*Rotate": rewrite(COORDSYS="E"),
    "truncated: its header claims": lambda path, sky: truncate(path),
    "truncated or damaged": as_gzip_then(truncate),
    "truncated: its header claims 25,769": claim_a_huge_table,
    "not a FITS file": lambda path, sky: path.write_text("<html>404</html>"),
    "not a HEALPix map": rewrite(PIXTYPE=None, ordering=None, NSIDE=None),
    "claims nside 32.*holds 3,072": rewrite(NSIDE=32),
    "past the limit of 16384": rewrite(NSIDE=2**20),
    "not a power of 2": rewrite(NSIDE=12),
    "lists a pixel twice": rewrite(pixels=np.array([1, 2, 2])),
    "runs from 1 to 3000": rewrite(pixels=np.array([1, 3000]), NSIDE=8),
    "FREQ says 100": rewrite(FREQ="100"),
    "are the same band, 143. Name the files": lambda path, sky: rewrite()(
        path.with_name(archive_name("143", 16, "R3.01")), sky
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_names_the_file_the_cause_and_the_cure(tmp_path, sky, message):
    FAULTS[message](write_archive(tmp_path, sky)[4], sky)
    with pytest.raises(LildaskError, match=rf"HFI_SkyMap_143_16_R3.00_full.fits.*{message}"):
        lildask.open_maps(tmp_path)


def test_all_problems_are_reported_together(tmp_path, sky):
    paths = write_archive(tmp_path, sky)
    write_map(paths[0], {"I": (sky["signal"][0], None)}, ordering=None)
    truncate(paths[1])
    rewrite(COORDSYS="C")(paths[4], sky)
    paths[5].unlink(), paths[6].unlink()
    with pytest.raises(LildaskError) as failure:
        open_inputs(tmp_path, for_fit={"select": True, "index_nside": None})
    for cause in (
        "6 problems",
        "no ORDERING",
        "no unit",
        "noise is not known",
        "truncated",
        "frames are mixed",
        "needs at least 6 channels",
    ):
        assert cause in str(failure.value)


def test_an_unknown_release_an_empty_folder_and_a_missing_path(tmp_path, sky):
    with pytest.raises(LildaskError, match="No Planck or WMAP frequency map"):
        lildask.open_maps(tmp_path)
    with pytest.raises(LildaskError, match="nowhere does not exist"):
        lildask.open_maps(tmp_path / "nowhere")
    with pytest.raises(
        LildaskError, match=r"mine.fits: Neither .* which release .* Pass --instrument"
    ):
        lildask.open_maps(write_map(tmp_path / "mine.fits", sky_columns(sky, 4), FREQ="143"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_run_file_as_windows_saves_it(tmp_path, sky, encoding):
    paths = write_archive(tmp_path / "données", sky)
    channels = [
        {"file": f"données\\{p.name}", "band": f"PLANCK-pr3/{label}", "unit": "k_cmb"}
        for p, label in zip(paths, LABELS, strict=True)
    ]
    run = write_run_file(tmp_path / "Run.TOML", *channels)
    run.write_bytes(run.read_text().replace("\n", "\r\n").encode(encoding))
    assert_same(lildask.open_maps(run), sky[["signal", "variance"]])


@pytest.mark.parametrize(
    ("top", "keys", "message"),
    [
        ({"nsdie": 4}, {}, "Unknown key 'nsdie'. Did you mean 'nside'"),
        ({}, {"sigam": "1 uK"}, "channel 1: Unknown key 'sigam'. Did you mean 'sigma'"),
        ({}, {"sigma": 6}, "`sigma` is 6.*Put it in quotes"),
        ({}, {"sigma": "-6 uK"}, "must be positive"),
        ({}, {"sigma": "6 uK", "depth": "6 uK arcmin"}, "one way, not as sigma and depth"),
        ({}, {"sigma0": "6 uK"}, "`sigma0` needs hits"),
        ({}, {"frequency": "143 GHz"}, "either `band` or `frequency`"),
        ({}, {"column": "I_STOKE"}, "Did you mean 'I_STOKES'"),
        ({}, {"dipole": "big"}, '`dipole` must be "solar"'),
        ({}, {"variance_file": "none.fits"}, "none.fits: It cannot be read"),
        ({}, {"fwhm": "-5 arcmin"}, "cannot be negative"),
        ({"nside": 24}, {}, "power of 2"),
        ({"nside": 32768}, {}, "from 1 to 16384"),
        ({"stokes": "QU"}, {}, "no columns known to be Q and U"),
        ({"stokes": "IQU"}, {}, "fitted separately"),
        (
            {"components": [{"name": "d", "sed": "power_law", "refrence": "3 GHz"}]},
            {},
            "Component d: Unknown key 'refrence'",
        ),
    ],
)
def test_a_wrong_run_file_is_refused(tmp_path, sky, top, keys, message):
    write_map(tmp_path / "m.fits", sky_columns(sky, 4))
    with pytest.raises(LildaskError, match=message):
        lildask.open_maps(
            write_run_file(
                tmp_path / "run.toml", {"file": "m.fits", "band": "planck/143", **keys}, **top
            )
        )


def test_a_run_file_that_is_not_toml_or_has_too_many_channels(tmp_path):
    (tmp_path / "run.toml").write_text("nside = \n")
    with pytest.raises(LildaskError, match=r"not valid TOML.*line 1"):
        lildask.open_maps(tmp_path / "run.toml")
    with pytest.raises(LildaskError, match="past the limit of 256"):
        lildask.open_maps(write_run_file(tmp_path / "run.toml", *[{"file": "m.fits"}] * 257))


def test_a_run_files_own_laws_and_parameter_map_travel_through_a_store(tmp_path, sky):
    channels = [{"file": path.name} for path in write_archive(tmp_path, sky)]
    (tmp_path / "laws.py").write_text("def slope(ghz, beta):\n    return ghz**beta\n")
    (tmp_path / "flat.csv").write_text("frequency_ghz,brightness\n1,1\n1000,1\n")
    write_map(tmp_path / "beta.fits", {"BETA": (sky["true_dust_beta"], None)}, ordering="RING")
    components = [
        {"name": "cmb", "sed": "cmb"},
        {
            "name": "radio",
            "sed": "laws.py:slope",
            "reference": "30 GHz",
            "beta": {"min": -4, "max": -2},
        },
        {"name": "flat", "sed": "table", "table": "flat.csv", "reference": "100 GHz"},
        {
            "name": "dust",
            "sed": "modified_blackbody",
            "reference": "353 GHz",
            "temperature": "19 K",
            "beta": {"map": "beta.fits"},
        },
    ]
    lildask.write(
        lildask.open_maps(write_run_file(tmp_path / "run.toml", *channels, components=components)),
        tmp_path / "m.zarr",
    )
    (tmp_path / "laws.py").unlink()
    found = lildask.fit(lildask.open_maps(tmp_path / "m.zarr")).compute()

    components[1]["sed"], components[2]["table"], components[3]["beta"] = (
        "power_law",
        [[1, 1], [1000, 1]],
        {"map": True},
    )
    model = lildask.Model([lildask.component(**table) for table in components])
    expected = lildask.fit(sky.assign(fixed_dust_beta=sky["true_dust_beta"]), model=model).compute()
    np.testing.assert_allclose(found["chi2"], expected["chi2"], rtol=1e-4, atol=2e-3)
    np.testing.assert_array_equal(found["dust_beta"], sky["true_dust_beta"])


def test_a_run_files_own_bands_beams_and_halves(tmp_path):
    sky = lildask.simulate(8, splits=True).compute()
    for half in (0, 1):
        write_map(tmp_path / f"{half}.fits", {"T": (sky["split_signal"][half, 4], "K")})
    (tmp_path / "pass.txt").write_text("".join(f"{ghz} 1\n" for ghz in np.linspace(120, 180, 601)))
    (tmp_path / "beam.txt").write_text("0 1\n30 0.4\n")
    common = {"halves": ["0.fits", "1.fits"], "sigma": "25 uK"}
    table = common | {"name": "table", "bandpass": "pass.txt", "beam": "beam.txt"}
    top_hat = common | {"frequency": "150 GHz", "bandwidth": "60 GHz", "fwhm": "2 deg"}
    maps = lildask.open_maps(write_run_file(tmp_path / "run.toml", table, top_hat))
    first, second = schema.bands_of(maps)
    assert (first.name, first.window[15], second.name, second.fwhm) == (
        "table",
        0.7,
        "150 GHz",
        120,
    )
    assert first.cmb_per_mjy == pytest.approx(second.cmb_per_mjy, rel=1e-5)
    np.testing.assert_allclose(maps["signal"][0], sky["signal"][4], atol=1e-9)
    np.testing.assert_allclose(maps["variance"], 25e-6**2, rtol=1e-6)
    np.testing.assert_allclose(maps["split_variance"], 2 * 25e-6**2, rtol=1e-6)


def test_accents_in_either_form_name_one_file_and_an_empty_value_is_refused(tmp_path, sky):
    write_map(tmp_path / "caf\u00e9.fits", sky_columns(sky, 3))
    keys = {"file": "cafe\u0301.fits", "band": "litebird/100"}
    assert lildask.open_maps(write_run_file(tmp_path / "run.toml", keys)).sizes["channel"] == 1
    with pytest.raises(LildaskError, match="`sigma` is ''"):
        lildask.open_maps(write_run_file(tmp_path / "run.toml", keys | {"sigma": ""}))
