"""What beamline staff expect of any motor."""

import gc
import inspect
import json
import time
import weakref

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import homemade
import numpy as np
import pytest
from bluesky.protocols import Collectable, Flyable, Locatable, Movable, Preparable, Stoppable
from bluesky.utils import FailedStatus
from ophyd import Component, PseudoPositioner, PseudoSingle
from ophyd.pseudopos import pseudo_position_argument, real_position_argument
from ophyd.status import StatusBase
from ophyd.utils import LimitError, ReadOnlyError
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.core import AdaptiveILC, LearningWarning
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms

STEP, HOME = ACTUATOR.step_length, 2.5e-3


def make(real_time=False, **options):
    driver, sensor = simulated_rig("ideal", real_time=real_time)
    return PiezoStepperMotor(driver, sensor, AdaptiveILC(ACTUATOR), name="x", **options), driver.stepper


def soon(condition):
    end = time.monotonic() + 20
    while not condition() and time.monotonic() < end:
        time.sleep(0.01)
    return condition()


def test_a_new_motor_knows_where_it_is():
    motor, stepper = make()
    for value in (motor.setpoint.get(), motor.user_readback.get(), *motor.locate().values()):
        assert value == pytest.approx(HOME, abs=6e-9)
    assert motor.hints == {"fields": ["x"]} and stepper.outputs is None
    assert all(
        isinstance(motor, p) for p in (Collectable, Flyable, Locatable, Movable, Preparable, Stoppable)
    )


def test_a_sensor_that_does_not_answer_yet_breaks_no_profile():
    driver, sensor = simulated_rig("ideal")
    sensor.readback.source = lambda: 1 / 0
    motor = PiezoStepperMotor(driver, sensor, AdaptiveILC(ACTUATOR), name="x")
    sensor.readback.source = driver.stepper.read
    assert motor.read()["x_setpoint"]["value"] == pytest.approx(HOME, abs=6e-9)
    motor.move(HOME + 1e-6)
    assert abs(driver.stepper.position - HOME - 1e-6) < 5e-9


def test_its_methods_answer_alike_on_the_run_engines_loop_and_off_it(RE):
    def answers():
        return [motor.read(), motor.locate(), motor.read_configuration(), motor.trigger(), motor.stop()]

    def plan():
        yield from bps.null()
        return answers()

    class Awaited:
        name = "readback"

        async def read(self):
            return {self.name: {"value": driver.position, "timestamp": 0}}

    driver = homemade.Driver()
    sensor = homemade.Sensor(driver)
    sensor.readback = Awaited()
    motor = PiezoStepperMotor(driver, sensor, AdaptiveILC(ACTUATOR), name="x")
    for answer in (answers(), RE(plan()).plan_result):
        assert all(map(isinstance, answer, (dict, dict, dict, StatusBase, type(None))))
        assert not any(map(inspect.iscoroutine, answer))
    driver.position += 1e-6
    RE(bp.count([motor]), documents := Documents())
    assert documents.column("x")[0] == driver.position


def test_a_monitor_records_a_move(RE):
    (motor, _), documents = make(real_time=True), Documents()
    RE.preprocessors.append(bpp.SupplementalData(monitors=[motor.readback]))
    RE(bpp.run_wrapper(bps.mv(motor, HOME + 3e-5)), documents)
    seen = documents.column("x", "x_monitor") - HOME
    assert seen[0] == pytest.approx(0, abs=1e-8) and seen[-1] == pytest.approx(3e-5, abs=1e-8)
    assert ((seen > 1e-6) & (seen < 2.9e-5)).any() and np.diff(seen).min() > -3e-7


def test_the_readback_follows_a_plan_that_walks_the_driver(RE):
    (motor, stepper), seen = make(), []
    motor.readback.subscribe(lambda value, **_: seen.append(value))
    RE(learn_waveforms(motor.driver, motor.sensor, [30], motor.learner, steps=3))
    assert stepper.position > HOME + 2 * STEP and soon(lambda: abs(seen[-1] - stepper.position) < 1e-8)
    assert motor.locate()["setpoint"] == pytest.approx(stepper.position, abs=6e-9)
    start = stepper.position
    RE(bps.mvr(motor, 1e-6))
    assert stepper.position - start == pytest.approx(1e-6, abs=1e-8)


