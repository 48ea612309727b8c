"""The engine's public face."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.arguments import choice, one_sample, thread_count, whole_number
from appf_uq.base.doubts import Doubt
from appf_uq.base.runner import on_threads
from appf_uq.base.storage import Arrays
from appf_uq.engine import arguments
from appf_uq.engine.circuit.control_rule import ControlRule
from appf_uq.engine.circuit.network import BASE_KVA, build_network
from appf_uq.engine.outage_states import OutageStates
from appf_uq.engine.outputs import OUTPUT_SOURCES, WIDE_OUTPUTS, Meters, Selection
from appf_uq.engine.set_up import set_up
from appf_uq.engine.solution import Hunt, Solution
from appf_uq.engine.solvers.accelerated import Accelerated
from appf_uq.engine.solvers.appf import Appf
from appf_uq.engine.solvers.auto import Auto
from appf_uq.engine.solvers.batch import Batch, Solver
from appf_uq.engine.solvers.external import FullSolver, OpenDss, UserSolver
from appf_uq.engine.solvers.load_levels import Levels
from appf_uq.engine.solvers.packed_circuit import round_off
from appf_uq.engine.solvers.polar import PolarNewton, PolarSolver, is_polar
from appf_uq.engine.solvers.tiled import PackedCircuits, TiledSolver
from appf_uq.grid.control_steps import base_modes
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import parse_targets
from appf_uq.jit.lanes import Array
from appf_uq.learning.accelerator import Accelerator, Calls

SOLVERS = ("auto", "appf", "chord", "npfs", "newton", "opendss")
DEFAULT_TOLERANCE_PU = 1e-5
_ALWAYS_THERE = ("positions", "taps", "capacitor_steps")
_ROWS = ("status", "positions", "modes", "effort")
_GUIDE_SHARE = 0.01
"""Of the tolerance: that of the engine's own solutions, where they guide another solver."""
_CACHED_BYTES = 9 << 20
_EFFICIENT_SAMPLES = 448
"""A block should fit the last cache, but may be four times that to spread the cost of a call."""


class FlowOptions(TypedDict, total=False):
    """The options of a power flow that do not depend on its inputs. Only given ones are there."""

    solver: str
    full_solver: str | FullSolver | None
    controls: str
    tol_pu: float
    watch: Sequence[str] | None
    threads: int | None
    mismatch_kw: float | None
    neumann_order: int
    quasi_newton: bool


@dataclass(frozen=True)
class Diagnostics:
    """Totals over everything that a power flow has solved."""

    samples: int = 0
    failed: int = 0
    reduced_solves: int = 0
    """Samples that the reduced model settled alone."""
    full_solves: int = 0
    full_iterations: int = 0
    newton_fallbacks: int = 0
    """Samples that ``chord``, ``npfs`` or ``opendss`` left to Newton's method."""
    basis_size: int = 0
    quadratic_size: int = 0
    """How many basis vectors the truncated Hessian covers."""
    singular_values: tuple[float, ...] = ()
    """Of the solutions that the basis was built from, scaled to bound voltages in pu."""
    error_pu: float = 0.0
    """With your own ``full_solver``: the largest error that fresh calls of it have shown."""


