"""What a finished fit was made with, found again from its attributes and its maps."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask.compute import blocks
from lildask.errors import LildaskWarning
from lildask.schema import patches
from lildask.separation.per_pixel import as_chunk, share, solver_inputs
from lildask.solver.patches.cells import Sharing, lay_out
from lildask.solver.patches.pixels import Pixels
from lildask.solver.problem import Problem, build_problem
from lildask.solver.solve import find_regimes


def problem_of(fit: xr.Dataset) -> Problem:
    """The fit's model, tabulated for its bands."""
    settings = fit.attrs["settings"]
    with warnings.catch_warnings():  # `fit` has given them
        warnings.simplefilter("ignore", LildaskWarning)
        return build_problem(
            schema.model_of(fit),
            schema.bands_of(fit),
            stokes_count=fit.sizes.get("stokes", 1),
            select=settings["select"],
            engine=settings["engine"],
            shared=list(patches.shared_indices(fit)),
        )


def regimes_of(fit: xr.Dataset, maps: xr.Dataset, problem: Problem | None = None) -> Any:
    """Each pixel's position in the `regimes` of `problem_of`: lazy bytes, a chunk at a time."""
    if patches.FAINT_NAME in fit:
        return schema.chunk_by_patch(fit[[patches.FAINT_NAME]])[patches.FAINT_NAME].data
    problem, patch = problem or problem_of(fit), 1
    task = partial(_of_pixels, problem)
    if problem.rules and problem.shared.any():
        layouts, nside = patches.shared_indices(fit), schema.nside_of(fit)
        # They can be found again only with one nside for all indices.
        if not isinstance(fit.attrs["settings"]["index_nside"], int) or patches.is_masked(fit):
            patches.kept_variable(fit, patches.FAINT_NAME)
        sharing, (size,) = share(schema.model_of(fit), problem, layouts, nside)
        assert sharing
        patch = int(size)
        task = partial(_of_patches, sharing, patch)
    data = solver_inputs(maps[["signal", "variance"]], schema.bands_of(fit), patch)
    arrays = data["signal"].data, data["variance"].data
    return blocks.per_chunk("find-regimes", task, *arrays, dtype=np.uint8)


def _of_pixels(problem: Problem, signal: Any, variance: Any) -> Any:
    with np.errstate(all="ignore"):
        return find_regimes(problem, as_chunk(signal, variance, None))


def _of_patches(sharing: Sharing, patch: int, signal: Any, variance: Any) -> Any:
    labels = np.arange(signal.shape[-1])[None] // patch
    with np.errstate(all="ignore"):
        pixels, survey = Pixels.surveyed(sharing, as_chunk(signal, variance, None), labels, None)
    return pixels.in_regimes(lay_out(sharing, survey).regime).regimes
