"""Files as loggers and spreadsheets save them."""

import zipfile

import h5py
import numpy as np
import pytest

from alpha_ilc_bluesky.recordings import headers
from alpha_ilc_bluesky.recordings.reading import read_recording

ROWS = [(0.5 * n, 2500 + 0.125 * n, 7.5 * n) for n in range(12)]  # ms, µm and degrees
HEADER = ("t [ms]", "Position (um)", "Angle (deg)")
TIME, POSITION, ANGLE = np.transpose(ROWS) * [[1e-3], [1e-6], [np.pi / 180]]


def text(header=HEADER, separator=",", decimal=".", end="\n", cell="{}"):
    rows = [[cell.format(str(value).replace(".", decimal)) for value in row] for row in ROWS]
    return "".join(separator.join(row) + end for row in [*([header] if header else []), *rows])


def stamped():
    rows = (f"2025-03-01 10:00:00.{round(t * 1000):06d},{y},{a}\n" for t, y, a in ROWS)
    return "Timestamp (s),Position (um),Angle (deg)\n" + "".join(rows)


FORMS = {
    "commas": text(),
    "commas and spaces": text(separator=", "),
    "semicolons": text(separator=";"),
    "tabs": text(separator="\t"),
    "bars": text(separator="|"),
    "aligned with spaces": text(separator=" ", cell="{:>12}"),
    "decimal commas": text(separator=";", decimal=","),
    "decimal commas and tabs": text(separator="\t", decimal=","),
    "decimal commas and spaces": text(separator=" ", decimal=","),
    "quoted decimal commas": text(decimal=",", cell='"{}"'),
    "title": "Stage 3, run 7\nRate,2000,12\n\n" + text(),
    "title from a spreadsheet": "sep=;\nStage 3;;\n;;\n" + text(separator=";"),
    "commented header": "# logger 2.1\n# " + text(separator=" "),
    "blank rows": "\n" + text(end="\n\n"),
    "rows of separators": text(end="\n,,\n"),
    "trailing separators": text(end=",\n"),
    "footer": text() + "End of data\n",
    "CRLF": text(end="\r\n"),
    "CR": text(end="\r"),
    "BOM": text().encode("utf-8-sig"),
    "UTF-16": text(separator="\t").encode("utf-16"),
    "Windows-1252": text(("t [ms]", "Position (µm)", "Angle (°)")).encode("cp1252"),
    "capitals": text(("TIME [MS]", "Position (µm)".upper(), "ANGLE (DEG)")),
    "suffixes": text(("time_ms", "pos_um", "alpha_deg")),
    "slashes and words": text(("t / ms", "Stage position in microns", "θ angle (degrees)")),
    "wide brackets": text(("t（ms）", "Position（um）", "Angle（deg）")),
    "row of units": "Time,Position,Angle\n" + text(("ms", "[µm]", "deg")),
    "column of text": text(end=",ok\n"),
    "dates": stamped(),
}


def read(tmp_path, content, columns=None, units=None, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(path, columns or {}, units or {}, **options)


def check(recording):
    np.testing.assert_allclose(recording.time, TIME, rtol=1e-12)
    np.testing.assert_allclose(recording.position, POSITION, rtol=1e-12)
    np.testing.assert_allclose(recording.angle, ANGLE, rtol=1e-12)
    assert not recording.assumed


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_numbers(tmp_path, form):
    check(read(tmp_path, FORMS[form]))


def test_options_say_what_a_header_does_not(tmp_path):
    units = {"time": "ms", "position": "1e-6", "angle": "deg"}
    check(read(tmp_path, text(None), {"time": 1, "position": "2", "angle": 3}, units))
    named = {"position": "laser", "angle": "CH 2"}
    check(read(tmp_path, text(("n", "Laser (counts)", "ch 2")), named, units, sample_rate=2000))


def test_columns_without_a_unit_are_si_and_are_named(tmp_path):
    recording = read(tmp_path, text(("t [ms]", "position", "angle")))
    assert recording.position[0] == 2500 and recording.assumed == "position in m, angle in rad"


def test_a_row_with_an_empty_cell_is_left_out(tmp_path):
    recording = read(tmp_path, text().replace("2500.125", "").replace("2500.25", "NaN"))
    np.testing.assert_allclose(recording.position, np.delete(POSITION, [1, 2]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("t,Clamp 1,Clamp 2\n", "no rows of numbers"),
        (text(None), "--column position=2. It has 3 columns and no header"),
        (text(("t", "x", "y")), "columns 2 and 3 could each be the position"),
        (text(("t", "position", "force")), "needs the angle or the four voltages"),
        (text(("t", "position", "clamp1")), "only some of the four voltages"),
        (text(("t", "position (counts)", "angle")), "has the unit 'counts'"),
        (text(decimal=","), "commas cannot both part the columns and mark decimals"),
        (text(separator=";").replace("2500.125", "2500,125"), "one decimal mark"),
        (text(separator=";").replace("2500.125", "2,500.125"), "line 3 has '2,500.125'.*thousands"),
        ("t;position;angle\n" + "1;2,500;3\n" * 5, "may mark decimals or thousands"),
        (text().replace("2500.5", "OVER"), "line 6 has 'OVER' in column 2"),
        (text().replace("2500.5", "2500,5"), "uneven: line 6"),
        (text() + text(None), "time goes back"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(("row", "message"), [("9;1.5;2", "has '1.5'"), ("9;1;2;3", "line 40002, saw 4")])
def test_a_fault_far_into_a_file_is_found(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "t;position;angle\n" + "0,25;1,5;2\n" * 40_000 + row)


def test_npz_and_hdf5(tmp_path):
    times, positions, angles = np.transpose(ROWS)
    np.savez(tmp_path / "a.npz", t_ms=times, Position_um=positions[:, None], angle_deg=angles, rate=2000)
    check(read_recording(tmp_path / "a.npz", {}, {}))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/log"] = np.rec.fromarrays([times, angles], names=["time_ms", "angle_deg"])
        file["entry/sensor/position"] = positions
        file["entry/sensor/position"].attrs["units"] = np.bytes_("um")
        file["entry/matrix"] = ROWS
    check(read_recording(tmp_path / "a.h5", {}, {}))
    check(read_recording(tmp_path / "a.h5", {"position": "matrix[1]"}, {"position": "um"}))


def test_arrays_of_unequal_length_and_workbooks_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", time=TIME, position=POSITION[1:], angle=ANGLE)
    with pytest.raises(ValueError, match="time has 12, position has 11"):
        read_recording(tmp_path / "a.npz", {}, {})
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="save the sheet as CSV"):
        read_recording(tmp_path / "a.xlsx", {}, {})


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("position", (10**10,), float, chunks=True)  # it takes no room until it is read
    with pytest.raises(ValueError, match="limit of 20,000,000 rows"):
        read_recording(tmp_path / "a.h5", {}, {})
    monkeypatch.setattr(headers, "MAX_ROWS", 11)
    with pytest.raises(ValueError, match="limit of 11 rows"):
        read(tmp_path, text())
