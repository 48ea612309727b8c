"""Every name, argument, flag and study-file key that a release documented still works."""

import inspect
import re
from pathlib import Path

import pytest

import appf_uq as uq
from appf_uq import opendss, report, samplers, surrogates
from appf_uq.bench import paper
from appf_uq.cli import main
from appf_uq.samplers import Normal, Uniform

HERE = Path(__file__).parent
MEMBERS = {
    "uq": "DER Feeder FeederError Result Solution",
    "samplers": "Comparison Design Draws Estimate EventProbability Marginal Moments "
    "ProbabilityEstimate ProposalSearch Sampler SamplingWarning",
    "surrogates": "Expansion Sensitivity Surrogate SurrogateWarning Violations",
    "feeder": "name nodes loads base_v base_case_v regulators capacitors topology.buses notes "
    "script der devices.kw",
    "flow": "base_inputs branch_rated branches conductors control_names line_to_line_pairs "
    "three_phase_buses diagnostics.samples diagnostics.failed diagnostics.reduced_solves "
    "diagnostics.full_solves diagnostics.full_iterations diagnostics.newton_fallbacks "
    "diagnostics.basis_size diagnostics.quadratic_size diagnostics.singular_values",
    "solution": "nodes start converged status magnitude_pu voltage_pu line_to_line_pu unbalance_pu "
    "current_a loading_pu loss_kw head_kw head_kvar curtailed_kw positions taps capacitor_steps "
    "would_move iterations reduced_iterations reduced_error_pu",
    "study": "feeder limits nodes input_names groups inputs.names inputs.marginals inputs.mean "
    "inputs.std inputs.independent_groups inputs.latent_size",
    "result": "samples failed failed_count statuses seed record.sampler study",
    "explanation": "causes.by_limit causes.by_node causes.method start_dependence",
    "setup": "study",
    "hosting": "capacity.penetration capacity.kw capacity.ci_low capacity.ci_high capacity.limit "
    "capacity.place minimum.kw maximum.kw violated_before unsolved statuses",
    "event": "probability ci_low ci_high effective_sample_size scenario limit samples "
    "search_samples failed reliable warnings sampler",
    "comparison": "table rates gains recommendation",
    "design": "stops",
    "draws": "x weights replicate start",
    "moments": "mean.value mean.ci_low mean.ci_high std samples",
    "expansion": "error max_error samples failed history terms degree coefficients",
    "violations": "probability ci_low ci_high outputs",
    "indices": "first total tables main margins unexplained constant dominant runs failed",
}


def lines_of(name):
    return [line for line in (HERE / name).read_text().splitlines() if not line.startswith("#")]


@pytest.fixture(scope="module")
def held():
    """One of each thing that a user holds. Options that pass through ** are all given here."""
    feeder, setup = uq.read(HERE / "feeder.dss"), uq.read_study(HERE / "study.toml")
    study = uq.Study(
        feeder,
        {"demand": uq.vary("load.*", Uniform(0.3, 1))},
        solver="appf", full_solver="npfs", controls="acting", tol_pu=1e-6, watch=feeder.nodes,
        threads=1, mismatch_kw=1.0, neumann_order=2, quasi_newton=True,
    ).replace(solver="chord", full_solver=None)  # fmt: skip
    hosting = study.hosting_capacity(
        uq.PV(50), risk=0.1, placements=8, max_penetration=1, customers="farm*",
        buses=None, exclude="farm_a", match_load=False, sizes=1, output=0.9, kind="new",
        map_buses=["far"], map_samples=4, map_max_kw=900, rng=1,
        threads=1, progress=False,
    )  # fmt: skip
    result = uq.load_result(HERE / "finished_v1.nc")
    expansion = study.replace(controls="frozen").fit(surrogates.PolynomialChaos(degree=2), rng=1)
    design = samplers.SRS().design(samplers.Inputs({"a": Normal()}), 8, rng=1)
    return {
        **{module.__name__.rpartition(".")[2]: module for module in (opendss, report, paper)},
        "uq": uq,
        "samplers": samplers,
        "surrogates": surrogates,
        "feeder": feeder,
        "setup": setup,
        "study": study,
        "hosting": hosting,
        "result": result,
        "explanation": result.explanation(),
        "flow": study.power_flow(),
        "solution": study.solve([[1.0]]),
        "event": study.probability(samples=64, sampler="lhs", rng=1),
        "comparison": study.compare(samplers=["srs"], samples=16, repeats=2, rng=1),
        "design": design,
        "draws": design.draws(),
        "moments": samplers.estimate_moments(study, study.inputs, 32, rng=1),
        "expansion": expansion,
        "violations": expansion.violations(lower=0.5, samples=64),
        "indices": expansion.sobol(),
        "taps": surrogates.load(HERE.parent / "questions" / "tap_surrogate_v1.npz"),
    }


@pytest.mark.parametrize("owner", MEMBERS)
def test_members(held, owner):
    for member in MEMBERS[owner].split():
        eval(f"{owner}.{member}", dict(held))


def test_calls_take_their_arguments_in_their_order_with_their_defaults(held):
    for line in lines_of("calls.txt"):
        name, arguments = line.removesuffix(")").split("(", 1)
        then = inspect.signature(eval(f"lambda {arguments}: 0")).parameters.values()
        now = inspect.signature(eval(name, dict(held)))
        positional = [p.name for p in then if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert list(now.parameters)[: len(positional)] == positional, name
        now.bind(*[None] * sum(p.default is p.empty for p in then if p.name in positional), **{
            p.name: None for p in then if p.kind is p.KEYWORD_ONLY
        })  # fmt: skip
        for old in then:
            if old.name in now.parameters and old.default not in (old.empty, ...):
                assert now.parameters[old.name].default == old.default, (name, old.name)


@pytest.mark.parametrize("line", lines_of("flags.txt"), ids=lambda line: line.partition(":")[0])
def test_flags(line, capsys):
    command, _, flags = line.partition(": ")
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    assert set(flags.split()) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


@pytest.mark.parametrize("variant", lines_of("study_keys.txt"), ids=lambda line: line[:40])
def test_study_file_keys(variant, tmp_path):
    (tmp_path / "m.csv").write_text(
        "a,b,farm_a,farm_b,farm_c\n1,1,1,2,1\n2,3,2,1,3\n3,2,3,4,2\n4,5,5,3,4\n5,4,4,5,6\n"
    )
    (tmp_path / "der.csv").write_text("kind,bus,kw\npv,far,10\n")
    tables = [f"feeder = {{ file = '{HERE / 'feeder.dss'}' }}"] * ("feeder" not in variant)
    (tmp_path / "s.toml").write_text("\n".join([*tables, *variant.split("; ")]))
    assert uq.read_study(tmp_path / "s.toml").study.nodes
