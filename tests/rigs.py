"""Shared ways to drive the simulator without Bluesky."""

import socket
import warnings
from pathlib import Path

import numpy as np

from alpha_ilc_bluesky.core import Actuator, DriveLimits, LearningWarning, Walk
from alpha_ilc_bluesky.core.drive.walk import sample_angles, sample_times

ROOT = Path(__file__).parents[1]
ACTUATOR = Actuator(h0=1e-8, slope=3e-7)
LIMITS = DriveLimits((-150, 150), (0, 150), 5e5)
MASSLESS = ("ideal", "paper", "harsh")
SCHEDULE = [f for f in (30, 35, 25, 28, 22, 20) for _ in range(4)]


def tables(learner, frequency):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LearningWarning)
        return learner.waveforms(frequency)


def capture(stepper, learner, frequency, steps=1, rate=1e4):
    steps = learner.actuator.run_up(frequency) + max(steps, learner.actuator.fewest_steps)
    walk = Walk(tables(learner, frequency), frequency, steps, linger=learner.actuator.delay)
    times, positions = stepper.capture(stepper.walk(walk), sample_times(walk, rate))
    return sample_angles(walk, times), positions


def train(stepper, learner, schedule, **options):
    run_up = learner.actuator.run_up
    return [learner.update(*capture(stepper, learner, f, **options), f, run_up=run_up(f)) for f in schedule]


def ripple(stepper, learner, frequency):
    return stepper.true_ripple(tables(learner, frequency), frequency, learner.actuator.slope)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def even_angles(count=333, steps=1):
    return np.arange(1, count * steps + 1) * (2 * np.pi / count)


class Documents(list):
    """A subscriber that keeps what it is sent."""

    __hash__ = object.__hash__  # the RunEngine keeps its subscribers in a dict
    __eq__ = object.__eq__

    def __call__(self, name, document):
        self.append((name, document))

    def last(self, wanted):
        return next(document for name, document in reversed(self) if name == wanted)

    def events(self, stream="primary"):
        uids = {doc["uid"] for name, doc in self if name == "descriptor" and doc["name"] == stream}
        return [doc["data"] for name, doc in self if name == "event" and doc["descriptor"] in uids]

    def column(self, key, stream="primary"):
        return np.array([data[key] for data in self.events(stream)])
