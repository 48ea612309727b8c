"""Circuits as users save them, and what reading must never do."""

import os
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.grid.script_syntax import parameters
from appf_uq.opendss import read_script
from appf_uq.opendss.scripts import files

MASTER = """Clear
New Circuit.town basekV=12.47  ! Zürich
/* New Load.ghost bus1=sourcebus kW=900
   still a comment */
Redirect Parts\\Lines.dss
New LoadShape.day npts=3 interval=1 mult=(file=Parts\\Shape.csv col=2 header=yes) useactual=yes
New Load.café bus1=é kV=12.47
~ kW=1 pf=0.9 yearly=day
Set VoltageBases=[12.47]
CalcVoltageBases
BusCoords XY.csv
"""
PARTS = {
    "Master.dss": MASTER,
    "Parts/Lines.dss": "// Lines\nNew Line.a bus1=sourcebus bus2=é length=2 units=km\n",
    "Parts/Shape.csv": "hour,kW\n1,300\n2,750.5\n3,100\n4,9000\n",
    "XY.csv": "bus,x,y\nSourceBus, 0, 0\nÉ, 2.5, -1\nelsewhere, 1, 1\n",
}


def save(folder, parts=PARTS, *, encode=str.encode, rename=str):
    for name, text in parts.items():
        path = folder / rename(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else encode(text))
    return folder / "Master.dss"


def notes_on_files(feeder):
    *notes, on_the_shape = feeder.notes
    assert "does not use the shapes" in on_the_shape
    return tuple(notes)


