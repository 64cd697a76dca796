"""What a multiscale fit holds besides the variables of any other, and how to read it."""

from dataclasses import replace

from lildask import schema
from lildask.errors import LildaskError
from lildask.physics.model import Model

#: The attribute by which a σ map names the variable that splits its variance by scale.
BAND_VARIANCE = "band_variance"
BAND_DIMS = ("needlet", "cell")

_STATISTICS = {
    "chi2": "local mean χ² of one needlet mode",
    "dof": "degrees of freedom of one needlet mode",
    "iterations": "iterations of the search for the foregrounds' variances",
}


def band_variance_name(sigma_name: str) -> str:
    return f"{sigma_name.removesuffix('_sigma')}_{BAND_VARIANCE}"


def maps_of(component: str, *, splits: bool) -> list[str]:
    """The names of a component's maps."""
    halves = ("_half_sum", "_half_difference", "_half_sigma") if splits else ()
    return [component + ending for ending in ("", "_sigma", *halves)]


def variables(model: Model, *, splits: bool) -> dict[str, schema.Variable]:
    """Those of a per-pixel fit less the indices, and for each σ its variance in each needlet."""
    rows = schema.fit_variables(model, select=False, splits=splits)
    names = [name for own in model.components for name in maps_of(own.name, splits=splits)]
    table = {name: rows[name] for name in names}
    for name, meaning in _STATISTICS.items():
        table[name] = replace(rows[name], long_name=meaning)
    table["flags"] = rows["flags"]
    by_needlet = {
        band_variance_name(name): _band_variance(rows[name])
        for name in names
        if rows[name].role == "sigma"
    }
    if taken := table.keys() & {*by_needlet, *BAND_DIMS}:
        raise LildaskError(f"The fit needs the name {min(taken)!r}. Rename a component.")
    return table | by_needlet


def _band_variance(sigma: schema.Variable) -> schema.Variable:
    units = "K_CMB^2" if sigma.units == "K_CMB" else f"({sigma.units})^2"
    meaning = f"square of the {sigma.long_name} in each needlet, and last in the dipole"
    return schema.Variable(BAND_DIMS, units, meaning, BAND_VARIANCE)
