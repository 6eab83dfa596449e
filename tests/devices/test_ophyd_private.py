from ophyd import SoftPositioner

from alpha_ilc_bluesky.devices.ophyd_private import announce


def test_announce_reaches_subscribers_as_ophyds_own_positioners_do():
    positioner, heard = SoftPositioner(name="p"), []
    positioner.subscribe(lambda **details: heard.append(details))
    positioner.set(2.0)
    announce(positioner, positioner.SUB_READBACK, value=3.0)
    theirs, ours = heard
    assert ours.keys() == theirs.keys() and ours["value"] == 3.0 and ours["timestamp"] >= theirs["timestamp"]
