"""Write the tables, the learner and the report."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..core import CaptureError, Walk, standard_waveforms
from ..core.drive import table_angles
from ..core.measure import RESULT_ANGLES, Gauge
from ..files import check_target
from ..report import Dac, check_page, export_run, run_of, write_report
from ..runs import Trial
from .combination import Learned
from .findings import table_of
from .gait import shear_input
from .steps import same_speed


def targets_of(output: str | os.PathLike[str], overwrite: bool, inputs: Sequence[Path]) -> tuple[Path, ...]:
    tables = check_target(output, (".csv", ".npz"), overwrite)
    if any(tables.resolve() == path.resolve() for path in inputs):
        raise ValueError(f"{tables} is one of the inputs, which later rounds need; choose another output")
    learner = check_target(tables.with_name(f"{tables.stem}-learner.json"), (".json",), overwrite)
    return tables, learner, check_page(tables.with_suffix(".html"), overwrite)


def write(learned: Learned, frequency: float, dac: Dac | None, overwrite: bool) -> None:
    trials = list(_trials(learned, learned.rounds[0].frame.sign * frequency))
    run = run_of(learned.learner, trials, notes=learned.notes, table=table_of(learned.rounds))
    tables, learner, page = learned.files
    # Tables first: they can be refused, and then nothing has been written.
    export_run(run, tables, frequency=frequency, dac=dac, overwrite=overwrite, waveforms=learned.waveforms)
    export_run(learned.learner, learner, overwrite=overwrite)
    write_report(run, page, overwrite=overwrite)


def _trials(learned: Learned, frequency: float) -> Iterator[Trial]:
    """Yield a few steps of each round at the speed nearest to this, for the report to draw."""
    actuator = learned.learner.actuator
    gauge, standard = Gauge(actuator), shear_input(standard_waveforms(actuator), actuator)
    speed = min((each.frequency for each in learned.rounds), key=lambda speed: abs(speed - frequency))
    for number, each in enumerate(each for each in learned.rounds if same_speed(each.frequency, speed)):
        correction = shear_input(each.tables, actuator) - standard
        applied = np.interp(RESULT_ANGLES, table_angles(actuator.table_size), correction)
        with suppress(CaptureError):  # too few samples to draw
            _, angles, positions = each.excerpt
            result = gauge.measure(angles, positions, speed, applied).result
            walk = Walk(each.tables, speed, max(round(np.ptp(angles) / RESULT_ANGLES[-1]), 1))
            yield Trial.of(number, walk, each.excerpt, result, None)
