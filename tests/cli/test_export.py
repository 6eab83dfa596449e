"""``alpha-ilc export``, and the function behind it."""

import csv
import json
from pathlib import Path

import homemade
import numpy as np
import pandas as pd
import pytest
from catalog.recording import DATA, feed, stored_copy
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.catalog import load_run, open_catalog
from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.core import Actuator, AlphaILC, DriveLimits, load_learner
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.report import Dac, export_run

CHANNELS = ("clamp1", "clamp2", "shear1", "shear2")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def run():
    return load_run(DATA / "AdaptiveILC.msgpack")


@pytest.fixture(scope="module")
def export(tmp_path_factory, run):
    folder = stored_copy(tmp_path_factory.mktemp("export"))
    for start in ({**run.start, "uid": "twin-aborted"}, {"uid": "twin-scan", "plan_name": "scan"}):
        stop = {**run.stop, "run_start": start["uid"], "exit_status": "abort"}
        feed(open_catalog(folder), [("start", {**start, "time": 1e9}), ("stop", stop)])
    return lambda line: main(["export", "--catalog", str(folder), *line.split()])


def test_by_default_it_writes_the_newest_run_three_ways(export, run, capsys):
    assert export("") == 0
    out, err = capsys.readouterr()
    text, archive, learner = map(Path, out.splitlines())
    expected = run.learner.waveforms(30)
    table = pd.read_csv(text, comment="#", float_precision="round_trip")
    assert list(table) == ["angle_rad", *(f"{channel}_V" for channel in CHANNELS)]
    np.testing.assert_array_equal(table.to_numpy().T, [expected.angles, *expected.tables])
    assert f"# uid: {run.uid}\n" in text.read_text()
    with np.load(archive) as arrays:
        np.testing.assert_array_equal([arrays[channel] for channel in CHANNELS], expected.tables)
        assert (arrays["uid"], arrays["units"], arrays["frequency_Hz"]) == (run.uid, "V", 30)
    assert load_learner(learner.read_text()).to_dict() == run.learner.to_dict()
    assert len(err.splitlines()) == 1 and "from the simulator" in err

    assert export(f"{run.uid[:6]} -f 33") == 0
    assert len(list(Path().iterdir())) == 5


@pytest.mark.parametrize(
    ("options", "ends", "codes"),
    [
        ("--dac-bits 16 --dac-range -200 200", {"clamp": (-200, 200), "shear": (-200, 200)}, (0, 65535)),
        (
            "--dac-bits 12 --dac-range 150 -150 --dac-clamp-range 0 150 --dac-signed",
            {"clamp": (0, 150), "shear": (150, -150)},
            (-2048, 2047),
        ),
    ],
)
def test_codes_are_the_nearest_to_the_volts(export, run, options, ends, codes):
    assert export(f"-1 -f 33 -o a.npz -o a.csv {options}") == 0
    table = pd.read_csv("a.csv", comment="#")
    with np.load("a.npz") as arrays:
        for channel, volts in zip(CHANNELS, run.learner.waveforms(33).tables, strict=True):
            span, step = ends[channel[:-1]], arrays[f"{channel}_V_per_code"]
            played = np.interp(arrays[channel], codes, span)
            assert np.abs(played - volts).max() <= abs(step) * 0.500001
            np.testing.assert_allclose(
                arrays[channel] * step + arrays[f"{channel}_V_at_code_0"], played, atol=1e-9
            )
            assert table[f"{channel}_code"].tolist() == arrays[channel].tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("zz", "No run"),
        ("twin", "2 runs"),
        ("twin-scan", "comes from 'scan'"),
        ("twin-aborted", "no trial"),
        ("--catalog missing", "no catalog"),
        ("-f 0", "frequency"),
        ("-f nan", "frequency"),
        ("-f 9000", "slews"),
        ("-o a.txt", ".csv, .npz, .json"),
        ("-o a.csv -o a.nxs", "has no image"),
        ("-o missing/a.csv", "no folder"),
        ("-o a.json -o a.csv --dac-bits 16 --dac-range -10 10", "outside the DAC's -10 to 10 V"),
        ("--dac-bits 16", "--dac-range"),
        ("--dac-bits 64 --dac-range -200 200", "64 bits"),
        ("--dac-bits 16 --dac-range 5 5", "two different"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(export, capsys, line, message):
    assert export(line) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert list(Path().iterdir()) == []


def test_a_file_is_replaced_only_on_request(export, run):
    Path("b.csv").write_text("mine")
    assert export("-o a.npz -o b.csv") == 1
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("b.csv", "mine")]
    assert export("-o b.csv --overwrite") == 0
    assert [run.uid in path.read_text() for path in Path().iterdir()] == [True]


