"""Compact sources: found in the maps or read from a catalogue, and flagged in a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask._typing import Array, Floats, MaskLike
from lildask.compute import blocks, workers
from lildask.compute.graph import Graph, Key
from lildask.errors import LildaskError
from lildask.flags import Flag
from lildask.inputs.masks import mask_weights
from lildask.physics.bands import Band
from lildask.physics.model_spec import component
from lildask.resolution.responses import beam_windows
from lildask.separation.sources.catalogues import Catalogue, discs_of
from lildask.sphere import harmonics, sources
from lildask.sphere.beams import FWHM_PER_SIGMA
from lildask.sphere.nested import child_means, families
from lildask.sphere.pixels import grid, nside_of_map, pixel_size
from lildask.sphere.sources import Clutter

DEFAULT_THRESHOLD = 5.5
#: The spectra that are searched for: a blazar's, and that of a dusty galaxy or a cold clump.
KINDS = (
    component("radio", "power_law", reference="100 GHz", beta=-2.3),
    component("dusty", "modified_blackbody", reference="353 GHz", beta=1.6, temperature="20 K"),
)
#: Coarser maps have too few pixels to tell a source from the sky around it.
LEAST_NSIDE = 16
# Roughness is measured in blocks of at least so many pixels a side, and of at most this nside.
_BLOCK_SIDE, _BLOCK_NSIDE = 4, 32
# A source spoils a disc this many times as wide as it is once filtered; and in each channel, as
# far as it alone would stand this many σ high.
_SPOILS, _SEEN_ALONE = 1.2, 3.0


def find_sources(
    maps: xr.Dataset, *, threshold: float = DEFAULT_THRESHOLD, mask: MaskLike | None = None
) -> xr.Dataset:
    """The compact sources in the maps, strongest first. It computes at once.

    All channels pass through a matched filter for a radio spectrum and one for a dusty spectrum,
    which take out the CMB and the Galaxy as far as they can. It needs whole maps in memory.

    Parameters
    ----------
    maps
        Intensity, at nside 16 or more. Every channel needs its beam.
    threshold
        The least signal-to-noise, from 3 up.
    mask
        Search only where this is above 0.

    Returns
    -------
    xarray.Dataset
        Along ``source``: ``lon`` and ``lat``, in degrees in the maps' frame; ``snr``;
        ``kind``, "radio" or "dusty"; and ``radius``, the arcminutes within which it spoils a fit.
        Along ``channel`` too: ``flux`` and ``flux_sigma`` in Jy, from that channel alone.

    Examples
    --------
    >>> maps = lildask.simulate(64, radio_sources=50)
    >>> sources = lildask.find_sources(maps)
    >>> mask = lildask.make_mask(lildask.fit(maps), sources=sources)
    """
    found: xr.Dataset = sources_later(maps, threshold=threshold, mask=mask).compute().item()
    return found


def sources_later(
    maps: xr.Dataset, *, threshold: float = DEFAULT_THRESHOLD, mask: MaskLike | None = None
) -> Any:
    """A dask array whose one item is the result of `find_sources`."""
    search = _Search.of(maps, threshold, mask)
    graph, bands = search.graph, schema.bands_of(maps)
    fluxes = [
        graph.add("measure-sources", partial(_fluxes, k, band), search.found, alm, search.clutter)
        for k, (band, alm) in enumerate(zip(bands, search.alms, strict=True))
    ]
    derived = schema.derived_attrs("sources", schema.nside_of(maps), maps)
    attrs = {key: derived[key] for key in ("kind", "lildask_version", "frame", "sources")}
    describe = partial(_dataset, bands, attrs | {"threshold": float(threshold)})
    table = graph.add("list-sources", describe, search.found, fluxes)
    with search.needing_memory():
        return graph.array(f"sources-{graph.token}", [table], (1,), object)


def with_sources_flagged(
    fit: xr.Dataset, maps: xr.Dataset, setting: Catalogue, mask: MaskLike | None = None
) -> xr.Dataset:
    """`fit`, with `Flag.SOURCE` around a catalogue's sources, or for "find" those of `maps`."""
    flags = schema.chunk_by_patch(fit[["flags"]])["flags"].data
    read: list[str] = []
    if isinstance(setting, str) and setting == "find":
        search = _Search.of(maps.sel(channel=[b.name for b in schema.bands_of(fit)]), mask=mask)
        graph = search.graph
        discs = graph.add("mark-sources", _spoilt, search.found)
        with search.needing_memory():
            whole = graph.array(f"spoilt-{graph.token}", [discs], flags.shape, bool)
        spoilt = blocks.split(whole, flags.chunksize[0])
    else:
        spoilt, read = discs_of(setting, fit, flags.chunksize[0])
    marked = blocks.per_chunk("flag-sources", _flagged, flags, spoilt, dtype=np.uint8)
    flagged = blocks.as_results(fit.assign(flags=fit["flags"].variable.copy(data=marked)))
    return flagged.assign_attrs(sources=sorted({*fit.attrs.get("sources", ()), *read}))


