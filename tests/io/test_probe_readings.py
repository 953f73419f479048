import random

import numpy as np
import pytest

from fracdolfinx.io import read_measurements
from fracdolfinx.support.errors import InputError, on_root
from fracdolfinx.support.files import csv_text

pytestmark = pytest.mark.serial

CLEAN = "t,a,b\n0,1,0\n0.5,0.25,-0.001\n1.5,,1250.5\n"
TIMES, VALUES = [0, 0.5, 1.5], [[1, 0], [0.25, -0.001], [np.nan, 1250.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(comm, folder):
    def load(content, probes=2):
        data = content if isinstance(content, bytes) else content.encode()
        on_root(comm, lambda: (folder / "data.csv").write_bytes(data))
        return read_measurements(comm, folder / "data.csv", probes)

    return load


VARIANTS = {
    "clean": CLEAN,
    "as run writes it": csv_text(
        ["t", "(0.25, 0.5)", "=b"], [[t, *v] for t, v in zip(TIMES, VALUES, strict=True)]
    ),
    "decimal commas": GERMAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "blanks": "# t a b\n  0   1  0\n0.5 0.25 -1e-3\n1.5  NaN  1250.5",
    "byte-order mark": CLEAN.partition("\n")[2].encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("a", "µg/l").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "title": '2024 run 3, "column; B\nTemperature,25\n\n' + CLEAN,
    "year as title": "2024;;\n" + GERMAN,
    "units": CLEAN.replace("b\n", "b\ns,mg/l,mg/l\n"),
    "positions as header": CLEAN.replace("a,b", "0.25,0.75"),
    "no header": GERMAN.partition("\n")[2],
    "blank rows": CLEAN.replace("\n", "\n,,\n \n") + "2,,\n",
    "unsorted": "1.5,#N/A,1250.5\n0,1,0\n0.5,0.25,−1E-3\n",
    "quoted": 't,a,b\n"0","1","0"\n"0,5", "0,25","-0,001"\n"1,5","","1.250,5"\n',
    "declared": "sep=;\n" + GERMAN,
    "trailing separators": GERMAN.replace("\n", ";;\n"),
    "indented": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "probes in another order": "t,Probe 2,probe_1\n0,0,1\n0.5,-0.001,0.25\n1.5,1250.5,\n",
    "header repeated": CLEAN.replace("1.5", "t,a,b\n1.5"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_saving_gives_the_same_numbers(load, name):
    times, values = load(VARIANTS[name])
    assert times.tolist() == TIMES
    np.testing.assert_array_equal(values, VALUES)


def test_columns_headed_by_coordinates_find_their_probes(load):
    assert load("t,x=0.75,x=0.25\n1,2,3\n", [[0.25], [0.75]])[1].tolist() == [[3, 2]]
    assert load('t,"(0, 1)","(1, 0)"\n1,2,3\n', [[1, 0], [0, 1]])[1].tolist() == [[3, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,well 2,well 1\n1,2,3\n", "in the case's order"),
        ("t,probe_2,other\n1,2,3\n", "in the case's order"),
        ("t,level,sd\n1,2,3\n", "in the case's order"),
        ("lag,a,b\n1,2,3\n", "'lag' is taken for the time"),
        (CLEAN + "2,<0.01,1\n", "line 5: .*detection limit"),
    ],
)
def test_what_may_be_meant_otherwise_is_told(load, content, message):
    with pytest.warns(UserWarning, match=message):
        load(content)


def test_repeated_times_are_kept(load):
    times, values = load("2;1,500\n1;2,250\n2;3\n", probes=1)
    assert (times.tolist(), values.tolist()) == ([1, 2, 2], [[2.25], [1.5], [3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;a;b\n1;1.234;2\n", "line 2, column 2: .*decimals or thousands"),
        ("t\ta\tb\n1\t2\t1,234\n", "line 2, column 3: .*decimals or thousands"),
        ("0,5;0,25;1\n1,5;1.23;2\n", "line 2, column 2: .*ambiguous"),
        ("t,a,b\n0,5,0,25,1,5\n", "line 2, column 4: .*decimal commas"),
        ("t,a,b\n1,2,3\n\n2,3\n", "line 4, column 3: The row ends early"),
        ("t,a,\n1,2,\n", "column 3: It is empty throughout"),
        (CLEAN + "2,lost,1\n", "line 5, column 2"),
        ("O.005,1,2\n0.2,1,2\n", "line 1, column 1: 'O.005'"),
        ("l,1,2\n2,1,2\n", "line 1, column 1"),
        ("depth_mm,a,b\n1,2,3\n", "line 1, column 1: 'depth_mm' does not name a time"),
        ("run,Time,b\n1,2,3\n", "line 1, column 1: 'run' does not name a time"),
        (CLEAN + "2,1,1e999\n", "line 5, column 3"),
        (CLEAN + "mean,1,1\n", "line 5, column 1"),
        (CLEAN + "2,-9999,1\n3,1,1\n", "line 5, column 2: '-9999' looks like the marker"),
        (CLEAN + "-2,1,1\n", "line 5, column 1: .*negative"),
        (CLEAN.replace("\n0,", "\nO,"), "line 2, column 1"),
        ("0.1s,1,2\n0.2,1,2\n", "line 1, column 1"),
        ("0.1,a,b\n0.2,1,2\n", "line 1, column 2"),
        ("t,a,b\n", "No row"),
        ("", "No row"),
        (b"PK\x03\x04\0\0\x08\x08abcdefghij", "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_tables_are_read_or_refused(load, rounds=600):
    rng, read = random.Random(0), 0
    texts = [text for text in VARIANTS.values() if isinstance(text, str)]
    for _ in range(rounds):
        pieces = list(rng.choice(texts))
        for _ in range(rng.randrange(1, 4)):
            pieces[rng.randrange(len(pieces))] = rng.choice([*',;\t\n"#.-e1 x', "", "sep="])
        try:
            times, values = load("".join(pieces))
        except InputError:
            continue
        assert values.shape == (len(times), 2) and len(times) and (np.diff(times) >= 0).all()
        read += 1
    assert 0 < read < rounds
