"""A whole study in a TOML file."""

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from appf_uq import samplers, surrogates
from appf_uq.base.arguments import fraction
from appf_uq.base.files import Locate, PathLike
from appf_uq.base.names import Patterns
from appf_uq.base.storage import Format
from appf_uq.engine.power_flow import SOLVERS
from appf_uq.formats.circuit_file import read, refuse_var_limits
from appf_uq.formats.toml_sections import NUMBER, Section, parse
from appf_uq.grid.feeder import Feeder
from appf_uq.model.limits import FLAGS, Limits
from appf_uq.model.quantities import outputs_of
from appf_uq.model.variations import vary
from appf_uq.opendss import example_feeder, read_script
from appf_uq.opendss.scripts import files
from appf_uq.questions.connection.plan import ConnectionOptions
from appf_uq.questions.hosting.plan import HostingOptions
from appf_uq.questions.risk.plan import Plan, RunOptions
from appf_uq.samplers.designs.by_name import BY_NAME, SAMPLER_NAMES
from appf_uq.samplers.laws import law_tables
from appf_uq.study.result import Result
from appf_uq.study.study import Study
from appf_uq.study.study_file_der import with_der
from appf_uq.study.study_file_hosting import connect_options, hosting_options
from appf_uq.study.study_file_inputs import read_dependence, read_inputs
from appf_uq.study.study_file_plans import decision_options
from appf_uq.study.study_file_series import SeriesOptions, series_options
from appf_uq.study.template import default_inputs_text
from appf_uq.study.time_series import TimeSeries
from appf_uq.surrogates.indices.methods import METHODS

FORMAT = Format("appf-uq study file", 1)
MAX_BYTES = 4 * 2**20
DEFAULT_SEED = 1
_SECTIONS = (
    "version", "feeder", "der", "inverters", "inputs", "dependence", "sampler", "solver",
    "controls", "limits", "surrogate", "sensitivity", "hosting", "connect", "series",
    "plans", "outages", "choose", "flexible", "readings",
)  # fmt: skip


@dataclass(frozen=True)
class SurrogateOptions:
    builder: Any = None
    samples: int | None = None


@dataclass(frozen=True)
class SensitivityOptions:
    method: str = "sobol"
    by: str = "group"
    samples: int | None = None


@dataclass(frozen=True, eq=False)
class StudyFile:
    """A study, with what its file says about running it."""

    name: str
    study: Study
    run_options: RunOptions
    default_inputs: bool = False
    causes: bool = True
    compare_starts: bool = True
    surrogate: SurrogateOptions | None = None
    sensitivity: SensitivityOptions | None = None
    hosting: HostingOptions = field(default_factory=HostingOptions)
    output: str | list[str] | None = None
    """What else gets sensitivity indices, beside the nodes."""
    series: SeriesOptions | None = None
    connect: ConnectionOptions = field(default_factory=ConnectionOptions)
    decisions: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    """The arguments of ``plans``, ``outages``, ``choose`` and ``flexible``, where it has them."""

    @property
    def seed(self) -> int:
        return self.run_options.rng

    def run(self, **options: Any) -> Result:
        """``study.run`` with the file's settings, or those given here."""
        return self.study.run(**(vars(self.run_options) | options))

    def time_series(self, **changes: Any) -> TimeSeries:
        """The study over time, with the file's ``[series]`` table or the arguments given here."""
        study, options = self.study, self.series or SeriesOptions()
        if study.readings is not None:
            raise ValueError("Readings are of a moment, so a time series takes none. Remove them.")
        # The default sun stands for one random moment, and would dim a whole year.
        drawn = {
            k: v
            for k, v in study.variations.items()
            if not self.default_inputs or k not in ("sun", "wind")
        }
        if shared := drawn.keys() & options.processes.keys():
            raise ValueError(f"{min(shared)!r} names an input and a series' input. Rename one.")
        arguments: dict[str, Any] = {"limits": study.limits, **study.options}
        arguments |= {"uncertainty": options.uncertainty}
        pairs = study.correlation.among(drawn)
        arguments |= {"inputs": drawn | options.processes, "correlation": pairs}
        return TimeSeries(study.feeder, **arguments | options.arguments | changes)


def read_study(
    path: PathLike,
    *,
    var_limits: bool | None = None,
    head: Patterns | None = None,
    circuit: Path | None = None,
) -> StudyFile:
    """Read a study file, or raise one ValueError that lists all its mistakes with their lines.

    ``var_limits`` and ``head`` take precedence over the file's keys of those names, and a
    ``circuit`` over the one that it names.
    """
    found = files.find(Path.cwd(), os.path.expanduser(path))
    if not found.is_file():
        raise ValueError(f"{path} is not a file. Name the study file itself, such as study.toml.")
    if found.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path} is over the limit of {MAX_BYTES >> 20} MiB for a study file. "
            "Keep measurements in CSV files."
        )
    top = parse(str(path), files.Files().lines(found))
    FORMAT.check(path, FORMAT.header | {"version": top.get("version", int, default=1)})
    locate = partial(files.find, found.parent)
    feeder = with_der(_feeder(top, locate, var_limits, head, circuit), top, locate)
    return _study_file(found.stem, top.allow(*_SECTIONS), feeder, locate)


