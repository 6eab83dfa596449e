"""The top of docs/figures.md: what the figures are, and the machine that measured them."""

import os
import platform

if __name__ == "__main__":
    print(
        "# Measured figures\n\n"
        "This page is the output of `make bench`. **Every stage here is simulated.** Errors are RMS. "
        "A figure such as 0.3 (0.5) is the median over the seeds, and then the worst. Times are from "
        f"{os.cpu_count()} {platform.machine()} cores, with Python {platform.python_version()} on "
        f"{platform.system()}."
    )
