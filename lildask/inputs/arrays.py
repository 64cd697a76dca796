"""Maps from arrays that the user already holds."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lildask import schema
from lildask._typing import Angle, Array
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.inputs import plausibility
from lildask.inputs.channels import (
    Channel,
    MapRecipe,
    labelled,
    named_rows,
    offsets_of,
    read_hits,
    read_rows,
    row_count,
    with_halves,
)
from lildask.inputs.door import admit
from lildask.inputs.metadata import Entry, Said, parse_stokes, parsed
from lildask.inputs.noise import (
    Noise,
    even_noise,
    find_knee,
    noise_from_entry,
    noise_level,
    to_reading,
)
from lildask.inputs.readers import ArrayPixels, Conversion, Layer, ReadWhenSliced
from lildask.inputs.shapes import Stack, as_list, per_channel, signal_stack, stack_like
from lildask.inputs.single_maps import enter, has_own_layout
from lildask.inputs.tables import as_window
from lildask.physics.bands import MIXED_UNITS, Band
from lildask.physics.instruments import band_noise, instrument_bands, resolve_bands
from lildask.physics.units import parse_depth, parse_frequency, parse_fwhm, parse_spectral
from lildask.solver.observations import ABSURD
from lildask.sphere.pixels import pixel_size
from lildask.store.location import PathLike


def from_arrays(
    signal: Any,
    variance: Any = None,
    *,
    unit: str | Sequence[str] | None = None,
    ordering: str,
    instrument: str | None = None,
    bands: Sequence[Band | str | float] | Band | str | float | None = None,
    frame: str | None = None,
    qu_covariance: Any = None,
    sigma: Any = None,
    depth: Any = None,
    hits: ArrayLike | None = None,
    knee: ArrayLike | None = None,
    knee_slope: ArrayLike | None = None,
    fwhm: Angle | float | Sequence[Angle | float | None] | Array | None = None,
    stokes: str | None = None,
    polcconv: str | None = None,
    missing: float | None = None,
    dipole: str | None = None,
    monopole: ArrayLike | Sequence[str | float] | None = None,
    halves: Sequence[Any] | None = None,
    beams: PathLike | Sequence[PathLike | ArrayLike | None] | Array | None = None,
) -> xr.Dataset:
    """Frequency maps from arrays, as a lazy Dataset. The arrays are not copied or changed.

    They may be numpy, masked, dask or xarray arrays, astropy Quantities, or lists of these, one
    for each channel. Give the noise one way: as `variance`, `sigma` or `depth`. The presets
    ``litebird`` and ``so-sat`` have their own, which is the default.

    Parameters
    ----------
    signal
        Shaped (channel, pixel). With Q and U, or I, Q and U, it is (Stokes, channel, pixel) or
        (channel, Stokes, pixel). NaN, UNSEEN and masked values are missing. In a list, a channel
        of a coarser nside is upgraded.
    variance, sigma
        The noise in a pixel, in `unit` squared or in `unit`: shaped like `signal`, or one number
        for each channel.
    unit
        Such as ``"uK_CMB"``, ``"K_RJ"`` or ``"MJy/sr"``; or one for each channel. A Quantity
        needs none.
    ordering
        ``"ring"``, as healpy's maps are by default, or ``"nested"``.
    instrument
        A preset: ``"planck"``, ``"wmap"``, ``"litebird"`` or ``"so-sat"``. Seven Planck channels
        are 30 to 353 GHz.
    bands
        In channel order: frequencies in GHz, `Band` objects, or names like ``"planck/100"``,
        ``"22.8 GHz"``, ``"100 um"`` or, with `instrument`, ``"100"``.
    frame
        ``"galactic"``, the default, ``"equatorial"`` or ``"ecliptic"``.
    qu_covariance
        With `variance`: shaped (channel, pixel), in `unit` squared.
    depth
        For each channel, the noise of the Stokes parameters that are taken, in µK_CMB arcmin, or
        as a text like ``"37 uK_RJ arcmin"``.
    hits
        One map, or one for each channel. A pixel with none is missing, and a `depth` is deeper
        where there are more.
    knee, knee_slope
        1/f noise, for each channel: N_ℓ is the white level times 1 + (ℓ / knee)^knee_slope.
    fwhm
        For each channel, its Gaussian beam: arcminutes, or a text like ``"1 deg"``.
    stokes
        ``"I"``, the default, or ``"QU"``: what to take from maps of I, Q and U.
    polcconv
        The sign of U: ``"COSMO"``, the default, as in HEALPix, or ``"IAU"``.
    missing
        A value that marks pixels without data, such as 0.
    dipole
        ``"solar"`` subtracts the solar dipole.
    monopole
        For each channel, what to subtract from its intensity: a number in its `unit`, or a text
        like ``"12 uK_CMB"``.
    halves
        The two halves of the data, each shaped like `signal` and with twice its variance. With
        them, `signal` may be None, and is then their mean.
    beams
        For each channel, its b_ℓ from ℓ = 0: an array, healpy's four columns of a polarized beam,
        or a table's file. Where it is None, `fwhm` or the band gives the beam.

    Examples
    --------
    >>> maps = from_arrays([m30, m100, m353], depth=[150, 77, 154], unit="uK_CMB",
    ...                    ordering="ring", bands=[28.4, 100, 353])  # doctest: +SKIP
    """
    given = _one_noise(variance=variance, sigma=sigma, depth=depth)
    listed = None if bands is None else as_list(bands)
    stacks_of_sky = _skies(signal, halves, None if listed is None else len(listed))
    skies = next(iter(stacks_of_sky.values()))
    taken = "QU" if (parse_stokes(stokes) if stokes else "I" not in skies.stokes) else "I"
    if not set(taken) <= set(skies.stokes):
        raise LildaskError(f"`signal` holds Stokes {skies.stokes}, not {taken}.")
    if qu_covariance is not None and (taken == "I" or "variance" not in given):
        raise LildaskError("`qu_covariance` needs a `signal` of Q and U, and their `variance`.")
    count = skies.count
    resolved = _with_beams(_bands(skies, instrument, listed), fwhm, beams, taken == "QU")
    stacks = {
        key: stack_like(value, skies, key, taken) for key, value in given.items() if key != "depth"
    }
    extras = {"qu_covariance": qu_covariance, "hits": hits}
    stacks |= {key: stack_like(v, skies, key, None) for key, v in extras.items() if v is not None}
    each: dict[str, Any] = {"unit": unit, "depth": given.get("depth"), "monopole": monopole}
    each.update(knee=knee, knee_slope=knee_slope)
    settings = {key: per_channel(value, count, key) for key, value in each.items()}

    channels = []
    for k, band in enumerate(resolved):
        own = {key: values[k] for key, values in settings.items()}
        text = own["unit"] and str(own["unit"]).replace(MIXED_UNITS, band.unit)
        said = Said(None, text, ordering, frame, polcconv, missing)
        entries = {name: _sky(stack, k, band, said, taken) for name, stack in stacks_of_sky.items()}
        sky = next(iter(entries.values()))
        noise = _noise(sky, band, k, stacks, own["depth"])
        noise = replace(
            noise, knee=find_knee(own["knee"], own["knee_slope"], noise.knee, band.name)
        )
        level = own["monopole"]
        level = f"{float(level)!r} {sky.units[taken[0]]}" if isinstance(level, Real) else level
        offsets = offsets_of(level, dipole, band, sky.frame) if taken == "I" else ()
        whole = (
            MapRecipe.of(entries.pop("signal"), band, noise, offsets)
            if signal is not None
            else None
        )
        parts = (MapRecipe.of(half, band, noise.of_a_half(), offsets) for half in entries.values())
        channels.append(Channel(band, whole, tuple(parts)))
    return lazy_maps_of_arrays(channels)


def _skies(signal: Any, halves: Any, count: int | None) -> dict[str, Stack]:
    """The whole data and its halves, whichever are given, with their channels in one order."""
    if halves is None:
        return {"signal": signal_stack(signal, count)}
    if isinstance(halves, xr.DataArray) and "split" in halves.dims:
        halves = halves.transpose("split", ...)
    if not hasattr(halves, "__len__") or len(halves) != 2:
        raise LildaskError("`halves` must be a pair, (first, second), each shaped like `signal`.")
    given = {"signal": signal, "first half": halves[0], "second half": halves[1]}
    stacks = {name: signal_stack(sky, count) for name, sky in given.items() if sky is not None}
    layouts = {(stack.stokes, stack.nsides, stack.channel_first) for stack in stacks.values()}
    if len(layouts) > 1 or len({stack.labels for stack in stacks.values()} - {()}) > 1:
        raise LildaskError("Each of `halves` must have the shape and the channels of `signal`.")
    return stacks


def _sky(stack: Stack, channel: int, band: Band, said: Said, stokes: str) -> Entry:
    source = stack.source(channel, f"Channel {band.name}", band, said.unit)
    # The outer channels are the smoothest, and tell a wrong order best.
    if 0 < channel < stack.count - 1:
        source = replace(source, stated={"ordering": said.ordering or "", **source.stated})
    sky = admit(source, "channel", said, stokes=stokes)
    if sky.frame == "unknown" and said.frame is None:
        return replace(sky, settled={**sky.settled, "frame": "galactic"})
    return sky


def as_signal(given: Any, bands: Sequence[Band], polarized: bool, name: str) -> Any:
    """Maps of these channels with no noise, as a lazy NESTED array shaped like a ``signal``.

    Each is in its band's unit, unless it states another. A list may hold any form of map.
    """
    stokes = "QU" if polarized else "I"
    wanted = f"`{name}` must hold Stokes {stokes} of {len(bands)} channels, at one nside."
    said = [Said(unit=band.unit, is_shared=True) for band in bands]
    if isinstance(given, list | tuple) and any(map(has_own_layout, given)):
        if len(given) != len(bands):
            raise LildaskError(wanted)
        pairs = zip(given, said, strict=True)
        skies = [enter(part, "cmb", "channel", own, stokes) for part, own in pairs]
    else:
        stack = signal_stack(_in_order_of(given, bands, name), len(bands))
        if not set(stokes) <= set(stack.stokes) or stack.count != len(bands):
            raise LildaskError(wanted)
        skies = [
            admit(
                stack.source(k, f"`{name}`, channel {k + 1}", band), "channel", own, stokes=stokes
            )
            for k, (band, own) in enumerate(zip(bands, said, strict=True))
        ]
    if len({sky.source.nside for sky in skies}) > 1:
        raise LildaskError(wanted)
    rows = [
        da.stack(
            [own.scaled(to_reading(sky, s, band)).lazy(np.float32) for s, own in sky.layers.items()]
        )
        for sky, band in zip(skies, bands, strict=True)
    ]
    return da.stack(rows, axis=1) if polarized else da.concatenate(rows)


def _in_order_of(given: Any, bands: Sequence[Band], name: str) -> Any:
    """Channels that are labelled, by their names."""
    if not isinstance(given, xr.DataArray) or "channel" not in given.indexes:
        return given
    names, own = [band.name for band in bands], given.indexes["channel"]
    if own.dtype.kind in "iuf":
        return given
    if lacking := [band for band in names if band not in own]:
        raise LildaskError(f"`{name}` lacks the channels {', '.join(lacking)}.")
    return given.sel(channel=names)


def _one_noise(**ways: Any) -> dict[str, Any]:
    """The one way in which the noise was given. What states arcminutes is a depth."""
    given = {key: value for key, value in ways.items() if value is not None}
    if len(given) > 1:
        raise LildaskError(f"Give the noise one way, not as {' and '.join(given)}.")
    for value in given.values():
        first = value[0] if isinstance(value, list | tuple) and value else value
        if "arcmin" in (first if isinstance(first, str) else str(getattr(first, "unit", ""))):
            return {"depth": value}
    return given


def _bands(skies: Stack, instrument: str | None, bands: Any) -> list[Band]:
    count = skies.count

    def resolve(given: Any) -> list[Band]:
        return resolve_bands(count, instrument, [_named(band, instrument) for band in given])

    stated = parsed(lambda _: resolve(skies.labels), " ".join(skies.labels))
    if bands is None:
        resolved = stated or resolve_bands(count, instrument, None)
    else:
        resolved = resolve(bands)
        names, own = ([band.name for band in found] for found in (resolved, stated or ()))
        if names != own and sorted(names) == sorted(own):
            raise LildaskError(f"`signal` is labelled {own}, which is not the order of `bands`.")
    return resolved


def _with_beams(bands: list[Band], fwhm: Any, beams: Any, polarized: bool) -> list[Band]:
    count, changed = len(bands), []
    widths, windows = per_channel(fwhm, count, "fwhm"), _beam_of_each(beams, count)
    for band, width, window in zip(bands, widths, windows, strict=True):
        if width is not None and window is not None:
            raise LildaskError(f"Channel {band.name}: Give either `fwhm` or `beams`, not both.")
        if window is not None:
            table = as_window(window, band.frequency, polarized, f"`beams` of channel {band.name}")
            changed.append(replace(band, fwhm=None, window=table))
        elif width is not None:
            changed.append(replace(band, fwhm=parse_fwhm(width), window=()))
        else:
            changed.append(band)
    return changed


def _beam_of_each(beams: Any, count: int) -> list[Any]:
    """One beam for all channels, or a list or the rows of an array with one for each."""
    if beams is None or isinstance(beams, str | os.PathLike):
        return [beams] * count
    parts = list(np.asarray(beams) if isinstance(beams, xr.DataArray) else beams)
    if len(parts) == count and not any(isinstance(part, Real) for part in parts):
        return parts
    is_one = all(isinstance(part, Real) for part in parts) and len(parts) > count
    # With four channels, four columns could be theirs or healpy's.
    is_healpys = isinstance(beams, np.ndarray) and beams.shape[1:] == (4,) and count != 4
    if not (is_one or is_healpys):
        raise LildaskError(
            f"`beams` must be a list with b_ℓ for each of the {count} channels. Give the widths of "
            "Gaussian beams as `fwhm`."
        )
    return [beams] * count


def _named(band: Any, instrument: str | None) -> Any:
    """A frequency as a band's name: that of the instrument's band there, if it has one."""
    if isinstance(band, Band):
        return band
    if hasattr(band, "unit"):
        frequency = Band.at_frequency("", band).frequency
    elif isinstance(band, Real) or (isinstance(band, str) and band.replace(".", "").isdigit()):
        frequency = parse_frequency(f"{band} GHz")
    elif not (frequency := isinstance(band, str) and parsed(parse_spectral, band)):
        return band
    if not instrument:
        return f"{frequency!r} GHz"
    nearest = min(instrument_bands(instrument), key=lambda own: abs(own.frequency - frequency))
    return nearest if abs(nearest.frequency / frequency - 1) < 0.06 else f"{frequency:g}"


def _noise(sky: Entry, band: Band, channel: int, stacks: dict[str, Stack], depth: Any) -> Noise:
    stokes, nside, hits = "".join(sky.layers), sky.source.nside, None
    if "hits" in stacks:
        hits = admit(stacks["hits"].source(channel, "`hits`", band), "hits", Said(beside=sky)).first
    if key := next((key for key in ("variance", "sigma") if key in stacks), None):
        label = f"`{key}` of channel {band.name}"
        source = stacks[key].source(
            channel, label, band, sky.said.unit, stacks.get("qu_covariance")
        )
        said = Said(power=2 if key == "variance" else 1, has_its_unit=True, beside=sky)
        noise = noise_from_entry(admit(source, "noise", said, stokes=stokes), band)
        return replace(noise, parts={p: _plain(part) for p, part in noise.parts.items()}, hits=hits)
    if hits and hits.pixels.is_lazy:
        raise LildaskError("To shape a `depth`, `hits` must be in memory: call .compute() on it.")
    if depth is not None:
        text = f"{depth} uK_CMB arcmin" if isinstance(depth, Real) else depth
        sigma = noise_level(*parse_depth(text), "depth", band) / pixel_size(nside)
        return even_noise(sigma, stokes, "depth", hits)
    if design := band_noise(band.name):
        noise = even_noise(design.sigma(nside, stokes == "QU"), stokes, "design", hits)
        return replace(noise, knee=(design.knee, design.slope))
    raise LildaskError(
        f"The noise of channel {band.name} is not known. Give `variance`, `sigma`, or `depth` in "
        "µK arcmin."
    )


def _plain(part: Layer | float) -> Layer | float:
    """One number that was spread over the sky, as that number again."""
    if isinstance(part, Layer) and isinstance(part.pixels, ArrayPixels):
        is_even = getattr(part.pixels.array, "strides", None) == (0,)
        return float(part.read(0, 1)[0]) if is_even else part
    return part


def lazy_maps_of_arrays(channels: Sequence[Channel]) -> xr.Dataset:
    recipes, bands = [channel.recipes[0] for channel in channels], [c.band for c in channels]
    if len({recipe.frame for channel in channels for recipe in channel.recipes}) > 1:
        raise LildaskError("The channels state different frames. Rotate them to one.")
    has_covariance = recipes[0].has_covariance
    parts = [
        named_rows(_rows(own, bands), has_covariance)
        for own in zip(*(channel.recipes for channel in channels), strict=True)
    ]
    arrays = with_halves(parts.pop(0) if channels[0].whole else None, parts)
    if hits := [recipe.noise.hits for recipe in recipes if recipe.noise.hits]:
        if any(layer.pixels.is_lazy for layer in hits):
            counted = da.fmax(da.stack([layer.lazy() for layer in hits]), 0)
        else:
            counted = _from_memory(
                read_hits, recipes, (len(recipes),), max(r.nside for r in recipes)
            )
        arrays["hits"] = counted if channels[0].whole else 2 * counted
    return labelled(arrays, channels, recipes[0].frame)


def _rows(recipes: Sequence[MapRecipe], bands: Sequence[Band]) -> Any:
    """What `read_rows` gives for one recipe of each channel, lazily."""
    nside, leading = max(r.nside for r in recipes), (row_count(recipes[0].stokes), len(recipes))
    if any(layer.pixels.is_lazy for recipe in recipes for layer in recipe.layers):
        if any(recipe.nside < nside for recipe in recipes):
            raise LildaskError(
                "Channels of different nside must be in memory: call .compute() on them."
            )
        return _from_lazy_arrays(recipes, bands, leading, schema.default_chunk(nside))
    for recipe, band in zip(recipes, bands, strict=True):
        plausibility.warn_of_doubts(recipe, band, recipe.frame)
    # A step of its own keeps dask from reading the chunk again for each variable.
    read = _from_memory(read_rows, recipes, leading, nside)
    return blocks.per_chunk("convert-units", np.asarray, read, leading=leading)


def _from_memory(
    read: Any, recipes: Sequence[MapRecipe], leading: tuple[int, ...], nside: int
) -> Any:
    bound = partial(read, [(recipe,) for recipe in recipes], nside)
    view = ReadWhenSliced(bound, (*leading, 12 * nside**2), np.dtype(np.float32))
    return schema.lazily(view, (*leading, schema.default_chunk(nside)))


def _from_lazy_arrays(
    recipes: Sequence[MapRecipe], bands: Sequence[Band], leading: tuple[int, int], chunk: int
) -> Any:
    """Each task is handed its chunk of every array, and puts it into recipes that hold none."""
    arrays = [_unconverted(layer).rechunk(chunk) for recipe in recipes for layer in recipe.layers]
    nside = recipes[0].nside
    hollow = [
        r.with_layers(lambda layer: replace(layer, pixels=ArrayPixels(None, nside, False)))
        for r in recipes
    ]
    fill = partial(_fill_chunk, hollow, bands)
    return blocks.per_chunk(
        "convert-units", fill, blocks.chunk_starts(arrays[0]), *arrays, leading=leading
    )


def _unconverted(layer: Layer) -> Any:
    pixels = layer.pixels
    assert isinstance(pixels, ArrayPixels)
    return pixels.nested() if pixels.is_lazy else Layer(pixels, "", Conversion(limit=ABSURD)).lazy()


def _fill_chunk(
    hollow: Sequence[MapRecipe], bands: Sequence[Band], start: Array, *chunks: Array
) -> Array:
    first, count, nside, waiting = int(start[0]), len(chunks[0]), hollow[0].nside, iter(chunks)
    recipes = [
        recipe.with_layers(
            lambda layer: replace(layer, pixels=ArrayPixels(next(waiting), nside, False, first))
        )
        for recipe in hollow
    ]
    # Lazy arrays cannot be looked at until now. The chunk at the pole stands for them all.
    if first + count == nside**2:
        for recipe, band in zip(recipes, bands, strict=True):
            plausibility.warn_of_doubts(recipe, band, recipe.frame)
    return read_rows([(recipe,) for recipe in recipes], nside, first, count)