def test_a_monitored_motor_can_be_dropped():
    motor, _ = make()
    motor.readback.subscribe(lambda **_: None)
    motor.move(HOME + 1e-6)
    motor = weakref.ref(motor)
    assert soon(lambda: gc.collect() >= 0 and motor() is None)


@pytest.mark.parametrize("concurrent", [True, False])
def test_a_pseudo_axis_moves_from_the_start_and_hears_of_a_fault(RE, concurrent):
    driver, sensor = simulated_rig("ideal")

    class Axis(PiezoStepperMotor):
        def __init__(self, prefix="", **kwargs):
            super().__init__(driver, sensor, AdaptiveILC(ACTUATOR), **kwargs)

    class Microns(PseudoPositioner):
        um = Component(PseudoSingle)
        metres = Component(Axis)

        @pseudo_position_argument
        def forward(self, pseudo):
            return self.RealPosition(metres=pseudo.um * 1e-6)

        @real_position_argument
        def inverse(self, real):
            return self.PseudoPosition(um=real.metres * 1e6)

    stage = Microns(name="stage", concurrent=concurrent)
    assert stage.um.position == pytest.approx(2500, abs=0.006)
    RE(bp.scan([], stage.um, 2501, 2502, 2), documents := Documents())
    np.testing.assert_allclose(documents.column("stage_um"), [2501, 2502], atol=0.008)
    assert abs(driver.stepper.position - 2502e-6) < 5e-9
    driver.stepper.fail("nan", after=0.01)
    with pytest.raises(FailedStatus):
        RE(bps.mv(stage.um, 2505))


@pytest.mark.parametrize(("egu", "scale"), [("m", 1), ("mm", 1e3), ("um", 1e6), ("µm", 1e6), ("nm", 1e9)])
def test_everything_is_in_the_motors_unit(RE, egu, scale):
    motor, stepper = make(egu=egu, limits=(2.4e-3 * scale, 2.6e-3 * scale))
    assert motor.velocity.get() == pytest.approx(30 * STEP * scale)
    assert motor.tolerance.get() == pytest.approx(5e-9 * scale)
    RE(bp.scan([], motor, 2.502e-3 * scale, 2.502e-3 * scale, 1), documents := Documents())
    assert abs(stepper.position - 2.502e-3) < 5e-9 and stepper.walked == pytest.approx(
        2e-6 / STEP / 30, rel=0.3
    )
    key = documents.last("descriptor")["data_keys"]["x"]
    assert key["units"] == egu and 10.0 ** -key["precision"] / scale == pytest.approx(1e-10)
    with pytest.raises(LimitError, match=f"{2.7e-3 * scale:.9g} {egu}"):
        motor.move(2.7e-3 * scale)


@pytest.mark.parametrize("name", ["readback", "setpoint", "user_setpoint", "learning_run", "learner_warning"])
def test_a_signal_that_only_reports_refuses_to_be_written(name):
    signal = getattr(make()[0], name)
    for write in (signal.put, signal.set):
        with pytest.raises(ReadOnlyError):
            write(1.0)


def test_ophyds_attributes_are_honoured_or_refused():
    motor, stepper = make(real_time=True)
    motor.precision, motor.timeout = 3, 0.05
    assert motor.describe()["x"]["precision"] == 3
    with pytest.raises(TimeoutError):
        motor.move(HOME + 900 * STEP)
    motor.timeout = None
    status = motor.set(HOME - 900 * STEP)
    motor.destroy()
    assert "was stopped" in str(status.exception(20)) and abs(stepper.position - HOME) < 300 * STEP
    with pytest.raises(ValueError, match="settle_time"):
        motor.settle_time = -1
    with pytest.raises(ValueError, match="velocity is nan"):
        motor.velocity.set(np.nan).wait(20)


