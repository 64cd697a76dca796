import base64
import io
import re
from html.parser import HTMLParser

import dask
import healpy as hp
import numpy as np
import pytest
from PIL import Image

import lildask
from benchmarks.bad_channels import spoiled
from lildask import schema
from lildask.physics.model import faint_parameters
from lildask.report.reductions import reduce_fit
from lildask.report.sections import _is_held
from lildask.report.verdicts import verdicts


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.images = set(), "", {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.images[dict(attributes)["alt"]] = dict(attributes)["src"]

    def handle_data(self, data):
        self.text += data


def at_once(lazy):
    return dask.compute(*lazy)


def test_the_page_stands_alone_and_shows_all_that_the_fit_has():
    sky = lildask.simulate(16, seed=1, splits=True).compute()
    fit = lildask.fit(sky).compute()
    page = Page(lildask.report_html(fit, truth=sky))
    assert {
        "cmb amplitude",
        "σ of the dust beta",
        "χ²",
        "mask (1 keeps)",
        "χ² histogram, with co",
    } < set(page.images)
    assert {
        "cmb: out − in",
        "cmb: (out − in) / σ",
        "dust: half-difference / σ",
        "Power spectra",
    } < set(page.images)
    assert all(source.startswith("data:image/") for source in page.images.values())
    assert not page.tags & {"script", "link"}
    assert "At |b| > 30°, χ² is as expected" in page.text
    assert "No channel stands out" in page.text
    assert "the CMB is as near the truth as its σ says" in page.text
    assert "measured beam" not in page.text
    assert f"index_at_bound{int((fit['flags'] & 1).sum()):,}" in page.text


def test_markup_in_names_is_text_and_a_wrong_model_is_called_wrong(sky, tmp_path):
    name = """<script>"$^^{$"""
    band = lildask.Band.at_frequency("<i>band", 143)
    maps = schema.with_bands(sky.isel(channel=[4, 6]), [band, schema.bands_of(sky)[6]])
    lildask.write(
        lildask.fit(maps, model=lildask.Model([lildask.component(name, "cmb")])),
        tmp_path / "<b>.zarr",
    )
    page = Page(lildask.report_html(lildask.open_fit(tmp_path / "<b>.zarr")))
    assert not page.tags & {"script", "b", "i"}
    assert all(text in page.text for text in (name, "<b>.zarr", "<i>band"))
    assert f"{name} amplitude" in page.images
    assert "The model is too simple for these data, or their noise is understated" in page.text


def test_polarization_and_a_fit_of_nothing_are_reported():
    sky = lildask.simulate(4, stokes="QU").compute()
    model = lildask.Model([lildask.component("cmb", "cmb")])
    assert (
        "σ of the cmb amplitude, U"
        in Page(lildask.report_html(lildask.fit(sky, model=model), truth=sky)).images
    )
    empty = lildask.fit(sky.assign(signal=sky["signal"].where(False)), model=model)
    assert "No pixel was fitted" in Page(lildask.report_html(empty)).text


def test_a_bad_channel_is_named_from_the_store_that_was_fitted(sky, tmp_path):
    lildask.write(spoiled(sky, "noise", 3, 1e-3), tmp_path / "bad.zarr")
    fit = lildask.fit(lildask.open_maps(tmp_path / "bad.zarr")).compute()
    page = Page(lildask.report_html(fit, truth=sky))
    assert f"The noise of channel {sky['channel'].values[3]} looks wrong" in page.text
    assert f"residual at {sky['channel'].values[0]}" in page.images
    assert "do not give back its χ²" in Page(lildask.report_html(fit, maps=sky)).text


def test_patches_and_the_mask_of_a_fit_are_shown(sky):
    layouts = {"dust_beta": 2, "lowfreq_beta": np.arange(3072) // 700}
    fit = lildask.fit(sky, index_nside=layouts, mask=np.arange(3072) < 2048).compute()
    page = Page(lildask.report_html(fit, truth=sky))
    assert "2,048 of 3,072" in page.text
    assert "σ takes each index as constant on its patches" in page.text
    counts = {}
    for label, source in page.images.items():
        if label.startswith("patches of"):
            image = Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2])))
            counts[label] = len(image.getcolors()) - 2  # grey and white
    assert counts == {
        "patches of dust_beta: pixels of nside 2": 32,
        "patches of lowfreq_beta: the patches of a label map": 3,
    }


def test_unequal_beams_are_pointed_out_unless_the_fit_is_multiscale():
    bands = [
        lildask.Band.at_frequency(str(ghz), ghz, bandwidth=0.3 * ghz, fwhm=2e4 / ghz)
        for ghz in (30, 44, 70, 100, 143, 217, 353)
    ]
    sky = lildask.simulate(16, bands=bands, sigma=5e-5, beams=True).compute()
    plain, by_scale = (
        Page(lildask.report_html(lildask.fit(sky, method=method).compute(), truth=sky))
        for method in ("bounded", "multiscale")
    )
    assert 'method="multiscale"' in plain.text
    assert "noise alone" not in by_scale.text
    assert "beam of the maps" in by_scale.text
    assert "cmb: (out − in) / σ" in by_scale.images


