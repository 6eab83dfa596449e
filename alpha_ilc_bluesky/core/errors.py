"""What learning can run into."""

from .result import Update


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
    cause
        The likeliest: ``"resonance"``, ``"delay"`` or ``"gain"``.
    """

    def __init__(self, message: str, result: Update | None = None, cause: str = "delay") -> None:
        super().__init__(message)
        self.result, self.cause = result, cause


class LearningWarning(UserWarning):
    """The learner works, but probably not as you intend."""
