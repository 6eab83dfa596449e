"""One user of a driver at a time, and learners that know where they were taught."""

import bluesky.plans as bp
import homemade
import pytest
from bluesky import Msg, RunEngine, RunEngineInterrupted, SupplementalData
from bluesky.preprocessors import pchain, plan_mutator
from bluesky.utils import DuringTask
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.core import AlphaILC, LearningWarning
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import check_devices, commission, fly_scan, learn_waveforms, verify_waveforms


def learn(rig, learner=None, count=2):
    return learn_waveforms(*rig, [30] * count, learner or AlphaILC(ACTUATOR))


def fly(rig):
    return fly_scan([], PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="y"), 2.51e-3, 2.52e-3, 6e-5)


@pytest.mark.parametrize(
    "plan", [learn, fly, lambda rig: commission(*rig, ACTUATOR), lambda rig: check_devices(*rig, ACTUATOR)]
)
def test_a_plan_is_refused_while_the_motor_moves_and_the_move_lands(RE, plan):
    documents, rig = Documents(), simulated_rig(real_time=True)
    motor = PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="x")
    target = motor.position + 3e-5
    status = motor.set(target)
    with pytest.raises(RuntimeError, match=r"cannot use piezo_driver: .*x is using it"):
        RE(plan(rig), documents)
    status.wait(30)
    assert not documents and motor.position == pytest.approx(target, abs=1e-8)


def test_a_move_is_refused_while_a_plan_runs_and_the_plan_ends_well(RE):
    documents, rig, refusals = Documents(), simulated_rig(), []
    motor = PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="x")

    def poke(*_):
        with pytest.raises(RuntimeError, match="learn_waveforms is using it") as refusal:
            motor.set(motor.position + 1e-5)
        refusals.append(refusal)

    RE.subscribe(poke, "event")
    RE(learn(rig), documents)
    assert len(refusals) == rig[0].stepper.walks == 2 and documents.column("ilc_accepted").all()


def test_during_a_pause_a_motor_may_move_but_no_other_plan(RE):
    documents, rig, saves = Documents(), simulated_rig(), iter([True])

    def pause(message):
        return None, pchain([Msg("pause")]) if message.command == "save" and next(saves, False) else None

    with pytest.raises(RunEngineInterrupted):
        RE(plan_mutator(learn(rig), pause), documents)
    with pytest.raises(RuntimeError, match="learn_waveforms is using it"):
        RunEngine(loop=RE.loop, context_managers=[], during_task=DuringTask())(learn(rig))
    motor = PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="x")
    motor.move(motor.position + 1e-5)
    RE.resume()
    assert documents.column("ilc_accepted").tolist() == [True, True]
    assert rig[0].stepper.largest_jump < 1e-6


def test_devices_in_the_baseline_and_in_a_count_do_not_walk(RE):
    documents, rig = Documents(), simulated_rig()
    RE.preprocessors.append(SupplementalData(baseline=list(rig)))
    RE(learn(rig))
    RE(bp.count(list(rig), 2), documents)
    assert rig[0].stepper.walks == 2
    assert len(documents.events()) == len(documents.events("baseline")) == 2


def test_a_learner_knows_where_it_was_taught_and_a_run_elsewhere_records_the_warning(RE):
    documents, learner = Documents(), AlphaILC(ACTUATOR)
    RE(learn(simulated_rig(name="x"), learner), documents)
    assert (learner.simulated, learner.driver) == (True, "x_driver")
    assert documents.last("start")["ilc_warnings"] == []

    with pytest.warns(LearningWarning, match="x_driver"):
        RE(verify_waveforms(*simulated_rig(name="y"), [30], learner.to_dict(), repeats=2), documents)
    assert "y_driver" in documents.last("start")["ilc_warnings"][0]

    driver = homemade.Driver()
    with pytest.warns(LearningWarning, match="simulator"):
        RE(learn((driver, homemade.Sensor(driver)), learner), documents)
    assert "simulator" in documents.last("start")["ilc_warnings"][0]
    assert (learner.simulated, learner.driver) == (False, "generator")
