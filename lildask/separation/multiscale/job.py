"""The maps and the model, checked and made ready, and the Dataset that the tasks give."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask._version import __version__
from lildask.compute.graph import Graph, Key
from lildask.errors import LildaskError
from lildask.physics.model import Model
from lildask.physics.model_spec import model_to_dict
from lildask.physics.presets import resolve_model
from lildask.schema import multiscale as layout
from lildask.separation.multiscale.plan import Plan, make_plan
from lildask.separation.multiscale.tasks import Separation
from lildask.separation.per_pixel import fixed_maps
from lildask.solver.multiscale.columns import build_columns


@dataclass(frozen=True)
class Job:
    """The channels that are used, in chunks that hold whole cells, and what is done to them."""

    maps: xr.Dataset
    model: dict[str, Any]  # as it is stored: no function of the user's goes to the workers
    fixed: list[str]
    plan: Plan

    @classmethod
    def of(cls, maps: xr.Dataset, model: Model, fwhm: Any) -> "Job":
        if "stokes" in maps.dims:
            raise LildaskError(
                "Method 'multiscale' fits intensity, but these maps are of Q and U. For those, "
                "bring the channels to one beam and share the indices, with `index_nside`."
            )
        bands = [band for band in schema.bands_of(maps) if model.uses(band)]
        if not bands:
            raise LildaskError(f"Model {model.name} uses none of these channels.")
        if len(bands) < maps.sizes["channel"]:
            maps = maps.sel(channel=[band.name for band in bands])
        plan = make_plan(maps, fwhm)
        maps = maps.transpose("split", "channel", "pix", ..., missing_dims="ignore")
        maps = schema.chunk_by_patch(maps, at_least=(plan.nside // plan.cell_nside) ** 2)
        maps = maps.assign_attrs(bands=[band.to_dict() for band in bands])
        return cls(maps, model_to_dict(model, bands), fixed_maps(model, maps), plan)

    def separation(self, keep: Any, others: list[Any]) -> Separation:
        """Of the pixels in `keep`, or all if None. The graph will also read the arrays `others`."""
        signal = self.maps["signal"].data
        if keep is None:
            keep = da.ones(signal.shape[-1], chunks=signal.chunks[-1:], dtype=bool)
        arrays = [signal, self.maps["variance"].data, keep]
        arrays += [self.maps[name].data for name in self.fixed]
        columns = build_columns(resolve_model(self.model), schema.bands_of(self.maps))
        # The same in every process, which is how a resumed run knows that it is the same run.
        described = repr([self.model, self.maps.attrs["bands"], self.plan.beam, __version__])
        noise = [band.noise for band in self.plan.bands]
        token = tokenize(described, self.plan.gains, noise, [a.name for a in arrays + others])
        return Separation.of(Graph(token), self.plan, columns, arrays)

    def dataset(
        self, graph: Graph, rows: dict[str, schema.Variable], keys: dict[str, list[Key]]
    ) -> xr.Dataset:
        """The maps of `rows`, each with its beam, and each σ with its band variances."""
        plan = self.plan
        extra: dict[str, dict[str, Any]] = {}
        scales = {"fit_nside": plan.nside, "peaks": plan.peaks} | plan.beam
        for name, row in list(rows.items()):
            if row.role == "sigma":
                companion = layout.band_variance_name(name)
                if companion in rows:
                    raise LildaskError(f"The fit needs the name {companion!r}. Rename a component.")
                rows = rows | {companion: layout.band_variance(row)}
                extra |= {name: {layout.BAND_VARIANCE: companion}, companion: scales}
            elif row.role == "value":
                extra[name] = plan.beam
        sizes = {
            "pix": 12 * plan.nside**2,
            "needlet": len(plan.bands),
            "cell": 12 * plan.cell_nside**2,
        }
        arrays = graph.arrays(
            {
                name: (keys[name], tuple(sizes[dim] for dim in row.dims if dim in sizes), row.dtype)
                for name, row in rows.items()
            }
        )
        variables = {name: row.wrap(arrays[name]) for name, row in rows.items()}
        for name, attrs in extra.items():
            variables[name].attrs |= attrs
        return xr.Dataset(variables)
