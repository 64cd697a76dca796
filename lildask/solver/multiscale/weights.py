"""One band's weights and errors, from its local statistics and what the last band found."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.multiscale.columns import Columns
from lildask.solver.multiscale.noise import find_noise
from lildask.solver.multiscale.variances import find_variances, noise_evidence, projection
from lildask.solver.tables import Integers

# Widths of the priors, in the logarithm of a variance.
_LAW_WIDTH, _STRAY_WIDTH, _UNKNOWN_WIDTH = 1.0, 1.5, 4.0
# A channel is expected to stray from the model by these shares of its foreground and its noise.
_STRAY_FOREGROUND, _STRAY_NOISE = 0.003, 0.07
# How much of a ratio's departure from its expected value lasts to the next band.
_MEMORY = 0.7
# Maps and transforms are in single precision: this share of the signal's variance is noise.
_ROUNDING = 1e-9
# The search starts this far above: a variance that is far too small has no gradient to rise by.
_HEADROOM = 1e4
# The first band is solved several times, to settle the indices.
_FIRST_PASSES = 3
_BATCH = 2048
# The noise is judged in about this many patches, from this faintest share of the sky.
_SAMPLE, _FAINT = 160, 0.6


class Statistics(NamedTuple):
    """What is measured in each patch of a band."""

    seen: Floats  # (patch, channel, channel): the data's covariance
    noise: Floats  # (patch, channel): the stated noise's variance
    gaps: Floats  # (patch, channel): the variance that filling a channel's holes adds
    modes: Floats  # (patch,)


class Belief(NamedTuple):
    """What a band passes on to the next. All of it may be interpolated between patches."""

    levels: Floats  # (patch, column): ln of a law's variance, or of another's over that expected
    strays: Floats  # (patch, every channel): ln of its own variance over that expected
    noises: Floats  # (patch, every channel): ln of its noise's variance over the stated one
    indices: Floats  # (patch, index)


class Solution(NamedTuple):
    """A band's result in each patch."""

    weights: Floats  # (patch, component, channel)
    leftover: Floats  # (patch, component): the variance of the error, less the noise's part
    chi2: Floats  # (patch,): of one mode
    dof: Floats
    belief: Belief


def first_belief(columns: Columns, patches: int) -> Belief:
    """Before the first band, which takes the laws' levels from its own data."""
    return Belief(
        np.zeros((patches, len(columns.laws))),
        np.zeros((patches, len(columns.bands))),
        np.zeros((patches, len(columns.bands))),
        np.tile([index.start for index in columns.indices], (patches, 1)).astype(float),
    )


def solve_band(
    columns: Columns, channels: Integers, found: Statistics, prior: Belief, growth: float | None
) -> Solution:
    """Solve a band that has these `channels`.

    A foreground's variance is expected to be `growth` times the last band's, or None in the first.
    """
    prior = prior._replace(noises=prior.noises.copy())
    if (sample := _faint_sample(found)).size:
        own, belief = Statistics(*(a[sample] for a in found)), Belief(*(a[sample] for a in prior))
        evidence = partial(_evidence, columns, channels, own, belief, growth)
        prior.noises[:, channels] = find_noise(evidence, prior.noises[0, channels], own.modes.sum())
    solutions = []
    for first in range(0, len(found.modes), _BATCH):
        batch = slice(first, first + _BATCH)
        own, belief = Statistics(*(a[batch] for a in found)), Belief(*(a[batch] for a in prior))
        for _ in range(_FIRST_PASSES if growth is None else 1):
            solution = _solve(columns, channels, own, belief, growth)
            belief = belief._replace(indices=solution.belief.indices)
        solutions.append(solution)
    *fields, beliefs = zip(*solutions, strict=True)
    joined = Belief(*map(np.concatenate, zip(*beliefs, strict=True)))
    weights, leftover, chi2, dof = map(np.concatenate, fields)
    return Solution(weights, leftover, chi2, dof, joined)


class _Patches(NamedTuple):
    """In units of each channel's whole noise."""

    seen: Floats  # (patch, channel, channel)
    model: Floats  # (patch, channel, column)
    cmb: Floats | None  # (patch, channel)
    modes: Floats
    scale: Floats  # (patch, channel): from K_CMB to these units
    shares: Floats  # (patch, channel): of the whole noise, less that of holes and rounding

    @classmethod
    def of(cls, found: Statistics, model: Floats, has_cmb: bool, noises: Floats) -> "_Patches":
        noise = found.noise * np.exp(noises)
        total = noise + found.gaps + _ROUNDING * np.einsum("pcc->pc", found.seen)
        scale = total**-0.5
        seen, cmb = found.seen * scale[:, :, None] * scale[:, None], scale if has_cmb else None
        return cls(seen, model * scale[..., None], cmb, found.modes, scale, noise / total)

    @property
    def design(self) -> Floats:
        """Each channel may also hold what no other sees: an offset, stripes, more noise."""
        strays = np.broadcast_to(np.eye(self.seen.shape[1]), self.seen.shape)
        return np.concatenate([self.model, strays], axis=2)


