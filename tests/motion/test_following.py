"""The monitor's arithmetic on made-up readings and a made-up clock, so that no load can blur a bound."""

# ruff: noqa: B023  (each closure is used within its own turn of the loop)

import numpy as np
import pytest
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import Walk, standard_waveforms
from alpha_ilc_bluesky.motion.following import FollowingError

TABLES = standard_waveforms(ACTUATOR)
FAULTS = {  # what a sensor reads, from the true position and that at which it failed; in steps
    "freeze": lambda true, then, size: then,
    "jump": lambda true, then, size: true + size,
    "reverse": lambda true, then, size: 2 * then - true,
    "nan": lambda true, then, size: np.nan,
}


def draw(rng):
    """Return a speed in steps a second, and an unlearned mover's position in steps against time."""
    speed, gain, phase = np.exp(rng.uniform(np.log(2), np.log(300))), rng.uniform(0.7, 1.3), rng.uniform(0, 7)
    ripple = rng.uniform(0, 0.08)  # up to 150 nm

    def position(time):
        return gain * speed * time + ripple * (np.sin(4 * np.pi * speed * time + phase) - np.sin(phase))

    return speed, position


def follow(speed, read, seconds, free=np.inf, lead=0.0):
    """Poll as the axis does. Return why the monitor tripped, and when."""
    walk = Walk(TABLES, speed, speed * seconds)
    check = FollowingError(walk, 0, 1, gain=(0.45, 1.7), period=0.1, free=free, stopping=0.05, lead=lead)
    poll = min(max(0.1 / speed, 0.004), 0.02)
    for time in np.arange(poll, seconds, poll):
        if verdict := check.take_reading(read(time), time, time):
            return verdict, time
    return "", seconds


@pytest.mark.parametrize("lead", [0.0, 0.3])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_caught_within_three_steps_or_150_ms(fault, lead):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        speed, position = draw(rng)
        allowed, moment = max(3 / speed, 0.15), rng.uniform(0.03, 0.4)
        size = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(2 + 0.02 * speed), np.log(1e6)))

        def read(time):
            return position(time) if time < moment else FAULTS[fault](position(time), position(moment), size)

        verdict, time = follow(speed, read, moment + 2 * allowed, lead=lead)
        assert verdict and moment <= time <= moment + allowed, seed


@pytest.mark.parametrize("readback", ["slow", "jittery", "noisy", "ringing", "lagging", "coarse", "early"])
def test_a_healthy_readback_never_trips(readback):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        speed, position = draw(rng)
        updates = np.arange(-1, 12) / 10 + rng.uniform(0, 0.1)
        shown = updates + rng.uniform(0, 0.02, len(updates))
        read = {
            "slow": lambda t: position(max(updates[updates <= t][-1], 0)),
            "jittery": lambda t: position(max(updates[shown <= t].max(initial=0), 0)),
            "noisy": lambda t: position(t) + 0.05 * rng.standard_normal(),
            "ringing": lambda t: position(t) + 0.2 * np.sin(900 * t) * np.exp(-3 * t),
            "lagging": lambda t: position(t - 0.03 * (1 - np.exp(-t / 0.03))),
            "coarse": lambda t: np.floor(position(t) * 4) / 4,
            "early": lambda t: position(t + 0.07),  # the trigger took that long to return
        }[readback]
        assert follow(speed, read, 0.8, lead=0.07 * (readback == "early"))[0] == "", seed


@pytest.mark.parametrize("wild", [np.nan, 1e6, -1e6])
def test_one_wild_reading_stops_nothing(wild):
    assert follow(30, lambda time: wild if 0.199 < time < 0.202 else 30 * time, 0.5)[0] == ""


@pytest.mark.parametrize("gain", [1.06, 1.3])
@pytest.mark.parametrize("frozen_at", [np.inf, 0.3])
def test_long_steps_are_stopped_a_stopping_time_before_the_limit_even_if_the_reading_freezes(frozen_at, gain):
    verdict, time = follow(100, lambda time: 100 * gain * min(time, frozen_at), 0.48, free=50)
    assert verdict == "limit" and 100 * gain * (time + 0.05) == pytest.approx(50, abs=0.7)


def test_a_walk_that_will_end_at_the_limit_is_not_stopped():
    assert follow(100, lambda time: 100 * time, 0.5, free=50.04)[0] == ""
