import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from matplotlib import colors
from matplotlib.figure import Figure

import lildask
from lildask.sphere.projection import Gnomonic, Mollweide, image_pixels


def drawn(figure):
    """The image, its title and its unit."""
    axes, bar = figure.axes[-2:] if len(figure.axes) == 2 else (figure.axes[0], figure.axes[-1])
    return axes.images[0], axes.get_title(), bar.get_xlabel()


@pytest.mark.parametrize("center", [None, (30, 5), (200, -70)])
def test_the_projections_are_healpys(center):
    if center:
        view = Gnomonic(center, 40)
        step = 120 * view.half_size[0] / 400
        projector = hp.projector.GnomonicProj(rot=center, xsize=400, reso=step)
    else:
        view, projector = Mollweide(), hp.projector.MollweideProj(xsize=400)
    expected = projector.projmap(np.arange(768.0), lambda *xyz: hp.vec2pix(8, *xyz, nest=True))
    found = image_pixels(view, 8, 400)
    assert (found == expected)[found >= 0].mean() > 0.9
    x, y = np.array([0.3, -0.5]), np.array([0.6, -0.2])
    np.testing.assert_allclose(view.to_image(*view.to_sky(x, y)), [x, y], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "unit", "scale"),
    [("cmb", "µK_CMB", 1e6), ("dust", "µK_RJ", 1e6), ("dust_beta", "", 1), ("co", "K_RJ km/s", 1)],
)
def test_a_map_is_drawn_in_the_fields_unit(fitted, name, unit, scale):
    figure = lildask.plot_map(fitted[name])
    image, title, shown = drawn(figure)
    assert (title, shown) == (fitted[name].attrs["long_name"], unit)
    assert image.get_array().max() == pytest.approx(float(fitted[name].max()) * scale)
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_derived_map_wears_no_name_or_unit_that_is_not_its_own(fitted, sky, is_lazy):
    fit = fitted.chunk() if is_lazy else fitted
    for derived in (
        (fit.cmb - sky.true_cmb) / fit.cmb_sigma,
        (fit.cmb - sky.true_cmb.values) / fit.cmb_sigma.values,
        fit.co / fit.co_sigma,
        fit.cmb * 1e6,
        fit.cmb**2,
        np.log10(fit.cmb_sigma),
        fit.cmb > 0,
    ):
        image, title, unit = drawn(lildask.plot_map(derived))
        assert (title, unit) == ("", "")
        assert image.get_array().max() == pytest.approx(float(derived.max()))
    assert drawn(lildask.plot_map(fit.cmb - sky.true_cmb))[1:] == ("", "µK_CMB")
    assert drawn(lildask.plot_map(fit.cmb.where(fit.chi2 < 5)))[1:] == ("cmb amplitude", "µK_CMB")
    assert drawn(lildask.plot_map(fit.cmb * 1e3, unit="mK", title="T"))[1:] == ("T", "mK")


def test_a_zoom_reads_only_the_chunks_in_view_and_shows_the_right_pixel():
    read = []

    def note(values):
        read.append(values[0] // 256)
        return values

    values = da.arange(49152.0, chunks=256).map_blocks(note, meta=np.empty(0))
    figure = lildask.plot_map(xr.DataArray(values, dims="pix"), center=(30, 5), width="4 deg")
    image = drawn(figure)[0].get_array()
    assert sorted(read) == sorted(np.unique(image // 256))
    assert image[len(image) // 2, len(image) // 2] == hp.ang2pix(64, 30, 5, nest=True, lonlat=True)


def test_the_resolution_follows_the_axes_and_finer_pixels_are_averaged():
    stripes = xr.DataArray(np.resize([0.0, 2.0, np.nan, 1.0], 49152), dims="pix")
    small, large = (Figure(figsize=(6, 4), dpi=dpi).add_subplot() for dpi in (15, 150))
    for axes in (small, large):
        assert lildask.plot_map(stripes, ax=axes) is axes.figure
    coarse, fine = (axes.images[0].get_array() for axes in (small, large))
    assert fine.shape[1] == pytest.approx(10 * coarse.shape[1], rel=0.02)
    assert set(coarse.compressed()) == {1}
    assert set(fine.compressed()) == {0, 1, 2}
    assert "mean of" in small.texts[0].get_text()


@pytest.mark.parametrize(
    ("limits", "arrows"),
    [((0, 767), "neither"), ((5, 767), "min"), ((0, 700), "max"), ((5, 700), "both")],
)
def test_arrows_show_where_the_bar_clips(limits, arrows):
    image = drawn(lildask.plot_map(xr.DataArray(np.arange(768.0), dims="pix"), limits=limits))[0]
    assert image.colorbar.extend == arrows


def test_scales_colours_and_graticule(fitted):
    def norm(name, **options):
        return drawn(lildask.plot_map(fitted[name], **options))[0].norm

    assert isinstance(norm("cmb", scale="log"), colors.LogNorm)
    assert isinstance(norm("cmb", scale="symlog"), colors.SymLogNorm)
    assert not isinstance(norm("dust", scale="linear"), colors.LogNorm)
    assert (symmetric := norm("dust", scale="symmetric")).vmin == -symmetric.vmax
    figure = lildask.plot_map(fitted["cmb"], cmap="turbo", graticule="30 deg")
    assert drawn(figure)[0].cmap.name == "turbo"
    assert len(figure.axes[0].lines) == 13 + 7


def test_files_and_healpys_missing_value(tmp_path):
    values = np.where(np.arange(768) < 100, hp.UNSEEN, np.arange(768.0))
    hp.write_map(
        tmp_path / "a.fits", hp.reorder(values, n2r=True), column_units="uK_CMB", dtype=float
    )
    for source in (values, tmp_path / "a.fits"):
        image = drawn(lildask.plot_map(source))[0].get_array()
        assert (image.min(), image.max()) == pytest.approx((100, 767))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"center": (5, 120)}, "latitude from"),
        ({"center": 30}, "longitude, latitude"),
        ({"width": "170 deg"}, "at most 150"),
        ({"width": "wide"}, "not a number with a unit"),
        ({"scale": "logg"}, "log"),
        ({"scale": "log", "limits": (-1, 1)}, "symlog"),
        ({"limits": (3, 1)}, "rising"),
        ({"cmap": "planck"}, "colour maps"),
        ({"graticule": "1e-9 deg"}, "spacing"),
        ({"ax": "left"}, "matplotlib Axes"),
    ],
    ids=str,
)
def test_bad_options_are_refused(fitted, options, message):
    with pytest.raises(lildask.LildaskError, match=message):
        lildask.plot_map(fitted["cmb"], **options)


def test_a_bare_width_is_degrees_and_says_so(fitted):
    with pytest.warns(lildask.LildaskWarning, match="taken as degrees"):
        bare = lildask.plot_map(fitted["cmb"], width=40)
    stated = lildask.plot_map(fitted["cmb"], width="2400 arcmin")
    np.testing.assert_array_equal(drawn(bare)[0].get_array(), drawn(stated)[0].get_array())
