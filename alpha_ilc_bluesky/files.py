"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Sequence
from pathlib import Path


def check_target(path: str | os.PathLike[str], suffixes: Sequence[str], overwrite: bool) -> Path:
    """Refuse a path that cannot or must not be written, before any work is done."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot tell a format from {str(path)!r}; end it in {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {str(path.parent)!r} to write {path.name!r} in")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{str(path)!r} exists; choose another name, or ask to overwrite it")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise PermissionError(f"cannot write {str(path)!r}; choose another place")
    return path


def write_whole(path: Path, content: bytes, overwrite: bool) -> None:
    target = path.with_name(f".{uuid.uuid4().hex}.part") if overwrite else path
    file = target.open("xb")
    try:
        with file:
            file.write(content)
        if overwrite:
            target.replace(path)
    except BaseException:
        target.unlink(missing_ok=True)  # half a table must never reach a controller
        raise
