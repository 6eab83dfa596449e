"""A plan's use of an axis: no pause, suspension, abort or halt leaves a device running, or runs it twice."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import bluesky.preprocessors as bpp
from bluesky.utils import FailedStatus, Msg, MsgGenerator, NoReplayAllowed, short_uid

from ..motion import ANYWHERE, Axis, Claim, Job, Setup, Stopped, stop_all, stop_device, until_done
from .pending import unfinished
from .stubs import NO_ENGINE, TRIES, has_engine

logger = logging.getLogger(__name__)

T = TypeVar("T")


class Interrupted(Exception):
    """A pause or a suspension spoiled the work under way. The plan should do it again."""


class Session:
    """A plan's claim on a driver's axis. The plan stages it, so that the RunEngine calls its hooks.

    The RunEngine stops only what it has ``set``, and after a halt a plan can send no message. So the session
    stops the plan's job, and its other ``devices``, in the plan's place. A motor that the plan commands
    keeps within ``travel``.

    Attributes
    ----------
    pauses
        How often the plan has been paused or suspended.
    live
        False once `begin` has found that a simulator runs the plan, and not a RunEngine.
    """

    name = "ilc_session"
    parent = None

    def __init__(
        self, user: str, driver: Any, devices: Sequence[Any] = (), travel: tuple[float, float] = ANYWHERE
    ) -> None:
        self.axis = Axis.of(driver)
        self.devices = list(devices)
        self._user = user
        self._travel = travel
        self._claim: Claim | None = None
        self._job: Job[Any] | None = None
        self._sending: Any = None  # the device whose status has yet to arrive
        self._pending: list[tuple[Any, Any]] = []  # devices and their statuses
        self._abandoned: list[Any] = []  # the statuses that were pending when the devices were last stopped
        self._suspended = self._interrupted = self._cut = False
        self._rewindable = True
        self._group = ""
        self.pauses = 0
        self.live = True

    @property
    def waiting(self) -> bool:
        """Whether something was sent that `wait` has not seen to its end."""
        return bool(self._pending)

    def begin(self) -> MsgGenerator[bool]:
        self.live = yield from has_engine()
        return self.live

    def during(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run ``plan`` with the axis claimed."""
        self._rewindable = yield Msg("rewindable", None, None)  # only asks
        yield Msg("stage", self)
        try:
            return (yield from bpp.finalize_wrapper(plan, [Msg("unstage", self)]))
        except GeneratorExit:  # a halt
            if self._job:
                self._job.stop(True)
            stop_all(self.devices if self._claim else ())
            raise

    def repeat(
        self,
        work: Callable[[], MsgGenerator[T]],
        cleanup: Callable[[], MsgGenerator[Any]] | None = None,
        *,
        late: int = 2,
    ) -> MsgGenerator[T]:
        """Do ``work`` from a checkpoint; again after each pause, and ``late`` times after a late reading."""
        while True:
            yield Msg("checkpoint")
            yield from self.regain()
            try:
                return (yield from self.attempt(work()))
            except Interrupted:
                pass
            except Exception as error:
                cause = error.__cause__ if isinstance(error, FailedStatus) else error
                if getattr(cause, "cause", "") != "slow" or (late := late - 1) < 0:
                    raise
            if cleanup:
                yield from cleanup()

    def attempt(self, work: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run ``work``, or raise `Interrupted`. Unless it ends well, the devices are stopped."""
        self._pending = []
        try:
            try:
                return (yield from work)
            except FailedStatus as failure:
                yield from self._recover(failure)
                raise Interrupted from None
        except Exception:  # an abort too
            yield from self.wind_down()
            raise

    def regain(self) -> MsgGenerator[bool]:
        """Begin an attempt: take the axis back. Tell whether others may have moved it since the last."""
        while self._claim and not self.axis.resume(self._claim):
            yield Msg("sleep", None, 0.05)
        interrupted = self._interrupted
        self._interrupted = False
        self._cut = False
        return interrupted

    def proceed(self) -> None:
        """Raise `Interrupted` after a pause, in which anything may have been done to the devices."""
        if self._interrupted:
            raise Interrupted

    def perform(
        self,
        setup: Setup,
        work: Callable[[Axis], T],
        meanwhile: tuple[Future[Any], MsgGenerator[Any]] | None = None,
    ) -> MsgGenerator[T]:
        """Return ``work(axis)``, run as a job. Once the future of ``meanwhile`` is done, run its plan too."""
        self.proceed()
        self._job = None

        async def wait(*others: Future[Any]) -> None:
            # Only a RunEngine calls this, so a simulator of the plan moves nothing.
            if self._job is None and not self._interrupted:
                self._job = self.axis.submit(self._user, setup, work, claim=self._claim)
            if self._job is not None:
                await until_done(self._job, *others)

        def wait_for(*others: Future[Any]) -> MsgGenerator[Job[T]]:
            for _ in range(TRIES):
                if tasks := (yield Msg("wait_for", None, [lambda: wait(*others)])):
                    tasks[0].result()
                if self._job is None:
                    self.proceed()
                elif any(future.done() for future in (self._job, *others)):
                    return self._job
            raise RuntimeError(NO_ENGINE)

        if meanwhile:
            yield from wait_for(meanwhile[0])
            if meanwhile[0].done():
                yield from meanwhile[1]
        try:
            return (yield from wait_for()).result()
        except Stopped:
            raise Interrupted from None

    def send(self, command: str, devices: Sequence[Any], *args: Any, **options: Any) -> MsgGenerator[Any]:
        """Send a command to each device, and return the last one's status. Follow it with `wait`."""
        if not self._pending:
            self._group = short_uid(command)
        for device in devices:
            self.proceed()
            self._sending = device  # a pause can fall between a device's start and its status arriving here
            claim = self._claim or Claim(self._user, self._travel)  # there is none in a simulator
            claim.commanding = True
            try:
                status = yield Msg(command, device, *args, group=self._group, **options)
            finally:
                claim.commanding = False
            self._pending.append((device, status))
            self._sending = None
        return self._pending[-1][1] if self._pending else None

    def wait(self, what: str, timeout: float | None) -> MsgGenerator[None]:
        """Wait for all that was sent."""
        timed_out = False
        try:
            if not self._cut:
                yield Msg("wait", None, group=self._group, timeout=timeout)
        except TimeoutError:
            timed_out = True
        if self._cut:
            raise Interrupted
        if (late := unfinished(self._pending)) and timed_out:
            raise TimeoutError(
                f"{late} did not finish {what} within {timeout:.3g} s; check the hardware and its "
                "trigger, or raise the plan's timeout"
            )
        self._pending = []

    def wind_down(self) -> MsgGenerator[None]:
        """Stop the job and the devices after an error."""
        with suppress(FailedStatus):  # statuses that fail after an error must not take its place
            yield Msg("stop", self)
        for _ in [status for _, status in self._pending if status and status.done and not status.success]:
            with suppress(FailedStatus):  # the RunEngine may be yet to hear of it
                yield Msg("sleep", None, 0.02)
        self._pending, self._sending = [], None

    def _recover(self, failure: FailedStatus) -> MsgGenerator[None]:
        """Re-raise a failed status with its device's name, unless it failed only because it was stopped."""
        status = failure.args[0] if failure.args else None
        if isinstance(status, str):  # it has been named
            raise failure
        if not self._cut and not any(status is abandoned for abandoned in self._abandoned):
            # A status that fails at once is thrown into the plan in place of being sent to it.
            owners = (device for device, pending in self._pending if pending is status)
            owner = next(owners, getattr(status, "device", None) or self._sending)
            name = getattr(owner, "name", "a device")
            raise FailedStatus(f"{name} failed: {failure.__cause__}") from failure.__cause__
        if self._suspended:  # the failure has torn down the suspension, before it could put the flag back
            logger.warning("A device failed its status when stopped, which ends a suspension; pausing now.")
            yield Msg("rewindable", None, self._rewindable)
            yield Msg("pause")

    async def _stop_all(self, devices: Sequence[Any]) -> None:
        self._abandoned = [status for _, status in self._pending] or self._abandoned
        if self._job is not None:
            self._job.stop(True)
        for device in devices:
            try:
                await stop_device(device)
            except Exception:  # the other devices must still be stopped, and the first error kept
                logger.exception("Could not stop %s", device.name)
        if self._job is not None and not self._job.done():
            await until_done(self._job, timeout=1.0)

    # The RunEngine's hooks.

    def stage(self) -> None:
        self.unstage()
        self.axis.claim(claim := Claim(self._user, self._travel))
        self._claim, self._interrupted = claim, True

    def unstage(self) -> None:
        if self._job is not None:
            self._job.stop(True)
        if self._claim:
            self.axis.release(self._claim)
        self._claim = None
        self._job = None
        self._sending = None
        self._pending = []
        self._abandoned = []

    async def stop(self, success: bool = False) -> None:
        """Stop the devices, unless someone has started the motor during a pause."""
        await self._stop_all(self.devices if self._claim and self.axis.resume(self._claim) else ())

    async def pause(self) -> None:
        """Stop work under way. Refuse a replay: it repeats messages, but not the Python between them."""
        if self._claim:
            under_way = not self._claim.paused and bool(self._pending or self._sending)
            self._suspended = self._interrupted = True
            self._cut, self.pauses = self._cut or under_way, self.pauses + 1
            await self._stop_all(self.devices if under_way else ())
            self._claim.paused = True
            raise NoReplayAllowed

    def resume(self) -> None:
        self._suspended = False