class PowerFlow:
    """Solves a feeder for batches of samples.

    Parameters
    ----------
    feeder : Feeder
    vary : list of str, optional
        What each column of the factors sets, such as ``"load.x:kw"``. By default all loads.
    solver : {"auto", "chord", "appf", "npfs", "newton", "opendss"}
    full_solver : str or callable, optional
        What ``"appf"`` falls back on. A function maps (k, d) factors to complex voltages in pu,
        and the answers are then its own, whatever its model.
    controls : {"acting", "frozen"}
        Frozen regulators and capacitors stay at ``start``.
    tol_pu : float
        A bound on the complex voltage error at every node, from 1e-9 to 1e-2.
    watch : list of str, optional
        The nodes whose voltages are returned. By default all.
    threads : int, optional
        By default all cores.
    outputs : list of str
        Attributes of the Solution to compute in the first pass. Any other costs a second one.
    nominal : array, optional
        Inputs that the samples lie around. Only the speed depends on it.
    start : array, optional
        The controls' positions, in the order of ``control_names``. By default the base case's.
    mismatch_kw : float, optional
        A limit on each device's power mismatch, on top of ``tol_pu``.
    neumann_order, quasi_newton
        For ``"npfs"``: the order of its series, and whether it keeps its first step's D.
    """

    def __init__(
        self,
        feeder: Feeder,
        *,
        vary: Sequence[str] | None = None,
        solver: str = "auto",
        full_solver: str | FullSolver | None = None,
        controls: str = "acting",
        tol_pu: float = DEFAULT_TOLERANCE_PU,
        watch: Sequence[str] | None = None,
        threads: int | None = None,
        outputs: Sequence[str] = (),
        nominal: ArrayLike | None = None,
        start: ArrayLike | None = None,
        mismatch_kw: float | None = None,
        neumann_order: int = 3,
        quasi_newton: bool = False,
        _learnt: dict[Any, Accelerator] | None = None,
    ) -> None:
        if not isinstance(feeder, Feeder):
            raise TypeError(f"PowerFlow takes a feeder from uq.read(...), not {feeder!r}.")
        self.feeder, self._is_own = feeder, callable(full_solver)
        self.solver = choice("solver", solver, SOLVERS)
        self.controls = choice("controls", controls, ("acting", "frozen"))
        self.tol_pu, self.threads = arguments.tolerance(tol_pu), thread_count(threads)
        by_opendss = "opendss" in (self.solver, str(full_solver).strip().lower())
        if callable(full_solver) or by_opendss or feeder.foreign:
            # These take one batch at a time anyway, and foreign code may not survive a change of
            # threads.
            self.threads = 1
        targets = parse_targets(feeder, feeder.loads if vary is None else vary)
        self.vary = tuple(target.name for target in targets)
        watched = arguments.node_indices(feeder, watch)
        self.nodes = feeder.nodes if watch is None else tuple(feeder.nodes[k] for k in watched)
        self.control_names = feeder.control_names
        self._acting = self.controls == "acting" and bool(self.control_names)
        names = [outputs] if isinstance(outputs, str) else outputs
        meters = {name for name in names if isinstance(name, Meters)}
        known = *OUTPUT_SOURCES, *_ALWAYS_THERE
        names = [choice("outputs", name, known) for name in names if name not in meters]
        self._eager = {"magnitude_pu", *(OUTPUT_SOURCES[n] for n in names if n in OUTPUT_SOURCES)}
        self._eager |= meters
        if mismatch_kw is not None and not mismatch_kw >= 1e-4:
            raise ValueError(f"mismatch_kw={mismatch_kw!r} is below round-off. Use 1e-4 or more.")

        if start is not None:
            start = feeder.checked_positions("start", start)
        if nominal is not None:
            nominal = arguments.input_table(one_sample(nominal), self.vary)[0].copy()
        self._question = build_network(feeder, start, targets), targets, nominal
        self._mismatch_pu = np.inf if mismatch_kw is None else mismatch_kw / BASE_KVA
        self._watched = watched
        self._aim_at(self.tol_pu)
        self._neumann = whole_number("neumann_order", neumann_order, 0, 50), quasi_newton
        self._levels: Levels | None = None
        self._learnt = {} if _learnt is None else _learnt
        self._solver = self._build_solver(self.solver, full_solver)
        self._totals, self._lock = Counter[str](), threading.Lock()
        self._outages: OutageStates | None = None
        if any(target.is_outage for target in targets):
            if self.calls or by_opendss:
                raise ValueError(
                    "Only the built-in solvers take outages as inputs. Leave out the solver or the "
                    "outages, or compare them with study.outages."
                )
            shared: Any = {"solver": self.solver, "controls": controls, "tol_pu": self.tol_pu}
            shared |= {"vary": self.vary, "nominal": nominal, "start": start, "watch": watch}
            make = partial(_ignoring_outages, **shared, threads=1, mismatch_kw=mismatch_kw)
            self._outages = OutageStates(feeder, targets, make)

    def _aim_at(self, tol_pu: float) -> None:
        self._set_up = set_up(*self._question, tol_pu, self._mismatch_pu)
        self._problem, self._outputs = self._set_up.problem, self._set_up.outputs(self._watched)
        self._polar = PolarNewton(self._problem) if is_polar(self._problem) else None

    def _build_solver(self, name: str, full_solver: str | FullSolver | None = None) -> Solver:
        if full_solver is not None and name != "appf":
            raise ValueError(f"full_solver is what solver='appf' falls back on, not {name!r}.")
        if name == "opendss" and self.feeder.is_balanced:
            raise ValueError(
                f"OpenDSS cannot solve {self.feeder.name}, which is a balanced case. For a check "
                "by another method, use solver='newton'."
            )
        if name == "opendss":
            return OpenDss(self._problem, acting=self._acting)
        self._allow_for_round_off()
        if callable(full_solver) or self.feeder.foreign:
            self._aim_at(max(_GUIDE_SHARE * self.tol_pu, self.least_tol_pu))
        problem = self._problem
        if callable(full_solver):
            return self._accelerated(UserSolver(problem, full_solver))
        if self.feeder.foreign:
            if (named := str(full_solver or name).strip().lower()) not in (
                "auto",
                "appf",
                "opendss",
            ):
                raise ValueError(
                    f"Only OpenDSS can solve {self.feeder.foreign[0]}, and {named!r} cannot. Leave "
                    "the solver out, or disable that element."
                )
            return self._accelerated(OpenDss(problem, acting=self._acting))
        if self._polar:
            return self._polar_solver(self._polar, name, full_solver)
        if name == "newton":
            return problem.newton(baseline=True)
        if name == "npfs":
            order, quasi_newton = self._neumann
            return TiledSolver(
                PackedCircuits(problem, whole_jacobian=False), order, bool(quasi_newton)
            )
        chord = TiledSolver(self._set_up.circuits)
        self._levels = chord.circuits.levels
        if name != "appf":
            return Auto(chord) if name == "auto" else chord
        full = choice("full_solver", full_solver or "chord", SOLVERS[2:])
        return Appf(chord, None if full == "chord" else self._build_solver(full))

    def _accelerated(self, slow: Solver) -> Accelerated:
        problem = self._problem
        question = self.vary, problem.network.start.tobytes(), self._acting, self.tol_pu
        fresh = Accelerator(self.tol_pu, np.random.default_rng(0), int(self.feeder.live.sum()))
        guide = PolarSolver(self._polar) if self._polar else TiledSolver(self._set_up.circuits)
        return Accelerated(problem, slow, guide, self._learnt.setdefault(question, fresh))

    @property
    def calls(self) -> Calls | None:
        """Of a solver that is learnt from. The power flows of one study count them together."""
        return self._solver.accelerator.totals if isinstance(self._solver, Accelerated) else None

    def _polar_solver(
        self, newton: PolarNewton, name: str, full_solver: str | FullSolver | None
    ) -> Solver:
        """No reduced model can check a held voltage, so ``appf`` is its full solver."""
        if name == "appf":
            return self._build_solver(choice("full_solver", full_solver or "chord", SOLVERS[2:]))
        if name == "npfs":
            raise ValueError(
                f"solver='npfs' knows no generators that hold a voltage, as {self.feeder.name} "
                "has. Leave the solver out, or use 'newton'."
            )
        return newton if name == "newton" else PolarSolver(newton)

    def _allow_for_round_off(self) -> None:
        """The default tolerance, or a looser one, gives way to it. A tighter one is refused."""
        if self.tol_pu >= (floor_pu := self.least_tol_pu):
            return
        why = f"{self.feeder.name}, which has a floating section or an impedance near zero"
        if self.tol_pu < DEFAULT_TOLERANCE_PU or not floor_pu <= arguments.LARGEST_TOLERANCE_PU:
            raise ValueError(
                f"tol_pu={self.tol_pu} is below the floor that round-off allows on {why}. Use "
                f"{1.05 * floor_pu:.1e} or more, or give its switches and jumpers more impedance."
            )
        steps = np.outer(10.0 ** np.arange(-5, -1), [1, 2, 5]).round(5)
        self.tol_pu = float(steps[steps >= floor_pu].min())
        self._aim_at(self.tol_pu)
        Doubt.issue(f"Round-off allows only tol_pu={self.tol_pu:g} on {why}. That is used.")

    @property
    def least_tol_pu(self) -> float:
        """What round-off allows the engine's own solvers on this feeder."""
        if self._polar:
            return self._polar.anchor.floor_pu
        anchor = self._problem.anchor
        return max(3 * round_off(anchor, np.float64).fixed_pu, 1.5 * anchor.cancellation_pu)

    @property
    def start(self) -> Array:
        """The positions that the controls start from, or stay at."""
        return self._problem.network.start.copy()

    @property
    def base_inputs(self) -> Array:
        """The sample that is the base case: 1 for a factor, and the present value otherwise."""
        return self._problem.drive.base_inputs

    @property
    def control_rule(self) -> ControlRule:
        return self._problem.rule

    @cached_property
    def branches(self) -> tuple[str, ...]:
        return tuple(self.feeder.elements.names[k] for k in self._outputs.branch_elements)

    @property
    def branch_rated(self) -> Array:
        """False for a branch whose rating is only OpenDSS's default."""
        return self.feeder.elements.rated[self._outputs.branch_elements]

    @property
    def conductors(self) -> tuple[str, ...]:
        return self._outputs.conductor_names

    @cached_property
    def three_phase_buses(self) -> tuple[str, ...]:
        topology, nodes = self.feeder.topology, self._outputs.three_phase_nodes
        return tuple(topology.buses[bus] for bus in topology.node_bus[nodes[:, 0]])

    @property
    def line_to_line_pairs(self) -> Array:
        return self.feeder.topology.pairs

    @cached_property
    def block_size(self) -> int:
        """A number of samples per call that is efficient and takes little memory."""
        readout = self._outputs.select(self._eager, self._acting).readout
        row_bytes = 4 * sum(table.shape[1] for table in readout.allocate(0, float))
        row_bytes = row_bytes * (1 + readout.needs_double) + 8 * len(self.vary)
        if self.solver in ("newton", "opendss") or self.calls:
            row_bytes += 64 * len(self.feeder.nodes)
        cached = _CACHED_BYTES // max(row_bytes, len(self.feeder.nodes))
        samples = max(cached, min(4 * cached, _EFFICIENT_SAMPLES))
        return int(np.clip(samples // 16 * 16, 32, 4096))

    @property
    def diagnostics(self) -> Diagnostics:
        model = self._solver.model if isinstance(self._solver, Appf | Auto) else None
        totals: dict[str, Any] = dict(self._totals)
        if isinstance(self._solver, Accelerated):
            learnt = self._solver.accelerator
            rank = learnt.difference.rank if learnt.difference else 0
            return Diagnostics(**totals, basis_size=rank, error_pu=learnt.totals.error)
        if isinstance(self._solver, Appf | Auto) and (dense := self._solver.few_ports.model):
            sizes = {"basis_size": dense.size, "quadratic_size": dense.quadratic_size}
            singular_values = tuple(dense.singular_values.tolist())
            return Diagnostics(**totals | sizes, singular_values=singular_values)
        if model is None:
            return Diagnostics(**totals)
        return Diagnostics(
            **totals,
            basis_size=len(model.voltages),
            quadratic_size=model.quadratic_size,
            singular_values=tuple(model.subspace.singular_values.tolist()),
        )

    def solve(self, factors: ArrayLike, *, positions: ArrayLike | None = None) -> Solution:
        """Solve (samples, ``vary``) inputs. Given ``positions``, the controls are held there."""
        if positions is not None and self.control_names and self._is_own:
            raise ValueError("A full_solver function cannot hold given positions. Name a solver.")
        return self._solve(*self._checked_batch(factors, positions), in_double=True)

    def solve_block(self, factors: ArrayLike, *, positions: ArrayLike | None = None) -> Solution:
        """Like ``solve``, but in single precision where ``tol_pu`` allows, as a stream's blocks."""
        return self._solve(*self._checked_batch(factors, positions))

    def solve_rows(self, factors: Array, positions: Array | None) -> Arrays:
        """A block as plain arrays, which can be stored or sent. See ``solution_of``."""
        batch, selection = self._checked_batch(factors, positions)
        solution = self._solve(batch, selection)
        found = dict(
            zip(_ROWS, (batch.status, batch.positions, batch.modes, batch.effort), strict=True)
        )
        return found | {name: solution.output(name) for name in self._eager}

    def solution_of(self, rows: Arrays, factors: Array, positions: Array | None) -> Solution:
        """From ``solve_rows``. An output that they lack is found by solving again."""
        again = cache(partial(self.solve_block, factors, positions=positions))

        def follow(own: Array) -> Hunt:
            return self._hunt(own, factors[own], rows["positions"][own], rows["modes"][own])

        def compute(name: str) -> Array:
            return again().output(name)

        outputs = {name: rows[name] for name in self._eager & rows.keys()}
        fields: Any = (*(rows[name] for name in _ROWS), self.control_rule, compute, follow, outputs)
        return Solution(self.nodes, 0, *fields)

    def solve_after(self, factors: ArrayLike, state: Array, *, held: bool) -> Solution:
        """A block with each sample's controls held in a ``Solution.state``, or acting from it."""
        batch, selection = self._checked_batch(factors, None)
        self._check_state(state, len(batch))
        if self._acting:
            batch.start[:] = batch.positions[:] = state[:, 0]
        batch.start_modes[:] = batch.modes[:] = state[:, 1]
        return self._solve(replace(batch, acting=self._acting and not held), selection)

    def _check_state(self, state: Array, count: int) -> None:
        shape = count, 2, len(self.control_names)
        if np.shape(state) != shape or not np.all((state[:, 1] == 0) | (state[:, 1] == 1)):
            raise ValueError(f"state must be the `state` of a solution, of shape {shape}.")
        self.feeder.checked_positions("state", state[:, 0], count)

    def _checked_batch(self, factors: Any, positions: Any) -> tuple[Batch, Selection]:
        inputs = np.array(arguments.input_table(factors, self.vary), order="C")
        if positions is not None:
            positions = self.feeder.checked_positions("positions", positions, len(inputs))
        return self._new_batch(inputs, positions, self._eager)

    def _solve(self, batch: Batch, selection: Selection, *, in_double: bool = False) -> Solution:
        self.expect(len(batch))
        size, dtype = self.block_size, batch.dtype
        widens = in_double and batch.tables.magnitudes.dtype != np.float64
        if widens:  # block by block, so that the whole is never held in both precisions
            tables = replace(batch.readout, compact=False).allocate(len(batch), np.float64)
            batch = replace(batch, tables=tables)

        def solve(rows: slice) -> None:
            if widens:
                batch.retry(rows, self._solver, dtype)
            else:
                self._solver.solve(batch.part(rows))

        parts = [slice(k, k + size) for k in range(0, len(batch), size)]
        for _ in on_threads(solve, parts, min(self.threads, len(parts))):
            pass
        return self._finish(batch, selection, 0, lambda name: None, in_double=in_double)

    def stream(self, factors: ArrayLike | Iterable[ArrayLike]) -> Iterator[Solution]:
        """Solutions in order and in bounded memory, from an array or an iterable of arrays."""
        if isinstance(factors, np.ndarray):
            self.expect(len(arguments.input_table(factors, self.vary)))
        eager = set(self._eager)

        def note_access(name: str) -> None:
            # Who reads one block's phasors will read the next's, which then need no second pass.
            if name == "voltage_pu":
                eager.add(name)

        def numbered() -> Iterator[tuple[int, Array]]:
            start = 0
            for inputs in arguments.input_blocks(factors, self.vary, self.block_size):
                yield start, inputs
                start += len(inputs)

        def solve(block: tuple[int, Array]) -> Solution:
            batch, selection = self._new_batch(block[1], None, eager.copy())
            self._solver.solve(batch)
            return self._finish(batch, selection, block[0], note_access)

        return on_threads(solve, numbered(), self.threads)

    def load_levels(self, factors: ArrayLike) -> Array:
        """A rough measure of each sample's net load. Blocks of like samples solve faster."""
        inputs = arguments.input_table(factors, self.vary)
        if self._levels is None:
            return np.zeros(len(inputs))
        return self._levels.heights(inputs, self._problem.drive.derive(inputs))

    def device_kw(self, factors: ArrayLike, axis: int = 0) -> Array:
        """(samples, the feeder's devices): the demand at 1 pu, or with axis 1 its kvar."""
        return self._problem.drive.device_kw(arguments.input_table(factors, self.vary), axis)

    def expect(self, samples: int) -> None:
        """Say how many samples will come in parts, so that ``auto`` knows what a basis may cost."""
        if isinstance(self._solver, Auto):
            self._solver.expect(samples)
        elif isinstance(self._solver, Accelerated):
            self._solver.accelerator.expect(samples)

    def _new_batch(
        self, inputs: Array, positions: Array | None, names: set[str]
    ) -> tuple[Batch, Selection]:
        acting = self._acting and positions is None
        switching = acting or (positions is not None and bool(self.control_names))
        if positions is None:
            positions = np.tile(self._problem.network.start, (len(inputs), 1))
        selection = self._outputs.select(names, switching)
        dtype: Any = np.float64
        if isinstance(self._solver, TiledSolver | Appf | Auto | PolarSolver):
            dtype = self._solver.precision(selection.readout, switching)
        modes = np.tile(base_modes(self._problem.rule.table), (len(inputs), 1))
        question = (inputs, (positions, modes), selection.readout, dtype)
        return Batch.unsolved(*question, acting=acting, switching=switching), selection

    def _finish(
        self,
        batch: Batch,
        selection: Selection,
        start: int,
        note_access: Callable[[str], None],
        *,
        in_double: bool = False,
    ) -> Solution:
        states = self._outages.of(batch.inputs) if self._outages else ()
        redone = [(rows, flow.redo(batch, rows, set(selection.columns))) for flow, rows in states]
        self._count(batch)
        failed = np.flatnonzero(~batch.converged)
        outputs, inputs, tables, reread = self._outputs, batch.inputs, batch.tables, batch.reread
        switching = batch.switching

        def compute(name: str) -> Array:
            source, values = selection, tables
            if name not in selection.columns:
                note_access(name)
                source = outputs.select([name], switching)
                values = reread(source.readout)
            with np.errstate(all="ignore"):
                result = outputs.extract(name, source, values, inputs)
            is_wide = name in WIDE_OUTPUTS and source.readout.compact
            if in_double or (
                switching and not is_wide
            ):  # Their type does not depend on the kernel's.
                result = result.astype(np.result_type(result, float), copy=False)
            for rows, solution in redone:
                result[rows] = solution.output(name)
            result[failed] = complex(np.nan, np.nan) if np.iscomplexobj(result) else np.nan
            return result

        positions, modes = batch.positions, batch.modes

        def follow(rows: Array) -> Hunt:
            return self._hunt(rows, inputs[rows], positions[rows], modes[rows])

        found = (batch.status, positions, modes, batch.effort)
        return Solution(self.nodes, start, *found, self._problem.rule, compute, follow)

    def redo(self, batch: Batch, rows: Array, names: set[str]) -> Solution:
        """Solve some samples of another flow's batch, whose statuses and positions this sets."""
        held = batch.start[rows] if batch.switching and not batch.acting else None
        own, selection = self._new_batch(batch.inputs[rows], held, names)
        own.start[:] = own.positions[:] = batch.start[rows]
        own.start_modes[:] = own.modes[:] = batch.start_modes[rows]
        solution = self._solve(own, selection)
        for name in _ROWS:
            getattr(batch, name)[rows] = getattr(own, name)
        return solution

    def _hunt(self, rows: Array, inputs: Array, positions: Array, modes: Array) -> Hunt:
        def read(samples: Array, held: Array) -> Array:
            held = self.feeder.checked_positions("positions", held, len(samples))
            return self._solve(*self._new_batch(inputs[samples], held, {"sensors"})).sensors

        held, owner = self.control_rule.cycles(read, positions, modes)
        states = self.solve_block(inputs[owner], positions=held)
        return Hunt(rows, states, np.flatnonzero(np.diff(owner, prepend=-1)))

    def _count(self, batch: Batch) -> None:
        steps, converged = batch.effort["steps"], batch.converged
        with self._lock:
            self._totals.update(
                samples=len(batch),
                failed=int(np.sum(~converged)),
                reduced_solves=int(np.sum(converged & (steps == 0))),
                full_solves=int(np.sum(steps > 0)),
                full_iterations=int(steps.sum()),
                newton_fallbacks=int(batch.effort["fell_back"].sum()),
            )


def _ignoring_outages(feeder: Feeder, **options: Any) -> PowerFlow:
    flow = PowerFlow(feeder, **options)
    flow._outages = None  # noqa: SLF001
    return flow
