"""Run a rig file, and report a mistake in it as one line that names the file and the line."""

import ast
import codecs
import os
import runpy
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import decode_source
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..core import Actuator

_LARGEST = 1_000_000  # bytes


@dataclass(frozen=True)
class Rig:
    """What a rig file defines.

    Attributes
    ----------
    driver, sensor, actuator
        The devices, and the best guess at the actuator.
    travel
        The sensor positions ``(low, high)`` in m that the mover must stay between, if the file gives them.
    """

    driver: Any
    sensor: Any
    actuator: "Actuator"
    travel: tuple[float, float] | None


def load_rig(path: str | os.PathLike[str]) -> Rig:
    """Run a rig file, which is Python, and check what it defines. Nothing moves.

    Raises
    ------
    ValueError
        The file has a mistake. The message begins ``FILE:LINE:``.
    """
    file = os.path.expanduser(path)
    tree = _parse(file)
    try:
        names = runpy.run_path(file)
    except (Exception, SystemExit) as error:
        lines = [
            line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == file
        ]
        raise _mistake(file, lines[-1] if lines else getattr(error, "lineno", 1), _describe(error)) from error
    if missing := [name for name in ("driver", "sensor", "actuator") if name not in names]:
        raise _mistake(
            file,
            tree.body[-1].end_lineno if tree.body else 1,
            f"the file ends, and defines no {missing[0]}; a rig file defines driver, sensor and actuator",
        )
    return _checked(file, tree, names)


def _parse(file: str) -> ast.Module:
    with Path(file).open("rb") as stream:
        content = stream.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise _mistake(file, 1, "this is over 1 MB, so it is not a rig file")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in content:
        raise _mistake(file, 1, "this is UTF-16, or not text; save it as UTF-8")
    try:
        source = decode_source(content)
    except (SyntaxError, UnicodeDecodeError) as error:
        lines = content.decode(errors="replace").splitlines()
        line = next((number for number, text in enumerate(lines, 1) if "\ufffd" in text), 1)
        raise _mistake(file, line, "this line is not UTF-8; save the file as UTF-8") from error
    try:
        return ast.parse(source, file)
    except SyntaxError as error:
        raise _mistake(file, error.lineno, error.msg) from error


def _checked(file: str, tree: ast.Module, names: dict[str, Any]) -> Rig:
    # Only now, so that the file may set EPICS's environment before anything loads Channel Access.
    from ..core import standard_waveforms
    from ..core.learn import as_actuator
    from ..motion import require_pair
    from ..values import interval

    @contextmanager
    def located_at(name: str) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            culprit = "sensor" if name == "driver" and "cannot be the sensor" in str(error) else name
            raise _mistake(file, _line_that_sets(culprit, tree), str(error)) from error

    driver = names["driver"]
    sensor = names["sensor"]
    travel = names.get("travel")
    with located_at("driver"):
        require_pair(driver, sensor)
    with located_at("actuator"):
        actuator = as_actuator(names["actuator"])
        driver.drive_limits.check(standard_waveforms(actuator), 1e-3)  # so slowly that only the volts count
    with located_at("travel"):
        return Rig(driver, sensor, actuator, None if travel is None else interval("travel", travel))


def _line_that_sets(name: str, tree: ast.Module) -> int:
    stores = [n for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    return max((node.lineno for node in stores if node.id == name), default=1)


def _describe(error: BaseException) -> str:
    plain = type(error) in (ValueError, TypeError, NameError) and str(error)
    return plain or f"{type(error).__name__}: {error}"


def _mistake(file: str, line: int | None, problem: str) -> ValueError:
    return ValueError(f"{file}:{line or 1}: {' '.join(problem.split())}")