def assert_is_the_saved_circuit(feeder):
    assert feeder.loads == ("load.café",)
    assert feeder.devices.kw.tolist() == [750.5]
    assert feeder.topology.buses == ("sourcebus", "é")
    assert feeder.topology.xy.tolist() == [[0, 0], [2.5, -1]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    feeder = uq.read(save(tmp_path, encode=lambda t: t.replace("\n", line_end).encode(encoding)))
    assert_is_the_saved_circuit(feeder)
    assert notes_on_files(feeder) == ()


@pytest.mark.parametrize("rename", [str.upper, str.lower])
def test_file_names_in_another_case_and_an_awkward_folder(tmp_path, rename):
    save(tmp_path / unicodedata.normalize("NFD", "Réseau (n° 2)"), rename=rename)
    assert_is_the_saved_circuit(uq.read(f"{tmp_path}/réseau (n° 2)/Master.dss"))


@pytest.mark.parametrize("separator", [";", "\t"])
def test_tables_with_decimal_commas(tmp_path, separator):
    tables = {name: text for name, text in PARTS.items() if name.endswith(".csv")}
    local = {k: text.replace(", ", ",").replace(",", separator) for k, text in tables.items()}
    local = {name: text.replace(".", ",") for name, text in local.items()}
    assert_is_the_saved_circuit(uq.read(save(tmp_path, PARTS | local)))


def test_coordinates_that_are_no_numbers_leave_a_note(tmp_path):
    feeder = uq.read(save(tmp_path, PARTS | {"XY.csv": "bus,x,y\nsourcebus,n/a,0\né,1,2\n"}))
    assert feeder.coordinates == (("é", 1, 2),)
    assert notes_on_files(feeder) == ("XY.csv has no 'bus, x, y' on line 2.",)


def test_the_script_stands_alone(tmp_path):
    script = uq.read(save(tmp_path)).script
    assert not any(word in script.lower() for word in ("redirect", "file", ".csv"))
    assert_is_the_saved_circuit(read_script(script))


@pytest.mark.parametrize(
    "shape",
    [
        "npts=2 csvfile=one.csv",
        "npts=50 interval=0 csvfile=two.csv",
        "npts=2 pqcsvfile=pq.csv",
        "npts=2 mult=[sngfile=single.bin]",
        "npts=2 dblfile=double.bin",
        "npts=2\n~ mult=(File='one.csv')",
        "2 1 (file=one.csv)",
    ],
)
def test_every_kind_of_data_file(tmp_path, shape):
    master = MASTER.replace(MASTER[MASTER.index("npts=3") : MASTER.index(" useactual")], shape)
    data = {"one.csv": "3\n750.5\n", "two.csv": "0, 3\n1000, 750.5", "pq.csv": "3,1\n750.5,2"}
    data["single.bin"] = np.array([3, 750.5], "<f4").tobytes()
    data["double.bin"] = np.array([3, 750.5], "<f8").tobytes()
    assert_is_the_saved_circuit(uq.read(save(tmp_path, PARTS | data | {"Master.dss": master})))


@pytest.mark.parametrize(
    "run",
    [
        "Compile (My model/Master.dss)\nRedirect after",
        'cd "My model"\nRedirect Master.dss\nRedirect after.dss',
        "Set DataPath='my MODEL'\ncomp master.dss\nredir ..\\My model\\after.dss ! unquoted",
        'var @file="My model/Master.dss"\nCompile @file\nRedirect after.dss',
        "Compile [C:\\Users\\someone\\My model\\Master.dss]\nRedirect after.dss",
    ],
)
def test_nested_folders(tmp_path, run):
    save(tmp_path / "My model", PARTS | {"after.dss": "Load.café.kW=5\nkvar=2\n"})
    feeder = uq.read(save(tmp_path, {"Master.dss": run}))
    assert (feeder.devices.kw[0], feeder.devices.kvar[0]) == (5, 2)


def test_reading_leaves_no_trace(tmp_path, monkeypatch):
    effects = f"""New EnergyMeter.m element=Line.a action=zonedump
    New Monitor.m element=Line.a
    New Generator.g bus1=é kV=12.47 kW=1 debugtrace=yes userm=library.dll
    New Generator.h bus1=é kV=12.47 kW=1 D=1 library.dll
    Edit LoadShape.day act=dblsave
    Set DemandInterval=true DIVerbose=true tracec=yes log=yes recorder=yes querylog=yes
    Set editor="touch {tmp_path}/opened"
    Solve mode=daily number=2 demand=true
    Show voltages
    sh currents
    Export voltages out.csv
    ex powers {tmp_path}/out.csv
    Save circuit dir=saved
    Dump
    Plot circuit
    DOScmd touch ran
    var @verb=expo
    @verb losses
    CloseDI
    """
    master = save(tmp_path / "model", PARTS | {"Master.dss": MASTER + effects})
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    before = sorted(tmp_path.rglob("*"))
    feeder = uq.read(os.path.relpath(master))
    assert sorted(tmp_path.rglob("*")) == before
    assert Path.cwd() == tmp_path / "here"
    notes = " ".join(feeder.notes).lower()
    assert "skipped show (master.dss, line 20; master.dss, line 21)" in notes
    for word in ("export", "save", "dump", "plot", "doscmd", "usermodel", "debugtrace", "editor"):
        assert word in notes
        assert word not in feeder.script.lower()
    assert "library" not in feeder.script


def test_a_read_only_folder(tmp_path):
    master = save(tmp_path / "locked", PARTS | {"Master.dss": MASTER + "Solve\nShow voltages"})
    master.parent.chmod(0o555)
    try:
        assert_is_the_saved_circuit(uq.read(master))
    finally:
        master.parent.chmod(0o755)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Parts/Lines.dss": "\nRedirect ../master.dss"}, "Lines.dss, line 2: The redirects never"),
        ({"Parts/Lines.dss": "Redirect Line.dss"}, "line 1: .*Did you mean 'Lines.dss'"),
        ({"Parts/Lines.dss": "\n\nNew Line.a buss=x"}, r"^Lines.dss, line 3: OpenDSS rejects"),
        ({"Parts/Lines.dss": b"PK\3\4\0\0\1"}, "Master.dss, line 5: .* not a text file"),
        ({"Parts/Shape.csv": "hour\n1\n"}, "line 6: Line 2 of Shape.csv has 1 of the 2 columns"),
    ],
)
def test_broken_files_are_named(tmp_path, changes, message):
    with pytest.raises(uq.FeederError, match=message):
        uq.read(save(tmp_path, PARTS | changes))