def test_a_callback_may_wait_for_another_move():
    motor, stepper = make()
    motor.set(HOME + STEP, moved_cb=lambda *_, **__: motor.move(HOME - STEP))
    assert soon(lambda: abs(stepper.position - HOME + STEP) < 5e-9)


def test_a_best_effort_move_lands_as_closely_as_a_coarse_encoder_can_tell():
    driver, sensor = simulated_rig("ideal", quantum=1e-7)
    PiezoStepperMotor(driver, sensor, AdaptiveILC(ACTUATOR), name="x").set(
        HOME + 3.013e-6, best_effort=True
    ).wait()
    assert abs(driver.stepper.position - HOME - 3.013e-6) < 1e-7 and driver.stepper.walks < 9


def test_a_unit_that_is_no_length_is_refused():
    with pytest.raises(ValueError, match="egu is 'deg'"):
        make(egu="deg")


def test_an_offset_renames_positions_and_moves_neither_the_stage_nor_its_limits(RE):
    motor, stepper = make(egu="um", limits=(2490, 2510))
    motor.set_current_position(100)
    assert motor.limits == pytest.approx((90, 110), abs=0.004) and stepper.walks == 0
    assert (motor.setpoint.get(), motor.position) == pytest.approx((100, 100), abs=0.006)
    RE(bp.scan([], motor, 103, 103, 1), documents := Documents())
    assert abs(stepper.position - 2503e-6) < 7e-9
    offset = documents.last("descriptor")["configuration"]["x"]["data"]["x_user_offset"]
    assert offset == pytest.approx(-2400, abs=0.004)
    motor.limits = 95, 105
    motor.user_offset.put(0)
    assert (*motor.limits, motor.setpoint.get()) == pytest.approx((2495, 2505, 2503), abs=0.004)


@pytest.mark.parametrize("bad", [np.nan, np.inf, "1 mm", None])
def test_a_bad_offset_is_refused_and_the_old_one_kept(bad):
    motor, _ = make(limits=(2e-3, 3e-3))
    for change in (motor.set_current_position, motor.user_offset.put):
        with pytest.raises((ValueError, TypeError), match="x"):
            change(bad)
    assert motor.user_offset.get() == 0 and motor.limits == (2e-3, 3e-3)


def test_the_position_cannot_be_set_during_a_move():
    motor, _ = make(real_time=True)
    motor.set(HOME + 900 * STEP)
    with pytest.raises(RuntimeError, match="is moving"):
        motor.set_current_position(0)
    motor.stop()


def test_a_learner_is_assigned_in_any_form_and_warns_if_taught_elsewhere(RE):
    motor, _ = make()
    RE(learn_waveforms(motor.driver, motor.sensor, [30] * 2, learner := AdaptiveILC(ACTUATOR)))
    for form in (learner.to_dict(), json.dumps(learner.to_dict())):
        motor.learner = form
        np.testing.assert_array_equal(motor.learner.waveforms(30).tables, learner.waveforms(30).tables)
    assert motor.learning_run.get() == learner.source and motor.learner_warning.get() == ""
    with pytest.raises((TypeError, ValueError)):
        motor.learner = 7
    assert motor.learner.updates == 2

    with pytest.warns(LearningWarning, match="taught on piezo_driver, not on other_driver"):
        PiezoStepperMotor(*simulated_rig(name="other"), learner, name="y")
    driver = homemade.Driver()
    real = PiezoStepperMotor(driver, homemade.Sensor(driver), AdaptiveILC(ACTUATOR), name="z")
    with pytest.warns(LearningWarning, match="taught on the simulator") as caught:
        real.learner = learner
    assert caught[0].filename == __file__
    RE(bp.count([real]), documents := Documents())
    assert "simulator" in documents.last("descriptor")["configuration"]["z"]["data"]["z_learner_warning"]
