import datetime as dt
import random
import re
import zipfile
from contextlib import nullcontext

import numpy as np
import openpyxl
import pytest

from fracdolfinx.io import read_series
from fracdolfinx.io.measurements.sheets import MAX_UNPACKED_BYTES
from fracdolfinx.support.errors import InputError, on_root

serial = pytest.mark.serial


@pytest.fixture
def load(comm, folder):
    """Read text, bytes, or a workbook that is given as {sheet: rows}."""

    def save(content, path):
        if not isinstance(content, dict):
            return path.write_bytes(content if isinstance(content, bytes) else content.encode())
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in content.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        return book.save(path)

    def load(content, **keys):
        name = "data.xlsx" if isinstance(content, dict) else "data.txt"
        on_root(comm, lambda: save(content, folder / name))
        return read_series(comm, {"file": name, **keys}, folder, negative_times=False)

    return load


def pairs(series):
    return list(zip(series.times.tolist(), series.values.tolist(), strict=True))


def untidy(rng):
    """A random table as rows of cells, the keys that read it, and the clean readings."""
    times = sorted(rng.sample(range(4000), rng.randint(3, 9)))
    clean = [(t / 16 + 1 / 32, rng.randint(-999, 999) / 64 + 1 / 128) for t in times]
    rows = [list(pair) for pair in clean]
    header = [rng.choice(["Time", "TIME", "time (min)"]), rng.choice(["Conc", "conc [µg/l]"])]
    keys = {"time": "time", "value": "Conc"} if rng.random() < 0.6 else {}
    for _ in range(rng.randrange(3)):
        rows.insert(rng.randint(1, len(rows)), [5000.5, rng.choice(["NaN", "n/a", "-"])])
    above = [header, *[["min", "mg/l"]] * rng.randrange(2)]
    if keys and rng.random() < 0.6:
        rows = [[*row, "B1", 7] for row in rows] + [[t, 1, "B2", 8] for t, _ in clean]
        above = [[*header, "Well", "Depth"]]
        order = rng.sample(range(4), 4)
        above, rows = ([[row[i] for i in order] for row in part] for part in (above, rows))
        keys["where"] = rng.choice([{"well": "b1"}, {"Depth": 7}])
    if rng.random() < 0.3:
        rng.shuffle(rows)
    titles = rng.sample(
        [["Tracer test"], [], ["Temperature", 25], ["# by bailer"]], rng.randrange(4)
    )
    notes = rng.sample([[], ["Pump stopped early"], ["end"]], rng.randrange(3))
    return [*titles, *above, *rows, *notes], keys, clean


def as_text(rng, rows):
    separator, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", "|.", " .", " ,"])
    quote = '"' * (separator != " " and rng.random() < 0.2)

    def cell(value):
        return quote + (value if isinstance(value, str) else str(value).replace(".", mark)) + quote

    gap = separator + " " * rng.randrange(3)
    text = rng.choice(["\n", "\r\n", "\r"]).join(gap.join(map(cell, row)) for row in rows)
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


@serial
def test_untidy_tables_give_the_clean_readings(load):
    for seed in range(400):
        rng = random.Random(seed)
        rows, keys, clean = untidy(rng)
        content = as_text(rng, rows) if seed % 16 else {"Notes": [["none"]], "Data": rows}
        assert pairs(load(content, **keys)) == clean, seed


@serial
def test_a_spoilt_cell_is_named_by_its_line(load):
    for seed in range(300):
        rng = random.Random(seed)
        rows, keys, clean = untidy(rng)
        pair = rng.choice(clean)
        line = next(i for i, row in enumerate(rows) if set(pair) <= set(row))
        good = rng.choice(pair)
        bad = rng.choice([f"{good}x", f"O{good}", f"{good}.1", str(good).replace(".", "..") + "?"])
        rows[line][rows[line].index(good)] = bad
        with pytest.raises(InputError, match=f"line {line + 1},"):
            load(as_text(rng, rows), **keys)


@serial
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_files_are_read_or_refused(load, rounds=500):
    rng, read = random.Random(0), 0
    for _ in range(rounds):
        rows, keys, _ = untidy(rng)
        data = bytearray(as_text(rng, rows))
        for _ in range(rng.randrange(1, 6)):
            data[rng.randrange(len(data))] = rng.choice(b',;\t\n"#.-e1 x:%<')
        try:
            read += bool(np.isfinite(load(bytes(data), **keys).values).all())
        except InputError as error:
            assert "data.txt" in str(error)
    assert 0 < read < rounds


