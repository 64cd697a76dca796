"""Folders as the archives really have them, and lildask's own exports."""

import inspect

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import lildask
from lildask import LildaskError, LildaskWarning, schema
from lildask.inputs.maps import open_inputs
from lildask.inputs.run_file import RunSettings, forecast_without_maps
from lildask.schema.noise import knees_of
from tests.support.files import (
    LABELS,
    archive_name,
    sky_columns,
    write_archive,
    write_map,
    write_run_file,
)


@pytest.fixture(scope="module")
def split():
    return lildask.simulate(4, seed=1, splits=True).compute()


def half_columns(sky, channel, half):
    renamed = sky.isel(split=half).drop_vars(["signal", "variance"])
    return sky_columns(renamed.rename(split_signal="signal", split_variance="variance"), channel)


def assert_same_maps(maps, sky, names=("signal", "variance", "split_signal", "split_variance")):
    for name in names:
        np.testing.assert_allclose(maps[name], sky[name], rtol=1e-6, err_msg=name)


def test_pr3_has_half_rings_for_lfi_and_half_missions_for_hfi(tmp_path, split):
    write_archive(tmp_path, split)
    for k, label in enumerate(LABELS):
        kind = "full-ringhalf" if k < 3 else "halfmission"
        for half in (0, 1):
            name = archive_name(label, 4, part=f"{kind}-{half + 1}")
            write_map(tmp_path / name, half_columns(split, k, half))
    assert_same_maps(lildask.open_maps(tmp_path), split)
    (tmp_path / name).unlink()
    maps, notes = open_inputs(tmp_path)
    assert "split" not in maps.dims
    assert sum("band 353 has no pair of halves" in note for note in notes) == 12


@pytest.mark.parametrize("halves_have_noise", [True, False])
def test_npipe_keeps_its_noise_beside_each_map(tmp_path, split, halves_have_noise):
    def write(name, values, count, unit):
        maps = [values] + [0 * values] * (count - 1)
        hp.write_map(tmp_path / name, maps, nest=True, column_units=unit, dtype="f4")

    for k, label in enumerate(LABELS):
        stem = f"npipe6v20_{label}"
        write(f"{stem}_map.fits", split["signal"].values[k], 3, "K_CMB")
        write(f"{stem}_wcov_mcscaled.fits", split["variance"].values[k], 6, None)
        write(f"{stem}_wcov.fits", split["variance"].values[k] / 2, 6, None)
        for half in (0, 1):
            part = f"sub{half + 1}of2"
            write(f"{stem}_map_{part}.fits", split["split_signal"].values[half, k], 3, "K_CMB")
            if halves_have_noise:
                variance = split["split_variance"].values[half, k]
                write(f"{stem}_wcov_{part}_hrscaled.fits", variance, 6, "K_CMB^2")
    maps, notes = open_inputs(tmp_path)
    assert_same_maps(maps, split)
    assert [note.split()[2] for note in notes if "Passed over" in note] == [
        f"npipe6v20_{label}_wcov.fits:" for label in LABELS
    ]


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("wmap_band_forered_iqumap_r9_9yr_Q_v5.fits", "foregrounds have been removed"),
        ("wmap_imap_r9_9yr_Q1_v5.fits", "a part of a band"),
        ("HFI_SkyMap_143-fgsub-sevem_2048_R3.00_full.fits", "foregrounds have been removed"),
        ("HFI_SkyMap_143_8_R3.00_full_nodust.fits", "foregrounds"),
        ("HFI_SkyMap_143-ds1_2048_R2.02_full.fits", "a part of a band"),
        ("HFI_SkyMap_143-5_2048_R2.02_full.fits", "a part of a band"),
        ("LFI_SkyMap_070-18-23_1024_R2.01_full.fits", "a part of a band"),
        ("npipe6v20_143-1a_map.fits", "a part of a band"),
        ("npipe6v20_143_noise_0200.fits", "not the sky"),
        ("HFI_SkyMap_143_2048_R3.01_survey-2.fits", "a part of the data"),
    ],
)
def test_a_file_that_only_looks_like_a_bands_map_is_passed_over(tmp_path, split, name, why):
    write_map(tmp_path / archive_name("030", 4), sky_columns(split, 0))
    cards = {"FREQ": "Q band"} if "wmap" in name else {}
    write_map(tmp_path / name, sky_columns(split, 4), **cards)
    maps, notes = open_inputs(tmp_path)
    assert list(maps["channel"]) == ["planck-pr3/30"]
    assert any(name in note and why in note for note in notes)


@pytest.mark.parametrize(
    "name", ["wmap_band_imap_r9_7yr_V_v4.fits", "LFI_SkyMap_070_64_R3.00_noise_free.fits"]
)
def test_a_version_or_an_nside_is_no_part_of_a_band(tmp_path, split, name):
    write_map(tmp_path / name, sky_columns(split, 2))
    assert lildask.open_maps(tmp_path).sizes["channel"] == 1


