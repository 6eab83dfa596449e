"""Read the learner states that formats 1 and 2 stored. A migrated learner plays the tables that it did.

Each state is a head, the law, and the law as it was in the best trial. The lengths here never change.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...values import Array
from ..measure import Background
from .estimator import Estimator
from .guard import Guard, Observation
from .state import unpack

_ORDERS, _BANDS, _STREAKS = 129, 600, 224
_TRIAL, _GAINS = 3 + 5 * _ORDERS, 1 + 10 * _ORDERS
_REST = _GAINS + 4 * _ORDERS + 7  # after a direction's regression: its gains, its probe, and the ripple left


def migrated(state: Array, old_law: Callable[[int, Array], Any]) -> tuple[Any, ...] | None:
    """Return the updates, the guard, the law and the best law, or None if the state is of neither format."""
    for version, length in ((1, 3 + _STREAKS), (2, 2 + _STREAKS + _ORDERS + 3 * _TRIAL)):
        head, laws = state[:length], [old_law(version, half) for half in np.array_split(state[length:], 2)]
        if laws[0] is None or laws[1] is None:
            continue
        if version == 1:
            return int(head[0]), Guard(best=Observation(rms=head[1])), *laws
        unlearned, *trials = np.split(head[2 + _STREAKS :], _ORDERS + _TRIAL * np.arange(3))
        seen = (unpack(Observation(), np.delete(trial, 2)) for trial in trials)
        return int(head[0]), Guard(Guard().history, head[2] or head[9], unlearned, *seen), *laws
    return None


def old_adaptive_law(version: int, numbers: Array, law: Any, standard: Array) -> Any:
    """Fill a fresh ``law`` with an old one's numbers. ``standard`` is the standard input's coordinates."""
    size = len(standard)
    if len(numbers) != (10 + 40 * size if version == 1 else 12 + 36 * size + 2 * _REST + _BANDS):
        return None
    if version == 1:  # it kept the gain as a quotient, and each direction's last frequency after its range
        gain = law.shear_gain * np.clip(numbers[0] / numbers[1] if numbers[1] else 1, 0.4, 2.5)
        directions, scale = [np.delete(old, 3) for old in np.split(numbers[2:], 2)], 0.0
    else:  # it scaled the drive apart from the estimate
        gain, scale, directions = numbers[0], numbers[-5], np.split(numbers[1 : -5 - _BANDS], 2)
        law = law._replace(
            background=unpack(Background.unseen(), numbers[-5 - _BANDS :]), resonance=numbers[-4]
        )
    for backward, old in enumerate(directions):
        (first, lowest, highest), rows = old[:3], old[3 : 3 + 18 * size].reshape(18, size)
        if not first:
            continue
        # The old quadratic in ln f is sampled at three speeds, which share the weight of its trials.
        speeds = np.unique([lowest, np.sqrt(lowest * highest), highest])[: 3 if highest > lowest else 1]
        means = np.vander(np.log(speeds / first), 3, increasing=True) @ rows[9:12]
        weights = np.tile(rows[0] / len(speeds), (len(speeds), 1))
        estimator = Estimator.through(speeds, means + scale * (means + standard), weights)
        if version == 2:
            rest = old[3 + 18 * size + _GAINS :]
            estimator = replace(estimator, unlearned=(estimator.speeds > 0) * max(rest[2 * _ORDERS], 1e-30))
            law = law.with_direction(backward, probe=((1 + scale) * rest[: 2 * _ORDERS]).view(complex))
        law = law.with_direction(backward, estimator=estimator)
    return law._replace(shear_gain=gain)
