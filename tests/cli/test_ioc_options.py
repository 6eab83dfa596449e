from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.ioc import IocSettings


def test_every_option_reaches_the_ioc(monkeypatch):
    served = []
    monkeypatch.setattr("alpha_ilc_bluesky.ioc.serve", lambda *args, **kwargs: served.append((*args, kwargs)))
    line = (
        "ioc --prefix A: --port 6000 --rig harsh --effect noise=0 --four-phase --seed 2 --gain 3 "
        "--scale -1e-9 --sample-rate 5000 --table-size 2048 --capture-size 7000 --float32"
    )
    assert main(line.split()) == 0
    stage = {"preset": "harsh", "effects": {"noise": 0}, "four_phase": True, "seed": 2}
    boards = {"sample_rate": 5000, "table_size": 2048, "capture_size": 7000, "float32": True}
    settings = IocSettings(prefix="A:", gain=3, scale=-1e-9, **stage, **boards)
    assert served == [(settings, {"interface": "127.0.0.1", "port": 6000})]
