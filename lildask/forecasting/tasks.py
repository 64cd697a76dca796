"""A forecast as a dask graph: one task sets it up, and each sky is a task of its own."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed

from lildask._typing import Array, Floats
from lildask.errors import LildaskError
from lildask.forecasting.likelihood import Likelihood, calibrate
from lildask.forecasting.pipeline import Design, Pipeline
from lildask.forecasting.planning import Plan
from lildask.solver.observations import is_valid

_POWER = "K_CMB^2"
#: Of each realization, in the order of `Pipeline.realization`.
_PARTS = {
    "bb": "BB of the fitted CMB",
    "bb_noise": "BB of the noise, through the fit's weights",
    "bb_foreground": "BB of the Galaxy, through the fit's weights",
}
#: Of all realizations: the field of `Likelihood`, its unit and its meaning.
_SHARED = {
    "bb_lensing": ("lensing", _POWER, "BB of lensing"),
    "bb_tensor": ("tensor", _POWER, "BB of tensors with r = 1"),
    "bb_noise_bias": ("noise_bias", _POWER, "BB that is subtracted as noise"),
    "bb_systematic": ("systematic", _POWER, "BB of the foreground that does not average away"),
    "bb_sigma": ("bb_sigma", _POWER, "standard deviation of BB"),
    "r_weight": ("weights", "K_CMB^-2", "r is the sum of these times BB less noise and lensing"),
    "r_shared_error": ("r_shared_error", "1", "error of r that all realizations share"),
    "sky_fraction": ("sky_fraction", "1", "share of the modes that the mask keeps"),
}
_INPUTS = ("signal", "variance", "qu_covariance", "true_foreground", "true_cmb")


def lazy_results(plan: Plan) -> xr.Dataset:
    """The variables of one setting."""
    pipeline, simulated, likelihood = _shared_tasks(plan)
    count, edges = plan.realizations, plan.design.edges
    bins = len(edges) - 1
    # Settings that differ only in how r is estimated share their skies. A cluster would run these
    # before the simulations, and so could store none until the end, if they did not wait.
    rows = da.blockwise(
        _realize,
        "ij",
        *(da.arange(count, chunks=1), "i", pipeline, None, simulated, None),
        new_axes={"j": len(_PARTS) * bins},
        name=f"realization-{plan.sky_identity}{count}",
        meta=np.empty((0, 0)),
    )
    r = da.blockwise(
        _estimate,
        "i",
        *(rows[:, :bins], "ij", likelihood, None),
        concatenate=True,
        name=f"estimate-r-{plan.identity}{count}",
        meta=np.empty(0),
    )

    def shared(field: str, shape: tuple[int, ...]) -> Any:
        key = f"{field.replace('_', '-')}-{plan.identity}"
        values = delayed(_field)(likelihood, field, dask_key_name=key)
        return da.from_delayed(values, shape, float, name=f"result-{key}")

    r_sigma = da.broadcast_to(shared("r_sigma", ()), (count,), chunks=1)
    variables = {
        "r": _labelled(["realization"], r, "1", "estimate of r"),
        "r_sigma": _labelled(["realization"], r_sigma, "1", "standard deviation of r"),
        "r_true": _labelled([], plan.design.r, "1", "r of the simulated CMB"),
    }
    for first, (name, meaning) in zip(range(0, rows.shape[1], bins), _PARTS.items(), strict=True):
        values = rows[:, first : first + bins]
        variables[name] = _labelled(["realization", "ell"], values, _POWER, meaning)
    for name, (field, unit, meaning) in _SHARED.items():
        dims = [] if unit == "1" else ["ell"]
        variables[name] = _labelled(dims, shared(field, (bins,) * len(dims)), unit, meaning)
    low, high = edges[:-1], edges[1:] - 1
    coords = {
        "realization": _labelled(["realization"], np.arange(count), "1", "number of the sky"),
        "ell": _labelled(["ell"], (low + high) / 2, "1", "middle of the bin"),
        "ell_low": _labelled(["ell"], low, "1", "first multipole of the bin"),
        "ell_high": _labelled(["ell"], high, "1", "last multipole of the bin"),
    }
    return xr.Dataset(variables, coords)


def _labelled(dims: list[str], values: Any, unit: str, meaning: str) -> xr.Variable:
    return xr.Variable(dims, values, {"units": unit, "long_name": meaning})


def _shared_tasks(plan: Plan) -> tuple[Any, Any, Any]:
    """The lazy `Pipeline`, a task that ends with the noise simulations, and the `Likelihood`."""
    maps, settings = plan.maps.transpose(..., "stokes", "channel", "pix"), plan.settings
    arrays = {name: _whole(maps[name].data) for name in _INPUTS if name in maps}
    simulation = maps.attrs.get("simulation", {})
    pipeline = delayed(_set_up)(
        delayed(plan.design, name=f"design-{plan.sky_identity}", traverse=False),
        plan.fitter,
        arrays,
        _whole(plan.weights),
        simulation.get("noise"),
        dask_key_name=f"set-up-forecast-{plan.sky_identity}",
    )
    simulations = [
        delayed(Pipeline.simulation)(
            pipeline, number, dask_key_name=(f"noise-simulation-{plan.sky_identity}", number)
        )
        for number in range(settings["noise_simulations"])
    ]
    options = settings["lmin"], settings["marginalize"]
    key = f"calibrate-{plan.identity}"
    likelihood = delayed(calibrate)(pipeline, simulations, *options, dask_key_name=key)
    simulated = delayed(len)(simulations, dask_key_name=f"simulated-{plan.sky_identity}")
    return pipeline, simulated, likelihood


def _whole(array: Any) -> Any:
    return array.rechunk(-1).to_delayed(optimize_graph=False).item()


def _set_up(
    design: Design, fitter: Any, arrays: dict[str, Array], mask: Array, had_noise: bool | None
) -> Pipeline:
    galaxy, variance = _galaxy(arrays, had_noise), arrays["variance"]
    covariance = arrays.get("qu_covariance", np.zeros_like(variance[0]))
    with np.errstate(all="ignore"):
        is_sound = np.abs(covariance) < np.sqrt(variance).prod(axis=0)
    seen = (is_valid(np.nan_to_num(galaxy), variance).all(axis=0) & is_sound).all(axis=0)
    known = (np.abs(galaxy) < 1e29).all(axis=(0, 1))
    if not (seen & known & (mask > 0)).any():
        raise LildaskError("The mask keeps no pixel that has a Galaxy and noise in every channel.")
    noise = np.where(seen, variance, 0), np.where(seen, covariance, 0)
    return Pipeline(design, fitter, np.where(known, galaxy, np.nan), noise, mask * (seen & known))


def _galaxy(arrays: dict[str, Array], had_noise: bool | None) -> Array:
    """`signal`, unless that is still the whole sky that `simulate` made: Galaxy, CMB and noise."""
    signal = arrays["signal"]
    if had_noise is None or not {"true_foreground", "true_cmb"} <= arrays.keys():
        return signal
    seen = np.isfinite(signal).all(axis=(0, 1))
    if not seen.any():
        return signal
    rest = np.square(signal - arrays["true_foreground"], dtype=float)[..., seen].mean(axis=(0, 2))
    noise = had_noise * arrays["variance"][..., seen].mean(axis=(0, 2), dtype=float)
    cmb = np.square(arrays["true_cmb"], dtype=float).mean()
    is_whole = ((rest > noise / 5) & (rest < 5 * noise + 2 * cmb)).all()
    return arrays["true_foreground"] if is_whole else signal


def _realize(numbers: Array, pipeline: Pipeline, _simulated: int) -> Floats:
    return pipeline.realization(int(numbers[0])).reshape(1, -1)


def _estimate(bb: Floats, likelihood: Likelihood) -> Floats:
    return np.array([likelihood.estimate(row) for row in bb])


def _field(likelihood: Likelihood, name: str) -> Floats:
    return np.asarray(getattr(likelihood, name))
