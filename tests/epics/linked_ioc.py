"""The reference database at LINKED:, linked as its comments say to "device support" at BOARD:.

BOARD: is the rehearsal hardware, with four phases and late captures. BARE: is linked to nothing.
Argument: the port.
"""

import sys

from alpha_ilc_bluesky.ioc.server import run_server
from alpha_ilc_bluesky.ioc.settings import DATABASE, IocSettings

TABLES = [f"Gen:{name}" for name in ("Clamp1", "Clamp2", "Shear1", "Shear2")]
SETTINGS = ["Gen:FrequencyStart", "Gen:FrequencyEnd", "Gen:Steps", "Gen:StartAngle", "Cap:Points"]
STATE = ["Gen:FrequencyStart_RBV", "Gen:FrequencyEnd_RBV", "Gen:Angle", "Gen:Error", "Gen:Busy"]
STATE += ["Cap:Rate_RBV", "Cap:Position", "Cap:Armed", "Cap:Data"]


def line(name, **fields):
    return f'record("*", "{name}") {{ ' + " ".join(f'field({k}, "{v}")' for k, v in fields.items()) + " }"


def links():
    for name in [*TABLES, *SETTINGS, "Gen:Run", "Cap:Arm", *(f"{table}Out" for table in TABLES)]:
        yield line(f"LINKED:{name}", OUT=f"BOARD:{name} PP")
    for name in ("Gen:Load", "Cap:Rate"):
        yield line(f"LINKED:{name}", DTYP="Async Soft Channel", OUT=f"BOARD:{name} CA")
    for name in STATE:
        yield line(f"LINKED:{name}", INP=f"BOARD:{name} MS")
        yield line(f"BOARD:{name}", FLNK=f"LINKED:{name}")


def start():
    from alpha_ilc_bluesky.ioc.database import Database
    from alpha_ilc_bluesky.ioc.hardware import TRUTH_RECORDS, SimulatedHardware

    settings, text = (
        IocSettings(prefix="BOARD:", gain=2.0, four_phase=True, latency=0.15),
        DATABASE.read_text(),
    )
    copies = [text.replace("$(P)", prefix) for prefix in ("LINKED:", "BARE:")]
    macros = settings.macros() | {"VMIN": -150, "VMAX": 150}
    database = Database("\n".join([text, TRUTH_RECORDS, *copies, *links()]), macros)
    hardware = SimulatedHardware(database, settings)
    database.start()
    hardware.power_on()
    return database


if __name__ == "__main__":
    run_server(start, "127.0.0.1", int(sys.argv[1]), with_parent=True)