def test_one_channel_is_exported_and_one_stokes_parameter_is_not(tmp_path, split):
    lildask.export(split.isel(channel=2), tmp_path)
    assert_same_maps(lildask.open_maps(tmp_path), split.isel(channel=[2]))
    with pytest.raises(LildaskError, match="Q and U together"):
        lildask.export(lildask.simulate(2, stokes="QU").sel(stokes="Q"), tmp_path)


def test_of_two_maps_of_a_band_the_one_that_suits_is_taken(tmp_path, split):
    sky, variance = sky_columns(split, 6).values()
    columns = dict.fromkeys("IQU", sky) | dict.fromkeys(("II_COV", "QQ_COV", "UU_COV"), variance)
    for band in ("353", "353-psb"):
        write_map(tmp_path / archive_name(band, 4), columns)
    for stokes, band in (("I", "353"), ("QU", "353-psb")):
        (row,) = lildask.open_maps(tmp_path, stokes=stokes).attrs["channels"]
        assert row["files"] == [archive_name(band, 4)]


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_wmap_weights_q_and_u_by_its_second_table(tmp_path, suffix):
    def table(unit, **columns):
        made = [fits.Column(name, "E", unit, array=v * np.ones(48)) for name, v in columns.items()]
        return fits.BinTableHDU.from_columns(made)

    sky = np.random.default_rng(0).normal(0, 0.03, 48)
    first = table("mK", TEMPERATURE=sky, Q_POLARISATION=sky, U_POLARISATION=sky, N_OBS=1e4)
    first.header.update(ORDERING="NESTED", NSIDE=2)
    second = table("counts", N_OBS=1e4, QQ=6e3, QU=1e3, UU=4e3)
    path = tmp_path / f"wmap_band_iqumap_r1_9yr_K_v5.fits{suffix}"
    fits.HDUList([fits.PrimaryHDU(), first, second]).writeto(path)
    maps = lildask.open_maps(path, stokes="QU").isel(channel=0, pix=5)
    expected = 1.435e-3**2 * np.linalg.inv([[6e3, 1e3], [1e3, 4e3]])
    np.testing.assert_allclose(maps["variance"], np.diag(expected), rtol=1e-6)
    np.testing.assert_allclose(maps["qu_covariance"], expected[0, 1], rtol=1e-6)


def test_the_cib_monopole_is_warned_of_and_subtracted_once(tmp_path, split):
    # MJy/sr over MJy/sr per K_CMB, both as Planck publishes them.
    cib = np.array([0, 0, 0, 0.0030 / 244.1, 0.0079 / 371.7, 0.033 / 483.7, 0.13 / 287.5])[:, None]
    paths = write_archive(
        tmp_path / "real", split.assign(signal=split["signal"] + cib), CREATOR=None
    )
    with pytest.warns(LildaskWarning, match="CIB monopole: 451 µK_CMB.*--subtract-cib"):
        lildask.write(lildask.open_maps(paths), tmp_path / "left.zarr")
    with pytest.warns(LildaskWarning, match="CIB monopole"):
        lildask.open_maps(tmp_path / "left.zarr")
    left = lildask.open_maps(paths, subtract_cib=False)
    np.testing.assert_allclose(left["signal"], split["signal"] + cib, rtol=1e-6)
    run = write_run_file(tmp_path / "run.toml", *({"file": p} for p in paths), subtract_cib=True)
    lildask.export(lildask.open_maps(run), tmp_path / "done")
    for source in (paths, tmp_path / "left.zarr", tmp_path / "done"):
        found = lildask.open_maps(source, subtract_cib=True)["signal"]
        np.testing.assert_allclose(found, split["signal"], atol=1.5e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("instrument", "band", "fwhm", "depth"),
    [("litebird", "100", 37.8, 6.56), ("so-sat", "93", 30, 2.6 * 2**0.5)],
)
def test_a_presets_band_brings_its_beam_and_noise(tmp_path, instrument, band, fwhm, depth):
    q, u = np.random.default_rng(0).normal(0, 1, (2, 192))
    hits = np.where(np.arange(192) < 96, 1.0, 3.0)
    write_map(tmp_path / "m.fits", {"Q": (q, "uK"), "U": (u, "uK")})
    write_map(tmp_path / "h.fits", {"T": (hits, None)})
    channel = {"file": "m.fits", "band": band}
    top = {"instrument": instrument, "stokes": "QU", "hits": "h.fits"}
    own = lildask.open_maps(write_run_file(tmp_path / "own.toml", channel, **top))
    assert knees_of(own) == [(50, -2.5) if instrument == "so-sat" else (0, 0)]
    white = lildask.open_maps(write_run_file(tmp_path / "white.toml", channel | {"knee": 0}, **top))
    arrays = lildask.from_arrays(
        [[q, u]],
        unit="uK",
        ordering="nested",
        instrument=instrument,
        bands=[band],
        hits=hits,
        knee=0,
    )
    # ⟨h²⟩ / ⟨h⟩ is 2.5.
    expected = (depth * 1e-6 / hp.nside2resol(4, arcmin=True)) ** 2 * 2.5 / hits
    for maps in (white, arrays):
        assert schema.bands_of(maps)[0].fwhm == fwhm
        np.testing.assert_allclose(maps["variance"][1, 0], expected, rtol=1e-5)