def can_search(maps: xr.Dataset) -> bool:
    """Whether `find_sources` takes these maps."""
    has_beams = all(band.window or band.fwhm is not None for band in schema.bands_of(maps))
    return has_beams and "stokes" not in maps.coords and schema.nside_of(maps) >= LEAST_NSIDE


class _Found(NamedTuple):
    nside: int
    centres: Floats  # (source, 3)
    snr: Floats
    kinds: Array  # positions in `KINDS`
    radii: Floats
    weights: Floats  # of the sky there, in the filtered maps
    present: Array  # (channel, source)


@dataclass(frozen=True)
class _Search:
    """The tasks that find the sources."""

    graph: Graph
    pixels: int
    alms: list[Key]
    clutter: Key
    found: Key

    @classmethod
    def of(
        cls, maps: xr.Dataset, threshold: float = DEFAULT_THRESHOLD, mask: MaskLike | None = None
    ) -> "_Search":
        _check(maps, threshold)
        data = schema.chunk_by_patch(maps[["signal", "variance"]].transpose("channel", "pix"))
        nside, bands = schema.nside_of(maps), schema.bands_of(maps)
        beams = [sources.useful_part(beam) for beam in beam_windows(maps, 3 * nside - 1)]
        arrays = data["signal"].data, data["variance"].data, mask_weights(mask, data)
        signal = blocks.per_chunk("blank-maps", _blanked, *arrays, leading=(len(bands),))
        size = min(max(_BLOCK_SIDE, nside // _BLOCK_NSIDE) ** 2, signal.chunksize[-1])
        roughness = blocks.per_chunk(
            "measure-roughness",
            partial(_roughness, size),
            signal,
            leading=(len(bands),),
            chunks=signal.chunksize[-1] // size,
        )
        # A bit for each channel and pixel, so that no task needs all the maps at once.
        present = blocks.per_chunk(
            "note-holes", _present, signal, leading=((len(bands) + 7) // 8,), dtype=np.uint8
        )

        graph = Graph(tokenize("sources", signal, beams, bands, float(threshold)))
        add, holes = graph.add, graph.whole(present)
        weights = add(
            "weigh-sky", partial(sources.even_weights, nside=nside), graph.whole(roughness)
        )
        alms = [
            add(
                "transform-map",
                partial(sources.weighted_alm, lmax=len(beam) - 1),
                graph.whole(signal[k]),
                weights,
            )
            for k, beam in enumerate(beams)
        ]
        clutter = add("measure-clutter", partial(Clutter.of, beams=beams), alms)
        peaks = [
            add(
                "find-peaks",
                partial(_peaks, kind.response(bands), threshold),
                alms,
                clutter,
                weights,
                holes,
            )
            for kind in KINDS
        ]
        found = add("join-peaks", partial(_joined, len(bands)), peaks, weights, holes)
        return cls(graph, 12 * nside**2, alms, clutter, found)

    def needing_memory(self) -> Any:
        return workers.whole_maps("Finding sources", 25 * self.pixels)


def _check(maps: xr.Dataset, threshold: float) -> None:
    schema.validate_maps(maps)
    if "stokes" in maps.coords:
        raise LildaskError(
            "Sources are found in intensity. Find them in those maps, and give the result as "
            "`sources` for Q and U."
        )
    if (nside := schema.nside_of(maps)) < LEAST_NSIDE:
        raise LildaskError(f"Finding sources needs nside {LEAST_NSIDE} or more, not {nside}.")
    if not isinstance(threshold, int | float | np.number) or not 3 <= threshold < np.inf:
        raise LildaskError(
            f"`threshold` must be a signal-to-noise of 3 or more, not {threshold!r}."
        )


def _blanked(signal: Array, variance: Array, weights: Array) -> Array:
    is_valid = np.isfinite(signal) & (variance > 0) & (variance < np.inf) & (weights > 0)
    return signal if is_valid.all() else np.where(is_valid, signal, np.float32(np.nan))


def _roughness(size: int, signal: Array) -> Array:
    deviations = families(signal, size) - child_means(signal, size)[..., None]
    return np.sqrt(child_means(np.square(deviations).reshape(signal.shape), size))


def _present(signal: Array) -> Array:
    return np.packbits(~np.isnan(signal), axis=0)


def _peaks(
    spectrum: Floats,
    threshold: float,
    alms: list[Array],
    clutter: Clutter,
    weights: Array,
    present: Array,
) -> tuple[Floats, Floats, Floats]:
    """The direction, signal-to-noise and radius of each source with this spectrum."""
    nside, matched = nside_of_map(present), clutter.matched(spectrum)
    # In units of its σ, since a strength in K sr would underflow when it is squared.
    alm = matched._replace(windows=matched.windows / matched.sigma).applied(alms)
    values = harmonics.synthesise(alm, nside)[0]
    values[_in_holes(present)] = np.nan
    centres, snr = sources.significant_peaks(values, weights, matched.width, threshold)

    def reach(width: float, height: Floats) -> Floats:
        """Where a Gaussian of this height has fallen to 1."""
        return width * np.sqrt(np.log2(np.maximum(height, 1))) / 2

    radii = reach(_SPOILS * matched.width, snr)
    for k, own in enumerate(spectrum):
        alone = clutter.of_channel(k)
        height = snr * matched.sigma * own / alone.sigma / _SEEN_ALONE
        radii = np.maximum(radii, reach(_width(clutter.beams[k], clutter.trust[k]), height))
    return centres, snr, radii + pixel_size(nside) / 2


def _width(beam: Floats, trust: Floats) -> float:
    """The FWHM of the Gaussian that has fallen as far as `beam` where it is last trusted."""
    ell = max(int(np.count_nonzero(trust == 1)), 2)
    fall = max(-2 * np.log(beam[ell] / beam[2]), 0)
    return float(np.degrees(FWHM_PER_SIGMA * np.sqrt(fall / (ell * (ell + 1)))) * 60)


def _in_holes(present: Array) -> Array:
    """Where a channel is missing that most of the block has: the CMB does not cancel there."""
    size = min(nside_of_map(present), 32) ** 2
    blocks = families(present, size)
    usual = np.sort(blocks[..., :: size // 16 + 1], axis=-1)
    usual = usual[..., usual.shape[-1] // 2, None]
    lacking = (usual & ~blocks).any(axis=0).ravel()
    return lacking | ~present.any(axis=0)


def _joined(
    channels: int, peaks: Sequence[tuple[Floats, ...]], weights: Array, present: Array
) -> _Found:
    """Each source once, as the kind that it is most like."""
    from scipy.spatial import KDTree

    nside = nside_of_map(weights)
    kinds = np.repeat(np.arange(len(peaks)), [len(own[0]) for own in peaks])
    centres, snr, radii = (np.concatenate(column) for column in zip(*peaks, strict=True))
    order = np.argsort(-snr, kind="stable")
    if not order.size:
        return _Found(nside, centres, snr, kinds, radii, snr, np.zeros((channels, 0), bool))
    near = KDTree(centres).query_ball_point(centres, np.radians(radii / 60))
    is_taken, kept = np.zeros(len(order), bool), []
    for k in order:
        if not is_taken[k]:
            kept.append(k)
            is_taken[near[k]] = True
    at = grid(nside).vec2pix(centres[kept])
    has = np.unpackbits(present[:, at], axis=0, count=channels).astype(bool)
    return _Found(nside, centres[kept], snr[kept], kinds[kept], radii[kept], weights[at], has)


def _spoilt(found: _Found) -> Array:
    return sources.in_discs(found.nside, found.centres, found.radii)


def _flagged(flags: Array, spoilt: Array) -> Array:
    return flags | spoilt * np.uint8(Flag.SOURCE)


def _fluxes(channel: int, band: Band, found: _Found, alm: Array, clutter: Clutter) -> Floats:
    """Jy, and its σ."""
    alone = clutter.of_channel(channel)
    if not found.present[channel].any():
        return np.full((2, found.snr.size), np.nan)
    alm, fine = harmonics.filtered(alm, alone.windows[0] / alone.sigma), 32 * found.nside
    heights = harmonics.evaluate(alm, fine, grid(fine).vec2pix(found.centres))
    sigma = np.where(
        found.present[channel], 1e6 * alone.sigma / band.per_mjy / found.weights, np.nan
    )
    return np.stack([heights * sigma, sigma])


def _dataset(
    bands: Sequence[Band], attrs: dict[str, Any], found: _Found, fluxes: list[Floats]
) -> Array:
    x, y, z = found.centres.T
    flux, sigma = np.stack(fluxes, axis=1)
    names = np.array([kind.name for kind in KINDS], dtype=object)
    columns = {
        "lon": (np.degrees(np.arctan2(y, x)) % 360, "deg", "longitude"),
        "lat": (np.degrees(np.arcsin(z)), "deg", "latitude"),
        "snr": (found.snr, "1", "signal-to-noise in all channels together"),
        "kind": (names[found.kinds], "1", "the spectrum that it is most like"),
        "radius": (found.radii, "arcmin", "radius within which it spoils a fit"),
        "flux": (flux, "Jy", "flux density"),
        "flux_sigma": (sigma, "Jy", "standard deviation of the flux density"),
    }
    variables = {
        name: (("channel", "source")[-values.ndim :], values, {"units": unit, "long_name": meaning})
        for name, (values, unit, meaning) in columns.items()
    }
    channels = schema.labels("channel", [band.name for band in bands], "band")
    holder = np.empty(1, object)
    holder[0] = xr.Dataset(variables, {"channel": channels}, attrs)
    return holder
