"""Write docs/reference/functions.md from the docstrings of the public names. --check compares."""

import inspect
import re
import sys
import textwrap
from pathlib import Path

import lildask

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "functions.md"
# By the start of the module's name, or the function's; the first that fits.
GROUPS = {
    "Another nside or beam": ("analysis.beams", "degrade"),
    "Bands and models": ("physics", "inputs.tables"),
    "Masks and spectra": ("analysis.masks", "analysis.spectra", "inputs.masks"),
    "Maps in": ("inputs", "simulation"),
    "Fitting": ("separation",),
    "Stores and FITS files": ("store",),
    "Judging a fit": ("analysis",),
    "B modes and r": ("forecasting",),
    "Figures and pages": ("report",),
    "Errors": ("errors",),
}
HEAD = """\
# Functions

Every public name of the Python package. `lildask COMMAND --help` gives the options of a command.
This page is made from the docstrings by `python scripts/write_reference.py`: edit those, not it.

Arrays are NESTED, brightness is in K_CMB, and NaN is missing, unless an argument says otherwise.
1 or True in a mask keeps a pixel. A *lazy* result is computed when it is written, drawn, or asked
to `.compute()`.
"""


def reference() -> str:
    grouped: dict[str, dict[str, object]] = {title: {} for title in GROUPS}
    for name in lildask.__all__:
        if not name.startswith("_"):
            item = getattr(lildask, name)
            module = item.__module__.removeprefix("lildask.")
            title = next(t for t, own in GROUPS.items() if module.startswith(own) or name in own)
            grouped[title][name] = item
    grouped = {title: items for title, items in grouped.items() if items}
    index = [
        f"| {title} | {', '.join(f'[`{name}`](#{name.lower()})' for name in items)} |"
        for title, items in grouped.items()
    ]
    parts = [HEAD, "\n".join(["| for | names |", "|---|---|", *index, ""])]
    for title, items in grouped.items():
        parts.append(f"## {title}\n")
        parts += [entry(name, item) for name, item in items.items()]
    return "\n".join(parts)


def entry(name: str, item: object, level: int = 3) -> str:
    parts = [f"{'#' * level} {name}\n"]
    makers = {
        f"{name}.{key}": getattr(item, key)
        for key, member in vars(item).items()
        if isinstance(member, classmethod) and member.__doc__ and f"`{key}`" in item.__doc__
    }
    if not (makers or (isinstance(item, type) and issubclass(item, BaseException))):
        parts.append(f"```python\n{call(name, item)}\n```\n")
    parts.append(markdown(inspect.getdoc(item)))
    return "\n".join(parts + [entry(key, maker, level + 1) for key, maker in makers.items()])


def call(name: str, item: object) -> str:
    """The signature, without its annotations."""
    signature = inspect.signature(item)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    text = f"lildask.{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)


def markdown(docstring: str) -> str:
    """Of a numpy docstring."""
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    parts = [plain(summary.strip())]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        rows = re.findall(r"^(\S.*)\n((?:(?: +.*)?(?:\n|$))*)", body, re.MULTILINE)
        rows = [(term, " ".join(plain(text).split())) for term, text in rows]
        if title == "Examples":
            code = re.sub(r"^(>>>|\.\.\.) ?| *# doctest:.*", "", body.strip(), flags=re.MULTILINE)
            parts.append(f"```python\n{code}\n```")
        elif title in ("Parameters", "Attributes"):
            lines = [f"| `{term}` | {text.replace('|', '&#124;')} |" for term, text in rows]
            parts.append("\n".join([f"| {title[:-1].lower()} | meaning |", "|---|---|", *lines]))
        elif title in ("Returns", "Raises", "Warns"):
            parts += [f"**{title}** `{term}`. {text}".strip() for term, text in rows]
        else:
            parts.append(f"**{title}.** {plain(body.strip())}")
    return "\n\n".join(parts) + "\n"


def plain(text: str) -> str:
    return re.sub(r"(?<![\w/])docs/([\w/-]+\.md)", r"[\1](../\1)", text.replace("``", "`"))


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(reference(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != reference():
        raise SystemExit(f"{PAGE.name} is out of date. Run: python scripts/write_reference.py")
