"""Command devices so that no pause, suspension, abort or halt leaves one running or has it run twice."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar

import bluesky.preprocessors as bpp
from bluesky.utils import FailedStatus, Msg, MsgGenerator, NoReplayAllowed, short_uid
from ophyd.status import Status

from ..motion import Claim, stop_device

logger = logging.getLogger(__name__)

T = TypeVar("T")


class Interrupted(Exception):
    """A pause or a suspension spoiled the work under way. The plan should do it again."""


class Session:
    """A plan's use of some devices. The RunEngine takes it for one more device, and calls its hooks.

    The RunEngine stops what it has ``set``, but not what it has only triggered; and after a halt a plan can
    send no message. So the plan sets and stages its session, which stops the devices in the plan's place.
    While it is staged it has the sole use of ``driver``, which a motor may borrow during a pause.
    """

    name = "ilc_session"
    parent = None

    def __init__(self, user: str, devices: Sequence[Any], driver: Any) -> None:
        self._user, self._devices, self._driver = user, devices, driver
        self._claim: Claim | None = None
        self._pending: list[tuple[Any, Any]] = []  # devices and their statuses
        self._abandoned: list[Any] = []  # the statuses that were pending when the devices were last stopped
        self._staged = self._paused = self._interrupted = self._cut = self._starting = self._lent = False
        self._rewindable, self._group = True, ""

    def during(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run ``plan`` within the session."""
        self._rewindable = yield Msg("rewindable", None, None)  # only asks
        yield Msg("stage", self)
        yield Msg("set", self, None)
        return (yield from bpp.finalize_wrapper(plan, [Msg("unstage", self)]))

    def attempt(self, work: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run ``work``, or raise `Interrupted`. Unless it ends well, the devices are stopped."""
        self._pending = []
        try:
            try:
                return (yield from work)
            except FailedStatus as failure:
                yield from self._recover(failure)
                raise Interrupted from None
        except Exception:  # an abort too; a halt is left to the hooks
            yield from self.wind_down()
            raise

    def regain(self) -> MsgGenerator[bool]:
        """Begin an attempt: take the driver back. Tell whether others may have moved it since the last."""
        while self._claim and not self._claim.reclaim():
            yield Msg("sleep", None, 0.05)
        interrupted, self._interrupted, self._cut = self._interrupted, False, False
        self._lent = False
        return interrupted

    def lend(self) -> None:
        """Let a motor among the devices use the driver, until `regain`."""
        if self._claim:
            self._claim.lend()
            self._lent = True

    def proceed(self) -> None:
        """Raise `Interrupted` after a pause, in which anything may have been done to the devices."""
        if self._interrupted:
            raise Interrupted

    def send(self, command: str, devices: Sequence[Any], *args: Any) -> MsgGenerator[Any]:
        """Send a command to each device, and return the last one's status. Follow it with `wait`."""
        if not self._pending:
            self._group = short_uid(command)
        for device in devices:
            self.proceed()
            self._starting = True  # a pause can fall between a device's start and its status arriving here
            self._pending.append((device, (yield Msg(command, device, *args, group=self._group))))
            self._starting = False
        return self._pending[-1][1] if self._pending else None

    def wait(self, what: str, timeout: float | None) -> MsgGenerator[None]:
        """Wait for all that was sent."""
        try:
            if not self._cut:
                yield Msg("wait", None, group=self._group, timeout=timeout)
        except TimeoutError:
            late = " and ".join(device.name for device, status in self._pending if not status.done)
            raise TimeoutError(
                f"{late} did not finish {what} within {timeout:.3g} s; check the hardware and its "
                "trigger, or raise the plan's timeout"
            ) from None
        if self._cut:
            raise Interrupted
        self._pending = []

    def halt(self) -> MsgGenerator[None]:
        """Stop the devices, whatever their statuses say."""
        if self._claim:
            self._claim.reclaim()
        self._starting = True
        try:
            yield Msg("stop", self)
        finally:
            self._starting = False

    def wind_down(self) -> MsgGenerator[None]:
        """Stop the devices after an error."""
        with suppress(FailedStatus):  # statuses that fail in an error's wake must not take its place
            yield from self.halt()
        for _ in [status for _, status in self._pending if status.done and not status.success]:
            with suppress(FailedStatus):  # the RunEngine may be yet to hear of it
                yield Msg("sleep", None, 0.02)
        self._pending = []

    def _recover(self, failure: FailedStatus) -> MsgGenerator[None]:
        """Re-raise a failed status with its device's name, unless it failed only because it was stopped."""
        status = failure.args[0] if failure.args else None
        if not self._cut and not any(status is abandoned for abandoned in self._abandoned):
            # A status that fails at once is thrown into the plan in place of being sent to it.
            owners = (device for device, pending in self._pending if pending is status)
            name = getattr(next(owners, getattr(status, "device", None)), "name", "a device")
            raise FailedStatus(f"{name} failed: {failure.__cause__}") from failure.__cause__
        if self._paused:  # the failure has torn down the suspension, before it could put the flag back
            logger.warning("A device failed its status when stopped, which ends a suspension; pausing now.")
            yield Msg("rewindable", None, self._rewindable)
            yield Msg("pause")

    # The RunEngine's hooks.

    def stage(self) -> None:
        self._claim = Claim(self._driver, self._user, after=self._claim)
        self._staged = self._interrupted = True

    def unstage(self) -> None:
        if self._claim:
            self._claim.release()
        self._staged, self._claim, self._pending, self._abandoned = False, None, [], []

    def set(self, value: object) -> Status:
        status = Status()
        status.set_finished()
        return status

    async def stop(self, success: bool = False) -> None:
        """Stop work under way. ``success`` is true at an interruption, and false for the plan's `halt`."""
        ours = self._claim is not None and (self._lent or self._claim.held)
        if ours and (self._starting or not all(status.done for _, status in self._pending)):
            self._cut, self._abandoned = success, [status for _, status in self._pending]
            for device in self._devices:
                try:
                    await stop_device(device)
                except Exception:  # the other devices must still be stopped, and the first error kept
                    logger.exception("Could not stop %s", device.name)

    def pause(self) -> None:
        """Refuse a replay, which would repeat the messages but not the Python between them."""
        if self._staged:
            self._paused = self._interrupted = True
            if self._claim:
                self._claim.lend()
            raise NoReplayAllowed

    def resume(self) -> None:
        self._paused = False
