"""One needlet's weights and errors, from its local statistics and what the last needlet found."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.multiscale.columns import Columns
from lildask.solver.multiscale.variances import Posterior, find_excess, find_variances
from lildask.solver.tables import Integers

# Widths of the priors, in the logarithm of a variance. The first needlet's laws are unknown.
_UNKNOWN_WIDTH, _LAW_WIDTH, _SLOPE_WIDTH, _STRAY_WIDTH = 4.0, 1.0, 2.2, 1.6
# A channel is expected to stray from the model by this share of its foreground.
_STRAY = 0.035
# A lone channel has no say in the variances: it is doubted by this many times its own power.
_MUTED = 1e4
# Q and U have little of what models of intensity lack: free-free, spinning dust and lines.
_STRAY_POLARIZED = 0.0003
# Their data hardly see the part of a slope that looks like the CMB, so its prior must hold.
_SLOPE_WIDTH_POLARIZED = 1.4
# How much of a slope's or a stray's departure from the usual lasts to the next needlet.
_MEMORY = 0.7
# A law is corrected by half of what the strays suggest, if they are measured on this many modes.
_FEW_MODES = 5.0
# Maps and transforms are in single precision: this share of the signal's variance is noise.
_ROUNDING = 1e-9
# The search starts this far above: a variance that is far too small has no gradient to rise by.
_HEADROOM = 1e4
# The first needlet is solved several times, to settle the indices.
_FIRST_PASSES = 3
# Numbers in one matrix for each node of a batch.
_BATCH = 2**18
# The noise's excess is judged at about this many nodes, from this faintest share of the sky.
_SAMPLE, _FAINT = 160, 0.5


class Statistics(NamedTuple):
    """What is measured around each node of a needlet."""

    seen: Floats  # (node, channel, channel): the data's covariance
    noise: Floats  # (node, channel): the stated noise's variance
    gaps: Floats  # (node, channel): the variance that filling a channel's holes adds
    modes: Floats  # (node,)


class Belief(NamedTuple):
    """What a needlet passes on to the next. All of it may be interpolated between nodes."""

    levels: Floats  # (node, column): ln of a law's variance, or of a slope's over the usual
    strays: Floats  # (node, every channel): ln of its variance over the usual
    corrections: Floats  # (node, every channel, law): what is added to the law's column
    indices: Floats  # (node, index)


class Solution(NamedTuple):
    """A needlet's result at each node."""

    weights: Floats  # (node, component, channel)
    leftover: Floats  # (node, component): the variance of the error, less the noise's part
    chi2: Floats  # (node,): of one mode
    dof: Floats
    belief: Belief
    excess: Floats  # (every channel,)


def first_belief(columns: Columns, nodes: int) -> tuple[Belief, Floats]:
    """Before the first needlet, which takes the laws' levels from its own data."""
    channels = len(columns.bands)
    belief = Belief(
        np.zeros((nodes, len(columns.layout))),
        np.zeros((nodes, channels)),
        np.zeros((nodes, channels, len(columns.laws))),
        columns.starts(nodes),
    )
    return belief, np.zeros(channels)