def test_a_fit_that_is_finer_than_the_pictures_gets_the_same_mask_and_figures(fitted, sky):
    whole, coarse = (
        reduce_fit(fitted, sky, None, None, drawn_nside=nside, compute=at_once) for nside in (16, 8)
    )
    expected = hp.ud_grade(fitted["cmb"].values, 8, order_in="NEST")
    np.testing.assert_allclose(coarse["map", "cmb"], expected, atol=1e-10)
    assert coarse["mask"].mean() == pytest.approx(whole["mask"].mean(), abs=0.04)
    assert coarse["histogram"]["total"].sel(region="kept").sum() == round(coarse["mask"].sum() * 4)


def test_a_degraded_fit_is_shown_but_not_judged_by_its_mean_chi2(sky):
    # Parents at the mask's edge average fewer children than the truth's do.
    keep = (np.arange(3072) % 4 > 0) | (np.arange(3072) < 2048)
    coarse = lildask.degrade(lildask.fit(sky, mask=keep), nside=8).compute()
    page = Page(lildask.report_html(coarse, truth=sky, maps=sky))
    assert "This fit was degraded from nside 16" in page.text
    assert "a bias does not" in page.text
    assert not any(words in page.text for words in ("χ² is too", "as expected", "stands out"))
    assert not any("histogram" in label for label in page.images)
    everywhere = np.ones(768)
    found = reduce_fit(coarse, sky, None, everywhere, drawn_nside=8, compute=at_once)
    errors = (coarse["cmb"] - sky["true_cmb"].values.reshape(-1, 4).mean(1)) / coarse["cmb_sigma"]
    assert found["truth", "cmb"][0]["count"] == 512
    assert found["truth", "cmb"][0]["width"] == pytest.approx(errors.values[:512].std(), rel=1e-4)


def test_an_amplitude_at_another_frequency_is_not_set_against_the_truth(sky):
    dust = lildask.component(
        "dust", "modified_blackbody", reference="150 GHz", beta=1.6, temperature="19 K"
    )
    fit = lildask.fit(sky, model=lildask.Model([lildask.component("cmb", "cmb"), dust])).compute()
    found = reduce_fit(fit, sky, None, None, drawn_nside=16, compute=at_once)
    assert {key[1] for key in found if key[0] in ("truth", "residual")} == {"cmb"}


def test_an_error_that_chi2_cannot_see_is_found_against_the_truth(fitted, sky):
    truth = sky.drop_vars(["true_dust", "true_lowfreq", "true_co"])
    truth["true_cmb"] = sky["true_cmb"] + 5e-5
    found = reduce_fit(fitted, truth, None, None, drawn_nside=16, compute=at_once)
    high, *_, last = verdicts(fitted, found)
    assert (high.kind, last.kind) == ("good", "bad")
    assert "further from the truth" in last.headline


def alarms(page):
    return re.findall(r'<p class="verdict bad"><strong>(.*?)</strong>', page)


def said(fit, maps):
    found = reduce_fit(fit, None, maps, None, drawn_nside=32, compute=at_once)
    return found, [verdict.headline for verdict in verdicts(fit, found) if verdict.kind == "bad"]


def test_channels_of_a_coarser_nside_raise_no_alarm_and_hide_none():
    maps = lildask.simulate(32, coarse_lfi=True).compute()
    assert not said(lildask.fit(maps).compute(), maps)[1]
    for factor, words in ((1 / 9, "too high"), (9, "too low")):
        wrong = maps.assign(variance=maps["variance"] * factor)
        assert words in said(lildask.fit(wrong).compute(), wrong)[1][0]


def test_zero_levels_are_named_with_their_cure_until_they_are_fitted():
    maps = lildask.simulate(32, seed=2, monopole=True, dipole=True).compute()
    left_in, fitted = (lildask.fit(maps, zero_levels=own).compute() for own in (None, "fit"))
    found, headlines = said(left_in, maps)
    assert "The channels' zero levels were taken for sky." in headlines
    np.testing.assert_allclose(found["zero_levels"]["monopole"], fitted["monopole"], rtol=1e-3)
    page = lildask.report_html(fitted, maps=maps)
    assert not alarms(page) and "were not checked" not in page
    assert "These were subtracted before the fit." in page


def test_an_index_is_drawn_only_where_the_data_hold_it():
    sky = lildask.simulate(32, exact=True).compute()
    fit = lildask.fit(sky).compute()
    dust = schema.model_of(fit)["dust"]
    forms = dust.parameters[0], faint_parameters(dust)[0]
    held = _is_held(fit["dust_beta"].values, fit["dust_beta_sigma"].values, *forms)
    error = (fit["dust_beta"] - sky["true_dust_beta"]).values
    assert 0.05 < held.mean() < 0.7
    # The faint bounds are 1 apart.
    assert np.nanstd(error[held]) < 12**-0.5 < np.nanstd(error[~held])


def test_a_mask_that_keeps_little_sky_is_pointed_out(sky, fitted):
    found = reduce_fit(fitted, None, None, None, drawn_nside=16, compute=at_once)
    assert not any("keeps only" in verdict.headline for verdict in verdicts(fitted, found))
    found["mask"] = np.arange(3072) < 300
    assert "The mask keeps only 10% of the sky." in [own[1] for own in verdicts(fitted, found)]


def test_sources_are_an_alarm_until_they_are_flagged():
    maps = lildask.simulate(64, seed=3, beams=True, radio_sources=100).compute()
    found, headlines = said(lildask.fit(maps).compute(), maps)
    assert any(own.startswith("Compact sources are not flagged") for own in headlines)
    assert (abs(found["sources"]["lat"]) > 18).all()
    flagged = lildask.fit(maps, sources="find").compute()
    assert not any("Compact" in own for own in said(flagged, maps)[1])
