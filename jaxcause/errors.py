"""The one error for bad input, and the warnings for doubtful results."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out."""


class JaxcauseWarning(UserWarning):
    """A result was computed but is doubtful. The result carries the same text in `notes`."""


class MissingValuesWarning(JaxcauseWarning):
    """Rows were left out because a used column was blank."""


class OverlapWarning(JaxcauseWarning):
    """Part of one sample has few or no counterparts in the other."""


class ConvergenceWarning(JaxcauseWarning):
    """An iteration or a Monte Carlo integral did not reach its tolerance."""


class IdentificationWarning(JaxcauseWarning):
    """The data cannot determine some of what was asked for."""


class AssumptionWarning(JaxcauseWarning):
    """The data speak against something that the method or its intervals assume."""


class Notes(list[str]):
    """The remarks gathered during a fit. `append` records one; `warn` also raises a warning."""

    converged = True

    def warn(self, message: str, category: type[JaxcauseWarning] = JaxcauseWarning) -> None:
        self.append(message)
        self.converged &= category is not ConvergenceWarning
        warnings.warn(message, category, stacklevel=_caller_depth())


def _caller_depth() -> int:
    """The stack level of the user's own line, seen from `Notes.warn`."""
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return depth
