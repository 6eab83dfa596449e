"""``alpha-ilc demo --image``: from two uncommissioned simulated stages to an image."""

from typing import TYPE_CHECKING, Any

from .terminal import say

if TYPE_CHECKING:
    from ..runs import Run

#: The image's width and height in µm, its pixels along each, and the seconds for each pixel.
FIELD, PIXELS, DWELL = 10.0, 100, 2.5e-3


def plan(preset: str, seed: int, md: dict[str, Any]) -> Any:
    """Commission both axes in real time, and fly a grid over a Siemens star."""
    from ..core import Actuator
    from ..devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
    from ..plans import commission, fly_grid
    from ..sim import SiemensStar

    motors = []
    for number, name in enumerate("xy"):
        say(f"Commissioning the simulated axis {name}")
        rig = simulated_rig(preset, seed=2 * seed + number, real_time=True, name=name)
        learner = yield from commission(*rig, Actuator(h0=1e-8, slope=3e-7), md={**md, "stage": name})
        motors.append(PiezoStepperMotor(*rig, learner, name=name, egu="um"))
    x, y = motors
    across, up = round(x.position), round(y.position)
    star = SiemensStar((across * 1e-6, up * 1e-6), radius=0.46e-6 * FIELD, beam=1e-6 * FIELD / PIXELS)
    detector = SimulatedDetector(x, y, star, seed=seed)
    say(f"Flying {PIXELS} × {PIXELS} pixels over {FIELD:g} µm, at {DWELL * 1e3:g} ms a pixel")
    slow = y, up - FIELD / 2, up + FIELD / 2, PIXELS
    fast = x, across - FIELD / 2, across + FIELD / 2, PIXELS
    return (yield from fly_grid([detector], *slow, *fast, dwell=DWELL, md={**md, "stage": "x"}))


def figures(run: "Run") -> dict[str, Any]:
    """Return what ``--json`` says of the image. The errors are measured ones, in m RMS."""
    from ..plots import pixel_error

    image = run.image()
    errors = {axis.name: pixel_error(axis) for axis in (image.fast, image.slow)}
    return {"uid": run.uid, "shape": list(image.shape), "dwell": DWELL, "position_error": errors}
