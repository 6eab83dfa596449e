"""A stage's history. A list of runs stands in for the catalog; tests/cli/test_report.py uses a real one."""

from dataclasses import replace

import pandas as pd
import pytest
from matplotlib.figure import Figure
from rigs import ACTUATOR
from runs.known import fly, line

from alpha_ilc_bluesky import plots
from alpha_ilc_bluesky.core import AdaptiveILC, Response
from alpha_ilc_bluesky.core.measure import ServiceRecord
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms, verify_waveforms
from alpha_ilc_bluesky.report import history, write_history
from alpha_ilc_bluesky.runs import outcome


def test_the_history_follows_a_falling_gain_and_names_the_verification_that_fails(ran, tmp_path, monkeypatch):
    modes = [(1500, 0.05, 1)]
    actuator = replace(ACTUATOR, response=Response.from_modes(modes))
    rig, learner = simulated_rig("ideal", modes=modes), AdaptiveILC(actuator)
    runs = [ran(learn_waveforms(*rig, [30] * 8, learner)), ran(fly([line(ripple=7e-9)]))]
    for gain in (1, 0.995, 0.97):
        rig[0].stepper.adjust(gain=gain)
        runs.append(ran(verify_waveforms(*rig, [30], learner, repeats=2)))
        if gain == 1:
            learner.service = ServiceRecord().after(runs[-1].ripples, ACTUATOR, 0.0, commissioning=True)
    days = pd.date_range("2025-03-01", periods=len(runs), tz="UTC")
    rows = [{**outcome(run), "uid": run.uid, "time": day} for run, day in zip(runs, days, strict=True)]
    monkeypatch.setattr(history, "find_runs", lambda *_, **__: pd.DataFrame(rows[::-1]))
    monkeypatch.setattr(history, "load_run", lambda _, uid: {run.uid: run for run in runs}[uid])
    drawn, plot = [], plots.plot_history
    monkeypatch.setattr(
        plots, "plot_history", lambda entries, ax: drawn.append(entries) or plot(entries, ax=ax)
    )

    page = write_history(None, "<x>", tmp_path / "a.html").read_text("utf-8")
    assert "stage &lt;x&gt;" in page and page.count(">pass<") == 1 and page.count("fail: step length") == 1
    assert page.index("2025-03-05") < page.index("2025-03-01")
    ax = plot(drawn[0], ax=Figure().subplots())
    flown, first, passed, failed = (marks.get_ydata()[0] for marks in ax.lines[:4])
    assert flown == pytest.approx(5.05, rel=0.03) and first == runs[2].ripples[1].straight_ripple * 1e9
    assert passed < failed < runs[-1].ripples[1].ripple * 1e9 / 2
    steps = [value for marks in ax.child_axes[0].lines[2:] for value in marks.get_ydata()]
    assert steps == pytest.approx([0, -0.5, -3], rel=0.15, abs=0.05)
