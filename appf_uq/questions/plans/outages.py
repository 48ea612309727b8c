"""Takes out each element in turn. The controls act from where they stood before it."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.job import Job, Worker
from appf_uq.base.names import Patterns, listed
from appf_uq.base.runner import stop_if_abandoned
from appf_uq.base.tally import Tally
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.grid.outages import without
from appf_uq.grid.zones import PRIMARY
from appf_uq.jit.lanes import Array
from appf_uq.model.assets import assets_of
from appf_uq.model.criteria import nodes_of
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.unserved import lost_to_outages_kw, sampled_demand_kw, supplied, unserved_shares
from appf_uq.model.variations import outage_matches
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans import comparing
from appf_uq.questions.plans.alternatives import AS_IS
from appf_uq.questions.plans.paired import Paired
from appf_uq.questions.plans.radial_cuts import Cut, CutFlow, Cutter, idle_loss_kw
from appf_uq.questions.plans.trials import FIGURES, TOTALS, figures_of
from appf_uq.questions.risk.asset_counts import AssetCounter
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import Design

PRIMARY_LINES = "primary"
_OUTAGES_PER_TASK, _ROWS_PER_TASK, _ROWS_AT_ONCE = 96, 50_000, 512


def chosen_elements(study: FeederModel, elements: Patterns) -> list[str]:
    feeder, names = study.extended, dict[str, int]()
    for pattern in (text.strip().lower() for text in listed(elements)):
        found = outage_matches(feeder, "line.*" if pattern == PRIMARY_LINES else pattern)
        if pattern == PRIMARY_LINES:
            classes = feeder.zones.asset_class[assets_of(feeder, list(found), are_branches=True)]
            is_wanted = (classes == PRIMARY) & feeder.elements.closed[list(found.values())]
            found = dict(
                each for each, wanted in zip(found.items(), is_wanted, strict=True) if wanted
            )
        names |= found
    if not names:
        raise ValueError(f"{elements!r} names no element of {feeder.name}. Try 'line.*'.")
    return list(names)


def sweep(study: FeederModel, elements: Patterns, draws: Plan, job: Job) -> Findings:
    if study.flow.calls or study.flow.solver == "opendss":
        raise ValueError(
            "Only the built-in solvers sweep outages. Leave the solver out, or give plans such as "
            "'open line.a 1'."
        )
    names = [AS_IS, *chosen_elements(study, elements)]
    design = comparing.checked_design(draws, study.inputs, len(names))
    size = int(np.clip(_ROWS_PER_TASK // design.size, 1, _OUTAGES_PER_TASK))
    size = min(size, -(-len(names) // 4))
    tasks = (
        comparing.Task(range(k, min(k + size, len(names))), range(design.size))
        for k in range(0, len(names), size)
    )
    planned, threads = len(names) * design.size, job.workers(study.flow.threads)
    order = _by_controls(study, names)
    worker = _Sweeping((study, design, [names[k] for k in order]))
    with runner_for(job, study, draws, planned, threads, ["outages", names]) as runner:
        figures, replicate = comparing.by_alternative(
            runner.run(_Sweeping.tally, worker, tasks, Tally)
        )
    index = pd.Index(names, name="outage")
    table = Paired(figures[np.argsort(order)], replicate, index, FIGURES, False).table()
    rest = table.iloc[1:]
    by_violations = rest.sort_values(
        ["collapse_probability", "expected_violations"], ascending=False, kind="stable"
    )
    table["violation_rank"] = pd.Series(range(1, len(rest) + 1), by_violations.index)
    ranked = by_violations.sort_values("unserved_kw", ascending=False, kind="stable").index
    table = table.loc[[AS_IS, *ranked]].assign(unserved_rank=range(len(table)))
    table["violation_rank"] = table["violation_rank"].fillna(0).astype(int)
    return Findings(study.feeder, {"outages": table}, {"samples": design.size, "seed": draws.seed})


def _by_controls(study: FeederModel, names: Sequence[str]) -> Array:
    """An order in which outages that cut off the same controls come together."""
    feeder, topology = study.extended, study.extended.topology
    fed_bus = dict(zip(topology.edge_element.tolist(), topology.edges.tolist(), strict=True))
    behind = np.zeros(len(topology.buses) + 1, object)
    for k, control in enumerate(feeder.controls):
        bus = topology.node_bus[
            feeder.elements.conductor_node[feeder.elements.conductor_start[control.element]]
        ]
        while bus >= 0:
            behind[bus], bus = behind[bus] + 2**k, topology.parent[bus]
    ends = (fed_bus.get(feeder.outage_index.get(name, -1), [-1]) for name in names)
    return np.argsort([min(behind[each]) for each in ends], kind="stable")


class _Sweeping(Worker[tuple[FeederModel, Design, list[str]]]):
    @cached_property
    def _shared(self) -> tuple[Cutter, AssetCounter, list[Array]]:
        """Also, for each criterion and column of its table, a node that it needs alive."""
        study = self._plan[0]
        feeder, elements, nodes = study.extended, study.extended.elements, []
        highest = np.maximum.reduceat(elements.conductor_node, elements.conductor_start[:-1])
        of_branch = dict(zip(elements.names, highest.tolist(), strict=True))
        for each in study.criteria:
            nodes.append(own := np.full(len(study.baseline.places[each.output]), -1))
            is_thermal = each.name == "thermal"
            own[each.columns] = (
                [of_branch[place] for place in each.places]
                if is_thermal
                else nodes_of(feeder, each.output, each.places)
            )
        return Cutter(study), AssetCounter(study.criteria, study.assets), nodes

    def tally(self, task: comparing.Task) -> Tally:
        study, design, names = self._plan
        draws = self._built("draws", design.draws)
        columns = self._built("columns", lambda: study.columns(draws.x))
        demand_kw = self._built(
            "demand", lambda: sampled_demand_kw(study.extended, study.targets, columns)
        )
        supply = self._shared[0].supply
        found: dict[str, list[Array]] = {names[k]: [] for k in task.alternatives}
        for name, live, rows, tables, solved, totals in self._solved(list(found), columns):
            stop_if_abandoned()
            unserved_kw = demand_kw[rows] @ unserved_shares(study.extended, live)
            out = [] if name == AS_IS else [name]
            unserved_kw += lost_to_outages_kw(supply, study.targets, columns[rows], live, out)
            counts = self._shared[1].of_tables(self._masked(name, live, tables), len(solved))
            found[name].append(figures_of(counts, solved, unserved_kw, totals))
        return comparing.tally_of(
            task, np.array([*map(np.vstack, found.values())]), draws.replicate
        )

    def _masked(self, name: str, live: Array, tables: list[Array]) -> list[Array]:
        """What has lost its supply is unserved, and is not also a violation."""
        study, is_live = self._plan[0], np.append(live, True)
        for each, table, nodes in zip(study.criteria, tables, self._shared[2], strict=True):
            table[:, ~is_live[nodes]] = np.nan
            if each.name == "thermal" and name in each.places:
                table[:, each.columns[each.places.index(name)]] = np.nan
        return tables

    def _solved(self, names: list[str], columns: Array) -> Iterator[tuple[Any, ...]]:
        study, cutter = self._plan[0], self._shared[0]
        outputs, feeder = (*study.checked_outputs, *TOTALS), study.extended
        cuts = {name: name != AS_IS and cutter.cut(name) for name in names}
        pieces = [slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(columns), _ROWS_AT_ONCE)]
        for name in (name for name in names if not cuts[name]):
            own = feeder if name == AS_IS else without(feeder, [name], cutter.supply)
            options: Any = study.options | {"threads": 1, "start": study.start_state.positions}
            nominal = study.columns(study.typical_inputs[None])[0]
            flow = PowerFlow(own, vary=study.flow.vary, nominal=nominal, outputs=outputs, **options)
            live = own.live
            if len(flow.nodes) == len(live):
                magnitude_pu = flow.solve_block(nominal[None]).typical("magnitude_pu")[0]
                live = supplied(own, magnitude_pu, feeder)
            for rows in pieces:
                yield name, live, rows, *next(self._split(flow.solve_block(columns[rows]), 1))
        radial = sorted((cut for cut in cuts.values() if cut), key=lambda cut: cut.controls)
        for _, group in groupby(radial, lambda cut: cut.controls):
            shared = CutFlow(study, alike := list(group), outputs)
            count = max(_ROWS_AT_ONCE // len(columns), 1)
            for some in (alike[k : k + count] for k in range(0, len(alike), count)):
                for rows in pieces:
                    yield from self._of_cuts(some, rows, shared.solve(some, columns[rows]))

    def _of_cuts(
        self, cuts: list[Cut], rows: slice, solution: Solution
    ) -> Iterator[tuple[Any, ...]]:
        magnitudes = np.split(solution.typical("magnitude_pu"), len(cuts))
        parts = zip(cuts, magnitudes, self._split(solution, len(cuts)), strict=True)
        for cut, magnitude_pu, (tables, solved, (loss_kw, curtailed_kw)) in parts:
            loss_kw = loss_kw - idle_loss_kw(cut, self._plan[0].extended, magnitude_pu)
            yield cut.name, cut.live, rows, tables, solved, (loss_kw, curtailed_kw)

    def _split(self, solution: Solution, parts: int) -> Iterator[tuple[Any, ...]]:
        tables = [solution.extreme(each.output, each.sign) for each in self._plan[0].criteria]
        totals = [solution.typical(name) for name in TOTALS]
        for own in np.arange(len(solution)).reshape(parts, -1):
            rows = slice(own[0], own[-1] + 1)
            yield [t[rows] for t in tables], solution.solved[rows], [t[rows] for t in totals]
