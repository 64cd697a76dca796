"""The same model, fitted scale by scale: one beam, no bias, and a σ that holds in larger pixels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask._typing import Array, Floats
from lildask._version import __version__
from lildask.compute import workers
from lildask.compute.graph import Graph, Key
from lildask.errors import LildaskError, LildaskWarning
from lildask.physics.bands import Band
from lildask.physics.model import Model
from lildask.physics.model_spec import model_to_dict
from lildask.physics.presets import choose_model, resolve_model
from lildask.schema import multiscale as layout
from lildask.schema import patches
from lildask.separation.multiscale import tasks
from lildask.separation.multiscale.filtering import AtOnce
from lildask.separation.multiscale.scales import Scales, scales_at_one_beam, scales_of
from lildask.separation.multiscale.tasks import Errors, Separation
from lildask.separation.patches import kept_pixels, sources_of
from lildask.separation.per_pixel import SPLITS, fixed_maps
from lildask.settings import FitSettings
from lildask.solver.multiscale.columns import Columns, build_columns

__all__ = ["MultiscaleFitter", "apply_multiscale_weights", "fit_multiscale"]

# The largest task fills and transforms one map: it holds about this many bytes for each value.
_BYTES = 20


def fit_multiscale(maps: xr.Dataset, settings: FitSettings) -> xr.Dataset:
    """The lazy fit that `lildask.fit` gives for ``method="multiscale"``."""
    job = Job.of(maps, choose_model(settings.model), settings)
    job.warn_of_wider_beams()
    has_splits = settings.splits and all(name in maps for name in SPLITS)
    halves = [job.maps[name].data for name in SPLITS] if has_splits else []
    graph, found = job.separation(halves)
    errors = Errors(found)
    keys = errors.statistics()
    for position, name in enumerate(job.names):
        keys[name] = found.amplitudes[position]
        keys[f"{name}_sigma"] = errors.sigma(position)
        keys[layout.band_variance_name(name)] = errors.needlet_variances(position, noise_only=False)
    if has_splits:
        keys |= _halves(job.names, found, errors, *map(graph.chunks_of, halves))
    fit = job.dataset(graph, keys, has_splits)
    if job.keep is not None:
        fit[patches.MASK_NAME] = schema.MASK.wrap(job.keep)
    recorded = settings.recorded(
        splits=has_splits,
        fwhm=f"{job.scales.beam['fwhm_arcmin']!r} arcmin",
        mask=None if job.keep is None else patches.KeptMap(patches.MASK_NAME),
    )
    sources = sources_of(settings.mask)
    return fit.assign_attrs(schema.fit_attrs(maps, job.model, job.columns.bands, recorded, sources))


def apply_multiscale_weights(fit: xr.Dataset, maps: xr.Dataset, to: xr.Dataset) -> xr.Dataset:
    """Each amplitude that the fit's weights give for the signal of `to`, lazily.

    The weights are found again from `maps`, once, even if `to` is a stack along ``realization``.
    They include the change of each channel's beam, the filling of its holes, and its dipole's fit.
    """
    recorded, names = fit.attrs["settings"], [band.name for band in schema.bands_of(fit)]
    mask = patches.kept_variable(fit, patches.MASK_NAME) if recorded.get("mask") else None
    repeated = {name: recorded.get(name) for name in ("fwhm", "preserve", "deproject")}
    settings = FitSettings(method="multiscale", mask=mask, **repeated)
    job = Job.of(maps.sel(channel=names), resolve_model(fit.attrs["model"]), settings)
    given = to["signal"].sel(channel=names).transpose(..., *job.maps["signal"].dims)
    stack = given.chunk(dict(job.maps["signal"].chunksizes)).data
    is_stack = stack.ndim > job.maps["signal"].ndim
    skies = list(stack) if is_stack else [stack]
    graph, found = job.separation(skies)
    rows = layout.variables(Model(job.columns.components), splits=False)
    wanted = {
        f"{name}-{count}": (keys, job.shape_of(rows[name]), np.float32)
        for count, sky in enumerate(skies)
        for name, keys in zip(job.names, found.applied(graph.chunks_of(sky))[0], strict=True)
    }
    arrays, variables = job.arrays(graph, wanted), {}
    for name in job.names:
        one = rows[name].wrap(arrays[f"{name}-0"])
        if is_stack:
            each = da.stack([arrays[f"{name}-{count}"] for count in range(len(skies))])
            one = xr.Variable((given.dims[0], *one.dims), each, one.attrs)
        variables[name] = one
    return xr.Dataset(variables)


@dataclass(frozen=True)
class Job:
    """The channels that are used, in chunks that hold whole cells, and what is done to them."""

    maps: xr.Dataset
    model: Model
    keep: Any  # lazy booleans, or None for all pixels
    scales: Scales
    columns: Columns

    @classmethod
    def of(cls, maps: xr.Dataset, model: Model, settings: FitSettings) -> "Job":
        bands = [band for band in schema.bands_of(maps) if model.uses(band)]
        if not bands:
            raise LildaskError(f"Model {model.name} uses none of these channels.")
        if len(bands) < maps.sizes["channel"]:
            maps = maps.sel(channel=[band.name for band in bands])
        scales = scales_of(maps, settings.fwhm)
        columns = _columns(model, bands, scales, settings.preserve, settings.deproject)
        maps = maps.transpose("split", "stokes", "channel", "pix", ..., missing_dims="ignore")
        maps = schema.chunk_by_patch(maps, at_least=(scales.nside // scales.cell_nside) ** 2)
        keep = None if settings.mask is None else kept_pixels(settings.mask, maps)
        return cls(maps, model, keep, scales, columns)

    @property
    def names(self) -> list[str]:
        return [component.name for component in self.columns.components]

    def beam_of(self, component: int) -> dict[str, Any]:
        """A preserved map lacks the needlets whose channels are too few for its constraints."""
        needlets = self.scales.needlets
        return self.scales.beam_of(
            sum(self.columns.can_meet(component, n.channels) for n in needlets)
        )

    def warn_of_wider_beams(self) -> None:
        for position, name in enumerate(self.names):
            if (beam := self.beam_of(position)) != self.scales.beam:
                start, end = beam["taper_ell"]
                warnings.warn(
                    f"The beam of {name} fades out from ℓ = {start} to {end}, as its `taper_ell` "
                    "states: too few channels reach further to tell apart "
                    f"{', '.join(self.columns.constrained_by(position))}. For one beam in all "
                    "maps, set a wider `fwhm`.",
                    LildaskWarning,
                    stacklevel=5,
                )

    def separation(self, others: list[Any]) -> tuple[Graph, Separation]:
        """The graph will also read the arrays `others`."""
        signal, keep, columns = self.maps["signal"].data, self.keep, self.columns
        if keep is None:
            keep = da.ones(signal.shape[-1], chunks=signal.chunks[-1:], dtype=bool)
        arrays = [signal, self.maps["variance"].data, keep]
        arrays += [
            self.maps[name].data for name in fixed_maps(Model(columns.components), self.maps)
        ]
        # The same in every process, which is how a resumed run knows that it is the same run.
        model, bands = (
            model_to_dict(self.model, columns.bands),
            [b.to_dict() for b in columns.bands],
        )
        described = repr([model, bands, columns.layout, columns.constraints, self.scales.beam])
        spectra = self.scales.gains, [needlet.noise for needlet in self.scales.needlets]
        graph = Graph(tokenize(described, __version__, spectra, [a.name for a in arrays + others]))
        return graph, Separation(graph, self.scales, columns, list(map(graph.chunks_of, arrays)))

    def shape_of(self, row: schema.Variable) -> tuple[int, ...]:
        sizes = dict(self.maps.sizes)
        sizes |= {"needlet": len(self.scales.needlets) + 1, "cell": 12 * self.scales.cell_nside**2}
        return tuple(sizes[dim] for dim in row.dims if dim in sizes)

    def arrays(self, graph: Graph, wanted: dict[str, Any]) -> dict[str, Any]:
        values = self.maps["signal"].size // self.maps.sizes["channel"]
        with workers.whole_maps("The multiscale fit", _BYTES * values):
            return graph.arrays(wanted)

    def dataset(self, graph: Graph, keys: dict[str, list[Key]], splits: bool) -> xr.Dataset:
        """Each map with its beam, and each σ with its variance in each needlet."""
        rows, scales = layout.variables(Model(self.columns.components), splits=splits), self.scales
        wanted = {name: (keys[name], self.shape_of(row), row.dtype) for name, row in rows.items()}
        variables = {name: rows[name].wrap(own) for name, own in self.arrays(graph, wanted).items()}
        needlets = {"fit_nside": scales.nside, "peaks": scales.peaks} | scales.beam
        for position, component in enumerate(self.names):
            for name in layout.maps_of(component, splits=splits):
                if rows[name].role == "sigma":
                    variables[name].attrs[layout.BAND_VARIANCE] = layout.band_variance_name(name)
                    variables[layout.band_variance_name(name)].attrs.update(needlets)
                else:
                    variables[name].attrs.update(self.beam_of(position))
        return xr.Dataset(
            variables, {"stokes": self.maps["stokes"].variable} if scales.spin else {}
        )


class MultiscaleFitter:
    """The multiscale CMB of small skies of Q and U in plain arrays, for tasks that fit many.

    All channels have the b_ℓ `beam`, to ℓ = 3 nside − 1, and so has the result. Their noise has
    N_ℓ = `variance` × 4π / npix × `noise_shapes`. Only the pixels in `keep` are fitted. Skies and
    `variance` are (stokes, channel, pixel). It uses no dask, and pickles.
    """

    def __init__(
        self,
        bands: Sequence[Band],
        model: Model,
        beam: Floats,
        noise_shapes: Floats,
        variance: Array,
        keep: Array,
    ) -> None:
        self._used = [position for position, band in enumerate(bands) if model.uses(band)]
        self._scales = scales_at_one_beam(beam, noise_shapes[self._used], spin=2)
        self._columns = _columns(model, [bands[k] for k in self._used], self._scales, None, None)
        self._variance, self._keep = variance[:, self._used], keep
        if self._columns.cmb is None or any(i.slope_column < 0 for i in self._columns.indices):
            raise LildaskError("This needs a model with a CMB, and with no index read from a map.")

    def cmb(self, signal: Array, *, to: Sequence[Array]) -> list[Array]:
        """The CMB (stokes, pixel) that the weights of `signal` give for each sky in `to`."""
        inputs: list[Any] = [[signal[:, self._used]], [self._variance], [self._keep]]
        found = Separation(AtOnce(), self._scales, self._columns, inputs)
        skies: list[Any] = [None if sky is signal else [sky[:, self._used]] for sky in to]
        maps: Any = [found.amplitudes if sky is None else found.applied(sky)[0] for sky in skies]
        return [amplitudes[self._columns.cmb][0] for amplitudes in maps]


def _columns(
    model: Model,
    bands: Sequence[Band],
    scales: Scales,
    preserve: Sequence[str] | None,
    deproject: Sequence[str] | None,
) -> Columns:
    # As it is stored, so that no function of the user's goes to the workers.
    model = resolve_model(model_to_dict(model, bands))
    fitted = model.for_polarization() if scales.spin else model
    columns = build_columns(fitted, bands, preserve or (), deproject or (), bool(scales.spin))
    channels = scales.needlets[0].channels
    for position, component in enumerate(columns.components):
        if not columns.can_meet(position, channels):
            raise LildaskError(
                f"The map of {component.name} must tell apart "
                f"{', '.join(columns.constrained_by(position))}, and the {len(channels)} channels "
                f"{', '.join(bands[k].name for k in channels)} cannot. Deproject or preserve less, "
                "or add channels."
            )
    return columns


def _halves(
    names: list[str], found: Separation, errors: Errors, signals: list[Key], variances: list[Key]
) -> dict[str, list[Key]]:
    """The whole's weights on both halves, so that their difference is this very map's noise."""
    add = found.graph.add
    keys: dict[str, list[Key]] = {}
    for ending, sign in (("sum", 1), ("difference", -1)):
        pairs = zip(signals, variances, strict=True)
        maps, flags = found.applied([add("halve", partial(tasks.halved, sign), *p) for p in pairs])
        keys |= {f"{name}_half_{ending}": own for name, own in zip(names, maps, strict=True)}
    pool = partial(tasks.half_variance, found.screen)
    pooled = [add("halve", pool, *pair) for pair in zip(found.screened, variances, strict=True)]
    for position, name in enumerate(names):
        sigma = f"{name}_half_sigma"
        keys[sigma] = errors.noise_sigma(position, pooled, flags)
        keys[layout.band_variance_name(sigma)] = errors.needlet_variances(position, noise_only=True)
    return keys
