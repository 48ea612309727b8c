"""No call or command loses a user's file, runs a stored script unscreened or tells a local path."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.opendss import read_script
from appf_uq.samplers import Normal

CIRCUIT = """
New Circuit.c basekV=12.47
New Line.main bus1=sourcebus bus2=town length=4 units=km normamps=300
New Load.town bus1=town kV=12.47 kW=2000 pf=0.95
Set VoltageBases=[12.47]
CalcVoltageBases
SetBusXY sourcebus 0 0
SetBusXY town 1 1
"""
QUEUE = "name,kind,bus,kw,notes\na,pv,town,1,my only copy\n"
QUICK = ["--samples", "16", "--threads", "1", "--quiet"]


def study_of(feeder):
    return uq.Study(feeder, {"d": uq.vary("load.*", Normal(1, 0.1))}, threads=1)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_circuit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.dss").write_text(CIRCUIT)


@pytest.fixture(scope="module")
def writers():
    study, plant = study_of(read_script(CIRCUIT)), uq.PV(10, bus="town")
    result = study.run(64, rng=1)
    hosting = study.hosting_capacity(placements=4, map_samples=4, rng=1)
    queue = study.connect_queue([plant], samples=16, rng=1)
    results = {"result": result, "hosting": hosting, "queue": queue, "connection": queue[0]}
    found = {
        "study.export": lambda path, **more: study.export(path, [1.0], **more),
        "result.export": result.export,
    }
    for name, each in results.items():
        found[f"{name}.report"] = each.report
        found[f"{name}.to_csv"] = each.to_csv
    for name in "result", "hosting":
        found[f"{name}.save"] = results[name].save
        write = results[name].to_geojson
        found[f"{name}.to_geojson"] = lambda path, w=write, **more: w(path, crs=4326, **more)
    return found


def test_no_call_replaces_a_file_unasked(writers):
    for name, write in writers.items():
        write(path := Path(name))
        *others, mine = sorted(path.iterdir()) if path.is_dir() else [path]
        mine.write_text("mine")
        for other in others:
            other.unlink()
        with pytest.raises(FileExistsError, match="overwrite=True"):
            write(path)
        assert mine.read_text() == "mine", name
        assert not any(other.exists() for other in others), name
        write(path, overwrite=True)
        assert mine.read_bytes() != b"mine", name


MEASURED = '[inputs.d]\nelements="load.*"\ndistribution={type="measured",file="totals.csv"}'
INPUTS = {
    "requests.csv": (QUEUE, ["connect", "m.dss", "--queue", "requests.csv"]),
    "voltages.csv": ("sourcebus,0,0\ntown,1,1\n", ["run", "placed.dss"]),
    "totals.csv": ("d\n0.9\n1\n1.1\n1.2\n", ["run", "s.toml"]),
}


@pytest.mark.parametrize("name", INPUTS)
def test_overwrite_never_touches_an_input(name, tmp_path, capsys):
    text, command = INPUTS[name]
    Path(name).write_text(text)
    Path("placed.dss").write_text("Redirect m.dss\nBuscoords voltages.csv\n")
    Path("s.toml").write_text(f'[feeder]\nfile="m.dss"\n{MEASURED}')
    for flags in [], ["--overwrite"]:
        assert main([*command, *QUICK, "--out", str(tmp_path), *flags]) == 2
        assert f"{name} is an input" in capsys.readouterr().err
        assert Path(name).read_text() == text


def test_overwrite_never_touches_the_result_that_is_repeated(capsys):
    assert main(["run", "m.dss", *QUICK, "--out", "o"]) == 0
    stored = Path("o/result.nc").read_bytes()
    assert main(["run", "o/result.nc", "--quiet", "--out", "o", "--overwrite"]) == 2
    assert main(["export", "o", "--out", "o/result.nc", "--overwrite"]) == 2
    assert capsys.readouterr().err.count("is an input") == 2
    assert Path("o/result.nc").read_bytes() == stored


def test_overwrite_removes_earlier_results_but_not_their_namesakes():
    single = ["connect", "m.dss", "--bus", "town", "--kw", "1", *QUICK, "--out", ".", "--overwrite"]
    Path("requests.csv").write_text(QUEUE)
    for _ in range(2):
        assert main(single) == 0
        assert Path("requests.csv").read_text() == QUEUE
    Path("requests.csv").rename("queue.csv")
    assert main(["connect", "m.dss", "--queue", "queue.csv", *QUICK, *single[-3:]]) == 0
    assert "requests.csv" in json.loads(Path("connection.json").read_text())["files"]
    assert main(single) == 0
    assert not Path("requests.csv").exists()


def test_a_damaged_checkpoint_is_called_that(capsys):
    Path("o").mkdir()
    Path("o/checkpoint.npz").write_bytes(b"PK\x03\x04cut")
    assert main(["run", "m.dss", *QUICK, "--out", "o"]) == 2
    assert "damaged" in capsys.readouterr().err


def stored_with(statements):
    feeder = read_script(CIRCUIT)
    changed = dataclasses.replace(feeder, snapshot_script=feeder.snapshot_script + statements)
    study_of(changed).run(16, rng=1).save("r.nc")
    return uq.load_result("r.nc")


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize(
    "statement",
    ["Export Voltages {}", "/*\nExport Voltages {}\n*/", "Var @do=Export\n@do Voltages {}"],
)
def test_a_stored_script_is_screened(statement):
    notes = Path("notes.txt").resolve()
    notes.write_text("precious")
    result = stored_with(f"Solve\n{statement.format(notes)}\n")
    result.export("sample.dss")
    with_der = result.feeder.with_der([uq.PV(10, bus="town")])
    assert uq.PowerFlow(with_der, solver="opendss").solve([1.0]).converged.all()
    uq.TimeSeries(result.feeder, profiles={"load.*": np.ones(24)}, threads=1).run(1, rng=1)
    assert notes.read_text() == "precious"
    assert notes.name not in Path("sample.dss").read_text()


def test_a_stored_script_reads_no_file():
    Path("private.dss").write_text("New Load.private bus1=town kw=1")
    with pytest.raises(uq.FeederError, match="Do not trust this result"):
        stored_with("Redirect private.dss\n").export("sample.dss")


def test_a_stored_script_that_is_as_it_was_written_stays_so():
    result = study_of(read_script(CIRCUIT).with_der([uq.PV(9, bus="town", volt_var="B")])).run(16)
    result.save("r.nc")
    result.export("a.dss")
    uq.load_result("r.nc").export("b.dss")
    assert Path("a.dss").read_text() == Path("b.dss").read_text()


def test_a_saved_result_keeps_long_shapes():
    shapes = np.random.default_rng(1).uniform(0.2, 0.6, (32, 35040)).round(6)
    lines = [CIRCUIT]
    for k, shape in enumerate(shapes):
        lines += [f"New Loadshape.s{k} npts=35040 minterval=15 mult={shape.tolist()}"]
        lines += [f"New Load.l{k} bus1=town kV=12.47 kW=100 yearly=s{k}"]
    feeder = read_script("\n".join(lines))
    assert len(feeder.script) > 8 * 2**20
    study_of(feeder).run(16, rng=1).save("r.nc")
    assert uq.load_result("r.nc").feeder.script == feeder.script


@pytest.mark.parametrize("output", [-1, 0, 80])
def test_an_output_that_is_no_share_is_refused(output):
    study = study_of(read_script(CIRCUIT))
    with pytest.raises(ValueError, match="share of the rating"):
        study.connect(uq.PV(100, bus="town"), output=output)
    with pytest.raises(ValueError, match="share of the rating"):
        study.hosting_capacity(output=output)


def test_no_output_names_a_folder(tmp_path):
    home = tmp_path / "client_acme"
    home.mkdir()
    (home / "m.dss").write_text(
        f"{CIRCUIT}Buscoords xy.dat\nCD {home / 'gone'}\nExport Voltages {home / 'v.csv'}\n"
    )
    (home / "more.dss").write_text("Edit Load.town kW=1900")
    (home / "totals.csv").write_text("d\n" + "0.9\n1\n1.1\n" * 8)
    (home / "der.csv").write_text(QUEUE)
    commands = [f"Redirect {home / 'more.dss'}", f'Show Voltages "{home / "my file.txt"}"']
    study = home / "s.toml"
    study.write_text(
        f"[feeder]\nfile='{home / 'm.dss'}'\ncommands={commands!r}\n"
        + MEASURED.replace("totals.csv", (home / "totals.csv").as_posix())
    )
    flags = {
        "run": ["--samples", "64", "--surrogate", "--crs", "4326"],
        "hosting": ["--placements", "4", "--map-samples", "4"],
        "connect": ["--queue", str(home / "der.csv"), "--samples", "16"],
        "compare": ["--samples", "64", "--repeats", "2", "--samplers", "srs"],
    }
    flags["series"] = ["--profiles", f"load.*={home / 'totals.csv'}", "--step-minutes", "60"]
    flags["series"] += ["--scenarios", "2", "--against", str(home / "m.dss")]
    for name, own in flags.items():
        assert main([name, str(study), *own, "--quiet", "--out", str(home / "out" / name)]) == 0
    assert main(["export", str(home / "out" / "run"), "--out", str(home / "out" / "s.dss")]) == 0
    for path in filter(Path.is_file, (home / "out").rglob("*")):
        assert b"client_acme" not in path.read_bytes(), path
    for stored in "run/result.nc", "hosting/hosting.npz":
        assert "client_acme" not in repr(vars(uq.load_result(home / "out" / stored).study.feeder))