EXPECTED = [(0, 0.5), (90, 0.25)]
NOON = dt.datetime(2024, 3, 1, 12)
READ = {
    "percent": ("t,f\n0,50%\n90,25 %\n", {}),
    "swapped": ("Conc,Time\n0.5,0\n0.25,90\n", {}),
    "named by number": ("depth,a,b\n0,7,0.5\n90,7,0.25\n", {"time": 1, "value": 3}),
    "header above rows": (
        "t,c\n1,1\n\nc,t\n9,9\n0.5,0\n0.25,90\n1,99\n",
        {"time": "t", "value": "c", "rows": [6, 7]},
    ),
    "rows with header": ("x\nt c\n0 0.5\n90 0.25\n0 0\n", {"time": "t", "rows": [2, 4]}),
    "comment as header": ("# time (s), head (m)\n0 .5\n90 2.5D-01\n", {"value": "head"}),
    "header on two lines": ('"Time\n(s)",c\n0,0.5\n90,0.25\n', {"time": "time"}),
    "totals": (
        "id,t,c\nA,0,0.5\nA,90,0.25\nTotal,90,0.75\nMean:,45,0.375\n",
        {"time": "t", "value": "c"},
    ),
    "notes beside": ('t,c,note\n0,0.5,\n90,0.25,"cloudy, 2 days"\nMean,0.375\n', {}),
    "before the start": ("t,c\n5,1\n10,0.5\n55,0.25\n", {"start": 10, "time_scale": 2}),
    "elapsed": ("t,c\n0:00:00,0.5\n0:01:30,0.25\n", {}),
    "minutes": ("t,c\n0:00,0.5\n1:30,0.25\n", {"time_format": "%M:%S"}),
    "clock": ("t,c\n11:59:00 AM,0.5\n12:00:30 PM,0.25\n", {"start": dt.time(11, 59)}),
    "ISO": ("t,c\n2024-03-01T13:00+01:00,0.5\n2024-03-01T12:01:30Z,0.25\n", {"start": NOON}),
    "day first": (
        "Datum;Zeit;c\n29.02.2024;23:59;0,5\n01.03.2024;00:00:30;0,25\n",
        {"time": ["Datum", "Zeit"], "start": "29.02.2024 23:59"},
    ),
    "own format": (
        "t,c\n01/03/24 12h00m00,0.5\n01/03/24 12h01m30,0.25\n",
        {"time": 1, "value": 2, "time_format": "%d/%m/%y %Hh%Mm%S", "start": NOON},
    ),
    "thousands": ("t;c\n0;0,5\n9.000;0,25\n", {"decimal": ",", "time_scale": 0.01}),
    "sheet of dates": (
        {"A": [[1, 2]], "B": [[None, NOON, 0.5], [None, NOON + dt.timedelta(seconds=90), "0,25"]]},
        {"sheet": "b", "start": NOON},
    ),
    "settled thousands": ('t,c\n0,0.5\n"9,000",0.25\n', {"time_scale": 0.01}),
    "millions": ("t;c\n0;0,5\n94.371.840;0,25\n", {"time_scale": 2**-20}),
    "dates and tabs": ("t\tc\n2024-03-01 12:00\t0.5\n2024-03-01 12:01:30\t0.25\n", {"start": NOON}),
    "blank time": ("t,c\n0,0.5\n,7\n90,0.25\n", {}),
    "units": ("t,c\n0 s,0.5 mg/l\n90 s,0.25 mg/l\n", {}),
    "units after tabs": ("Day 0\t0,5m\nDay 90\t0,25m\n", {}),
    "labels like units": ("t,at,c\n0,5 cm,0.5\n90,5 cm,0.25\n", {}),
    "a unit for each": (
        "k,t,c\nA,0,0.5 m\nB,0,3 cm\nA,90,0.25 m\nB,90,4 cm\n",
        {"where": {"k": "A"}, "time": "t", "value": "c"},
    ),
    "serial dates": ("t;c\n45352,5;0,5\n45352,5010416667;0,25\n", {"start": NOON}),
    "guarded name": ("t,'-5 m,b\n0,0.5,1\n90,0.25,1\n", {"time": "t", "value": "-5 m"}),
    "markers": ("t,c\n0,0.5\n1,-9999.0\n2,err\n90,0.25\n", {"missing": [-9999, "ERR"]}),
    "zero as marker": ("t,c\n0,0.5 m\n1,0 m\n90,0.25 m\n", {"missing": 0}),
    "value scale": ("t,c\n0,-50\n90,-25\n", {"value_scale": -0.01}),
    "sheet of durations": ({"A": [[dt.timedelta(0), 0.5], [dt.timedelta(seconds=90), 0.25]]}, {}),
}


