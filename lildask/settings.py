"""The methods of `fit`, and its options. Each option is declared here, and nowhere else.

A field of `FitSettings` is an argument of `fit`, a flag of ``lildask fit``, a key of the run file,
an entry of a fit's attributes, and so a part of the token by which a run is resumed.

The command line imports this before it knows what it will do, so it imports nothing heavy.
"""

import inspect
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Protocol, TypeVar, get_args

from lildask.errors import LildaskError, LildaskWarning, unknown

if TYPE_CHECKING:
    import xarray as xr

    from lildask._typing import Angle, MapLike, MaskLike
    from lildask.physics.model import Model

MethodName = Literal["bounded", "multiscale", "paper"]
EngineName = Literal["auto", "numba", "numpy"]
PresetName = Literal[
    "lil",
    "lil-select-lowfreq",
    "lil-dust-temperature",
    "lil-no-co",
    "sz-or-co",
    "sz",
    "dust-sync",
    "dust-sync-fixed-temperature",
    "fixed-dust-sync",
]
PRESET_NAMES: tuple[str, ...] = get_args(PresetName)


@dataclass(frozen=True)
class Method:
    """What a method takes, and what its result is like. Callers ask this, never its name."""

    name: MethodName
    #: The options that it uses.
    takes: tuple[str, ...]
    #: Options that it leaves no choice of: the value in force, and any that mean the same.
    fixes: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    #: It fits needlets, not pixels. So it takes channels at their own beams and gives one beam,
    #: and its result has no indices, no selection and no χ² distribution.
    by_scale: bool = False
    #: A foreground that the data would make negative is exactly zero, and leaves the model.
    reaches_zero: bool = False
    #: It spreads a compact source far, so it looks for them unless it is told not to.
    finds_sources: bool = False


_ALWAYS = ("model", "method", "splits", "mask", "zero_levels", "sources")
METHODS = {
    method.name: method
    for method in (
        Method(
            "bounded",
            (*_ALWAYS, "select", "engine", "index_nside", "covariance"),
            reaches_zero=True,
        ),
        Method("paper", (*_ALWAYS, "select", "engine", "covariance")),
        Method(
            "multiscale",
            (*_ALWAYS, "fwhm", "preserve", "deproject"),
            fixes={"select": (False,), "engine": ("numpy", "auto")},
            by_scale=True,
            finds_sources=True,
        ),
    )
}


def method_named(name: object) -> Method:
    for method in METHODS.values():
        if method.name == name:
            return method
    raise unknown("method", name, METHODS)


def method_of(fit: "xr.Dataset | xr.DataArray") -> Method:
    """The method that made a fit. What does not say is taken as the default's."""
    return method_named(fit.attrs.get("settings", {}).get("method", FitSettings.method))


@dataclass(frozen=True)
class Option:
    """How one field of `FitSettings` is explained, typed and written."""

    #: For the docstring of `fit`. Its first sentence, or else `flag_help`, explains the flag.
    doc: str
    flag_help: str = ""
    #: A switch if bool. Otherwise the flag's text goes through `from_text`.
    flag_type: type = str
    from_text: Callable[[Any], Any] = lambda given: given
    #: Its type in a run file, and an example of that for the error message.
    in_file: Any = str
    example: str = ""
    #: Whether a text in it is a path, which a run file gives from its own folder.
    names_files: bool = False
    #: Whether False, or "none", turns off what a run file says.
    can_cancel: bool = False
    #: Whether it needs to know where pixels lie, which `fit_block` does not.
    needs_sky: bool = False
    #: What to do, if it is given to a method that does not take it.
    otherwise: str = ""


_Default = TypeVar("_Default")


def _option(default: _Default, doc: str, **details: Any) -> _Default:
    return field(default=default, metadata={"option": Option(" ".join(doc.split()), **details)})


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _patches(text: str) -> Any:
    if "=" not in text:
        return _number_or_text(text)
    layouts = {}
    for entry in text.split(","):
        index, _, layout = (part.strip() for part in entry.partition("="))
        if not index or not layout or index in layouts:
            raise LildaskError(
                f"Cannot read {entry!r} in --index-nside. Name each index once, as in "
                "dust_beta=64,dust_temperature=labels.fits,sync_beta=0."
            )
        layouts[index] = _number_or_text(layout)
    return layouts


