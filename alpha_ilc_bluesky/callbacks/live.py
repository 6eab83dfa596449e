"""When, and on which thread, a live plot draws."""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
from bluesky.callbacks.core import make_class_safe
from bluesky.callbacks.mpl_plotting import QtAwareCallback
from matplotlib.axes import Axes
from matplotlib.backends import backend_registry
from matplotlib.figure import Figure

from ..plots import Panel
from ..runs import Document, Run, RunFollower
from .screen import Screen

logger = logging.getLogger(__name__)

# After a frame, wait this many times as long as it took, and at least for the shortest interval in s.
_REST, _SHORTEST = 4.0, 0.06
# Seconds from an event to its frame: by then the next step is under way, and the RunEngine is only waiting.
_LAG = 0.008

Place = tuple[float, float, float, float]


@make_class_safe(logger=logger, to_wrap=["__call__", "_frame"])
class LiveFigure(QtAwareCallback):
    """The base of the live plots: documents are added to a run as they come, and each frame draws that run.

    Under Qt the documents' thread only wakes the main one, with at most one message under way, so no queue
    of captures builds up behind a busy window. Other backends get their artists updated and draw when shown.
    """

    # Fixed places: a layout engine would measure every label again for each full frame.
    _PLACES: Sequence[Place]
    _INCHES: tuple[float, float]

    def __init__(self, axes: Sequence[Axes] | None) -> None:
        if axes is not None and [isinstance(ax, Axes) for ax in axes] != [True] * len(self._PLACES):
            raise TypeError(f"{type(self).__name__} needs {len(self._PLACES)} matplotlib Axes, not {axes!r}")
        if axes is None:
            framework = backend_registry.resolve_backend(plt.get_backend())[1]
        else:
            framework = axes[0].figure.canvas.required_interactive_framework
        self._qt = str(framework).startswith("qt")
        super().__init__(use_teleporter=self._qt)
        self._axes, self._owned = list(axes if axes is not None else ()), axes is None
        self._label = f"alpha-ILC {uuid.uuid4()}"  # pyplot reuses the number of a closed figure
        self._follow = RunFollower()
        self._shown: Run | None = None
        self._panels: list[Panel] = []
        self._screens: list[Screen] = []
        self._woken = self._scheduled = self._broken = False
        self._due = 0.0
        self._drawing = threading.RLock()
        if self._owned and framework in ("tk", "macosx", "gtk3", "gtk4", "wx"):
            # Only the main thread may touch these toolkits, and it is blocked throughout a run.
            self._open()
            self.figure.stale_callback = None

    @property
    def figure(self) -> Figure:
        """The figure, up to date with every document so far. Under Qt, use it on the main thread only."""
        with self._drawing:
            if not self._axes:
                self._open()
            self._frame()
            return self._axes[0].figure.canvas.figure

    def show(self) -> None:
        """Show the window until the user closes it. Documents from other threads keep it live."""
        plt.figure(self.figure)
        plt.show(block=True)

    def __call__(self, name: str, doc: Document, *, escape: bool = False) -> None:  # type: ignore[override]
        if escape:
            self._woken = False
            self._schedule()
        elif (name == "start" and not self._shows(doc)) or self._follow(name, doc) is None:
            return
        elif not self._qt:
            if name in ("start", "stop") or time.monotonic() >= self._due:
                self._frame()
        elif not self._woken:
            self._woken = True
            super().__call__(name, {})

    def _shows(self, start: Document) -> bool:
        return True

    def _panel_types(self, run: Run) -> Sequence[Callable[[Axes, Run], Panel]]:
        raise NotImplementedError

    def _places(self, run: Run) -> Sequence[Place]:
        return self._PLACES

    def _schedule(self) -> None:
        """On Qt's thread: draw the last frame now, and any other when it is due."""
        from matplotlib.backends.qt_compat import QtCore  # type: ignore[attr-defined]

        run = self._follow.run
        if run is not None and (run.stop is not None or run is not self._shown):
            self._frame()
        elif not self._scheduled:
            self._scheduled = True
            QtCore.QTimer.singleShot(round(1000 * max(self._due - time.monotonic(), _LAG)), self._tick)

    def _tick(self) -> None:
        self._scheduled = False
        self._frame()

    def _frame(self) -> None:
        with self._drawing:
            run, began = self._follow.run, time.monotonic()
            if run is None or (run is self._shown and self._broken):
                return
            finished, fresh = run.stop is not None, run is not self._shown
            self._broken = True  # until this frame is through: a run's failure is logged once
            if fresh:
                self._begin(run)
            for panel in self._panels:
                panel.update()
            # A new figure is painted with its first trial, which sets the limits.
            closed = self._owned and self._label not in plt.get_figlabels()
            if (run.trials or run.lines or finished) and not closed:
                for screen in self._screens:
                    screen.paint()
            if finished:
                self._release()
            self._broken = False
            ended = time.monotonic()
            self._due = ended + (0 if fresh else min(max(_REST * (ended - began), _SHORTEST), 2.0))

    def _begin(self, run: Run) -> None:
        used, self._shown = self._shown is not None, run
        self._release()
        if self._owned and self._label not in plt.get_figlabels():
            self._open()
        elif used:
            for ax in self._axes:
                ax.clear()
                ax.set_aspect("auto")
        if self._owned:
            for ax, place in zip(self._axes, self._places(run), strict=True):
                ax.set_position(place)
        self._panels = [make(ax, run) for make, ax in zip(self._panel_types(run), self._axes, strict=True)]
        if self._qt:
            moving: dict[Any, list[Any]] = {}
            for ax, panel in zip(self._axes, self._panels, strict=True):
                moving.setdefault(ax.figure.canvas, []).extend(panel.moving)
            self._screens = [Screen(canvas, artists) for canvas, artists in moving.items()]

    def _open(self) -> None:
        figure = plt.figure(self._label, figsize=self._INCHES, layout="none")
        self._axes = [figure.add_axes(place) for place in self._PLACES]
        if manager := figure.canvas.manager:
            manager.set_window_title("alpha-ILC")
            if self._qt:
                manager.show()

    def _release(self) -> None:
        screens, self._screens = self._screens, []
        for screen in screens:
            screen.release()
