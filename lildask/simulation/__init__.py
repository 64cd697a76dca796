"""A simulated sky with its truth, standing in for Planck's FFP6. Nothing is downloaded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lildask import schema
from lildask._typing import Floats, MapLike
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.inputs.metadata import parse_stokes
from lildask.inputs.single_maps import as_map, on_grid
from lildask.physics.bands import Band
from lildask.physics.cmb import check_r
from lildask.physics.instruments import band_noise, instrument_bands, resolve_bands
from lildask.physics.presets import resolve_model
from lildask.schema.noise import observed_at, with_knees
from lildask.separation.zero_levels import level_variables, with_offsets
from lildask.simulation.extragalactic import Extragalactic
from lildask.simulation.noise import Survey, check_seed, choose_knees, noise_levels
from lildask.simulation.sky import Sky

_LFI_BELOW = 95.0
# A drawn monopole has the larger of these sizes, in K_CMB and in K_RJ.
_USUAL_CMB, _USUAL_RJ = 20e-6, 5e-6


def simulate(
    nside: int,
    *,
    seed: int = 0,
    exact: bool = False,
    stokes: str = "I",
    noise: bool = True,
    sigma: ArrayLike | None = None,
    bands: Sequence[Band | str] | None = None,
    beams: bool = False,
    coarse_lfi: bool = False,
    splits: bool = False,
    r: float = 0.0,
    noise_seed: int | None = None,
    instrument: str | None = None,
    hits: MapLike | None = None,
    knee: ArrayLike | None = None,
    knee_slope: ArrayLike | None = None,
    monopole: ArrayLike | bool = False,
    dipole: ArrayLike | bool = False,
    radio_sources: int = 0,
    dusty_sources: int = 0,
    faintest_flux: float | None = None,
    clusters: int = 0,
    cib: bool = False,
) -> xr.Dataset:
    """Lazy maps of a ΛCDM CMB, a Galaxy and noise, with the truth as ``true_<name>``.

    The Galaxy is richer than the ``lil`` model: synchrotron, free-free, spinning dust, dust of
    varying index and temperature, and CO clouds. It is sampled at pixel centres.

    Parameters
    ----------
    exact
        Make a sky that obeys ``lil`` exactly, faint rules included.
    stokes
        ``"I"`` or ``"QU"``. The same seed gives the same Galaxy in both.
    noise
        With False no noise is added, but the variance is given all the same.
    sigma
        K_CMB in a typical pixel of each channel. The default at every nside is that of Planck's
        nominal mission at nside 2048 (times √2 for Q and U), so that a small sky is as hard to
        fit as the real one.
    bands
        The default is Planck's 30 to 353 GHz.
    beams
        Smooth each channel by its beam.
    coarse_lfi
        Observe the channels below 95 GHz at half the nside, as LFI is, and upgrade them.
    splits
        Add two half-ring maps, and the hits.
    r
        The CMB's tensor-to-scalar ratio.
    noise_seed
        Another noise on the same sky. The default is `seed`.
    instrument
        A preset for the bands: ``"planck"``, ``"litebird"`` or ``"so-sat"``. The last two bring
        their own noise, at its real depth and even over the sky.
    hits
        A map of hits for every channel, in any unit and at any nside. The variance goes as
        1 / hits, `sigma` holds at the hit-weighted mean of the hits, and a pixel with none is NaN.
    knee, knee_slope
        1/f noise, N_ℓ ∝ 1 + (ℓ / knee)^knee_slope: one number, or one a channel. The default
        is the preset's, and ``knee=0`` is white. `sigma` is then the white level.
    monopole, dipole
        Zero levels to add, in K_CMB: a number for each channel, and a vector (x, y, z) for each.
        True draws them, of about 20 µK and 5 µK an axis, and more above 220 GHz.
    radio_sources, dusty_sources, clusters
        How many to add. The truths are the ``true_source_*`` catalogue and ``true_sz``.
    faintest_flux
        Jy: at 100 GHz for radio sources, and at 353 GHz for dusty ones. The default is 0.1 at
        nside 2048, and grows with the area of a pixel.
    cib
        Add the cosmic infrared background, with its monopole.
    """
    nside, polarized = schema.check_nside(nside), parse_stokes(stokes)
    seed, r = check_seed(seed), check_r(r)
    noise_seed = seed if noise_seed is None else check_seed(noise_seed, "noise_seed")
    if nside == 1 and (coarse_lfi or polarized):
        raise LildaskError("`coarse_lfi` and polarization need nside 2 or more.")
    chosen = _bands(instrument, bands, beams)
    coarse = tuple(coarse_lfi and band.frequency < _LFI_BELOW for band in chosen)
    levels = noise_levels(chosen, sigma, nside, polarized)
    knees = tuple(choose_knees(chosen, knee, knee_slope))
    if any(coarse) and (hits is not None or any(multipole for multipole, _ in knees)):
        raise LildaskError("`coarse_lfi` goes with neither `hits` nor 1/f noise: pass knee=0.")
    scanned = not all(band_noise(band.name) for band in chosen)
    survey = Survey(nside, noise_seed, levels, knees, coarse, noise, splits, polarized, scanned)
    beyond = Extragalactic(
        nside, seed, chosen, radio_sources, dusty_sources, clusters, bool(cib), faintest_flux
    )
    offsets = _zero_levels(chosen, seed, monopole, dipole)
    if polarized and (beyond or offsets is not None):
        raise LildaskError(
            "Zero levels, sources, clusters and the CIB are simulated in intensity only. "
            'Leave them out, or pass stokes="I".'
        )

    source = Sky(nside, seed, r, chosen, exact, polarized)
    foreground, truths = source.galaxy()
    foreground, added = beyond.added_to(foreground) if beyond else (foreground, {})
    foreground = source.through_beams(foreground)
    truths["cmb"] = source.cmb(source.truth_fwhm)
    seen = foreground + source.cmb_by_channel()
    if offsets is not None:
        seen = with_offsets(seen, offsets)
        added.update(level_variables(offsets, chosen, "true_"))
    hit_map = None if hits is None else as_map(hits, "hits")
    depth = None if hit_map is None else on_grid(hit_map, nside, schema.default_chunk(nside))
    layers = survey.observe(seen, depth)
    maps, part = _as_maps(layers, survey, chosen), slice(None) if polarized else 0

    lil = resolve_model("lil")
    rows = schema.fit_variables(lil.for_polarization() if polarized else lil, select=False)
    # The richer sky's low-frequency emission is no power law, so it has no true index.
    if not (exact or polarized):
        del truths["lowfreq_beta"]
    for name in sorted(truths.keys() & rows.keys()):
        row = replace(rows[name], long_name=f"true {rows[name].long_name}")
        maps[f"true_{name}"] = row.wrap(truths[name][part if "stokes" in row.dims else 0])
        if "stokes" in row.dims:
            maps[f"true_{name}"].attrs["fwhm_arcmin"] = source.truth_fwhm * (name == "cmb")
    row = replace(schema.MAPS["signal"], units=maps["signal"].units, long_name="true foreground")
    maps["true_foreground"] = row.wrap(foreground[part])
    settings: dict[str, Any] = {
        "seed": seed,
        "noise_seed": noise_seed,
        "r": r,
        "exact": exact,
        "noise": noise,
        "beams": beams,
        "splits": splits,
        "sigma": survey.sigma.tolist(),
        "coarse": [b.name for b, c in zip(chosen, coarse, strict=True) if c],
    }
    if beyond:
        settings.update(beyond.settings)
    if hit_map is not None:
        maps.attrs["sources"] = list(hit_map.attrs.get("sources", ()))
    maps = schema.chunk_by_patch(maps.assign(added))
    return blocks.as_results(maps).assign_attrs(simulation=settings)


def _zero_levels(
    bands: Sequence[Band], seed: int, monopole: ArrayLike | bool, dipole: ArrayLike | bool
) -> Floats | None:
    """Each channel's monopole and dipole, (channel, 4), or None if there are none."""
    if monopole is False and dipole is False:
        return None
    usual = np.array([max(_USUAL_CMB * band.per_cmb, _USUAL_RJ * band.per_rj) for band in bands])
    drawn = usual[:, None] * np.random.default_rng([seed, 6]).standard_normal((len(bands), 4))
    parts = []
    for name, given, own, form in (
        ("monopole", monopole, drawn[:, 0], "a number"),
        ("dipole", dipole, drawn[:, 1:] / 4, "a vector (x, y, z)"),
    ):
        if isinstance(given, bool):
            parts.append(own if given else np.zeros_like(own))
            continue
        values = np.asarray(given)
        is_numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
        if not is_numeric or values.shape != own.shape:
            raise LildaskError(
                f"`{name}` must be True, or {form} in K_CMB for each of the {len(bands)} channels."
            )
        parts.append(values)
    return np.column_stack(parts).astype(float)


