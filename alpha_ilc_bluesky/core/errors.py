"""What learning can run into."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .measure import Update


class CaptureError(ValueError):
    """A capture is faulty. Nothing was learned from it, and another try may succeed."""


class TravelError(CaptureError):
    """The mover went the wrong way or the wrong distance. Another try will not help."""


class DivergenceError(RuntimeError):
    """The error keeps growing. The learner is back in its best state.

    Attributes
    ----------
    result
        What the last capture showed.
    """

    def __init__(self, message: str, result: "Update | None" = None) -> None:
        super().__init__(message)
        self.result = result


class LearningWarning(UserWarning):
    """The learner works, but probably not as you intend."""
