"""A walker from first principles: four elements, a preload that the clamps share, and friction.

Nothing is added to the motion. Its ripple comes from the elements and the contacts, and so depends on all
that was played before.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from ..values import TWO_PI, Array
from .elements import CREEP_TIMES, ElementMemory, element_length
from .model import StepperModel


class WalkerMemory(NamedTuple):
    """The last voltages, the four elements' memory, and each contact's force (in preloads) and history."""

    volts: Array
    elements: tuple[ElementMemory, ...]
    forces: Array
    lifts: Array  # how often each group has left the mover; a half is added while it is away


class _Contact(NamedTuple):
    overlap: float
    waviness: float
    wavenumber: float
    phase: float
    friction: float
    compliance: float
    load: float


class Walker:
    """One walker's own gains, tilts and surface, drawn from a seed and scaled by the model."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._gains = rng.uniform(-1, 1, 4)
        self._phase, self._heights = rng.uniform(0, TWO_PI), rng.standard_normal((2, 4093))
        self.realign(rng)

    def realign(self, rng: np.random.Generator) -> None:
        *self._tilts, self._offset = rng.uniform(0.5, 1.5, 3) * rng.choice([-1.0, 1.0], 3)

    def at_rest(self, model: StepperModel, volts: Array) -> WalkerMemory:
        """Return the memory of a walker that has long rested at these voltages."""
        elements = tuple(map(ElementMemory.relaxed, _in_swings(model, volts[:, None])[:, 0]))
        return WalkerMemory(volts, elements, np.full(2, model.load * model.friction / 2), np.zeros(2))

    def carry(
        self, model: StepperModel, volts: Array, gaps: Array, memory: WalkerMemory, position: float
    ) -> tuple[Array, WalkerMemory]:
        """Return the travel from ``position`` at each column of ``volts``, which follows its gap in s."""
        inputs = _in_swings(model, np.column_stack([memory.volts, volts]))
        shape = model.loop_width, model.loop_bend, model.creep_per_decade
        lengths, elements = zip(
            *(element_length(u, gaps, each, *shape) for u, each in zip(inputs, memory.elements, strict=True)),
            strict=True,
        )
        gains = 1 + model.gain_spread * self._gains
        clamps = model.clamp_stroke * gains[:2, None] * lengths[:2]
        gains[2:] *= (
            model.h0 * model.gain * model.swing * np.array([1 + model.imbalance, 1 - model.imbalance])
        )
        feet = gains[2:, None] * lengths[2:] + model.tilt * np.array(self._tilts)[:, None] * clamps
        difference = clamps[0] - clamps[1] + model.height_offset * self._offset
        wavenumber = TWO_PI / model.wavelength
        contact = _Contact(
            overlap=model.overlap,
            waviness=model.waviness,
            wavenumber=wavenumber,
            phase=self._phase + wavenumber * position,
            friction=model.friction,
            compliance=model.compliance,
            load=model.load * model.friction,
        )
        after = WalkerMemory(volts[:, -1].copy(), elements, memory.forces.copy(), memory.lifts.copy())
        heights = model.roughness * self._heights
        return _balance(feet, difference, heights, after.forces, after.lifts, contact), after


def periodic(before: WalkerMemory, after: WalkerMemory, seconds: float) -> WalkerMemory:
    """Return the memory that the creep tends to, if the step that led from one to the other is repeated."""
    arrived = -np.expm1(-seconds / CREEP_TIMES)
    elements = tuple(
        late._replace(creep=early.creep + (late.creep - early.creep) / arrived)
        for early, late in zip(before.elements, after.elements, strict=True)
    )
    return after._replace(elements=elements)


def _in_swings(model: StepperModel, volts: Array) -> Array:
    """Return the voltages as fractions of each element's working swing, from its middle."""
    return np.concatenate([volts[:2] / (model.touch + model.grip) - 0.5, volts[2:] / model.swing])


@njit(cache=True, nogil=True)
def _balance(
    feet: Array, difference: Array, heights: Array, forces: Array, lifts: Array, contact: _Contact
) -> Array:
    """Return the travel at which the two friction forces balance the load, after each move of the feet.

    Forces are in units of the preload. A contact that bears the share N of it is a spring of stiffness
    N^(1/3) / compliance, which slips at the force friction·N.
    """
    travel = np.empty(len(difference) - 1)
    x = 0.0
    before = 0.0
    for k in range(len(difference)):
        rough = heights[0, int(lifts[0]) % heights.shape[1]] - heights[1, int(lifts[1]) % heights.shape[1]]
        wave = contact.waviness * math.sin(contact.phase + contact.wavenumber * x)
        higher = (difference[k] + wave + rough) / contact.overlap  # group 1 above group 2
        level = min(max((1 + higher) / 2, 0.0), 1.0)
        share = level * level * (3 - 2 * level)
        for group, clearance in enumerate((-higher - 1, higher - 1)):
            away = lifts[group] % 1 > 0
            if clearance > 0.5 and not away:  # well clear, so that it lands on a new spot of the surface
                lifts[group] += 1.5
            elif clearance < 0 and away:
                lifts[group] -= 0.5
        middle, before = (share + before) / 2, share
        if k == 0:
            continue
        stiff1, stiff2 = np.cbrt(middle) / contact.compliance, np.cbrt(1 - middle) / contact.compliance
        limit1, limit2 = contact.friction * share, contact.friction * (1 - share)
        # The forces if the mover stood still, and then if neither contact slipped.
        pull1 = forces[0] + stiff1 * (feet[0, k] - feet[0, k - 1])
        pull2 = forces[1] + stiff2 * (feet[1, k] - feet[1, k - 1])
        move = (pull1 + pull2 - contact.load) / (stiff1 + stiff2)
        stuck = pull1 - stiff1 * move
        first = min(max(stuck, -limit1, contact.load - limit2), limit1, contact.load + limit2)
        second = contact.load - first
        if first != stuck:  # one contact slips, and the mover goes with the other
            first_slips = stiff1 == 0 or (stiff2 > 0 and abs(first) == limit1)
            move = (pull2 - second) / stiff2 if first_slips else (pull1 - first) / stiff1
        forces[0], forces[1] = first, second
        x += move
        travel[k - 1] = x
    return travel