def _faint_sample(found: Statistics) -> Integers:
    """Patches that are well observed, and far enough from the Galaxy for the model to hold."""
    whole = np.flatnonzero(found.modes > found.modes.max() / 4)
    brightness = (np.einsum("pcc->pc", found.seen) / found.noise)[whole].max(axis=1)
    faint = np.sort(whole[np.argsort(brightness)[: round(_FAINT * whole.size)]])
    return faint[:: max(faint.size // _SAMPLE, 1)]


def _evidence(
    columns: Columns,
    channels: Integers,
    found: Statistics,
    prior: Belief,
    growth: float | None,
    noises: Floats,
) -> tuple[Floats, Floats]:
    model = columns.at(prior.indices).columns[:, channels]
    patches = _Patches.of(found, model, columns.cmb is not None, noises)
    variances = _variances(columns, patches, prior.levels, prior.strays[:, channels], growth)
    known = variances, _widths(columns, len(channels), growth), patches.shares
    return noise_evidence(patches.design, patches.cmb, patches.seen, patches.modes, *known)


def _solve(
    columns: Columns, channels: Integers, found: Statistics, prior: Belief, growth: float | None
) -> Solution:
    spectra, count = columns.at(prior.indices), len(columns.laws)
    whitened = partial(_Patches.of, found, spectra.columns[:, channels], columns.cmb is not None)
    patches = whitened(prior.noises[:, channels])
    variances = _variances(columns, patches, prior.levels, prior.strays[:, channels], growth)
    modelled, strays = variances[:, :count], variances[:, count:]

    inverse, cmb_weights = projection(patches.design, variances, patches.cmb)
    filters = inverse @ patches.model * modelled[:, None]  # from data to each column's amplitude
    weights = spectra.readout @ filters.swapaxes(1, 2)
    if columns.cmb is not None:
        weights[:, columns.cmb] = cmb_weights
    missed = weights @ patches.model - spectra.readout
    unshared = strays + 1 - patches.shares
    leftover = missed**2 @ modelled[..., None] + weights**2 @ unshared[..., None]

    # χ² has the stated noise and no strays, so that it shows where more was needed.
    stated = whitened(np.zeros(len(channels)))
    plain = projection(stated.model, modelled, stated.cmb)[0]
    chi2 = np.einsum("pcd,pcd->p", plain, stated.seen)
    lost = np.einsum("pcc,pc->p", plain, 1 - stated.shares)
    dof = len(channels) - (columns.cmb is not None) - lost

    learnt = np.log(variances / _usual(columns, patches, variances))
    indices = _recentred(columns, patches, prior.indices, filters, modelled)
    belief = Belief(learnt[:, :count], prior.strays.copy(), prior.noises, indices)
    belief.strays[:, channels] = learnt[:, count:]
    return Solution(weights * patches.scale[:, None], leftover[..., 0], chi2, dof, belief)


def _variances(
    columns: Columns, patches: _Patches, levels: Floats, strays: Floats, growth: float | None
) -> Floats:
    """Of each column and then each channel's stray, given the last band's `levels` and `strays`."""
    is_law, power = columns.is_law, np.einsum("pcc->pc", patches.seen)
    # No column can have more than makes up all the power of some channel.
    most = 1 / np.maximum((patches.model**2 / (power + 1)[..., None]).max(axis=1), 1e-200)
    expected = np.log(most / 100) if growth is None else levels + np.log(growth)
    factors = np.exp(np.hstack([np.where(is_law, expected, _MEMORY * levels), _MEMORY * strays]))
    start, laws = factors.copy(), np.flatnonzero(is_law)
    start[:, laws] = np.minimum(most[:, laws], _HEADROOM * factors[:, laws])
    return find_variances(
        patches.design,
        patches.cmb,
        patches.seen,
        patches.modes,
        start * _usual(columns, patches, start),
        lambda variances: factors * _usual(columns, patches, variances),
        _widths(columns, strays.shape[1], growth),
    )


def _widths(columns: Columns, channels: int, growth: float | None) -> Floats:
    laws = _UNKNOWN_WIDTH if growth is None else _LAW_WIDTH
    return np.append(np.where(columns.is_law, laws, columns.widths), [_STRAY_WIDTH] * channels)


def _usual(columns: Columns, patches: _Patches, variances: Floats) -> Floats:
    """What each variance is measured against: 1 for a law's, and for the rest a share of those."""
    tied = np.where(columns.is_law, 1, variances[:, columns.laws] * columns.ratios)
    laws = np.flatnonzero(columns.is_law)
    foreground = np.einsum("pck,pk->pc", patches.model[..., laws] ** 2, variances[:, laws])
    return np.hstack([tied, _STRAY_FOREGROUND**2 * foreground + _STRAY_NOISE**2])


def _recentred(
    columns: Columns, patches: _Patches, indices: Floats, filters: Floats, variances: Floats
) -> Floats:
    """Move each free index by the part of its slope's amplitude that follows its law's."""
    prior = variances[..., None] * np.eye(variances.shape[1])
    moments = filters.swapaxes(1, 2) @ (patches.seen @ filters - patches.model @ prior) + prior
    moved = indices.copy()
    for position, (bounds, _, law, slope) in enumerate(columns.indices):
        if slope >= 0:
            step = moments[:, law, slope] / np.maximum(moments[:, law, law], 1e-300)
            moved[:, position] = np.clip(indices[:, position] + step, *bounds)
    return moved
