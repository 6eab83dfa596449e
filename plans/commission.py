"""Commission a stage: ``python plans/commission.py [RIG]``.

``alpha-ilc commission RIG`` runs the same plan, and also checks the devices and writes the report. Start
from this file to add steps of your own.
"""

from alpha_ilc_bluesky.plans import commission

if __name__ == "__main__":
    from launch import launch

    launch(commission)