def _number_or_text(text: str) -> int | float | str:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """All that `fit` is told. `resolve` makes one from arguments and a run file."""

    model: "Model | PresetName | None" = _option(
        None,
        """A `Model` or a preset's name. The default is the maps' own, or ``"lil"``.""",
        flag_help=f"{', '.join(PRESET_NAMES)}. Default: the run file's model, or lil.",
    )
    select: bool | float = _option(
        True,
        """True, the default, keeps an optional component such as CO only where it lowers χ² by its
        threshold. A number replaces the thresholds (2.7 for CO). False fits it everywhere.""",
        flag_help="Keep CO and the like only where χ² asks for them. Default: yes.",
        flag_type=bool,
        in_file=bool | float | int,
        example="true, false, or a Δχ² such as 2.7",
    )
    method: MethodName = _option(
        "bounded",
        """``"bounded"``, the default, finds the constrained optimum of each pixel.
        ``"multiscale"`` fits scale by scale, and gives one beam from channels of different beams.
        ``"paper"`` is section 2 of the paper to the letter.""",
        flag_help="bounded (the default); multiscale, for channels of different beams; "
        "or paper, for section 2 to the letter.",
    )
    engine: EngineName = _option(
        "auto",
        """``"numba"``, the default, or ``"numpy"``, which gives the same and compiles nothing.""",
        flag_help="auto (the default), numba or numpy.",
    )
    index_nside: "int | Literal['auto'] | MapLike | Mapping[str, int | MapLike] | None" = _option(
        None,
        """Share spectral indices between pixels. ``"auto"`` lets the data decide how far. Or give
        an nside for all free indices, or a mapping from an index's name to its own patches: an
        nside, 0 for the whole sky, or a map of integer labels (a NESTED array, or a ``.npy`` or
        FITS file). An index that is not named stays free in every pixel.""",
        flag_help="Share indices: auto; N, over the pixels of one nside; or each over its own "
        "patches, as in dust_beta=64,dust_temperature=labels.fits,sync_beta=0. 0 is the whole sky.",
        from_text=_patches,
        in_file=int | Literal["auto"] | dict[str, int | str | dict[str, str | int]],
        example='"auto", 16, or { dust_beta = 64, sync_beta = 0, dust_temperature = "map.fits" }',
        names_files=True,
        can_cancel=True,
        needs_sky=True,
    )
    splits: bool = _option(
        True,
        """If the maps have two halves, fit each as well, for the half-sum and half-difference.
        The default is True.""",
        flag_help="Fit the two halves too, if the maps have them. Default: yes.",
        flag_type=bool,
        in_file=bool,
    )
    mask: "MaskLike | Literal[False] | None" = _option(
        None,
        """Fit only the pixels where this is True or above 0: a NESTED array, a file, or a mask
        from `make_mask`. The others are NaN, and have no say in a shared index.""",
        flag_help="A mask store or a FITS mask: only pixels above 0 are fitted.",
        in_file=str | dict[str, str | int],
        example='"mask.fits", or { file = "masks.fits", column = "GAL070" }',
        names_files=True,
        can_cancel=True,
        needs_sky=True,
    )
    fwhm: "Angle | None" = _option(
        None,
        """The output beam of ``method="multiscale"``, such as ``"5 arcmin"``.""",
        flag_help="The output beam of --method multiscale, such as 5arcmin.",
        needs_sky=True,
        otherwise="Or bring the channels to one beam first, with `rebeam`.",
    )
    zero_levels: "Literal['fit', False] | Mapping[str, Any] | xr.Dataset | None" = _option(
        None,
        """Subtract each channel's monopole and dipole first, and keep them with the fit.
        ``"fit"`` finds them from the maps, and ``{"trusted": channels}`` does so with some known
        to be zero. Or give the result of `zero_levels`.""",
        flag_help="fit: find each channel's monopole and dipole, and subtract them first.",
        in_file=str | dict[str, str | list[str | int]],
        example='"fit", or { trusted = ["planck/857"] }',
        can_cancel=True,
        needs_sky=True,
    )
    sources: "Literal[False] | str | PathLike[str] | xr.Dataset | None" = _option(
        None,
        """Flag the pixels that compact sources spoil. ``"find"`` searches the maps, as a
        multiscale fit of intensity does by default, and False does not. Or give the result of
        `find_sources`, or a CSV or FITS catalogue. No value of the fit changes.""",
        flag_help="find, none, or a CSV or FITS catalogue: flag the pixels that compact sources "
        "spoil. Default: find for multiscale, and else none.",
        in_file=str | bool,
        example='"find", false, or "catalogue.csv"',
        names_files=True,
        needs_sky=True,
    )
    covariance: bool = _option(
        False,
        """Keep each pixel's whole covariance of the parameters, as ``covariance``.""",
        flag_type=bool,
        in_file=bool,
    )
    preserve: Sequence[str] | None = _option(
        None,
        """Components that a multiscale fit passes whole, besides the CMB, SZ and lines.""",
        from_text=_names,
        in_file=str | list[str],
        example='["dust"]',
    )
    deproject: Sequence[str] | None = _option(
        None,
        """Components, or indices such as ``cib_beta`` for a law's slope, of which a multiscale
        fit leaves nothing in the maps that it preserves.""",
        from_text=_names,
        in_file=str | list[str],
        example='["cib", "cib_beta"]',
    )

    @classmethod
    def resolve(cls, given: Mapping[str, Any], run_file: Mapping[str, Any]) -> "FitSettings":
        """Each setting as given, or else as the run file has it, or else its default.

        None is not given. What the method cannot use is refused if it was given, and reported if
        it is the run file's.
        """
        stated = {name: value for name, value in given.items() if value is not None}
        chosen = {name: _tidied(name, value) for name, value in {**run_file, **stated}.items()}
        method = method_named(chosen.get("method", cls.method))
        if (engine := chosen.get("engine", cls.engine)) not in get_args(EngineName):
            raise unknown("engine", engine, get_args(EngineName))
        for name in [name for name in chosen if name not in method.takes]:
            # A run file's `fwhm` is the beam of the result, whichever method makes that.
            if name != "fwhm" or name in stated:
                _pass_over(name, chosen.pop(name), method, is_given=name in stated)
        fixed = {name: values[0] for name, values in method.fixes.items()}
        return cls(**chosen, **fixed)

    @classmethod
    def of(cls, maps: "xr.Dataset", **given: Any) -> "FitSettings":
        """`resolve` for maps, which bring their run file's settings and their model."""
        settings = cls.resolve(given, maps.attrs.get("fit_settings", {}))
        if settings.model is None:
            return replace(settings, model=maps.attrs.get("model"))
        return settings

    def recorded(self, **in_force: Any) -> dict[str, Any]:
        """A fit's ``settings`` attribute, with which `fit` repeats it.

        `in_force` replaces what is not plain JSON, or was left to the method to decide.
        """
        values = {name: getattr(self, name) for name in OPTIONS if name != "model"} | in_force
        return {
            name: value
            for name, value in values.items()
            if name in _ALWAYS_RECORDED or not (value is None or value is False)
        }


