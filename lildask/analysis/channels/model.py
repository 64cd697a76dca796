"""A fit's model in each channel of some pixels, and the scatter that its residuals should have.

A parameter that is free takes all the noise along its column of the design. One that ends on a
bound takes none, but then that noise is known to have pushed it there: it has one sign, and is
smaller than a unit Gaussian. How much smaller depends on the true value, which is taken as spread
evenly within the bounds; or as zero, for an optional component that was left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from lildask import schema
from lildask._typing import Floats
from lildask.analysis.errors import require_full_resolution
from lildask.errors import LildaskError
from lildask.physics.laws import Blackbody
from lildask.schema import patches
from lildask.schema.noise import histories_of
from lildask.separation.rebuilding import problem_of, regimes_of
from lildask.separation.zero_levels import as_fitted
from lildask.settings import method_of
from lildask.solver.observations import Chunk, whiten
from lildask.solver.problem import Problem
from lildask.solver.reference.linear_model import along_indices, evaluate_curves, expand
from lildask.solver.tables import Booleans, Tables

# An index this near a bound, as a share of its range, is on it: a fit is stored in float32.
_ON_BOUND = 1e-5
# So is an amplitude of this many σ: the paper's method only shrinks one toward zero.
_ZERO = 0.01


class Freedom(NamedTuple):
    """What the design does not say of the parameters."""

    thresholds: Floats  # (component,): the Δχ² that an optional one must reach, or else NaN
    sharing: Floats  # (index,): the pixels that share one value
    noise: Floats  # (row,): the true variance over the stated, which an upgraded channel inflates


def expected_residuals(
    tables: Tables, freedom: Freedom, columns: Floats, amplitudes: Floats, indices: Floats
) -> tuple[Floats, Floats]:
    """Both (row, pixel). `columns` and `amplitudes` (column, pixel) are as in `linear_model`."""
    rows, count = columns.shape[1], len(amplitudes)
    design = np.zeros((count + len(indices), rows + len(indices), columns.shape[2]))
    design[:count, :rows] = columns[:count]
    design[count:, :rows] = (
        along_indices(tables, columns, amplitudes) * tables.is_free[:, None, None]
    )
    for index, weight in enumerate(tables.prior_weight / freedom.sharing):
        design[count + index, rows + index] = np.sqrt(weight)  # a prior is one more datum
    inward = np.concatenate([_at_zero(tables, columns, amplitudes), _on_bound(tables, indices)])
    sharing = np.concatenate([np.ones(count), freedom.sharing])

    # The free parameters first, and shared ones after lone ones, of which they take their share.
    order = np.argsort(sharing, kind="stable")
    # Of those that are held, one that was left out says least of the noise, and comes last.
    optional = np.flatnonzero(~np.isnan(freedom.thresholds.repeat(tables.stokes_count)))
    held = sorted((k for k in order if inward[k].any()), key=optional.__contains__)
    steps = [(k, False) for k in order] + [(k, True) for k in held]
    mean, taken = np.zeros(columns.shape[1:]), []
    done: list[Floats] = []
    for k, is_held in steps:
        direction, length = _orthogonal(
            design[k] * (inward[k] if is_held else inward[k] == 0), done
        )
        done.append(direction)
        if not is_held:
            push, spread = np.zeros((2, 1))
        elif k < count:
            component = k // tables.stokes_count
            push, spread = _left_by_amplitude(
                freedom.thresholds[component], tables.signed[component]
            )
        else:
            span = (tables.upper - tables.lower)[k - count] * length * np.sqrt(sharing[k])
            push, spread = (np.interp(span, *table) for table in _left_by_index())
        if is_held:
            size = np.sqrt(freedom.noise @ direction[:rows] ** 2 / sharing[k])
            mean -= direction[:rows] * push * size
        taken.append(np.broadcast_to((1 - spread) / sharing[k], length.shape))
    return mean, _variance(np.array(done), np.array(taken), freedom.noise)


def _variance(directions: Floats, taken: Floats, noise: Floats) -> Floats:
    """What is left in each row, when a share of the variance is `taken` along each direction."""
    rows = len(noise)
    if (noise == 1).all():
        return np.maximum(1 - np.einsum("kp,krp->rp", taken, directions[:, :rows] ** 2), 0)
    shrunk = directions[:, :rows] * (1 - np.sqrt(1 - taken))[:, None]
    passed = np.eye(rows, directions.shape[1])[..., None] - np.einsum(
        "krp,ksp->rsp", shrunk, directions
    )
    return np.einsum("rsp,s->rp", passed**2, np.append(noise, np.ones(passed.shape[1] - rows)))


def _at_zero(tables: Tables, columns: Floats, amplitudes: Floats) -> Floats:
    own = columns[: len(amplitudes)]
    sizes = np.abs(amplitudes) * np.sqrt(np.einsum("krp,krp->kp", own, own))
    least = np.where(tables.signed, 0, _ZERO).repeat(tables.stokes_count)
    return (sizes <= least[:, None]).astype(float)


def _on_bound(tables: Tables, indices: Floats) -> Floats:
    """1 on the lower bound, and −1 on the upper."""
    place = (indices - tables.lower[:, None]) / (tables.upper - tables.lower)[:, None]
    return (place < _ON_BOUND).astype(float) - (place > 1 - _ON_BOUND)


def _orthogonal(column: Floats, earlier: list[Floats]) -> tuple[Floats, Floats]:
    """The direction and length of what the `earlier` directions leave of `column`, or zeros."""
    whole = np.einsum("rp,rp->p", column, column)
    for direction in earlier:
        column -= np.einsum("rp,rp->p", direction, column) * direction
    square = np.einsum("rp,rp->p", column, column)
    return column / np.sqrt(np.where(square > 1e-18 * whole, square, np.inf)), np.sqrt(square)


def _left_by_amplitude(threshold: float, is_signed: bool) -> Floats:
    """The mean outward push of the noise along an amplitude at zero, and its variance."""
    if np.isnan(threshold):
        return np.array([values[-1] for _, values in _left_by_index()])
    limit = max(np.sqrt(threshold), 1e-6)
    density, below = np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi), special.ndtr(limit)
    if is_signed:
        return np.array([0, 1 - 2 * limit * density / (2 * below - 1)])
    return np.array([density / below, 1 - density / below * (limit + density / below)])


@cache
def _left_by_index() -> list[tuple[Floats, Floats]]:
    """The same for an index on a bound, as tables against the span of its bounds in σ.

    With the truth at t from the bound, the push z > 0 has density φ(z + t). Its k-th moment I_k(t)
    is −dI_(k+1)/dt / (k + 1), so the mean over t needs only the next moment at the two ends.
    """
    t = np.linspace(0, 6, 61)
    density, tail = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi), special.ndtr(-t)
    moments = (
        density - t * tail,
        ((1 + t**2) * tail - t * density) / 2,
        ((t**2 + 2) * density - t * (t**2 + 3) * tail) / 3,
    )
    chance, first, second = (moment[0] - moment[1:] for moment in moments)
    return [(t[1:], first / chance), (t[1:], second / chance - (first / chance) ** 2)]


TALLIES = ("values", "residuals", "their squares", "expected residuals", "expected squares")
# Pixels at a time, to keep the curves of a large model small.
_BATCH = 2**12


class Pixels(NamedTuple):
    """The data and the fit in the same pixels, lazy or not. Pixels are the last axis."""

    signal: Any
    variance: Any
    regimes: Any
    covariance: Any  # of Q and U, or None
    values: tuple[Any, ...]  # each amplitude, then each index

    @property
    def flat(self) -> list[Any]:
        """The arrays in a row, which `of` takes."""
        last = [] if self.covariance is None else [self.covariance]
        return [self.signal, self.variance, self.regimes, *last, *self.values]

    @classmethod
    def of(cls, signal: Any, variance: Any, regimes: Any, *rest: Any) -> "Pixels":
        covariance, values = (rest[0], rest[1:]) if signal.ndim == 3 else (None, rest)
        return cls(signal, variance, regimes, covariance, values)

    def take(self, which: Any) -> "Pixels":
        return Pixels.of(*(array[..., which] for array in self.flat))


@dataclass(frozen=True)
class ChannelModel:
    """What a task needs to evaluate a fit."""

    problem: Problem
    is_cmb: Booleans  # (component,)
    freedom: Freedom

    def terms(self, pixels: Pixels) -> Floats:
        """Each component in the channels' units, shaped (component, stokes, channel, pixel)."""
        terms = np.empty((len(self.is_cmb), *self._shape(pixels)))
        for tables, members, amplitudes, indices in self._batches(pixels):
            terms[..., members] = _terms(tables, amplitudes, indices)
        return terms

    def sums(self, pixels: Pixels) -> Floats:
        """The sum of the foregrounds' `terms`, and of them all."""
        sums = np.empty((2, *self._shape(pixels)))
        for tables, members, amplitudes, indices in self._batches(pixels):
            terms = _terms(tables, amplitudes, indices)
            sums[..., members] = terms[~self.is_cmb].sum(axis=0), terms.sum(axis=0)
        return sums

    def residuals(self, pixels: Pixels) -> Any:
        """Data minus model in units of the noise, and the mean and variance that it should have.

        Each is (stokes, channel, pixel), and NaN where the fit used no datum. U has its
        correlation with Q taken out.
        """
        shape = self._shape(pixels)
        found = np.empty((3, shape[0] * shape[1], shape[2]), dtype=np.float32)
        for tables, members, amplitudes, indices in self._batches(pixels):
            observed = self._observed(pixels, members, amplitudes)
            columns, flat = expand(tables, observed, indices), amplitudes.reshape(-1, members.size)
            residual = columns[-1] - np.einsum("krp,kp->rp", columns[: len(flat)], flat)
            expected = expected_residuals(
                tables, self.freedom, columns, np.nan_to_num(flat), indices
            )
            used = (observed.weight > 0) & ~np.isnan(residual)
            found[..., members] = np.where(used, [residual, *expected], np.nan)
        return found.reshape(3, *shape)

    @staticmethod
    def tally(residuals: Floats) -> Floats:
        """Each channel's sums of `TALLIES`, from the result of `residuals`."""
        found, mean, variance = residuals.astype(float)
        terms = ~np.isnan(found), found, found**2, mean, mean**2 + variance
        return np.array([np.nansum(term, axis=(0, 2), dtype=float) for term in terms])

    def dropped(self, amplitudes: Floats) -> Booleans:
        """(channel, pixel): left out along with a component, given (component, stokes, pixel)."""
        return self.problem.choices.needed_with.T @ (amplitudes == 0).all(axis=1)

    def _shape(self, pixels: Pixels) -> tuple[int, ...]:
        return self.problem.tables.stokes_count, *pixels.signal.shape[-2:]

    def _batches(self, pixels: Pixels) -> Iterator[tuple[Tables, Any, Floats, Floats]]:
        """Pixels of one regime, with their amplitudes (component, stokes, pixel) and indices."""
        count = len(self.is_cmb)
        for regime, tables in enumerate(self.problem.regimes):
            everyone = np.flatnonzero(pixels.regimes == regime)
            for first in range(0, everyone.size, _BATCH):
                members = everyone[first : first + _BATCH]
                values = [array[..., members] for array in pixels.values]
                amplitudes = np.array(values[:count], dtype=float).reshape(count, -1, members.size)
                indices = np.array(values[count:], dtype=float).reshape(-1, members.size)
                # A component that was left out has no index, and needs none.
                indices = np.where(np.isnan(indices), tables.start[:, None], indices)
                yield tables, members, amplitudes, indices

    def _observed(self, pixels: Pixels, members: Any, amplitudes: Floats) -> Any:
        signal, variance = (a[..., members].reshape(-1, members.size) for a in pixels[:2])
        none = signal[:0]
        covariance = none if pixels.covariance is None else pixels.covariance[:, members]
        observed = whiten(Chunk(signal, variance, covariance, none))
        dropped = self.dropped(amplitudes)
        return observed.keeping(~dropped) if dropped.any() else observed