def default_study(feeder: Feeder) -> StudyFile:
    """What a fresh study file of this feeder says."""
    return _study_file(feeder.name, parse("the default study", []), feeder, Path)


def _study_file(name: str, top: Section, feeder: Feeder | None, locate: Locate) -> StudyFile:
    inputs = top.section("inputs")
    if feeder is not None and "inputs" not in top and (text := default_inputs_text(feeder)):
        inputs = parse("defaults", text.splitlines()).section("inputs")
    variations = read_inputs(inputs, feeder, locate)
    if feeder is not None and not inputs.keys:
        inputs.wrong(
            f"Nothing is uncertain in {feeder.name}. Add loads to the circuit, or an "
            "[inputs.NAME] table to a study file."
        )
    controls = top.section("controls").allow("mode", "start", "compare_starts")
    solver = top.section("solver").allow("method", "tol_pu", "threads", "full_solver", "watch")
    dependence = top.section("dependence")
    if solver.get("watch") == []:
        solver.wrong(
            "watch names no node, so no voltage would be judged. Name some, or leave it out.",
            "watch",
        )
    arguments = {
        "correlation": (dependence, "pairs", read_dependence(dependence, inputs, locate)),
        "controls": (controls, "mode", controls.choice("mode", ("acting", "frozen"))),
        "start": (controls, "start", controls.get("start", str, dict)),
        "solver": (solver, "method", solver.choice("method", SOLVERS)),
        "full_solver": (solver, "full_solver", solver.choice("full_solver", SOLVERS[2:])),
        "tol_pu": (solver, "tol_pu", solver.get("tol_pu", *NUMBER)),
        "threads": (solver, "threads", solver.get("threads", int)),
        "watch": (solver, "watch", solver.get("watch", list) or None),
    }
    limits = _limits(top.section("limits"))
    study = None
    wrong = [key for key in inputs.keys.values() if key not in variations]
    if feeder is not None and inputs.keys:
        if wrong:  # Stand-ins let the other tables be checked, but for what needs the real laws.
            variations |= dict.fromkeys(wrong, vary(feeder.sources[0].name, 1.0))
            del arguments["correlation"], arguments["start"]
        study = _study(partial(Study, feeder, variations, limits=limits), arguments, inputs)
    sensitivity = top.section("sensitivity").allow("causes", "method", "by", "samples", "output")
    settings: dict[str, Any] = {
        "run_options": _run_options(top.section("sampler"), None if wrong else study, locate),
        "default_inputs": "inputs" not in top
        or (feeder is not None and _are_default(inputs, feeder)),
        "causes": sensitivity.get("causes", bool, default=True),
        "compare_starts": controls.get("compare_starts", bool, default=True),
        "surrogate": _surrogate(top.section("surrogate")) if "surrogate" in top else None,
        "sensitivity": _sensitivity(sensitivity),
    }
    if (output := sensitivity.get("output", str, list)) is not None and study is not None:
        with sensitivity.blame("output"):
            outputs_of(study, output)
            settings["output"] = output
    if "hosting" in top:
        settings["hosting"] = hosting_options(top.section("hosting"), study, locate)
    if "connect" in top:
        settings["connect"] = connect_options(top.section("connect"), study, locate)
    if "series" in top:
        adopting = study.extended if study else feeder
        settings["series"] = series_options(top.section("series"), adopting, locate)
    settings["decisions"] = decision_options(top, study, locate)
    if "readings" in top and (own := top.section("readings").allow("file")).require("file"):
        with own.blame("file"):
            study = study and study.replace(readings=locate(own.get("file", str)))
    top.document.raise_mistakes()
    assert study is not None
    return StudyFile(name, study, **settings)


def _are_default(inputs: Section, feeder: Feeder) -> bool:
    """Whether the tables that ``init`` wrote are unedited. Others may stand beside them."""
    written, given = tomllib.loads(default_inputs_text(feeder)).get("inputs", {}), inputs.given()
    # The sun and the wind are missing where their DER were added after the file was written.
    needed = [key for key in written if key in given or key not in ("sun", "wind")]
    return bool(needed) and all(given.get(key) == written[key] for key in needed)


