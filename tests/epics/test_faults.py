"""Each fault ends soon, in a message that names the PV."""

import signal
import time
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import ophyd
import pytest
from bluesky.utils import FailedStatus
from rigs import ACTUATOR, LIMITS
from sampled import out_and_back

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import Actuator, AlphaILC, DriveLimits, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import EpicsError, EpicsPiezoDriver, EpicsPositionSensor
from alpha_ilc_bluesky.ioc import simulated_ioc
from alpha_ilc_bluesky.motion import WatchError
from alpha_ilc_bluesky.plans import learn_waveforms

TABLES = standard_waveforms(ACTUATOR)
FAILURE = (EpicsError, FailedStatus, WatchError)
INVALID = 3
SLACK = 5.0  # s, for a busy machine


@pytest.fixture(scope="module")
def ioc():
    with ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:  # for the IOC alone
            limit_arrays(patch, 24_000)
            running = stack.enter_context(simulated_ioc(table_size=2560, capture_size=5_000))
        yield running


def limit_arrays(patch, size):
    patch.setenv("EPICS_CA_AUTO_ARRAY_BYTES", "NO")
    patch.setenv("EPICS_CA_MAX_ARRAY_BYTES", str(size))


@pytest.fixture
def make_rig(kept):
    def make(prefix, timeout=10, **options):
        driver = EpicsPiezoDriver(
            prefix, name="driver", **{"drive_limits": LIMITS, "timeout": timeout} | options
        )
        return kept(driver), kept(EpicsPositionSensor(prefix, name="sensor", driver=driver, timeout=timeout))

    return make


@pytest.fixture
def rig(ioc, make_rig):
    devices = make_rig(ioc.prefix)
    for device in devices:
        device.wait_for_connection()
    return devices


@pytest.fixture
def unmoved(ioc, pv):
    walks = pv(f"{ioc.prefix}Sim:Walks")
    before = walks.get()
    yield
    assert walks.get() == before


@pytest.fixture
def changed(ioc, changed):
    return lambda name, value: changed(ioc.prefix + name, value)


def learn(rig, schedule=(30,), actuator=ACTUATOR, **options):
    return learn_waveforms(*rig, list(schedule), AlphaILC(actuator), **options)


def test_a_wrong_prefix(RE, documents, ioc, make_rig):
    began = time.monotonic()
    with pytest.raises(
        EpicsError, match=r"WRONG:Cap:Rate_RBV did not connect within 0.5 s; check the prefix"
    ):
        RE(learn(make_rig("WRONG:", timeout=0.5)))
    assert time.monotonic() - began < 0.5 + SLACK
    assert not documents


def test_one_wrong_name(RE, documents, ioc, rig, make_rig, unmoved):
    driver, _ = make_rig(ioc.prefix, timeout=1.5, pvs={"run": f"{ioc.prefix}Go"})
    with pytest.raises(EpicsError, match=f"^{ioc.prefix}Go did not connect"):
        RE(learn((driver, rig[1])))
    assert not documents


def test_a_table_longer_than_nelm(RE, ioc, rig, unmoved):
    with pytest.raises(FAILURE, match=f"{ioc.prefix}Gen:Clamp1 kept 2560 of 4096 points; raise its NELM"):
        RE(learn(rig, actuator=Actuator(h0=1e-8, slope=3e-7, table_size=4096)))


def test_a_clamped_frequency(RE, ioc, rig, changed, unmoved):
    changed("Gen:FrequencyStart.DRVH", 25)
    with pytest.raises(FAILURE, match=f"{ioc.prefix}Gen:FrequencyStart holds 25 after 30 was written"):
        RE(learn(rig))


def test_a_capture_longer_than_nelm(RE, ioc, rig, unmoved):
    with pytest.raises(ValueError, match=r"sensor captures at most 0.495 s"):
        RE(learn(rig, steps=20))
    with pytest.raises(EpicsError, match=f"{ioc.prefix}Cap:Data holds at most 0.495 s at 10000 Hz"):
        rig[1].prepare(Walk(TABLES, 30, steps=20)).wait(30)


def test_a_capture_past_the_array_limit_of_the_ioc(RE, ioc, rig, unmoved):
    with pytest.raises(
        FAILURE, match=r"Cap:Data is too large.* EPICS_CA_MAX_ARRAY_BYTES to 269\d\d .* its IOC"
    ):
        RE(learn(rig, steps=10))