def solve_needlet(
    columns: Columns,
    channels: Integers,
    found: Statistics,
    belief: Belief,
    last: Floats,
    growth: float | None,
) -> Solution:
    """Solve a needlet that has these `channels`.

    A foreground's variance is expected to be `growth` times the last needlet's. The first has None.
    """
    size = max(_BATCH // (len(channels) + len(columns.layout)) ** 2, 1)
    batches = [slice(first, first + size) for first in range(0, len(found.modes), size)]
    sample, excess = _faint_sample(found, min(_SAMPLE, size)), last
    for _ in range(_FIRST_PASSES if growth is None else 1):
        whole = _Nodes(columns, channels, found, belief, growth)
        if sample.size:
            excess = whole.part(sample).excess(last)
        parts = [whole.part(batch).solve(excess) for batch in batches]
        weights, leftover, chi2, dof, *fields = map(np.concatenate, zip(*parts, strict=True))
        learnt = Belief(*fields)
        belief = belief._replace(corrections=learnt.corrections, indices=learnt.indices)
    return Solution(weights, leftover, chi2, dof, learnt, excess)


def _faint_sample(found: Statistics, count: int) -> Integers:
    """Nodes that are well observed, and far enough from the Galaxy for the model to hold."""
    whole = np.flatnonzero(found.modes > found.modes.max() / 4)
    brightness = (np.einsum("pcc->pc", found.seen) / found.noise)[whole].max(axis=1)
    faint = np.sort(whole[np.argsort(brightness)[: round(_FAINT * whole.size)]])
    return faint[:: max(faint.size // count, 1)]


@dataclass(frozen=True)
class _Nodes:
    """Some nodes of a needlet. The algebra is in units of each channel's whole noise."""

    columns: Columns
    channels: Integers
    found: Statistics
    belief: Belief
    growth: float | None

    def part(self, nodes: slice | Integers) -> "_Nodes":
        found, belief = (values[nodes] for values in self.found), (v[nodes] for v in self.belief)
        return replace(self, found=Statistics(*found), belief=Belief(*belief))

    @cached_property
    def scale(self) -> Floats:
        """From each channel's own unit to these."""
        seen, noise, gaps, _ = self.found
        return (noise + gaps + _ROUNDING * np.einsum("pcc->pc", seen)) ** -0.5

    def prepare(self) -> tuple[Posterior, Floats, Floats]:
        """The posterior, the variances to start from, and the columns' `Spectra.readout`."""
        columns, channels, belief, scale = self.columns, self.channels, self.belief, self.scale
        model, readout = columns.at(belief.indices)
        model[..., columns.laws] += belief.corrections
        model = model[:, channels] * scale[..., None]
        seen = self.found.seen * scale[:, :, None] * scale[:, None]
        # No law can have more variance than makes up all the power of some channel.
        power = np.einsum("pcc->pc", seen) + 1
        doubts = _MUTED * power * columns.is_lone[channels]
        shares = model[..., columns.laws] ** 2 / (power + doubts)[..., None]
        most = 1 / np.maximum(shares.max(axis=1), 1e-200)

        factors = np.exp(_MEMORY * np.hstack([belief.levels, belief.strays[:, channels]]))
        of_slopes = _SLOPE_WIDTH_POLARIZED if columns.polarized else _SLOPE_WIDTH
        widths = np.repeat([of_slopes, _STRAY_WIDTH], [len(columns.layout), len(channels)])
        if self.growth is None:
            factors[:, columns.laws], widths[columns.laws] = most / 100, _UNKNOWN_WIDTH
        else:
            factors[:, columns.laws] = self.growth * np.exp(belief.levels[:, columns.laws])
            widths[columns.laws] = _LAW_WIDTH
        posterior = Posterior(
            seen,
            self.found.modes,
            noise=self.found.noise * scale**2,
            cmb=None if columns.cmb_response is None else columns.cmb_response[channels] * scale,
            columns=model,
            laws=np.array([column.law for column in columns.layout], dtype=np.int64),
            ratios=np.array([column.ratio for column in columns.layout]),
            stray=(_STRAY_POLARIZED if columns.polarized else _STRAY) ** 2,
            doubts=doubts,
            factors=factors,
            widths=widths,
        )
        start = factors.copy()
        start[:, columns.laws] = np.minimum(most, _HEADROOM * factors[:, columns.laws])
        return posterior, start * posterior.usual(start, np.zeros(1)), readout

    def excess(self, last: Floats) -> Floats:
        posterior, start, _ = self.prepare()
        found = last.copy()
        found[self.channels] = find_excess(posterior, start, last[self.channels])
        return found

    def solve(self, excess: Floats) -> tuple[Floats, ...]:
        """The first four fields of a `Solution`, and then those of its `Belief`."""
        posterior, start, readout = self.prepare()
        excess, count = excess[self.channels], len(posterior.laws)
        variances = find_variances(posterior, start, excess)
        modelled, strays = variances[:, :count], variances[:, count:]
        if posterior.doubts.any():
            # It is then believed as far as the other channels predict it.
            surprise = posterior.surprise(variances, excess)
            posterior = replace(posterior, doubts=np.where(posterior.doubts > 0, surprise, 0))

        inverse, cmb_weights = posterior.projection(variances, excess)
        filters = inverse @ posterior.columns * modelled[:, None]  # from data to amplitudes
        weights = readout @ filters.swapaxes(1, 2)
        if self.columns.cmb is not None:
            weights[:, self.columns.cmb] = cmb_weights
        self._constrain(weights, readout, inverse, posterior.columns)

        missed = weights @ posterior.columns - readout
        unstated = 1 - posterior.noise + posterior.doubts
        leftover = missed**2 @ modelled[..., None] + weights**2 @ unstated[..., None]
        strayed = weights**2 @ strays[..., None]
        if (cmb := self.columns.cmb) is not None:
            # What the model lacks in all channels alike is never seen, so here the strays add up.
            strayed[:, cmb, 0] = np.sum(np.abs(weights[:, cmb]) * np.sqrt(strays), axis=1) ** 2
        leftover += strayed

        # χ² has the stated noise and no strays, so that it shows where more was needed.
        stated = np.hstack([modelled, np.zeros(strays.shape)])
        plain = posterior.projection(stated, np.zeros(1))[0]
        chi2 = np.einsum("pcd,pcd->p", plain, posterior.seen)
        lost = np.einsum("pcc,pc->p", plain, 1 - posterior.noise)
        dof = len(self.channels) - (self.columns.cmb is not None) - lost

        learnt, of_strays = (
            np.log(variances / posterior.usual(variances, excess)),
            self.belief.strays,
        )
        of_strays = of_strays.copy()
        of_strays[:, self.channels] = learnt[:, count:]
        moved = self._recentred(posterior, variances, inverse, filters)
        belief = Belief(learnt[:, :count], of_strays, *moved)
        return weights * self.scale[:, None], leftover[..., 0], chi2, dof, *belief

    def _constrain(self, weights: Floats, readout: Floats, inverse: Floats, model: Floats) -> None:
        """Move each preserved map's `weights` by the least error that meets its constraints.

        Every move is blind to the CMB, so its response stays as it is.
        """
        for component, fixed in self.columns.constraints.items():
            if not fixed:
                continue
            if not self.columns.can_meet(component, self.channels):
                weights[:, component] = readout[:, component] = 0
                continue
            sizes = np.linalg.norm(model[..., fixed], axis=1)
            spectra = model[..., fixed] / sizes[:, None]
            toward = inverse @ spectra
            wanted = readout[:, component, fixed] / sizes
            missing = wanted - np.einsum("pc,pck->pk", weights[:, component], spectra)
            moves = np.linalg.solve(spectra.swapaxes(1, 2) @ toward, missing[..., None])
            weights[:, component] += (toward @ moves)[..., 0]

    def _recentred(
        self, posterior: Posterior, variances: Floats, inverse: Floats, filters: Floats
    ) -> tuple[Floats, Floats]:
        """The corrections and the indices, moved by the strays and slopes that follow a law."""
        columns, count = self.columns, len(posterior.laws)
        prior = variances[:, :count, None] * np.eye(count)
        unexpected = posterior.seen @ filters - posterior.columns @ prior
        moments = filters.swapaxes(1, 2) @ unexpected + prior

        indices = self.belief.indices.copy()
        for position, (bounds, _, law, slope) in enumerate(columns.indices):
            if slope >= 0:
                step = moments[:, law, slope] / np.maximum(moments[:, law, law], 1e-300)
                indices[:, position] = np.clip(indices[:, position] + step, *bounds)

        laws = columns.laws[columns.is_adjustable]
        shared = unexpected[..., laws].swapaxes(1, 2) @ inverse * variances[:, None, count:]
        doubt = np.eye(len(laws)) * (_FEW_MODES / (posterior.modes + 1e-6))[:, None, None]
        steps = np.linalg.solve(moments[:, laws][..., laws] * (1 + doubt), shared)
        corrections = self.belief.corrections.copy()
        adjusted = np.flatnonzero(columns.is_adjustable)
        corrections[:, self.channels[:, None], adjusted] += (
            steps.swapaxes(1, 2) / self.scale[..., None]
        )
        return corrections, indices