@serial
@pytest.mark.parametrize("name", READ)
def test_ways_of_keeping_two_readings(load, name):
    content, keys = READ[name]
    assert pairs(load(content, **keys)) == EXPECTED


@pytest.mark.ranks
def test_the_account_names_every_row_left_out(load):
    text = "t,c,sd\n-1,1,1\n0,0,0\n1,,\n2,<0.01,\nrain\n3,4,0.5\n3,5,0.25\nmean,4,\n"
    with pytest.warns(UserWarning, match="line 5: Readings beyond a detection limit"):
        series = load(text, time="t", value="c", sd="sd")
    assert (pairs(series), series.sd.tolist()) == ([(3, 4), (3, 5)], [0.5, 0.25])
    assert "value 'c' (column 2)" in series.account and "2 rows used" in series.account
    assert sorted(re.findall(r"line (\d) \(", series.account)) == list("234569")


@serial
def test_replicates_deviations_and_profiles(load):
    series = load("t,a,b\n1,2,4\n2,,6\n", value=["a", "b"], sd="50%")
    assert (pairs(series), series.sd.tolist()) == ([(1, 2), (1, 4), (2, 6)], [1, 2, 3])
    assert load("1 2\n2 3\n", sd=0.5).sd.tolist() == [0.5, 0.5]
    profile = load("depth_mm,c\n20,1\n10,2\n", position="depth_mm", position_scale=0.1, at=7)
    assert (pairs(profile), profile.positions.tolist()) == ([(7, 2), (7, 1)], [[1], [2]])
    scan = load("t,x,y,c\n2,0,1,5\n1,3,4,6\n", time="t", position=["x", "y"])
    assert (pairs(scan), scan.positions.tolist()) == ([(1, 6), (2, 5)], [[3, 4], [0, 1]])


