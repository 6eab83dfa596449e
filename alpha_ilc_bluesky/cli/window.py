"""Choose between a live window and drawing off screen."""

import os
import subprocess
import sys

from .terminal import say

# Qt aborts the process when it cannot reach the display, so a child tries first.
_QT_PROBE = "from matplotlib.backends.qt_compat import QtWidgets; QtWidgets.QApplication([])"


def choose_backend(wanted: bool) -> bool:
    """Draw with Qt if a window is wanted and can open, and otherwise off screen. Tell which."""
    import matplotlib

    names = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    display = sys.platform in ("darwin", "win32") or any(map(os.environ.get, names))
    window = wanted and display and os.environ.get("MPLBACKEND", "qt").lower().startswith("qt")
    if window:
        say("Opening the window")
        if problem := _qt_problem():
            say(f"No live window: {problem}.")
            window = False
    matplotlib.use("qtagg" if window else "agg")
    return window


def _qt_problem() -> str | None:
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _QT_PROBE],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=30,
        )
    except subprocess.TimeoutExpired:
        return "the display does not answer"
    if "Failed to import any of the following Qt" in probe.stderr:
        return "Qt is missing or cannot load (pip install PySide6-Essentials)"
    if probe.returncode:
        return f"Qt cannot start ({probe.stderr.strip().partition(chr(10))[0][:160] or 'it crashed'})"
    return None