def _bands(
    instrument: str | None, bands: Sequence[Band | str] | None, beams: bool
) -> tuple[Band, ...]:
    """The channels, each with the beam that it will be smoothed by."""
    if bands:
        chosen = resolve_bands(len(bands), instrument, bands)
    else:
        preset = instrument_bands(instrument or "planck")
        chosen = list(preset[:7] if preset[0].name.startswith("planck") else preset)
    if beams and any(band.fwhm is None for band in chosen):
        raise LildaskError("`beams` needs the `fwhm` of every band.")
    return tuple(replace(band, fwhm=band.fwhm if beams else 0.0, window=()) for band in chosen)


def _as_maps(layers: dict[str, Any], survey: Survey, bands: Sequence[Band]) -> xr.Dataset:
    part = slice(None) if survey.polarized else 0
    arrays = {name: layers[name][part] for name in ("signal", "variance")}
    arrays |= {name: layers[name][0] for name in ("qu_covariance", "hits") if name in layers}
    if survey.splits:
        arrays["split_signal"] = da.stack([layers["first"][part], layers["second"][part]])
        arrays["split_variance"] = da.stack([2 * arrays["variance"]] * 2)
    maps = schema.maps_dataset(arrays, bands)
    maps = observed_at(maps, [survey.nside // (1 + is_coarse) for is_coarse in survey.coarse])
    # A white channel is recorded as such only where its preset would suggest otherwise.
    knees = [
        knee if knee or getattr(band_noise(band.name), "knee", 0) else None
        for band, (knee, _) in zip(bands, survey.knees, strict=True)
    ]
    return with_knees(maps, knees, [slope for _, slope in survey.knees])
