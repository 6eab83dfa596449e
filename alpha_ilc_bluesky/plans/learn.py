"""The learning plan, and its stubs for plans of your own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from ..core import CaptureError, DivergenceError, Learner, Update
from ..core.learn import as_learner, gauge_of, quiet_waveforms
from ..motion import PiezoDriver, PositionSensor
from ..values import positive, ramp, whole
from .schedule import TrialSpec, read_schedule
from .trials import Trials


class Learning:
    """A checked learning experiment, as `prepare_learning` returns it.

    Attributes
    ----------
    learner
        The learner that its trials update.
    md
        Metadata to open the run with, so that ``load_run`` can read it.
    """

    def __init__(
        self, trials: Trials, learner: Learner, specs: list[TrialSpec], md: dict[str, Any] | None
    ) -> None:
        learner.limits = trials.driver.drive_limits
        schedule = [spec.frequency for spec in specs]
        self.learner = learner
        self.md = trials.start("learn", learner, len(specs), md, frequencies=schedule, steps=specs[0].steps)
        self._trials, self._specs = trials, specs
        self._checked = {ramp(spec.frequency): spec for spec in specs}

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
        return (yield from self._trials.session.during(self._iterate(self._checked[ramp(frequency)])))

    def run(self, target_rms: float | None = None) -> MsgGenerator[str]:
        """Take the whole schedule in a run of its own, and return the uid."""

        def iterations() -> MsgGenerator[None]:
            for spec in self._specs:
                if (yield from self._iterate(spec)).rms <= (target_rms or -1):
                    break

        return (yield from self._trials.run(iterations(), self.md))[0]

    def _iterate(self, spec: TrialSpec) -> MsgGenerator[Update]:
        """One iteration of the paper's algorithm: make tables, walk, fit, update, store."""
        trials, learner = self._trials, self.learner
        while True:
            tables = quiet_waveforms(learner, spec.frequency)
            capture = yield from trials.take(spec, tables)
            with self._undone_unless_stored():
                try:
                    alpha, position = trials.samples(capture)
                    result = learner.update(
                        alpha, position, spec.frequency, run_up=spec.run_up, played=tables
                    )
                except (CaptureError, DivergenceError) as fault:
                    yield from trials.store(spec, capture, fault, state=learner.state)  # raises, or retakes
                else:
                    yield from trials.store(spec, capture, result, state=learner.state)
                    return result

    @contextmanager
    def _undone_unless_stored(self) -> Iterator[None]:
        """Keep the learner as the run has it, should the run end between an update and its event."""
        before, stored = self.learner.state, self._trials.stored
        try:
            yield
        finally:
            if self._trials.stored == stored:
                self.learner.state = before
            elif self.learner.state is not before:
                learner, trials = self.learner, self._trials
                learner.source = trials.uid
                if trials.iteration:  # a learner that the guard sent back at once has not been taught here
                    learner.driver, learner.simulated = trials.driver.name, trials.simulated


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
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Learning]:
    """Stub: check an experiment, and return the `Learning` whose ``trial`` takes one iteration of it.

    It opens no run and moves nothing. The parameters are those of `learn_waveforms`; ``frequencies`` lists
    every frequency that a trial may use.
    """
    learner = as_learner(learner)
    schedule = read_schedule(frequencies)
    steps = whole("steps", steps, 1, 1000)
    trials = Trials("learn_waveforms", driver, sensor, gauge_of(learner), detectors, retries, timeout, travel)
    distinct = {frequency: TrialSpec.on(learner.actuator, frequency, steps) for frequency in set(schedule)}
    specs = [distinct[frequency] for frequency in schedule]
    yield from trials.check(specs, learner)
    trials.follow(specs)
    return Learning(trials, learner, specs, md)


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
    travel: tuple[float, float] | None = None,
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
        Whole steps to fit in each trial. On a stage with mass they are at least four, and follow a run-up.
    detectors
        Further devices to trigger with each walk and read into its event.
    target_rms
        End early once the fitted RMS error is at most this, in m.
    retries
        How often a faulty capture is retaken before the run fails.
    timeout
        Seconds to wait for a device, beyond the walk's own duration.
    travel
        Sensor positions ``(low, high)`` in m that the mover stays between.
    md
        Metadata for the run.

    Returns
    -------
    uid
        The run's.
    """
    target = None if target_rms is None else positive("target_rms", target_rms)
    options: dict[str, Any] = {"steps": steps, "detectors": detectors, "retries": retries, "timeout": timeout}
    learning = yield from prepare_learning(
        driver, sensor, frequencies, learner, **options, travel=travel, md=md
    )
    if "plan_args" not in (md or ()):
        learning.md["plan_args"]["target_rms"] = target
    return (yield from learning.run(target))
