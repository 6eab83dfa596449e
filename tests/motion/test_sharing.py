import gc
import weakref

import bluesky.plan_stubs as bps
import homemade
import pytest

from alpha_ilc_bluesky.motion import Claim, DriverBusyError, in_thread, shared


def test_a_second_user_is_refused_by_name_until_the_first_is_done():
    driver = homemade.Driver()
    with Claim(driver, "first") as claim:
        with pytest.raises(DriverBusyError, match="second cannot use generator: first is using it"):
            Claim(driver, "second", borrow=True)
        assert claim.held and shared(driver).user == "first"
        assert Claim(homemade.Driver(), "another driver's").held
    assert not claim.held and Claim(driver, "second").held


def test_a_lent_driver_goes_to_a_borrower_alone_and_comes_back_after_it():
    driver = homemade.Driver()
    plan = Claim(driver, "plan")
    plan.lend()
    with pytest.raises(DriverBusyError, match="plan is using it"):
        Claim(driver, "another plan")
    with Claim(driver, "motor", borrow=True):
        assert not plan.reclaim() and not plan.held
    assert plan.reclaim() and shared(driver).user == "plan"


def test_an_abandoned_plan_frees_its_driver_and_nothing_keeps_the_driver_alive():
    def plan(driver):
        with Claim(driver, "plan"):
            yield

    driver = homemade.Driver()
    next(running := plan(driver))
    assert shared(driver).user == "plan"
    del running
    assert shared(driver).user is None
    driver, state = weakref.ref(driver), weakref.ref(shared(driver))
    gc.collect()
    assert driver() is None and state() is None


def test_a_driver_with_slots_is_shared_too():
    class Slotted:
        __slots__ = ()

    driver = Slotted()
    assert shared(driver) is shared(driver) is not shared(Slotted())


def test_work_in_a_thread_runs_once_through_a_pause(RE):
    calls = []

    def plan():
        yield from bps.checkpoint()
        return (yield from in_thread(lambda: calls.append(RE.request_pause()) or 7))

    with pytest.raises(Exception, match="paused"):
        RE(plan())
    assert RE.resume().plan_result == 7 and len(calls) == 1
    with pytest.raises(ZeroDivisionError):
        RE(in_thread(lambda: 1 / 0))
