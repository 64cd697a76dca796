"""Zero levels from coarse maps in memory, by regression on a tracer of each foreground.

docs/methods/real-sky.md has the steps. A level is four numbers: a monopole and a dipole's x, y, z.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lildask._typing import Array, Floats
from lildask.errors import LildaskError
from lildask.physics.bands import Band
from lildask.physics.cmb import cmb_spectra
from lildask.physics.laws import Blackbody, Lines
from lildask.physics.model import Component, Model, faint_parameters
from lildask.sphere.beams import FWHM_PER_SIGMA, gaussian_window
from lildask.sphere.nested import families
from lildask.sphere.pixels import directions, neighbours, nside_of_map, pixel_size

#: Of the result, for each channel: its level, the σ of that, and the χ² and its dof.
COLUMNS = 10
# The grid is the coarsest on which so many cells are seen. Fewer than the second are refused.
_CELLS, _FEWEST_CELLS = 900, 40
# A channel that lacks more of the sky than this traces nothing, if the others are enough.
_MISSED = 0.1
_PASSES = 2
#: The share of the sky that counts as clean.
_CLEAN = 0.5
#: A channel may stray from the tracers' spectra by this share of its foreground.
_STRAY = 0.03
#: The faintest sky of a foreground is this quantile, and has this share of the lower quartile.
_FAINTEST, _FAINTEST_SHARE = 0.02, 1 / 3
#: The quantile of a foreground that has no dipole.
_FLOOR = 0.1
# The convention's errors: in a monopole, over the clean sky's mean; in a dipole, over its scatter.
_MONOPOLE_DOUBT, _DIPOLE_DOUBT = 0.5, 0.4
# What the tracers miss of a channel's mean foreground.
_SPECTRUM_DOUBT = 0.1
# The mean, over its scatter, of what only a channel that traces nothing sees.
_UNTRACED = 3.0
# The rough CMB's error, over the foreground of the cleanest channel: at most, in the shape of
# any channel's foreground; and in no known shape.
_LEAK, _LEFT_IN_CMB = 10.0, 0.1
# Trusted channels are refused beyond this many σ.
_CONFLICT = 10.0


class _Cells(NamedTuple):
    """The cells of a coarse grid in which every tracing channel has data."""

    nside: int
    seen: Array  # their numbers
    signal: Floats  # (channel, cell): NaN only in channels that trace nothing
    variance: Floats
    basis: Floats  # (4, cell): the mean of 1, x, y and z over what is seen of the cell
    filled: Floats  # (cell,): the share that is seen
    around: Array  # (cell, 8): the neighbours' positions; a cell stands in for one that is unseen


@dataclass(frozen=True, eq=False)
class Regression:
    """Called with `signal` and `variance` (channel, pixel), it returns (channel, `COLUMNS`)."""

    names: tuple[str, ...]
    used: Array  # (channel,): whether the model takes it
    cmb: Floats  # (channel, 1), or (channel, 0) for a model without it
    spectra: Floats  # (channel, foreground): a first guess
    widest_beam: float  # arcminutes, if the channels' beams differ
    trusted: list[int]

    @classmethod
    def of(cls, model: Model, bands: Sequence[Band], trusted: list[int]) -> "Regression":
        used = np.array([model.uses(band) for band in bands])
        own = [band for band in bands if model.uses(band)]
        foregrounds = [part for part in model.components if _is_diffuse(part)]
        has_cmb = any(isinstance(part.law, Blackbody) for part in model.components)
        if len(own) < max(len(foregrounds) + has_cmb, 1):
            raise LildaskError(
                f"Zero levels need a channel for each diffuse component of model {model.name}, "
                f"but it uses {len(own)} of these. Choose a model with fewer components."
            )
        spectra = np.zeros((len(bands), len(foregrounds)))
        for k, part in enumerate(foregrounds):
            spectra[used, k] = part.response(
                own, **{p.name: p.value for p in faint_parameters(part)}
            )
        cmb = np.array([[band.per_cmb] for band in bands])[:, : int(has_cmb)]
        beams = [band.fwhm or 0.0 for band in own]
        names = tuple(band.name for band in bands)
        return cls(names, used, cmb, spectra, (max(beams) ** 2 - min(beams) ** 2) ** 0.5, trusted)

    def __call__(self, signal: Array, variance: Array) -> Floats:
        valid = np.isfinite(signal) & (variance > 0) & np.isfinite(variance)
        tracing = self._tracing(valid)
        cells = self._cells(np.where(valid, signal, np.nan).astype(float), variance, tracing)
        present = np.isfinite(cells.signal).sum(axis=1) >= _FEWEST_CELLS / 2
        if (unknown := ~present & valid.any(axis=1) & self.used).any():
            raise LildaskError(
                f"{self.names[unknown.argmax()]} shares too little sky with the other channels "
                "for its zero level to be found. Leave it out, or give the levels."
            )
        levels, covariance = self._estimate(cells, tracing, present)
        chi2 = _chi2(levels.ravel(), covariance)
        known = np.isin(np.flatnonzero(present), self.trusted).repeat(4)
        levels, covariance = _given_zero(levels.ravel(), covariance, known)
        result = np.full((len(signal), COLUMNS), np.nan)
        result[present, :4] = levels.reshape(-1, 4)
        result[present, 4:8] = np.sqrt(np.maximum(np.diag(covariance), 0)).reshape(-1, 4)
        result[:, 8:] = chi2, levels.size
        return result

    def _tracing(self, valid: Array) -> Array:
        """The channels from which the tracers are made."""
        counts = valid.sum(axis=1) * self.used
        wide = counts > (1 - _MISSED) * counts.max()
        spectra = np.hstack([self.cmb, self.spectra])
        # A foreground that only narrower channels see well cannot be traced without them.
        brightest = np.abs(self.spectra).argmax(axis=0)
        is_enough = wide.sum() > spectra.shape[1] or wide[brightest].all()
        tracing = wide if is_enough and wide.sum() >= spectra.shape[1] else counts > 0
        if tracing.sum() < max(spectra.shape[1], 1):
            raise LildaskError(
                f"Zero levels need {spectra.shape[1]} channels with data, not {tracing.sum()}."
            )
        return tracing

    def _cells(self, signal: Floats, variance: Array, tracing: Array) -> _Cells:
        fine, common = nside_of_map(signal), np.isfinite(signal[tracing].sum(axis=0))

        def seen_at(nside: int) -> Array:
            return np.flatnonzero(families(common, (fine // nside) ** 2).any(axis=-1))

        nside = fine
        while nside > 1:
            count, is_blurred = len(seen_at(nside // 2)), pixel_size(nside) < self.widest_beam
            if count < (2 * _FEWEST_CELLS if is_blurred else _CELLS):
                break
            nside //= 2
        seen, size = seen_at(nside), (fine // nside) ** 2
        if len(seen) < _FEWEST_CELLS:
            raise LildaskError(
                f"Zero levels need {_FEWEST_CELLS} pixels of nside {fine} that the channels "
                f"share, and there are {len(seen)}. Give the levels, or fit without them."
            )
        counts = families(common, size).sum(axis=-1)[seen]

        def mean(values: Array) -> Floats:
            return families(np.where(common, values, 0.0), size).sum(axis=-1)[:, seen] / counts

        basis = np.vstack([np.ones(common.size), directions(fine, np.arange(common.size)).T])
        place = np.full(12 * nside**2, -1)
        place[seen] = np.arange(len(seen))
        around = place[neighbours(nside, seen)]
        around = np.where(around < 0, np.arange(len(seen))[:, None], around)
        noise = mean(variance.astype(float)) / counts
        return _Cells(nside, seen, mean(signal), noise, mean(basis), counts / size, around)

    def _estimate(self, cells: _Cells, tracing: Array, present: Array) -> tuple[Floats, Floats]:
        """The levels of the `present` channels, and their covariance."""
        signal, variance = cells.signal[present], cells.variance[present]
        tracing, cmb, spectra = tracing[present], self.cmb[present], self.spectra[present]
        noise = np.median(variance[tracing], axis=1)
        scatter, count = np.sqrt(noise), cmb.shape[1]
        for _ in range(_PASSES):
            mixing = np.hstack([cmb, spectra])[tracing] / scatter[:, None]
            norms = np.linalg.norm(mixing, axis=0)
            unmixing = np.linalg.pinv(mixing / norms) / norms[:, None] / scatter
            amplitudes = unmixing @ signal[tracing]
            tracers, clean = _by_convention(cells, amplitudes[count:])
            foreground = signal - cmb @ amplitudes[:count]
            design = np.vstack([cells.basis, tracers])
            chosen = [_cells_to_fit(values, clean) for values in foreground]
            fitted = np.array(
                [_regress(v[at], design[:, at]) for v, at in zip(foreground, chosen, strict=True)]
            )
            levels, spectra = fitted[:, :4], fitted[:, 4:]
            stray = _STRAY * (spectra[tracing] @ tracers[:, clean]).std(axis=1)
            scatter = np.sqrt(noise + stray**2)

        covariance = _covariance(cells, foreground, variance, chosen, clean)
        means = spectra * tracers[:, clean].mean(axis=1)
        covariance[::4, ::4] += _MONOPOLE_DOUBT**2 * means @ means.T
        covariance[::4, ::4] += _SPECTRUM_DOUBT**2 * np.diag((means**2).sum(axis=1))
        for k in np.flatnonzero(~tracing):
            untraced = (foreground[k] - fitted[k] @ design)[chosen[k]]
            excess = max(untraced.var() - variance[k, chosen[k]].mean(), 0)
            covariance[4 * k, 4 * k] += _UNTRACED**2 * excess
        if count:
            taken = np.abs(spectra[tracing] @ tracers).min(axis=0)
            error = unmixing[0] ** 2 @ variance[tracing] + (_LEFT_IN_CMB * taken) ** 2
            templates = (foreground - levels @ cells.basis)[tracing]
            sizes = np.maximum(np.linalg.norm(templates, axis=1, keepdims=True), 1e-300)
            templates *= _LEAK * np.linalg.norm(taken) / sizes
            own, doubt = _cmb_level(cells, amplitudes[0], error, templates)
            levels = levels + cmb * own
            covariance += np.kron(cmb @ cmb.T, doubt)
        return levels, covariance


def _is_diffuse(part: Component) -> bool:
    """Whether it is a foreground of the clean sky, where lines and clusters average to nothing."""
    return not isinstance(part.law, Blackbody | Lines) and part.spec.get("sed") != "thermal_sz"


def _regress(values: Floats, design: Floats) -> Floats:
    norms = np.linalg.norm(design, axis=1)
    norms[norms == 0] = 1
    return np.linalg.lstsq(design.T / norms, values, rcond=1e-9)[0] / norms


def _cells_to_fit(values: Floats, clean: Array) -> Array:
    """The clean cells that a channel has, or all that it has if those are few."""
    there = np.isfinite(values)
    return there & clean if (there & clean).sum() >= _FEWEST_CELLS / 2 else there


def _by_convention(cells: _Cells, amplitudes: Floats) -> tuple[Floats, Array]:
    """Each foreground with the monopole and dipole of the convention, and the clean cells."""
    tracers, brightness = amplitudes.copy(), np.zeros(amplitudes.shape[1])
    for tracer in tracers:
        tracer -= _floor(_smoothed(cells, tracer), _smoothed(cells, cells.basis)) @ cells.basis
        smooth = _smoothed(cells, tracer)
        faintest, quartile, median = np.quantile(smooth, [_FAINTEST, 0.25, 0.5])
        tracer += (_FAINTEST_SHARE * quartile - faintest) / (1 - _FAINTEST_SHARE)
        if median > faintest:
            brightness += smooth / (median - faintest)
    return tracers, brightness <= np.quantile(brightness, _CLEAN)


def _smoothed(cells: _Cells, values: Floats) -> Floats:
    """Over each cell and its neighbours, so that noise does not choose the faintest."""
    return (values + values[..., cells.around].sum(axis=-1)) / 9


def _floor(values: Floats, basis: Floats) -> Floats:
    """The monopole and dipole below which `_FLOOR` of the cells lie: a quantile regression."""
    modes, triangle = np.linalg.qr(basis.T)
    level = values @ modes
    for _ in range(30):
        above = values - modes @ level
        if not (rounding := 0.02 * np.median(np.abs(above))):
            break
        weighted = modes.T * (np.where(above > 0, _FLOOR, 1 - _FLOOR) / np.hypot(above, rounding))
        level = np.linalg.solve(weighted @ modes, weighted @ values)
    return np.linalg.lstsq(triangle, level)[0]


def _covariance(
    cells: _Cells, foreground: Floats, variance: Floats, chosen: list[Array], clean: Array
) -> Floats:
    """From noise, and from the foregrounds' own dipoles, which go with how much they vary."""
    spreads, noises, left = [], [], np.zeros_like(foreground)
    for k, at in enumerate(chosen):
        weights = np.linalg.pinv(cells.basis[:, at].T)
        left[k, at] = foreground[k, at] - weights @ foreground[k, at] @ cells.basis[:, at]
        noises.append((weights * variance[k, at]) @ weights.T)
        spreads.append(_DIPOLE_DOUBT * _root(at.sum() * weights @ weights.T))
    # Neighbours share the sky and not the noise.
    first = np.repeat(np.arange(len(clean)), 8)
    second = cells.around.ravel()
    pairs = clean[first] & clean[second] & (first != second)
    shared = left[:, first[pairs]] @ left[:, second[pairs]].T / max(pairs.sum(), 1)
    scale = np.sqrt(np.nanmedian(variance, axis=1))
    root = _root((shared + shared.T) / 2 / np.outer(scale, scale)) * scale[:, None]
    stacked = np.vstack(spreads)
    return linalg.block_diag(*noises) + np.kron(root @ root.T, np.ones((4, 4))) * (
        stacked @ stacked.T
    )