def _terms(tables: Tables, amplitudes: Floats, indices: Floats) -> Floats:
    return amplitudes[:, :, None] * evaluate_curves(tables, indices)[: len(amplitudes), None]


def fitted_channels(fit: xr.Dataset, maps: xr.Dataset) -> xr.Dataset:
    """The signal and noise of the channels as `fit` saw them, if `maps` can be what it fitted."""
    schema.validate_maps(maps)
    names = [band.name for band in schema.bands_of(fit)]
    same_stokes = ("stokes" in maps.dims) == ("stokes" in fit.dims)
    same_pixels = schema.nside_of(maps) == schema.nside_of(fit)
    if not (same_stokes and same_pixels and set(names) <= set(maps["channel"].values)):
        raise LildaskError("These are not the maps that were fitted: their pixels or bands differ.")
    data = maps[[name for name in ("signal", "variance", "qu_covariance") if name in maps]]
    data = as_fitted(fit, data)
    if names != list(maps["channel"].values):
        data = data.sel(channel=names)
    return schema.chunk_by_patch(data.transpose(..., "channel", "pix"))


def channel_model(fit: xr.Dataset, maps: xr.Dataset) -> tuple[ChannelModel, Pixels, xr.DataArray]:
    """The model of `fit`, its lazy pixels in like chunks, and the signal with its labels."""
    schema.require_kind(fit, "fit", ("chi2",))
    require_full_resolution(fit, "The model in each channel")
    if method_of(fit).by_scale:
        raise LildaskError(
            "A multiscale fit has no model of each channel's pixels: its amplitudes are at one "
            "beam, and it keeps no indices. Fit these maps with the default method for that."
        )
    data, components = fitted_channels(fit, maps), schema.model_of(fit).components
    indices = [f"{c.name}_{p.name}" for c in components for p in c.varying]
    wanted = [c.name for c in components] + indices
    schema.require_kind(fit, "fit", wanted)
    signal, chunk = data["signal"], data.chunksizes["pix"][0]
    covariance = None
    if "stokes" in data.dims:
        covariance = data["qu_covariance"].data if "qu_covariance" in data else 0 * signal.data[0]
    values = tuple(fit[name].transpose(..., "pix").chunk(pix=chunk).data for name in wanted)
    problem = problem_of(fit)
    regimes = regimes_of(fit, data, problem).rechunk(chunk)
    is_cmb = np.array([isinstance(c.law, Blackbody) for c in components])
    sharing = np.array([_pixels_sharing(fit, index) for index in indices], dtype=float)
    selects = bool(fit.attrs["settings"]["select"])
    thresholds = np.array([np.nan if c.select is None else c.select * selects for c in components])
    pixels = Pixels(signal.data, data["variance"].data, regimes, covariance, values)
    copies = [history.copies(schema.nside_of(data)) for history in histories_of(data)]
    freedom = Freedom(
        thresholds, sharing, np.tile(1 / np.array(copies), data.sizes.get("stokes", 1))
    )
    return ChannelModel(problem, is_cmb, freedom), pixels, signal


def _pixels_sharing(fit: xr.Dataset, index: str) -> float:
    """The patches of a label map are taken as large, since counting them would compute."""
    nside = schema.nside_of(fit)
    layout = patches.shared_indices(fit).get(index, nside)
    if isinstance(layout, str) or layout == patches.WHOLE_SKY:
        return fit.sizes["pix"]
    return (nside / layout) ** 2
