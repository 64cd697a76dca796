"""What lildask raises and warns when the cause is in the user's hands."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class LildaskError(ValueError):
    """A problem with the input or the settings. The message names the cause and the cure."""


class LildaskWarning(UserWarning):
    """The run goes on, but its result may not mean what the user expects."""


def unknown(what: str, given: object, choices: Iterable[str]) -> LildaskError:
    """The error for a name that is not among `choices`, with the nearest as a suggestion."""
    names = list(choices)
    by_lower_case = {name.lower(): name for name in names}
    nearest = get_close_matches(str(given).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return LildaskError(f"Unknown {what} {given!r}.{hint} Choose from: {', '.join(names)}.")


def warn_from_task(message: str) -> None:
    """Warn of what only a task can see. From a worker, the warning is sent on to its clients."""
    distributed = sys.modules.get("distributed")
    (distributed.warn if distributed else warnings.warn)(message, LildaskWarning)