@serial
@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("depth_mm,c\n1,2\n", {}, "line 1, column 1: 'depth_mm' does not name a time"),
        ("O.005,1\n0.01,2\n0.02,3\n", {}, "line 1, column 1: 'O.005'"),
        ("t,c\nfirst,1\n0.01,2\n", {}, "line 2, column 1: 'first'"),
        ("t,a,b\n1,2,3\n", {}, "Name the columns.*'b' .column 3"),
        ("t,Conc\n1,2\n", {"value": "konc"}, "Did you mean 'Conc'"),
        ("t,c,c\n1,2,3\n", {"value": "c"}, "Column 2 is named 'c' too"),
        ("t,c\n0,5,0,25\n", {"time": "t", "value": "c"}, "line 2, column 3: .*decimal commas"),
        ("t a b\n1 2 3\n2 3\n3 4 5\n", {"time": 1, "value": 2}, "line 3, .*ends early"),
        ("t;c\n1;1.234\n", {}, "line 2, column 2: .*decimals or thousands"),
        ("t,c\n1,45%\n2,50\n", {}, "line 3, column 2: '50' has no % sign"),
        ("t,c\n1,2\n2,3\n3,4\nSecond run\n1,2\n", {}, r"line 6.*rows = \[2, 4\]"),
        ("t,c\n09:00:00,1\n", {}, "line 2, column 1: .*start ="),
        ("t,c\n0:00,1\n1:30,2\n", {}, "line 2, column 1: .*time_format"),
        ("t,c\n01/02/2024,1\n01/03/2024,2\n", {"start": "01/02/2024"}, "day or the month"),
        ("t,c\n23:00:00,1\n01:00:00,2\n", {"start": "23:00:00"}, "line 3.*midnight"),
        ("t,c,s\n1,2,\n2,3,1\n", {"time": 1, "value": 2, "sd": 3}, "line 2, column 3: .*sd"),
        ("w,t,c\nA,1,2\n", {"where": {"w": "B"}}, "No row has 'B'"),
        ("w,t,c\nA,1,2\n,2,3\nB,1,2\n", {"where": {"w": "A"}}, "line 3, column 1: .*merged"),
        ("t,c\n1,2 m\n2,35 cm\n3,4 m\n", {}, "line 3, column 2: '35 cm' lacks the unit 'm'"),
        ("t,c\n1,35\n2,3 m\n3,4 m\n", {}, "line 2, column 2: '35' lacks the unit"),
        ("t,c\n1,1\n2,-9999\n3,2\n4,3\n", {}, "line 3, column 2: .*missing = -9999;"),
        ("t,c\n1,1\n2,1e30\n3,2\n4,3\n", {}, "line 3, column 2: .*marker"),
        ("t,c\n60,1\n120,2\n", {"start": NOON}, "no serial dates"),
        ("1,2\n", {"value_scale": 0}, "cannot be 0"),
        ("1,2\n", {"interval": -1}, "true or a positive time"),
        ("1,2\n", {"rows": [5, 9]}, "last line with anything is 1"),
        ("1,2\n", {"row": [1, 2]}, "Did you mean 'rows'"),
        ("1,2\n", {"time": 0}, "number from 1"),
        ("1,2\n", {"position": 1}, "A profile needs"),
        ({"A": [[1, 2]], "B": [[1, 2]]}, {}, "Several sheets hold data: 'A', 'B'"),
        ({"Data": [[1, 2]]}, {"sheet": "Date"}, "Did you mean 'Data'"),
        ({"A": [[1, 2], [2, "=B1*2"]]}, {}, "line 2, column 2: .*formula"),
        (b"\xd0\xcf\x11\xe0", {}, r"Save it as \.xlsx"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(load, content, keys, message):
    with pytest.raises(InputError, match=message):
        load(content, **keys)


@serial
def test_scales_apply_to_deviations_and_intervals(load):
    text = "t,c,sd\n60,100,10\n120,-1,10\n300,200,20\n"
    keys = {"time": 1, "value": 2, "sd": 3, "missing": -1, "time_scale": 0.5, "value_scale": -0.1}
    series = load(text, **keys, interval=True)
    assert (pairs(series), series.sd.tolist()) == ([(30, -10), (150, -20)], [1, 2])
    assert series.intervals.tolist() == [30, 90]
    assert load(text, **keys, interval=20).intervals.tolist() == [10, 10]


@serial
def test_a_reading_may_look_like_a_marker(load):
    assert 999 in load("1 100\n2 500\n3 700\n4 999\n").values
    assert -9999 in load("1 1\n2 5\n3 7\n4 -9999\n", missing=[]).values


@serial
def test_many_blank_times_are_warned_of(load):
    with pytest.warns(UserWarning, match="line 3: 2 rows are left out.*merged"):
        load("t,c\n1,1\n,2\n2,3\n,4\n")


@serial
@pytest.mark.parametrize(
    ("stored", "flag", "is_read"), [("00", "1", False), ("00", "0", True), ("07", "1", True)]
)
def test_a_stored_zero_is_a_reading_only_if_it_was_calculated(
    comm, load, folder, stored, flag, is_read
):
    with pytest.raises(InputError, match="never calculated"):
        load({"A": [[1, "=A1-1"], [2, "=A2*A1"]]})
    values = iter(stored)
    with (
        zipfile.ZipFile(folder / "data.xlsx") as old,
        zipfile.ZipFile(folder / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            text = old.read(name).decode().replace('OnLoad="1"', f'OnLoad="{flag}"')
            new.writestr(name, re.sub("<v ?/>|<v></v>", lambda _: f"<v>{next(values)}</v>", text))
    with nullcontext() if is_read else pytest.raises(InputError, match="never calculated"):
        series = read_series(comm, {"file": "b.xlsx"}, folder)
        assert series.values.tolist() == list(map(int, stored))


def test_a_workbook_past_the_limit_is_refused_unread(comm, folder):
    def write():
        with zipfile.ZipFile(folder / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as z:
            z.writestr("xl/worksheets/sheet1.xml", bytes(MAX_UNPACKED_BYTES + 1))

    on_root(comm, write)
    with pytest.raises(InputError, match="over the limit of 100 MB"):
        read_series(comm, {"file": "big.xlsx"}, folder)