def test_a_table_past_the_array_limit_of_this_process(rig, unmoved, monkeypatch):
    limit_arrays(monkeypatch, 16_384)
    tables = standard_waveforms(Actuator(h0=1e-8, slope=3e-7, table_size=2048))
    with pytest.raises(EpicsError, match=r"Gen:Clamp1 is too large.* to 16408 or more .* this process"):
        rig[0].prepare(Walk(tables, 30)).wait(30)


def test_arrays_within_the_limit_pass_though_their_nelm_is_past_it(rig, play, monkeypatch):
    limit_arrays(monkeypatch, 16_384)
    play(Walk(TABLES, 30), *rig)
    assert len(rig[1].positions.get()) == 333


def test_the_caproto_control_layer_is_refused_by_name(ioc, make_rig, monkeypatch):
    monkeypatch.setattr(ophyd, "cl", SimpleNamespace(name="caproto"))  # as ophyd.set_cl("caproto") leaves it
    with pytest.raises(EpicsError, match="pyepics control layer, but caproto is in use; unset OPHYD_CONTROL"):
        make_rig(ioc.prefix)


def test_a_gain_that_would_overdrive_the_generator(RE, ioc, rig, unmoved):
    rig[0].gain_shear2.put(0.1)
    with pytest.raises(FAILURE, match=rf"shear2 needs .* {ioc.prefix}Gen:Shear2Out gives -150 to 150 V"):
        RE(learn(rig))


def test_a_rate_that_the_hardware_cannot_make(ioc, rig, make_rig, changed, unmoved):
    for end in ("Start", "End"):
        changed(f"Gen:Frequency{end}.DRVH", 1e7)
    driver, _ = make_rig(ioc.prefix, drive_limits=DriveLimits(LIMITS.shear, LIMITS.clamp, 1e12))
    with pytest.raises(
        EpicsError, match=r"FrequencyStart_RBV reports 3.33333e\+06 Hz where 3e\+06 Hz was asked"
    ):
        driver.prepare(Walk(TABLES, 3e6)).wait(30)


def test_a_load_that_the_hardware_refuses(ioc, rig, unmoved):
    with pytest.raises(EpicsError, match=f"{ioc.prefix}Gen:Error says: too many steps"):
        rig[0].prepare(Walk(TABLES, 30, steps=1e5)).wait(30)


@pytest.mark.parametrize("said", ["", "amplifier tripped"])
def test_a_stop_does_not_hide_what_the_generator_says(ioc, rig, pv, play, said):
    driver = rig[0]
    driver.prepare(Walk(TABLES, 0.03, steps=0.99)).wait(30)
    status = driver.trigger()
    while not driver.busy.get():
        time.sleep(0.01)
    pv(f"{ioc.prefix}Gen:Error").put(said, wait=True)
    driver.stop(success=True)
    assert status.exception() is driver.fault
    assert str(driver.fault or "") == (said and f"{ioc.prefix}Gen:Error says: {said}")
    play(Walk(TABLES, -30, (angle := driver.angle.get()) / (2 * np.pi), angle), driver)
    assert driver.fault is None


def test_a_walk_from_the_wrong_angle(rig, unmoved):
    with pytest.raises(ValueError, match=r"starts at 1.0000 rad but driver rests at 0.0000"):
        rig[0].prepare(Walk(TABLES, 30, start=1.0)).wait(30)


def test_a_walk_that_tables_do_not_describe(rig, unmoved):
    assert not rig[0].plays_samples
    with pytest.raises(ValueError, match="driver plays only tables"):
        rig[0].prepare(out_and_back(TABLES, 0.0, 1, 1)).wait(20)


def test_a_trigger_with_nothing_prepared(rig, unmoved):
    rig[0].prepare(Walk(TABLES, 30)).wait(30)
    rig[0].stop()
    for device in rig:
        assert device.trigger().success


