"""The study that users hold: a model of a feeder, with every analysis as a method."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

from appf_uq.base.files import PathLike
from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.names import Patterns
from appf_uq.base.progress import Progress
from appf_uq.formats.der_table import read_der
from appf_uq.grid.adding.der import DER
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.causes import causes, start_dependence
from appf_uq.questions.connection.plan import ConnectionOptions, ConnectionPlan
from appf_uq.questions.connection.running import judge_requests
from appf_uq.questions.fits import cross_check, fitting
from appf_uq.questions.hosting.plan import HostingOptions, HostingPlan
from appf_uq.questions.hosting.running import find_capacity
from appf_uq.questions.methods import comparison
from appf_uq.questions.methods.moments import moments
from appf_uq.questions.risk import rare_events, running
from appf_uq.questions.risk.plan import RunOptions
from appf_uq.report.words.assumptions import assumptions_view, study_assumptions
from appf_uq.samplers import Precision, Sampler
from appf_uq.samplers.designs.unit_cube import Points
from appf_uq.study import decisions, state_estimate
from appf_uq.study.connection import Connection, ConnectionQueue, queued
from appf_uq.study.hosting_capacity import HostingCapacity
from appf_uq.study.result import Result


class Study(FeederModel):
    """A feeder, what is uncertain in it, and what counts as a violation. Immutable and picklable.

    A study is a model: ``study(x)`` maps (samples, inputs) to (samples, nodes) magnitudes in pu.

    Parameters
    ----------
    feeder : Feeder
        From :func:`read`.
    inputs : dict
        Keys of your choice, each with a :func:`vary` or an :func:`uptake`.
    limits : str, pair or Limits
        Unless it is given, the buses of a balanced case are judged by their own.
    correlation : dict, optional
        Rank correlations between keys, as in ``{("demand", "sun"): -0.3}``.
    start : str or dict
        The state that controls start from, or stay at if frozen: ``"mean"``, ``"base"``,
        ``"peak"``, ``"light"``, or values of inputs and positions of controls by name.
    readings : path or table, optional
        As in ``given``.
    solver, full_solver, controls, tol_pu, watch, threads, mismatch_kw, neumann_order, quasi_newton
        As in :class:`PowerFlow`.
    """

    def _repr_html_(self) -> str:
        return assumptions_view(self, study_assumptions(self))

    @takes_job_options
    def run(
        self,
        samples: int | None = None,
        *,
        sampler: str | Sampler | Points = "lhs",
        precision: Precision | float | None = None,
        rng: Any = None,
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
    ) -> Result:
        """Draw samples, solve them and summarise them.

        Parameters
        ----------
        samples : int, optional
            By default 10,000. With a ``precision`` it is a cap, a million by default.
        sampler : str or Sampler
            ``"lhs"``, ``"srs"``, ``"sobol"``, ``"lss"``, ``"importance"``, a sampler object or an
            engine of ``scipy.stats.qmc``.
        precision : float or Precision, optional
            Stop once the risk's interval is this close: 0.05 of the risk, or
            ``Precision(absolute=0.001)``.
        """
        job = Job(threads, checkpoint, client, progress)
        plan = rare_events.plan_run(self, RunOptions(samples, sampler, job.seed(rng), precision))
        return Result(running.run(self, plan, job))

    @takes_job_options
    def hosting_capacity(
        self,
        der: DER | None = None,
        *,
        risk: float = 0.05,
        output: Any = 1.0,
        kind: str | None = None,
        criteria: Patterns | None = None,
        voltage_step_pu: float = 0.03,
        regulator_step_bands: float = 0.5,
        placements: int = 1000,
        max_penetration: float | None = None,
        customers: Patterns | None = None,
        buses: Patterns | None = None,
        exclude: Patterns = (),
        match_load: bool | None = None,
        sizes: Any = None,
        fixes: int | None = None,
        plans: Mapping[str, Any] | None = None,
        map_buses: bool | int | Patterns = True,
        map_samples: int = 100,
        map_max_kw: float | None = None,
        rng: Any = None,
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
    ) -> HostingCapacity:
        """The penetration at which the risk of a criterion on the primary first passes ``risk``.

        Each placement draws the study's inputs once, and adds DER at random sites until it fails.

        Parameters
        ----------
        der : DER, optional
            What is added. By default PV as large as each customer's demand.
        risk, output, kind, criteria, voltage_step_pu, regulator_step_bands
            As in ``connect``, but ``kind`` is ``"significant"`` by default.
        placements : int
            How many are drawn.
        max_penetration : float, optional
            The most that is tried, as a share of the demand.
        customers, buses, exclude : str or list of str
            Patterns of the sites to choose from, and of those to leave out.
        match_load : bool, optional
            Whether each unit's size follows its customer's demand.
        sizes : distribution, optional
            A random factor on each unit's size. By default uniform from 0.5 to 1.5.
        fixes : int, optional
            How many of the usual fixes to apply in turn, each to the place that binds.
        plans : dict, optional
            As in ``plans``. The capacity is found again under each, on the same placements.
        map_buses : bool, int or patterns
            The buses at which one plant alone is tried.
        map_samples, map_max_kw
            Operating points for each of those, and the largest plant.
        """
        job, given = Job(threads, checkpoint, client, progress), _options(HostingOptions, locals())
        plan = HostingPlan(self, replace(given, rng=job.seed(rng)))
        plan.output.check()
        return HostingCapacity(plan, find_capacity(plan, job))

    @takes_job_options
    def connect(
        self,
        der: DER | Iterable[DER],
        *,
        accepted: Iterable[DER] = (),
        risk: float = 0.05,
        output: Any = 1.0,
        kind: str | None = None,
        criteria: Patterns | None = None,
        voltage_step_pu: float = 0.03,
        regulator_step_bands: float = 0.5,
        samples: int = 1000,
        remedies: bool = True,
        plans: Mapping[str, Any] | None = None,
        rng: Any = None,
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
    ) -> Connection:
        """Judge one request to connect generation or load.

        Parameters
        ----------
        der : DER or list of DER
            The request, such as ``uq.PV(2000, bus="b1")``.
        accepted : list of DER
            Earlier requests. All are judged together, against the feeder without any of them.
        risk : float
            The chance of failing a criterion that is accepted.
        output : float, distribution or str
            The share of its rating at which the DER runs, or the key of an input that it follows.
        kind : str, optional
            What it is blamed for: ``"new_or_worsened"`` (the default), ``"new"`` or
            ``"significant"``.
        criteria : list of str, optional
            Those that count. By default all but ``"reverse_flow"``.
        voltage_step_pu, regulator_step_bands : float
            The largest change of a voltage, and of a regulator's reading, when it comes on.
        samples : int
            Operating points, beside the corners of load and generation.
        remedies : bool
            Whether to try the usual ones for a request that fails.
        plans : dict, optional
            As in ``plans``. The request is judged under each, as a further remedy.
        """
        job = Job(threads, checkpoint, client, progress)
        given = _options(ConnectionOptions, locals())
        plan = ConnectionPlan(self, der, replace(given, rng=job.seed(rng)), tuple(accepted))
        return Connection(*judge_requests([plan], job, is_queue=False)[0])

    def connect_queue(
        self,
        requests: PathLike | Iterable[Any],
        *,
        risk: float = 0.05,
        output: Any = 1.0,
        kind: str | None = None,
        criteria: Patterns | None = None,
        voltage_step_pu: float = 0.03,
        regulator_step_bands: float = 0.5,
        samples: int = 1000,
        remedies: bool = True,
        plans: Mapping[str, Any] | None = None,
        rng: Any = None,
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
    ) -> ConnectionQueue:
        """Judge requests in their order, each together with those that passed as asked.

        ``requests`` is a file for ``read_der``, or a list of what ``connect`` takes. The options
        are those of ``connect``.
        """
        job = Job(threads, checkpoint, client, progress)
        given = _options(ConnectionOptions, locals())
        listed = read_der(requests) if isinstance(requests, str | os.PathLike) else requests
        queue = queued(self, listed, replace(given, rng=job.seed(rng)))
        judged = judge_requests(queue, job, is_queue=True)
        return ConnectionQueue(tuple(Connection(*each) for each in judged))

    # Each takes the study first, so it is a method, with its own signature and documentation.
    start_dependence = start_dependence.start_dependence
    probability = rare_events.probability
    compare = comparison.compare
    moments = moments
    fit = fitting.fit
    sensitivity = fitting.sensitivity
    causes = causes.causes
    cross_check = cross_check.cross_check
    estimate = state_estimate.estimate
    plans = decisions.plans
    with_plan = decisions.with_plan
    outages = decisions.outages
    choose = decisions.choose


def _options(kind: type[Any], arguments: dict[str, Any]) -> Any:
    return kind(**{field.name: arguments[field.name] for field in fields(kind)})