_ALWAYS_RECORDED = ("select", "method", "engine", "index_nside", "splits")
OPTIONS: dict[str, Option] = {own.name: own.metadata["option"] for own in fields(FitSettings)}


def with_files(name: str, value: Any, change: Callable[[Any], Any]) -> Any:
    """A setting from a flag or a run file, with `change` applied to each file that it names."""
    if not OPTIONS[name].names_files or _is_word(value, "none", "auto", "find"):
        return value
    if isinstance(value, dict) and "file" not in value:
        return {key: with_files(name, own, change) for key, own in value.items()}
    return change(value) if isinstance(value, str | dict) else value


def _is_word(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value.strip().lower() in words


def _tidied(name: str, value: Any) -> Any:
    if name not in OPTIONS:
        raise TypeError(str(unknown("setting", name, OPTIONS)))
    if OPTIONS[name].can_cancel and (value is False or _is_word(value, "none")):
        return None
    if OPTIONS[name].from_text is _names:
        return _listed(name, value) or None
    if OPTIONS[name].flag_type is bool and getattr(value, "shape", None) == ():
        value = value.item()  # numpy's own scalars
    if OPTIONS[name].in_file is bool:
        if value not in (True, False):
            raise LildaskError(f"`{name}` must be True or False, not {value!r}.")
        return bool(value)
    return value


def _listed(name: str, value: Any) -> list[str]:
    with suppress(TypeError):
        names = [value] if isinstance(value, str) else list(value)
        if all(isinstance(own, str) for own in names):
            return sorted({str(own) for own in names})
    raise LildaskError(f"`{name}` takes a name or a list of names, not {value!r}.")


def _pass_over(name: str, value: Any, method: Method, *, is_given: bool) -> None:
    """Say that `method` will not do as a setting asks, unless it asks for nothing."""
    if name in method.fixes:
        if not any(type(value) is type(own) and value == own for own in method.fixes[name]):
            in_force = method.fixes[name][0]
            _warn(f"Method {method.name!r} always has {name}={in_force!r}, not {value!r}.")
        return
    if value is None or value is False:
        return
    others = " or ".join(repr(own.name) for own in METHODS.values() if name in own.takes)
    problem = f"Method {method.name!r} takes no {name}, which is for method {others}."
    if is_given:
        raise LildaskError(f"{problem} {OPTIONS[name].otherwise}".strip())
    _warn(f"{problem} The run file's is not used.")


def _warn(message: str) -> None:
    warnings.warn(message, LildaskWarning, stacklevel=6)


_Options = ParamSpec("_Options")


class _Fitter(Protocol[_Options]):
    def __call__(
        self, maps: "xr.Dataset", *args: _Options.args, **options: _Options.kwargs
    ) -> "xr.Dataset": ...


def takes(
    record: Callable[_Options, FitSettings],
) -> Callable[[Callable[..., "xr.Dataset"]], _Fitter[_Options]]:
    """Show ``**options`` as the fields of `record`, to editors, `inspect` and `help`."""

    def decorate(function: Callable[..., Any]) -> Any:
        signature = inspect.signature(function)
        maps, _ = signature.parameters.values()
        options = [
            inspect.Parameter(own.name, maps.KEYWORD_ONLY, default=None, annotation=own.type)
            for own in fields(FitSettings)
        ]
        function.__signature__ = signature.replace(  # type: ignore[attr-defined]
            parameters=[maps, *options]
        )
        explained = "\n".join(_explained(name, option) for name, option in OPTIONS.items())
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", explained)
        return function

    return decorate


def _explained(name: str, option: Option) -> str:
    text = option.doc + (" False cancels a run file's." if option.can_cancel else "")
    return f"{name}\n{textwrap.indent(textwrap.fill(text, 92), '    ')}"