def test_missing_files_and_folders(tmp_path):
    save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'Master\.dss'"):
        uq.read(tmp_path / "Mastr.dss")
    with pytest.raises(uq.FeederError, match="not a file"):
        uq.read(tmp_path)


@pytest.mark.usefixtures("reading_in_this_process")
def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.dss").open("wb") as huge:
        huge.truncate(files.MAX_BYTES + 1)
    with pytest.raises(uq.FeederError, match="limit of 256 MiB"):
        uq.read(tmp_path / "huge.dss")
    monkeypatch.setattr(files, "MAX_READS", 40)
    doubling = {f"{k}.dss": f"Redirect {k + 1}.dss\n" * 2 for k in range(30)} | {"30.dss": ""}
    with pytest.raises(uq.FeederError, match="in 40 files"):
        uq.read(save(tmp_path, doubling).with_name("0.dss"))


words = st.text("abc1.%-/", min_size=1, max_size=5).filter(lambda word: "//" not in word)
values = words | st.builds(
    "{0[0]}{1} !{2}{0[1]}".format, st.sampled_from(['""', "[]", "()"]), words, words
)


@given(st.lists(st.tuples(st.just("") | words, values)), st.sampled_from([" ", ", ", "\t"]))
def test_parameters_are_found_however_they_are_spaced(pairs, gap):
    text = gap.join(f"{name} = {value}" if name else value for name, value in pairs) + " ! a=b"
    assert [(found.name, found.raw) for found in parameters(text)] == pairs


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ('é,"1,234,567.5","-12,345"', (1234567.5, -12345)),
        ("é,1,234,567.5,12,345.25", (1234567.5, 12345.25)),
        ("é, 1,234, 12,345", (1234, 12345)),
        ("é 1,234.5 678", (1234.5, 678)),
        ("é\t1,234.5\t1,234,567", (1234.5, 1234567)),
        ("é;1.234,5;1,234", (1234.5, 1.234)),
        ('é,"1,5","2,25"', (1.5, 2.25)),
        ("é,10,200,0", (10, 200)),
        ("é,10.5,20.5,7", (10.5, 20.5)),
        ("é,1,234,5,678", None),
    ],
)
def test_thousands_commas_in_coordinates(tmp_path, row, expected):
    feeder = uq.read(save(tmp_path, PARTS | {"XY.csv": f"sourcebus,0,0\n{row}\n"}))
    assert feeder.coordinates[1:] == ((("é", *expected),) if expected else ())
    assert notes_on_files(feeder) == (() if expected else ("XY.csv has no 'bus, x, y' on line 2.",))


def test_no_note_or_script_holds_a_local_folder(tmp_path):
    folder = tmp_path / "client ACME"
    master = f"""Var @parts="{folder}/Parts/Lines.dss"
{MASTER.replace("Redirect Parts", "Redirect C:/Users/ACME/Parts")}
New Load.shop bus1=é kV=12.47 kW=5  ! from \\\\server\\ACME\\loads.xlsx
BusCoords absent.dat
BusCoords "{folder}/gone.dat"
CD "D:\\ACME files\\old"
Set DataPath="{folder}/results"
"""
    save(folder, PARTS | {"Master.dss": master, "More.dss": "Edit Load.shop kW=7"})
    feeder = uq.read(folder / "Master.dss", commands=[f'Redirect "{folder}/More.dss"'])
    told = " ".join([*feeder.notes, *feeder.commands, feeder.script])
    assert "ACME" not in told
    assert tmp_path.name not in told
    for name in ("'absent.dat'", "'gone.dat'", "read Parts/Lines.dss", "to old,", '"More.dss"'):
        assert name in told
    assert feeder.customer_demand_kw["load.shop"] == 7
