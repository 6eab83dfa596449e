"""The learning plan, and its stubs for plans of your own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from ..core import CaptureError, Learner, Update, Walk
from ..core.learn import as_learner, gauge_of, is_repeat, quiet_waveforms
from ..motion import PiezoDriver, PositionSensor
from ..values import Array, Frequency, positive, ramp
from .trials import STALE, Trials


class Learning:
    """A checked learning experiment, as `prepare_learning` returns it.

    Attributes
    ----------
    learner
        The learner that its trials update.
    md
        Metadata to open the run with, so that ``load_run`` can read it.
    """

    def __init__(self, trials: Trials, learner: Learner, md: dict[str, Any]) -> None:
        self.learner, self.md = learner, md
        self._trials = trials
        self._checked = set(map(ramp, trials.schedule))

    def trial(self, frequency: float | tuple[float, float]) -> MsgGenerator[Update]:
        """Stub: walk, learn and store one iteration in the open run, retaking faulty captures.

        Parameters
        ----------
        frequency
            One of the frequencies that were checked.
        """
        if ramp(frequency) not in self._checked:
            raise ValueError(
                f"frequency {frequency} Hz was not checked; list it in prepare_learning's frequencies"
            )
        return (yield from self._trials.emitter.steadily(self._iterate(frequency)))

    def _iterate(self, frequency: Frequency) -> MsgGenerator[Update]:
        trials, learner = self._trials, self.learner
        before, saved = learner.state, trials.emitter.saved

        def judge(alpha: Array, position: Array) -> Update:
            nonlocal saved
            saved = trials.emitter.saved
            if is_repeat(learner, position):
                raise CaptureError(STALE)
            return learner.update(alpha, position, frequency)

        def extras(result: Update | None) -> dict[str, Any]:
            return {
                "constrained": bool(result and result.constrained),
                "uncertainty": result.uncertainty if result else math.nan,
                "extrapolated": bool(result and result.extrapolated),
                "state": learner.state,
            }

        walk = Walk(
            quiet_waveforms(learner, frequency), frequency, trials.steps, linger=learner.actuator.delay
        )
        try:
            return (yield from trials.take(walk, judge, extras))
        finally:
            if trials.emitter.saved == saved:  # ended between the update and its event: match what is stored
                learner.state = before
            elif learner.state is not before:
                learner.source = trials.emitter.uid


def prepare_learning(
    driver: PiezoDriver,
    sensor: PositionSensor,
    frequencies: Sequence[float | Sequence[float]],
    learner: Learner | Mapping[str, Any] | str,
    *,
    steps: int = 1,
    detectors: Sequence[Readable] | None = None,
    retries: int = 2,
    timeout: float = 10.0,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Learning]:
    """Stub: check an experiment, and return the `Learning` whose ``trial`` takes one iteration of it.

    It opens no run and moves nothing. The parameters are those of `learn_waveforms`; ``frequencies`` lists
    every frequency that a trial may use.
    """
    learner = as_learner(learner)
    trials = Trials(
        driver,
        sensor,
        frequencies,
        gauge_of(learner),
        steps=steps,
        detectors=detectors,
        retries=retries,
        timeout=timeout,
    )
    yield from trials.check()
    learner.limits = driver.drive_limits
    return Learning(trials, learner, trials.metadata("learn", "learn_waveforms", learner, {}, md))


def learn_waveforms(
    driver: PiezoDriver,
    sensor: PositionSensor,
    frequencies: Sequence[float | Sequence[float]],
    learner: Learner | Mapping[str, Any] | str,
    *,
    steps: int = 1,
    detectors: Sequence[Readable] | None = None,
    target_rms: float | None = None,
    retries: int = 2,
    timeout: float = 10.0,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Walk through a schedule of drive frequencies, and learn after each trial.

    The whole schedule is checked before the first move.

    Parameters
    ----------
    driver
        The waveform generator.
    sensor
        The position sensor.
    frequencies
        One entry an iteration, in Hz. Negative walks backward; a pair (from, to) ramps within the trial.
    learner
        A learner, which the plan updates and gives the driver's limits, or its JSON form.
    steps
        Whole steps in each trial.
    detectors
        Further devices to trigger with each walk and read into its event.
    target_rms
        End early once the fitted RMS error is at most this, in m.
    retries
        How often a faulty capture is retaken before the run fails.
    timeout
        Seconds to wait for a device, beyond the walk's own duration.
    md
        Metadata for the run.

    Returns
    -------
    uid
        The run's.
    """
    target = None if target_rms is None else positive("target_rms", target_rms)
    learning = yield from prepare_learning(
        driver,
        sensor,
        frequencies,
        learner,
        steps=steps,
        detectors=detectors,
        retries=retries,
        timeout=timeout,
        md=md,
    )
    if "plan_args" not in (md or ()):
        learning.md["plan_args"]["target_rms"] = target

    def iterations() -> MsgGenerator[None]:
        for frequency in learning._trials.schedule:
            result = yield from learning._iterate(frequency)
            if target is not None and result.rms <= target:
                break

    uid, _ = yield from learning._trials.emitter.run(iterations(), learning.md)
    return uid
