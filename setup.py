"""Put the profile, which is the top-level devices/ and plans/, inside the wheel for ``alpha-ilc init``.

Everything else is in pyproject.toml.
"""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

PROFILE = [
    str(path) for pattern in ("devices/*.py", "plans/*.py", "plans/*.yaml") for path in Path().glob(pattern)
]


class BuildWithProfile(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:  # init then reads the checkout
            return
        target = Path(self.build_lib, "alpha_ilc_bluesky", "profile")
        shutil.rmtree(target, ignore_errors=True)  # an earlier build's
        for name in PROFILE:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(name, target / name)

    def get_source_files(self) -> list[str]:
        """Name what an sdist must hold."""
        return [*super().get_source_files(), *PROFILE]


setup(cmdclass={"build_py": BuildWithProfile})