@pytest.mark.parametrize("name", ["Gen:Angle", "Gen:Shear1", "Cap:Data", "Cap:Position"])
def test_a_pv_in_invalid_alarm(RE, documents, ioc, rig, changed, name):
    record = ioc.prefix + name
    if name in ("Gen:Angle", "Cap:Position"):
        changed(f"{name}.HHSV", INVALID)  # HIHI is 0
    else:
        changed(f"{name}.SIMS", INVALID)
        changed(f"{name}.SIMM", 1)
    began = time.monotonic()
    with pytest.raises(FAILURE, match=f"{record} is in INVALID alarm"):
        RE(learn(rig))
    assert time.monotonic() - began < 10
    assert not [doc for kind, doc in documents if kind == "event"]


def test_a_digitiser_that_is_never_triggered(ioc, kept, rig):
    sensor = kept(EpicsPositionSensor(ioc.prefix, name="alone", driver=None, timeout=20))
    sensor.prepare(Walk(TABLES, 30)).wait(30)
    sensor.timeout = 0.2
    with pytest.raises(EpicsError, match=f"{ioc.prefix}Cap:Count did not count a capture within 0.234 s"):
        sensor.trigger().wait(30)


def test_a_capture_that_something_else_triggered(ioc, rig, pv):
    walk = Walk(TABLES, 30)
    for status in [device.prepare(walk) for device in rig]:
        status.wait(30)
    pv(f"{ioc.prefix}Cap:Data").set(np.ones(400)).wait(20)
    with pytest.raises(EpicsError, match=f"{ioc.prefix}Cap:Count shows a capture before the walk"):
        rig[1].trigger().wait(30)
    assert not len(rig[1].positions.get())


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs job control")
def test_an_ioc_that_hangs(RE, ioc, rig, make_rig):
    hung = []

    def hang(name, document):
        hung.append(time.monotonic())
        ioc.process.send_signal(signal.SIGSTOP)

    try:
        with pytest.raises(FAILURE, match=rf"{ioc.prefix}\S+ (gave no value|did not complete) within 2 s"):
            RE(learn(make_rig(ioc.prefix, timeout=2), [30, 30]), {"event": hang})
        assert time.monotonic() - hung[0] < 3 * 2 + SLACK
    finally:
        ioc.process.send_signal(signal.SIGCONT)


def test_learning_carries_on_after_the_ioc_is_killed_in_mid_walk(RE, documents, make_rig):
    killed, ended = [], []
    RE.subscribe(lambda *_: ended.append(time.monotonic()), "stop")
    with simulated_ioc() as ioc:
        driver, sensor = rig = make_rig(ioc.prefix, timeout=20)

        def kill_in_the_fourth_walk(value, **_):
            if value and driver.frequency.get() < 10 and not killed:
                killed.append(time.monotonic())
                ioc.kill()

        driver.busy.subscribe(kill_in_the_fourth_walk)
        with pytest.raises(FAILURE, match=rf"{ioc.prefix}\S+ disconnected"):
            RE(learn(rig, [30, 30, 30, 0.5]))
        assert ended[0] - killed[0] < 15  # sooner than the time-out: the loss itself was noticed
        ioc.restart()
        for device in rig:  # the longer an IOC was away, the more seldom Channel Access searches for it
            device.wait_for_connection(all_signals=True, timeout=120)
        run = load_run(documents)
        assert documents[-1][1]["exit_status"] == "fail"
        assert list(run.history["ilc_accepted"]) == [True] * 3

        rms = []
        RE(learn_waveforms(driver, sensor, [30] * 3, run.learner), {"event": lambda _, doc: rms.append(doc)})
    first, *_, last = run.history["ilc_rms"]
    assert rms[0]["data"]["ilc_rms"] < last
    assert rms[-1]["data"]["ilc_rms"] < first / 35


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": 0}, "gain_clamp1 must be finite and not zero"),
        ({"gain": (15, 15)}, "gain must be one number, or four"),
        ({"timeout": float("inf")}, "timeout is inf; give a finite number"),
        ({"pvs": {"go": "X:Go"}}, "pvs has no key 'go'; the keys are: angle, clamp1"),
        ({"drive_limits": None}, "drive_limits must be a DriveLimits"),
    ],
)
def test_bad_driver_settings(ioc, make_rig, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_rig(ioc.prefix, **options)


@pytest.mark.parametrize(("name", "value"), [("scale", -1e-9), ("sign", 0), ("delay", np.nan), ("delay", 20)])
def test_bad_sensor_settings(rig, name, value):
    with pytest.raises(ValueError, match=f"sensor_{name} must be"):
        getattr(rig[1], name).put(value)
