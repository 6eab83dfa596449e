"""The motor in a real Jupyter kernel, whose cells run inside an event loop."""

import sys

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec

PROFILE = """
import bluesky.plan_stubs as bps
from bluesky import RunEngine
from bluesky.magics import BlueskyMagics
from alpha_ilc_bluesky.core import Actuator, AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig

get_ipython().register_magics(BlueskyMagics)
driver, sensor = simulated_rig("ideal", real_time=True)
learner = AdaptiveILC(Actuator(1e-8, 3e-7))
x = PiezoStepperMotor(driver, sensor, learner, name="x", egu="um", limits=(2000, 9000), labels={"motors"})
"""
TRUTH = "\nprint(driver.stepper.true_position() * 1e6)"


class ThisPython(KernelManager):
    """Starts this interpreter, whatever kernels are installed."""

    kernel_spec = KernelSpec(argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a cell, and return what it printed or the name of its error. Interrupt it if it prints "go"."""
    folder = tmp_path_factory.mktemp("kernel")
    manager = ThisPython(ip="127.0.0.1", connection_file=str(folder / "kernel.json"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IPYTHONDIR", str(folder))
        manager.start_kernel()
    client = manager.client()

    def run(cell):
        printed = []

        def hear(message):
            if message["msg_type"] == "stream" and message["content"]["name"] == "stdout":
                printed.append(message["content"]["text"])
                if printed[-1].startswith("go"):
                    manager.interrupt_kernel()

        reply = client.execute_interactive(cell, timeout=120, output_hook=hear, stop_on_error=False)
        return reply["content"].get("ename") or "".join(printed)

    try:
        client.start_channels()
        client.wait_for_ready(120)
        assert run(PROFILE) == ""
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_it_moves_by_itself_and_in_a_plan(run):
    assert float(run("x.move(2503)" + TRUTH)) == pytest.approx(2503, abs=0.005)
    assert float(run("RunEngine()(bps.mv(x, 2501))" + TRUTH)) == pytest.approx(2501, abs=0.005)
    assert float(run("x.move(2502)" + TRUTH)) == pytest.approx(2502, abs=0.005)


def test_where_all_shows_position_limits_and_offset(run):
    before = float(run(TRUTH))
    table = run("x.set_current_position(10)\n%wa\nx.user_offset.put(0)")
    row = next(line.split() for line in table.splitlines() if line.split()[:1] == ["x"])
    offset = 10 - before
    assert list(map(float, row[1:])) == pytest.approx([10, 2000 + offset, 9000 + offset, offset], abs=0.01)


def test_the_stop_button_holds_the_mover(run):
    once_walking = "lambda value, **_: 2510 < value and not said and said.append(print('go', flush=True))"
    assert run(f"said = []\nx.subscribe({once_walking})\nx.move(8000)") == "KeyboardInterrupt"
    rest = run(TRUTH)
    assert float(rest) < 7000 and run("import time\ntime.sleep(0.1)" + TRUTH) == rest
