from dataclasses import replace

import homemade
import numpy as np
import pytest
from matplotlib.figure import Figure
from rigs import ACTUATOR

from alpha_ilc_bluesky import report
from alpha_ilc_bluesky.core import Actuator, AlphaILC
from alpha_ilc_bluesky.core.drive import Response
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import identify_actuator, learn_waveforms, verify_waveforms

PLOTS = [getattr(report, name) for name in report.__all__ if name.startswith("plot_")]


def drawn(plot, run, **options):
    ax = Figure().subplots()
    assert plot(run, ax=ax, **options) is ax
    return ax


@pytest.fixture(scope="module")
def known(ran):
    """A run on a plant whose ripple is 70 nm · sin 2α + 40 nm · cos 5α."""
    driver = homemade.Driver()
    learner = AlphaILC(Actuator(h0=1.1e-8, slope=3e-7))
    return ran(learn_waveforms(driver, homemade.Sensor(driver), [20, 20, 30, 30, 40, 40, 40, 40], learner))


def test_the_ripple_overlays_against_angle_even_after_learning(known):
    lines = drawn(report.plot_ripple, known).lines
    assert [line.get_label() for line in lines] == ["20 Hz", "30 Hz", "40 Hz"]
    for alpha, ripple in (line.get_data() for line in lines):
        assert np.std(ripple - 70 * np.sin(2 * alpha) - 40 * np.cos(5 * alpha)) < 1.3
    ends = [line.get_xdata()[-1] for line in drawn(report.plot_ripple, known, against="time").lines]
    assert ends == pytest.approx([50, 33.3, 25], abs=0.2)


def test_the_harmonics_are_the_plants(known):
    before, after, noise = drawn(report.plot_harmonics, known).lines
    expected = np.zeros(60)
    expected[[1, 4]] = 70, 40
    np.testing.assert_allclose(before.get_ydata(), expected, atol=0.4)
    assert after.get_ydata().max() < 0.6
    assert noise.get_ydata()[0] == pytest.approx(2 / np.sqrt(300), rel=0.2)


def test_the_fit_leaves_the_noise_and_the_position_meets_the_reference(known):
    samples, fit = drawn(report.plot_fit, known).lines
    assert np.std(samples.get_ydata() - fit.get_ydata()) == pytest.approx(1, rel=0.15)
    before, after, _ = (line.get_data() for line in drawn(report.plot_position, known).lines)
    assert np.abs(before[1] - 0.3 * before[0]).max() > 0.1 > 0.006 > np.abs(after[1] - 0.3 * after[0]).max()


@pytest.fixture(scope="module")
def runs(ran, learned):
    return [
        learned([-30, (-20, -30)], steps=3),
        learned([30], sensor_scale=-1),  # no trial was accepted
        ran(identify_actuator(*simulated_rig(sensor_scale=-1), ACTUATOR)),
        ran(verify_waveforms(*simulated_rig(), [30], AlphaILC(ACTUATOR), repeats=2)),
    ]


@pytest.mark.parametrize("plot", PLOTS)
def test_every_figure_draws_every_kind_of_run_and_says_simulated(runs, plot):
    for run in runs:
        ax = drawn(plot, run)
        ax.figure.draw_without_rendering()
        assert ax.get_title("right") == "simulated"


def test_a_run_on_other_devices_is_not_called_simulated(known):
    assert not drawn(report.plot_rms, known).get_title("right")


def test_runs_overlay(known, learned):
    other = learned([30] * 3)
    first, _, second, _ = drawn(report.plot_rms, [known, other]).lines
    np.testing.assert_allclose(second.get_ydata(), other.history["ilc_rms_samples"] * 1e9)
    assert first.get_label().startswith(known.uid[:8])


def test_bad_requests(known):
    with pytest.raises(ValueError, match="no trial 8: the run has 8"):
        report.plot_fit(known, trial=8)
    with pytest.raises(ValueError, match="give 1 to 6"):
        report.plot_rms([known] * 7)
    with pytest.raises(TypeError, match="what load_run returns"):
        report.plot_error(known.uid)


@pytest.fixture(scope="module")
def ringing(learned):
    """A run on a stage with a known mode at 400 Hz, whose trials therefore have a run-up."""
    modes = [(400, 0.03, 1)]
    learner = AlphaILC(replace(ACTUATOR, response=Response.from_modes(modes)))
    return learned([20, 20, 20, -20], learner=learner, modes=modes)


def test_the_response_is_the_modes_and_names_it(ringing):
    ax = drawn(report.plot_response, ringing)
    hertz, gain = ax.lines[0].get_data()
    expected = 1 / (1 - (hertz / 400) ** 2 + 0.06j * hertz / 400)
    np.testing.assert_allclose(gain, np.abs(expected))
    np.testing.assert_allclose(ax.child_axes[0].lines[0].get_ydata(), np.angle(expected, deg=True))
    assert "1: 400 Hz, 3.0% damping" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("index", [2, 3])
def test_the_run_up_is_shown_beside_the_fit_and_left_out_of_it(ringing, index):
    trial = ringing.trials[index]
    samples, fit, run_up = drawn(report.plot_fit, ringing, trial=index).lines
    steps = [np.abs(line.get_xdata()).max() / (2 * np.pi) for line in (run_up, samples)]
    assert trial.run_up > 0 and steps == pytest.approx([trial.run_up, trial.steps], abs=0.01)
    assert np.std(samples.get_ydata()) == pytest.approx(trial.rms_samples * 1e9)
    assert np.std(samples.get_ydata() - fit.get_ydata()) < 2
    assert run_up.get_ydata()[-1] == pytest.approx(samples.get_ydata()[0], abs=10)


def test_the_run_up_does_not_set_the_scale_of_the_fit(ringing):
    trial = ringing.trials[2]
    after_a_turn = replace(trial, position=trial.position + 3e-7 * np.exp(-np.abs(trial.angle)))
    ax = drawn(report.plot_fit, report.run_of(ringing.learner, [after_a_turn]))
    samples, _, run_up = (np.ptp(line.get_ydata()) for line in ax.lines)
    assert samples < np.ptp(ax.get_ylim()) < 2.5 * samples < run_up


def test_frequencies_that_a_plan_adds_as_it_goes_have_their_own_colours_and_names(learned):
    run = learned([20, 30, 40], md={"plan_args": {"frequencies": [20]}})  # as an identification does
    assert len({tuple(line.get_color()) for line in drawn(report.plot_ripple, run).lines}) == 3
    names = [text.get_text() for text in drawn(report.plot_rms, run).get_legend().get_texts()]
    assert names[-3:] == ["20 Hz", "30 Hz", "40 Hz"]