def _study(make: Callable[..., Study], arguments: dict[str, Any], inputs: Section) -> Study | None:
    """If the arguments fail together, try each alone to find the lines at fault.

    The study without them then serves to check the other tables.
    """
    given = {name: entry for name, entry in arguments.items() if entry[2] is not None}
    try:
        return make(**{name: value for name, (_, _, value) in given.items()})
    except (ValueError, TypeError) as error:
        together = error
    known, plain = len(inputs.document.mistakes), None
    with inputs.blame():
        plain = make()
        for name, (section, key, value) in given.items():
            with section.blame(key):
                partner = arguments["solver"][2] if name == "full_solver" else None
                make(**{"solver": partner or "auto", name: value})
    if len(inputs.document.mistakes) == known:
        inputs.wrong(str(together))
    return plain


def _feeder(
    top: Section,
    locate: Locate,
    var_limits: bool | None,
    head: Patterns | None,
    circuit: Path | None,
) -> Feeder | None:
    section = top.section("feeder").allow("file", "commands", "example", "var_limits", "head")
    if var_limits is None:
        var_limits = section.get("var_limits", bool)
    commands, path = section.get("commands", list, str, default=()), section.get("file", str)
    feeder = None
    with section.blame("file"):
        if circuit or path is not None:
            feeder = read(circuit or locate(path), commands=commands, var_limits=var_limits)
        elif section.get("example", bool):
            refuse_var_limits("The bundled feeder", var_limits)
            feeder = example_feeder()
            feeder = read_script(feeder.script, commands=commands) if commands else feeder
        else:
            section.require("file")
    head = section.get("head", str, list) if head is None else head
    if feeder is not None and head is not None:
        with section.blame("head"):
            feeder = feeder.with_head(head)
    return feeder


def _limits(section: Section) -> Limits:
    names = [each.name for each in fields(Limits)]
    section.allow("name", *names)
    limits, chosen = Limits(), "case"
    changes: dict[str, Any] = {}
    with section.blame("name"):
        limits = Limits.named(given := section.get("name", str, default=chosen))
        chosen = given
    for name in filter(section.__contains__, names):
        flag = name in FLAGS
        if (value := section.get(name, *(() if flag else NUMBER), bool)) is not None:
            with section.blame(name):
                change: Any = {name: None if value is False and not flag else value}
                replace(Limits(low_pu=None, high_pu=None), **change)
                changes |= change
    with section.blame("low_pu"):
        limits = Limits.named(chosen, **changes)
    return limits


def _run_options(section: Section, study: Study | None, locate: Locate) -> RunOptions:
    goals = {"precision": "relative", "absolute_precision": "absolute"}
    section.allow("method", "samples", "seed", "replicates", "proposal", *goals)
    method, options = section.choice("method", SAMPLER_NAMES, "lhs"), RunOptions(rng=DEFAULT_SEED)
    for key, option in (("samples", "samples"), ("seed", "rng")):
        if (value := section.get(key, int)) is not None:
            with section.blame(key):
                Plan.of(changed := replace(options, **{option: value}))
                options = changed
    precision = {}
    for key, goal in goals.items():
        if (value := section.get(key, *NUMBER)) is not None:
            with section.blame(key):
                precision[goal] = fraction("A precision", value)
    extra = "proposal" if method == "importance" else "replicates"
    for key in ("proposal", "replicates"):
        if key in section and (key != extra or method == "srs"):
            section.wrong(f"The method {method!r} takes no {key}.", key)
    with section.blame(extra):
        if method == "importance" and "proposal" in section:
            laws = section.section("proposal").given()
            method = samplers.ImportanceSampling(
                {name: law_tables.from_table(law, locate) for name, law in laws.items()}
            )
        elif method in ("lhs", "sobol", "lss"):
            method = BY_NAME[method](**section.given("replicates"))
        goal_set = samplers.Precision(**precision) if precision else None
        options = replace(options, sampler=method, precision=goal_set)
        if study is not None and method != "importance":
            Plan.of(options).design(study.inputs)
    return options


def _surrogate(section: Section) -> SurrogateOptions | None:
    builders: dict[str, Any] = {
        "chaos": surrogates.PolynomialChaos,
        "collocation": surrogates.Collocation,
        "stochastic-testing": surrogates.StochasticTesting,
        "low-rank": surrogates.LowRank,
    }
    builder = builders[section.choice("type", builders, "chaos")]
    names = [each.name for each in fields(builder)]
    samples = section.allow("type", "samples", *names).get("samples", int)
    with section.blame():
        return SurrogateOptions(builder(**section.given(*names)), samples)
    return None


def _sensitivity(section: Section) -> SensitivityOptions | None:
    options = {
        "method": section.choice("method", METHODS),
        "by": section.choice("by", ("group", "input")),
        "samples": section.get("samples", int),
    }
    given = {name: value for name, value in options.items() if value is not None}
    return SensitivityOptions(**given) if given else None