def _root(matrix: Floats) -> Floats:
    """The symmetric square root of what is positive in a matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _cmb_level(
    cells: _Cells, cmb: Floats, error: Floats, templates: Floats
) -> tuple[Floats, Floats]:
    """The monopole and dipole of a rough CMB with this `error` variance, and their covariance.

    A plain fit off the Galaxy would take in some µK of the other multipoles. Generalised least
    squares with the CMB's own correlation leaves far less. Each of `templates` may be in it too.
    """
    # Four cells to one keeps the matrix small.
    size = 4 if len(cmb) > _CELLS else 1
    nside = cells.nside // round(size**0.5)
    place = np.unique(cells.seen // size, return_inverse=True)[1]
    totals = np.bincount(place, cells.filled)
    shares = cells.filled / totals[place]

    def means(rows: Floats) -> Floats:
        return np.array([np.bincount(place, shares * row) for row in rows])

    design, leaks = means(cells.basis), means(templates)
    centres = design[1:] / np.linalg.norm(design[1:], axis=0)

    lmax = 6 * nside
    window = gaussian_window(FWHM_PER_SIGMA * pixel_size(nside) / np.sqrt(12), lmax)
    terms = cmb_spectra(lmax)[0] * window**2 * (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
    chords = np.linspace(0, 2, 2001)
    correlation = np.polynomial.legendre.legval(1 - chords**2 / 2, terms)
    matrix = np.interp(np.sqrt(np.maximum(2 - 2 * centres.T @ centres, 0)), chords, correlation)
    # A cell that is seen in part keeps more of the smaller scales.
    unseen = 0.002 + 0.2 * (1 - totals / size)
    matrix += np.diag(np.bincount(place, shares**2 * error) + unseen * correlation[0])
    matrix += leaks.T @ leaks
    weighted = linalg.solve(matrix, design.T, assume_a="pos")
    covariance = np.linalg.pinv(design @ weighted, hermitian=True)
    return covariance @ weighted.T @ means(cmb[None])[0], covariance


def _chi2(values: Floats, covariance: Floats) -> float:
    return float(values @ _solve(covariance, values[:, None])[:, 0])


def _solve(covariance: Floats, right: Floats) -> Floats:
    """Scaled first, since channels differ by many powers of ten."""
    scale = np.sqrt(np.diag(covariance))[:, None]
    return np.linalg.lstsq(covariance / scale / scale.T, right / scale, rcond=1e-13)[0] / scale


def _given_zero(levels: Floats, covariance: Floats, known: Array) -> tuple[Floats, Floats]:
    """The mean and covariance of a Gaussian, given that its `known` entries are 0."""
    if not known.any():
        return levels, covariance
    own = covariance[np.ix_(known, known)]
    if (conflict := np.sqrt(_chi2(levels[known], own) / known.sum())) > _CONFLICT:
        raise LildaskError(
            f"The trusted channels have a monopole or a dipole, by {conflict:.0f}σ, such as the "
            "solar dipole. Subtract it first, or trust fewer channels."
        )
    gain = _solve(own, covariance[known]).T
    levels, covariance = levels - gain @ levels[known], covariance - gain @ covariance[known]
    levels[known] = covariance[known] = covariance[:, known] = 0
    return levels, covariance