def test_a_run_file_holds_the_settings_of_the_fit_and_the_forecast(tmp_path, split):
    channels = [{"file": path.name} for path in write_archive(tmp_path, split)]
    top = {
        "method": "Multiscale",
        "fwhm": "20 deg",
        "mask": {"file": "k.fits", "column": 1},
        "r": 0.01,
    }
    top["index_nside"] = {"dust_beta": 0, "lowfreq_beta": "l.npy"}
    maps = lildask.open_maps(write_run_file(tmp_path / "run.toml", *channels, **top))
    assert maps.attrs["forecast_settings"] == {"r": 0.01}
    assert maps.attrs["fit_settings"] == {
        "method": "multiscale",
        "fwhm": "20 deg",
        "mask": {"file": str(tmp_path / "k.fits"), "column": 1},
        "index_nside": {"dust_beta": 0, "lowfreq_beta": str(tmp_path / "l.npy")},
    }
    assert_same_maps(maps, split, ["signal"])
    with pytest.raises(LildaskError, match=r"`index_nside` is 1.5. Write it like .*16"):
        lildask.open_maps(write_run_file(tmp_path / "run.toml", *channels, index_nside=1.5))


def test_a_run_file_compares_settings_and_may_need_no_maps(tmp_path):
    top = {"instrument": "so-sat", "r": 0.01, "knee": 20, "nside": 32, "model": "dust-sync"}
    top["compare"] = {"a": {"mask": "k.fits"}, "b": {"index_nside": {"dust_beta": "l.npy"}}}
    compare = {
        "a": {"mask": str(tmp_path / "k.fits")},
        "b": {"index_nside": {"dust_beta": str(tmp_path / "l.npy")}},
    }
    found = forecast_without_maps([str(write_run_file(tmp_path / "run.toml", **top))])
    assert found.pop("model").name == top.pop("model")
    assert found == top | {"compare": compare}
    with pytest.raises(LildaskError, match=r"`hits` needs \[\[channel"):
        forecast_without_maps([str(write_run_file(tmp_path / "run.toml", hits="h.fits", **top))])

    q, u = np.random.default_rng(0).normal(0, 1, (2, 12 * 32**2))
    write_map(tmp_path / "m.fits", {"Q": (q, "uK"), "U": (u, "uK")})
    run = write_run_file(tmp_path / "run.toml", {"file": "m.fits", "band": 93}, stokes="QU", **top)
    maps = lildask.open_maps(run)
    assert forecast_without_maps([str(run)]) is None
    assert maps.attrs["forecast_settings"] == {"r": 0.01, "compare": compare}
    assert knees_of(maps) == [(20, -2.5)]


def test_every_setting_of_the_fit_and_the_forecast_has_its_key():
    for function in (lildask.fit, lildask.forecast):
        assert inspect.signature(function).parameters.keys() - RunSettings.model_fields.keys() == {
            "maps"
        }


def test_a_folder_of_a_designs_bands_is_known_by_its_names(tmp_path):
    values = np.random.default_rng(0).normal(0, 30, (3, 192))
    for name, cards, own in zip(
        ("sky_100GHz_n4.fits", "040.fits", "x.fits"), ({}, {}, {"FREQ": 402}), values, strict=True
    ):
        write_map(tmp_path / name, {"T": (own, "uK")}, COORDSYS=None, **cards)
    write_map(tmp_path / "noise_100GHz.fits", {"T": (values[1], "uK")})
    maps = lildask.open_maps(tmp_path, instrument="litebird")
    assert list(maps["channel"].values) == ["litebird/40", "litebird/100", "litebird/402"]
    assert maps.attrs["frame"] == "unknown"
    np.testing.assert_allclose(maps["signal"], values[[1, 0, 2]] * 1e-6, rtol=1e-6)


def test_a_name_that_tells_of_smoothing_draws_a_warning(tmp_path, split):
    path = write_archive(tmp_path, split)[4]
    path = path.rename(path.with_stem(f"{path.stem}_smoothed"))
    with pytest.warns(LildaskWarning, match="its beam was changed"):
        lildask.open_maps(path)
    run = write_run_file(tmp_path / "run.toml", {"file": path.name, "fwhm": "1 deg"})
    assert schema.bands_of(lildask.open_maps(run))[0].fwhm == 60
