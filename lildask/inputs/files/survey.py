"""Look over every input before any work, and report all that is wrong at once."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from lildask import schema
from lildask.errors import LildaskError, LildaskWarning
from lildask.formats.files import AnyPath, provenance
from lildask.formats.fits import SkyFile
from lildask.inputs import plausibility
from lildask.inputs.channels import Channel
from lildask.inputs.files.archive import is_archive
from lildask.inputs.files.channels import find_channel_band, plan_channel
from lildask.inputs.files.folders import LOOKALIKE, discover
from lildask.inputs.metadata import collecting
from lildask.inputs.metadata import parse_stokes as parse_stokes
from lildask.inputs.paths import Folder
from lildask.inputs.run_file import ChannelSettings, RunFile, RunSettings, read_run_file
from lildask.inputs.single_maps import as_parameter
from lildask.physics.bands import Band
from lildask.physics.model import Model
from lildask.store.location import PathLike

# Stands in for a band that is in doubt, so that the file's other problems are found too.
_ANY_BAND = Band.at_frequency("unknown", 100.0)


@dataclass
class Survey:
    """What the inputs were understood to be."""

    run: RunFile | None = None
    polarized: bool = False
    frame: str = "unknown"
    channels: list[Channel] = field(default_factory=list)
    parameter_maps: dict[str, xr.DataArray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def settings(self) -> RunSettings:
        return self.run.settings if self.run else RunSettings()

    @property
    def files(self) -> list[SkyFile]:
        layers = [layer for c in self.channels for recipe in c.recipes for layer in recipe.layers]
        return list({layer.file.path: layer.file for layer in layers if layer.file}.values())

    @property
    def inputs(self) -> list[dict[str, Any]]:
        """The provenance of the maps, and of all else that a run file names."""
        maps = {file.path: file.provenance for file in self.files}
        named = self.run.folder.located if self.run else ()
        others = [path for path in named if path not in maps and path.exists()]
        return [*maps.values(), *(provenance(path) for path in others if not path.is_dir())]

    def table(self) -> list[dict[str, Any]]:
        """One row for each channel, for people and for provenance."""
        rows = []
        for channel in self.channels:
            first = channel.recipes[0]
            file = first.signal[0].file
            rows.append(
                {
                    "band": channel.band.name,
                    "files": [recipe.label for recipe in channel.recipes],
                    "column": ", ".join(layer.name for layer in first.signal),
                    "nside": first.nside,
                    "ordering": "ring" if file and file.is_ring else "nested",
                    "unit": first.unit,
                    "noise": first.noise.description,
                    "offsets": list(first.offsets),
                }
            )
        return rows


def survey(
    names: Sequence[PathLike],
    folder: Folder,
    *,
    instrument: str | None,
    stokes: str | None,
    method: str | None,
    pick_model: Callable[[Model | None], Model | None],
    check_bands: Callable[[Model, list[Band], bool, dict[str, Any]], None],
) -> Survey:
    """Understand FITS files, folders of them, or one run file.

    `pick_model` turns the run file's model into the one whose bands are wanted, or None for all
    bands. `check_bands` raises if those cannot fit it. A `method` replaces the run file's, and so
    decides what its `fwhm` means.
    """
    paths = [folder.locate(name) for name in names]
    found, problems = Survey(), [f"{path} does not exist." for path in paths if not path.exists()]
    paths = [path for path in paths if path.exists()]
    settings: list[ChannelSettings] = []
    if any(path.suffix.lower() == ".toml" for path in paths):
        if len(paths) > 1:
            raise LildaskError("A run file must be the only input: it lists the files itself.")
        found.run = read_run_file(paths[0], folder)
        if method:
            found.run.settings = found.run.settings.model_copy(update={"method": method})
        folder, settings = found.run.folder, found.run.channels
        problems += found.run.problems
        if not settings:
            problems.append(f"{paths[0].name}: It has no [[channel]] table.")
    with collecting(problems, "Settings"):
        found.polarized = parse_stokes(stokes or found.settings.stokes)
        if found.settings.nside is not None:
            schema.check_nside(found.settings.nside)
    if found.settings.lmax is not None and not found.settings.common_beam:
        found.notes.append("With no `fwhm` to rebeam to, `lmax` serves only a forecast.")
    unused: dict[AnyPath, str] = {}
    if paths and not found.run:
        settings, unused = discover(paths, instrument, found.polarized, problems)
    if len(settings) > schema.MAX_CHANNELS:
        raise LildaskError(f"{len(settings)} channels are past the limit of {schema.MAX_CHANNELS}.")

    model_is_broken = found.run and found.settings.component and not found.run.model
    model = None if model_is_broken else pick_model(found.run.model if found.run else None)
    bands = _plan_channels(found, settings, folder, instrument, model, problems)
    read = {file.path for file in found.files}
    found.notes += [f"Passed over {p.name}: {why}." for p, why in unused.items() if p not in read]
    _plan_parameter_maps(found, problems)
    _check_together(found, problems)
    if model and bands and _ANY_BAND not in bands:
        with collecting(problems, "Model"), warnings.catch_warnings():
            warnings.simplefilter("ignore", LildaskWarning)  # the fit itself will warn
            check_bands(model, bands, found.polarized, found.run.fit_settings if found.run else {})
    if problems:
        lines = (
            problems
            if len(problems) == 1
            else [f"{len(problems)} problems with the input:", *problems]
        )
        # They may be why channels are lacking.
        lookalikes = [note for note in found.notes if LOOKALIKE in note]
        raise LildaskError("\n".join(["\n- ".join(lines), *lookalikes]))
    for channel in found.channels:
        for recipe in channel.recipes:
            plausibility.warn_of_doubts(recipe, channel.band, found.frame)
    return found


def _plan_channels(
    found: Survey,
    settings: Sequence[ChannelSettings],
    folder: Folder,
    instrument: str | None,
    model: Model | None,
    problems: list[str],
) -> list[Band]:
    """Fill in the channels. Returns the bands that are used, also those of faulty files."""
    bands: dict[str, Band] = {}
    files: dict[str, str] = {}
    for number, channel in enumerate(settings, start=1):
        if not (channel.file or channel.halves):
            problems.append(f"Channel {number} has no `file`.")
            continue
        where, band = folder.locate(channel.first_file).name, _ANY_BAND
        with collecting(problems, where):
            band = find_channel_band(
                channel, folder, instrument or found.settings.instrument, found.polarized
            )
        name = channel.name or band.name
        if model and band is not _ANY_BAND and not model.uses(band):
            found.notes.append(f"Passed over {where}: model {model.name} does not use {name}.")
            continue
        if name in bands and band is not _ANY_BAND:
            problems.append(
                f"{files[name]} and {where} are the same band, {name}. Remove one, or "
                "give each a `name` if they are independent data."
            )
        bands[name], files[name] = band if band is _ANY_BAND else replace(band, name=name), where
        if planned := plan_channel(
            channel, folder, band, "QU" if found.polarized else "I", problems
        ):
            found.channels.append(planned)
    if not found.run:
        found.channels.sort(key=lambda planned: planned.band.frequency)
    if settings and not bands and not problems:
        problems.append("The model uses none of these channels.")
    return list(bands.values())


def _plan_parameter_maps(found: Survey, problems: list[str]) -> None:
    if not (found.run and found.run.model):
        return
    parameters = {(c.name, p.name): p for c in found.run.model.components for p in c.parameters}
    for key, given in found.run.parameter_maps.items():
        with collecting(problems, given["file"].name):
            found.parameter_maps[schema.fixed_map_name(*key)] = as_parameter(given, parameters[key])


def _check_together(found: Survey, problems: list[str]) -> None:
    stated = {recipe.label: recipe.frame for c in found.channels for recipe in c.recipes}
    stated |= {
        f"the map of {n.removeprefix('fixed_')}": a.attrs["frame"]
        for n, a in found.parameter_maps.items()
    }
    frames = {frame: name for name, frame in reversed(stated.items()) if frame != "unknown"}
    if len(frames) > 1:
        listed = ", ".join(f"{name} is {frame}" for frame, name in frames.items())
        problems.append(
            f"The coordinate frames are mixed: {listed}. Rotate the maps to one frame or, if a "
            "header is wrong, set `frame`."
        )
    # Both archives are Galactic, though WMAP's headers may not say so.
    is_archived = not found.run and all(is_archive(c.band.name) for c in found.channels)
    found.frame = next(iter(frames), "galactic" if is_archived else "unknown")
    if unstated := [name for name, frame in stated.items() if frame == "unknown"]:
        more = f" and {len(unstated) - 1} more" if len(unstated) > 1 else ""
        found.notes.append(
            f"No COORDSYS in {unstated[0]}{more}: the frame is taken as {found.frame}."
        )
    split = [bool(channel.halves) for channel in found.channels]
    if found.run and any(split) and not all(split) and not problems:
        problems.append("Some channels have `halves` and some do not. Give them for all, or none.")