@pytest.mark.parametrize(
    ("line", "warnings"),
    [
        ("-f -30", ["backward"]),
        ("-2 -f -30", ["the other way"]),
        ("-2 -f 25", []),
        ("twin-aborted -f 30 -o a.json", ["learned nothing", "ended early"]),
    ],
)
def test_unsuitable_tables_come_with_a_warning(export, capsys, line, warnings):
    assert export(line) == 0
    lines = [line for line in capsys.readouterr().err.splitlines() if "simulator" not in line]
    assert all(warning in line for warning, line in zip(warnings, lines, strict=True))


def test_users_text_never_begins_a_cell(run):
    note = 'a,=1+1;@SUM(A1)\t-2\r\n=3,"µ'
    (_, start), *rest = run.documents()
    noted = load_run([("start", {**start, "=key": note}), *rest])
    comments = [line for line in export_run(noted, "a.csv").read_text().splitlines() if "#" in line]
    assert "# md.stage: y" in comments
    for delimiter in ",;\t":
        assert all(len(row) == 1 and row[0][0] == "#" for row in csv.reader(comments, delimiter=delimiter))
    assert len(pd.read_csv("a.csv", comment="#")) == run.learner.actuator.table_size
    with np.load(export_run(noted, "a.npz", dac=Dac(16, (-200, 200)))) as arrays:
        assert json.loads(arrays["metadata"].item())["=key"] == note


def test_every_export_says_where_its_learner_was_taught(RE, run):
    driver = homemade.Driver()
    RE(learn_waveforms(driver, homemade.Sensor(driver), [30], AlphaILC(ACTUATOR)), documents := Documents())
    for stored, simulated, name in (
        (run, True, "piezo_driver"),
        (load_run(iter(documents)), False, driver.name),
    ):
        text, archive, learner = (export_run(stored, f"{name}.{end}") for end in ("csv", "npz", "json"))
        assert f"# simulated: {simulated}\n# driver: {name}\n" in text.read_text()
        with np.load(archive) as arrays:
            assert (arrays["simulated"], arrays["driver"]) == (simulated, name)
        described = json.loads(learner.read_text())
        assert (described["simulated"], described["driver"]) == (simulated, name)


def test_a_four_phase_rig_gets_the_volts_at_its_terminals(RE):
    limits = DriveLimits.four_phase((-10, 48), slew=5e4)
    rig = simulated_rig("ideal", drive_limits=limits, h0=8e-8, touch=7, grip=31)
    learner = AlphaILC(Actuator(8e-8, 3e-7, clamp_on=34, clamp_off=4))
    RE(learn_waveforms(*rig, [30] * 2, learner), documents := Documents())
    run, tables = load_run(iter(documents)), learner.waveforms(30)
    expected = {
        "phase1a": tables.clamp1 + tables.shear1,
        "phase1b": tables.clamp1 - tables.shear1,
        "phase2a": tables.clamp2 + tables.shear2,
        "phase2b": tables.clamp2 - tables.shear2,
    }
    table = pd.read_csv(export_run(run, "a.csv"), comment="#")
    assert list(table)[1:] == [f"{name}_V" for name in expected]
    with np.load(export_run(run, "a.npz", dac=Dac(16, (-10, 48)))) as codes:
        for name, volts in expected.items():
            np.testing.assert_allclose(table[f"{name}_V"], volts, atol=1e-12)
            np.testing.assert_allclose(np.interp(codes[name], (0, 65535), (-10, 48)), volts, atol=29 / 65534)
    with pytest.raises(ValueError, match="no clamp outputs"):
        export_run(run, "b.npz", dac=Dac(16, (-10, 48), clamp=(0, 48)))
