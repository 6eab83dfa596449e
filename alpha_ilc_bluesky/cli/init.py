"""Write rig files and plans to start from.

The folder gets devices/ (rig files and the EPICS database) and plans/ (experiments and the queue's start-up
file). A file that is already there is left as it is.
"""

import argparse
import os
import shlex
from pathlib import Path

from ..files import write_whole
from .terminal import say, show

_PACKAGE = Path(__file__).resolve().parents[1]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="made if it is not there")


def run(args: argparse.Namespace) -> int:
    """Write the files that are missing, and print their names."""
    if not args.folder:
        raise ValueError("the folder's name is empty; give . for the present folder")
    folder, files = Path(args.folder).expanduser(), _profile()
    for needed in (folder, folder / "devices", folder / "plans"):
        if os.path.lexists(needed) and not needed.is_dir():
            raise NotADirectoryError(f"{str(needed)!r} exists and is not a folder; nothing was written")
    for name, source in files.items():
        target, content = folder / name, source.read_bytes()
        if not os.path.lexists(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            write_whole(target, content, overwrite=False)
            show(f"wrote {target}")
        elif target.is_file() and os.access(target, os.R_OK) and target.read_bytes() == content:
            show(f"kept  {target}")
        else:
            show(f"kept  {target} (it differs from this version's)")
    rig = shlex.quote(str(folder / "devices" / "simulated_rig.py"))
    say(f"Rehearse with: alpha-ilc commission {rig} --stage x")
    return 0


def _profile() -> dict[str, Path]:
    """Return each file of the profile under its name there. A wheel holds a copy of the checkout's."""
    from ..ioc import DATABASE

    root = _PACKAGE / "profile" if (_PACKAGE / "profile").is_dir() else _PACKAGE.parent
    if not (root / "devices" / "simulated_rig.py").is_file():
        raise FileNotFoundError("this installation has no profile; install alpha-ilc-bluesky again")
    paths = [*root.glob("devices/*.py"), *root.glob("plans/*.py"), *root.glob("plans/*.yaml")]
    files = {path.relative_to(root).as_posix(): path for path in paths}
    return dict(sorted({**files, f"devices/{DATABASE.name}": DATABASE}.items()))
