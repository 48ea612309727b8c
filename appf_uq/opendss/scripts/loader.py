"""Runs a script one statement at a time, so that it can only build and solve a circuit.

The loader follows redirects and reads data files itself, and OpenDSS never sees a file name. What
it has run is therefore a self-contained script.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from appf_uq.base.names import nearest_hint
from appf_uq.base.words import listing
from appf_uq.grid.script_syntax import (
    Parameter,
    expand,
    named,
    parameters,
    quoted,
    shape_stub,
    statements,
    with_shapes,
)
from appf_uq.opendss.binding import (
    CONTROL_LIMIT_ERROR,
    WHOLE_MATRIX,
    Engine,
    OpenDSSError,
    classes,
    valid_values,
    vocabulary,
)
from appf_uq.opendss.errors import FeederError, MissingFileError
from appf_uq.opendss.reading.inverters import check_monitored_buses
from appf_uq.opendss.reading.islands import island_ties, may_be_singular
from appf_uq.opendss.reading.network import ISLAND_TIE
from appf_uq.opendss.scripts import data_files, files, older_versions
from appf_uq.opendss.scripts.screening import Screen, sets_actual_values

MAX_DEPTH = 50
MAX_NODE_STEPS = 2_000_000
"""A time-series ``Solve`` with more steps times nodes than this is skipped."""

_DUPLICATE_ERROR = 266
_SHORTEST_STUBBED = 2000
_INSTRUMENTS = ("monitor", "energymeter", "sensor")
_HARMLESS = {
    *("allocateloads", "buildy", "capacity", "cleanup", "close", "disable"),
    *("enable", "finishtimestep", "init", "makebuslist", "makeposseq", "next", "open"),
    *("reconductor", "reduce", "remove", "reprocessbuses", "reset", "sample", "select"),
    *("setkvbase", "setloadandgenkv", "updatestorage", "_docontrolactions", "_initsnap"),
    *("_samplecontrols", "_solvedirect", "_solvenocontrol", "_solvepflow"),
}
_SKIPPED_OPTIONS = {
    *("activeactor", "casename", "concatenatereports", "cpu", "demandinterval", "diverbose"),
    *("dssvisualizationtool", "editor", "log", "overloadreport", "parallel", "querylog"),
    *("recorder", "registryupdate", "showexport", "showreports", "tracecontrol"),
    "voltexceptionreport",
}
# Harmonics, dynamics, fault studies, Monte Carlo, AutoAdd and load duration.
_OTHER_STUDIES = ("h", "dy", "f", "m", "a", "l")


class Loader:
    """Builds a circuit in ``engine`` and keeps the ``script`` that builds it again."""

    def __init__(self, folder: Path, most_statements: float = math.inf) -> None:
        self.engine = Engine()
        self.script: list[str] = []
        self.origins: dict[str, str] = {}
        """Where each object is defined."""
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.findings: list[str] = []
        """Notes on what is probably a mistake in the model."""
        self.stopped_at: tuple[str, str] | None = None
        """The place and text of the statement after ``most_statements``."""
        self.refuses_missing = False
        """Whether an edit of an object that does not exist is an error. OpenDSS passes over it."""
        self.watt_priority_controls: list[str] = []
        self.held_controls: list[str] = []
        self.shape_texts: dict[str, int] | None = {}
        """The arrays that ``script`` has stubs for, by number. None once the snapshot needs any."""
        self._statements_left = most_statements
        self._notes: list[str] = []
        self._left_out: set[str] = set()
        self._continues = ""
        self._skipped: dict[str, list[str]] = {}
        self._files = files.Files()
        self._folder = folder
        self._open: list[Path] = []
        self._variables: dict[str, str] = {}
        self._place = ""
        self._in_other_study = False
        self._commands = {word: word for word in vocabulary("Command")}
        self._screen = Screen(self._files, self._locate, self._substitute, self._skip, self._stub)

    @property
    def notes(self) -> list[str]:
        skipped = [
            f"Skipped {what} ({listing(at, 3, '; ')})." for what, at in self._skipped.items()
        ]
        return [*dict.fromkeys(self._notes), *skipped]

    def note(self, text: str) -> None:
        self._notes.append(text)

    def run(self, *safe_statements: str) -> None:
        for statement in safe_statements:
            self.engine.run(statement)
            if comment := ("!" in statement or "//" in statement) and re.search("!|//", statement):
                start = comment.end()
                statement = statement[:start] + files.without_folders(statement[start:])
            self.script.append(statement)

    def close(self) -> None:
        self.engine.close()

    def restart(self) -> None:
        """Run the script so far in a new engine: nothing less clears controls that hunted."""
        self.engine.close()
        self.engine = Engine()
        self.engine.run_all(self.script)

    def _stub(self, array: str) -> str:
        if self.shape_texts is None or len(array) < _SHORTEST_STUBBED:
            return array
        return shape_stub(self.shape_texts.setdefault(array, len(self.shape_texts)))

    def _read_shapes(self) -> None:
        """Have OpenDSS read the values of all shapes, so far and from now on."""
        texts, self.shape_texts = list(self.shape_texts or ()), None
        if texts:
            self.script = [with_shapes(statement, texts) for statement in self.script]
            self.restart()

    def load_file(self, path: Path) -> None:
        if path.resolve() in self._open or len(self._open) >= MAX_DEPTH:
            chain = " -> ".join(entry.name for entry in (*self._open, path))
            raise FeederError(f"The redirects never end: {chain}. Remove one of them.")
        lines = self._files.lines(path)
        self._open.append(path.resolve())
        self._folder = path.parent
        self.load_lines(lines, path.name)
        self._open.pop()

    def load_lines(self, lines: Iterable[str], source: str, *, limited: bool = True) -> None:
        for number, statement in statements(lines):
            place = self._place = f"{source}, line {number}"
            if limited and not statement.startswith("~"):
                self._statements_left -= 1
            if limited and self._statements_left < 0:
                self.stopped_at = self.stopped_at or (place, statement)
                return
            try:
                self._dispatch(older_versions.with_present_classes(statement, self.note))
            except OpenDSSError as error:
                fix = "Correct that statement, or the element that it names."
                if values := valid_values(error):
                    fix = f"On that line, write one of these in its place: {'; '.join(values)}."
                raise FeederError(
                    f"{place}: OpenDSS rejects {statement[:80]!r}: {error}. {fix}"
                ) from None
            except FeederError as error:
                if self._place != place:  # It lies in a redirected file, and says so already.
                    raise
                kind = MissingFileError if isinstance(error, MissingFileError) else FeederError
                raise kind(f"{place}: {error}") from None

    def _dispatch(self, statement: str) -> None:
        if statement.startswith("~"):
            return self._define("~", statement[1:])
        first = next(parameters(statement), None)
        if first is None:
            raise FeederError(f"{statement[:80]!r} is not an OpenDSS statement. Correct it.")
        if first.name:
            return self._assign(first, statement[first.end :])
        word, rest = self._substitute(first.value).lower(), statement[first.end :]
        command = self._commands.get(word) or expand(word, self._commands)
        match command:
            case None if word in older_versions.COMMANDS_WITHOUT_EFFECT or word.startswith("gis"):
                self._skip(word.capitalize())
            case None:
                hint = nearest_hint(word, self._commands) or " Start a comment with '!'."
                raise FeederError(f"{first.value[:80]!r} is not an OpenDSS command.{hint}")
            case "new" | "edit" | "batchedit":
                self._define(command.capitalize(), rest)
            case "more" | "m":
                self._define("~", rest)
            case "redirect" | "compile":
                self._include(command, rest)
            case "cd":
                self._change_folder(self._argument(command, rest))
            case "set":
                self._set(rest)
            case "solve":
                self._set(rest)
                self._solve()
            case "clear" | "clearall":
                self.run("Clear")
                self.coordinates.clear()
                self._left_out.clear()
                self.watt_priority_controls.clear()
                self._in_other_study = False
            case "var":
                self._variables.update({entry.name: entry.value for entry in parameters(rest)})
                self.run(f"Var {files.without_folders(rest)}")  # OpenDSS opens no file.
            case "buscoords" | "latlongcoords":
                self._read_coordinates(command, rest)
            case "setbusxy":
                given = {entry.name: entry.value for entry in named(rest, ("bus", "x", "y"))}
                row = ",".join(self._substitute(given.get(key, "")) for key in ("bus", "x", "y"))
                self.coordinates.update(data_files.coordinates_in([row])[0])
            case "calcvoltagebases":
                self._calculate_bases()
            case "estimate" | "allocateloads" | "reduce" | "remove" if any(
                not name.startswith("monitor.") for name in self._left_out
            ):
                raise FeederError(
                    f"{command.capitalize()} needs the meters and sensors, and OpenDSS rejects "
                    f"{listing(sorted(self._left_out))}. Correct those first."
                )
            case "estimate":
                self.run("AllocateLoads")
            case "rephase":
                raise FeederError("Rephase writes a file. Run it in OpenDSS and save the circuit.")
            case _ if command in _HARMLESS:
                if command in ("enable", "disable") and (named_one := next(parameters(rest), None)):
                    self._note_if_missing(self._substitute(named_one.value))
                if command.startswith("_solve") and self.engine.option("mode") != "snap":
                    self._read_shapes()
                self.run(f"{command.capitalize()} {rest}".rstrip())
            case _:
                self._skip(command.capitalize())

    def _note_if_missing(self, target: str) -> None:
        kind, _, name = target.partition(".")
        if kind.lower() in classes() and name != "*" and not self.engine.has(kind.lower(), name):
            if self.refuses_missing:
                raise FeederError(f"It edits {target}, which does not exist. Check the name.")
            self.note(f"{self._place} edits {target}, which does not exist.")

    def _refuse_idle_batch(self, kind: str, pattern: str) -> None:
        names = [item.name.partition(".")[2] for item in self.engine.all(kind)]
        with suppress(re.error):  # OpenDSS then says what it makes of the pattern.
            if not any(re.search(pattern, name, re.IGNORECASE) for name in names):
                hint = " DER that are added later take settings, such as pvsystem.*:pf=-0.95."
                raise FeederError(
                    f"It edits {kind}.{pattern}, which matches nothing. Check the pattern."
                    + hint * (kind == "pvsystem")
                )

    def _skip(self, what: str) -> None:
        self._skipped.setdefault(what, []).append(self._place)

    def _substitute(self, value: str) -> str:
        name = re.split(r"[.^]", value)[0]
        return self._variables.get(name.lower(), name) + value[len(name) :]

    def _argument(self, command: str, rest: str) -> str:
        first = next(parameters(rest), None)
        if first is None:
            raise FeederError(f"{command.capitalize()} names no file. Add its name.")
        return first.value.strip()

    def _locate(self, written: str) -> Path:
        written = self._substitute(written)
        try:
            return files.find(self._folder, written)
        except MissingFileError:
            if moved := files.find_moved(self._folder, written):
                found = moved.relative_to(self._folder).as_posix()
                self.note(f"The full path in {self._place} does not exist here; read {found}.")
                return moved
            with suppress(MissingFileError):
                return files.find(self._folder, written + ".dss")
            raise

    def _file_argument(self, command: str, rest: str) -> Path:
        try:
            return self._locate(self._argument(command, rest))
        except MissingFileError:
            with suppress(MissingFileError):  # A name with spaces, but without quotes.
                return self._locate(re.split("!|//", rest)[0].strip())
            raise

    def _include(self, command: str, rest: str) -> None:
        folder = self._folder
        path = self._file_argument(command, rest)
        self.load_file(path)
        self._folder = path.parent if command == "compile" else folder

    def _change_folder(self, written: str) -> None:
        try:
            self._folder = files.find(self._folder, self._substitute(written))
        except MissingFileError:
            name = files.without_folders(written)
            self._skip(f"the change to {name}, a folder that does not exist")

    def _read_coordinates(self, command: str, rest: str) -> None:
        try:
            path = self._file_argument(command, rest)
        except MissingFileError:
            name = files.without_folders(self._argument(command, rest))
            return self.note(
                f"Bus coordinates are missing ({self._place}): {name!r} does not exist. "
                "Check the name and the folder."
            )
        found, unreadable = data_files.coordinates_in(self._files.lines(path))
        if command == "latlongcoords":
            found = {bus: (longitude, latitude) for bus, (latitude, longitude) in found.items()}
        self.coordinates.update(found)
        if unreadable or not found:
            where = f"line {listing(list(map(str, unreadable)))}" if found else "any line"
            self.note(f"{path.name} has no 'bus, x, y' on {where}.")

    def _set(self, rest: str) -> None:
        kept = []
        for option in named(rest, vocabulary("Option")):
            if option.name == "mode":
                mode = self._substitute(option.value).lower()
                self._in_other_study = mode.startswith(_OTHER_STUDIES)
            if option.name == "datapath":
                self._change_folder(option.value)
            elif option.name in _SKIPPED_OPTIONS | older_versions.OPTIONS_WITHOUT_EFFECT:
                self._skip(f"Set {option.name}")
            elif self._in_other_study and option.name in ("mode", "frequency"):
                self._skip(f"Set {option}")
            elif data_files.FILE_ARRAY.match(option.raw):
                kept += self._screen.inline("", option, {})
            else:
                kept.append(str(option))
        if kept:
            self.run("Set " + " ".join(kept))

    def disable_idle_meters(self) -> None:
        """OpenDSS crashes as it traces the zone of a meter on an element that is out of service."""
        for meter in self.engine.enabled("energymeter"):
            if not ((metered := meter.link("element")) and metered.integer("enabled")):
                self.run(f"Disable {quoted(meter.name)}")
                self.note(f"{meter.name} is on no enabled element, so it is disabled.")

    def _calculate_bases(self) -> None:
        self.disable_idle_meters()
        self.run("CalcVoltageBases")
        if may_be_singular(self.engine):
            self.engine.Solution_BuildYMatrix(WHOLE_MATRIX, True)
            if ties := island_ties(self.engine, f"at{len(self.script)}_"):
                self.run(*ties.values(), "CalcVoltageBases")
                self.run(*(f"Disable {name}" for name in ties))  # An island may yet be connected.

    def _solve(self) -> None:
        if self._in_other_study:
            return self._skip("a Solve that is no power flow")
        if self.engine.option("mode") != "snap":
            size = max(self.engine.Circuit_Get_NumNodes(), self.engine.Circuit_Get_NumCktElements())
            if self.engine.Solution_Get_Number() * size > MAX_NODE_STEPS:
                return self._skip("a long time-series Solve")
            self._read_shapes()
        self.disable_idle_meters()
        check_monitored_buses(self.engine)
        try:
            self.run("Solve")
        except OpenDSSError as error:
            if error.number != CONTROL_LIMIT_ERROR:
                raise
            self.restart()
            self._skip("a Solve whose controls did not settle within the script's limit")

    def _assign(self, first: Parameter, rest: str) -> None:
        """``class.name.property=value``, of which the class or both names may be left out."""
        target, _, name = first.name.rpartition(".")
        assignment = f"{name}={first.raw} {rest}"
        self._define("Edit" if target else "~", f"{target} {assignment}")

    def _define(self, verb: str, rest: str) -> None:
        if verb == "~":
            if self._continues in self._left_out:
                return
            kind, name = self._active_object()
            head = verb
        else:
            first = next(parameters(rest), None)
            if first is None:
                raise FeederError(f"{verb} names no object. Write {verb} Class.name.")
            target, rest = self._substitute(first.value), rest[first.end :]
            kind, dot, name = target.partition(".")
            if not dot:
                kind, name = self._active_object()[0], target
            written = f"{kind}.{name}"
            head = f"{verb} {quoted(written) if re.search('[ ,=!/]', name) else written}"
            kind, self._continues = kind.lower(), written.lower()
            if self._continues in self._left_out:
                return
            if kind == "circuit" and self.engine.DSS_Get_NumCircuits() and verb == "New":
                raise FeederError("A circuit exists already. Put 'Clear' before this one.")
            if verb == "New":
                self.origins.setdefault(f"{kind}.{name.lower()}", self._place)
            elif verb == "Edit":
                self._note_if_missing(written)
            elif self.refuses_missing and kind in classes():
                self._refuse_idle_batch(kind, name)
        if kind == "invcontrol" and older_versions.asks_for_watt_priority(rest):
            self.watt_priority_controls.append(f"{kind}.{name.lower()}")
        rest = older_versions.with_present_properties(kind, rest, self.note)
        rest = older_versions.with_known_model(kind, rest, self.note)
        if kind == "loadshape" and sets_actual_values(rest, self._substitute):
            self._read_shapes()  # A device takes the peak of such a shape as its kW.
        rest = self._screen.properties(self.engine, kind, name, rest)
        statement = f"{head} {rest.strip()}"
        try:
            self.run(statement)
        except OpenDSSError as error:
            if error.number != _DUPLICATE_ERROR or verb != "New":
                if kind not in _INSTRUMENTS:
                    raise
                return self._leave_out(f"{kind}.{name.lower()}", error, is_new=verb == "New")
            self.run("Edit" + statement.removeprefix("New"))
            if not f"{kind}.{name}".startswith(ISLAND_TIE):
                self.note(
                    f"{kind}.{name} is defined again in {self._place}, which edits the first."
                )

    def _leave_out(self, name: str, error: OpenDSSError, *, is_new: bool) -> None:
        """A mistake in an instrument cannot change a voltage."""
        self._left_out.add(name)
        self._continues = name
        self.note(f"Skipped {name} ({self._place}), which OpenDSS rejects: {error}.")
        if self.engine.has(*name.split(".", 1)):
            disable = f"Disable {quoted(name)}"
            with suppress(OpenDSSError):
                self.engine.run(disable)
            self.script += [disable] * (not is_new)

    def _active_object(self) -> tuple[str, str]:
        kind = self.engine.ActiveClass_Get_ActiveClassName().lower()
        return kind, self.engine.ActiveClass_Get_Name()
