"""The study that users hold: a model of a feeder, with every analysis as a method."""

import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from appf_uq.analyses import causes, comparison, cross_check, fitting, rare_events, start_dependence
from appf_uq.analyses.moments import moments
from appf_uq.base.arguments import thread_count
from appf_uq.base.checkpoint import resumed_seed
from appf_uq.base.files import PathLike, inputs_read
from appf_uq.base.progress import Progress
from appf_uq.formats import hosting_file, result_file
from appf_uq.formats.der_table import read_der
from appf_uq.grid.der import DER
from appf_uq.model.feeder_model import FeederModel
from appf_uq.planning.connecting import judge_requests
from appf_uq.planning.connection_plan import ConnectionOptions, ConnectionPlan
from appf_uq.planning.hosting import find_capacity
from appf_uq.planning.hosting_plan import HostingOptions, HostingPlan
from appf_uq.runs import running
from appf_uq.runs.plan import RunOptions
from appf_uq.runs.running import CheckpointPlace
from appf_uq.samplers import Precision, Sampler
from appf_uq.samplers.unit_cube import Points
from appf_uq.study.connection import Connection, ConnectionQueue, queued
from appf_uq.study.hosting_capacity import HostingCapacity
from appf_uq.study.result import Result


class Study(FeederModel):
    """A feeder, what is uncertain in it, and what counts as a violation. Immutable and picklable.

    ``inputs`` maps keys of your choice to :func:`vary`. ``correlation`` joins keys, as in
    ``{("demand", "sun"): -0.3}``. ``start`` is the state that controls start from, or stay at if
    frozen: ``"mean"``, ``"base"``, ``"peak"``, ``"light"``, or values of inputs and positions of
    controls by name. All other options go to :class:`PowerFlow`. Unless ``limits`` is given, the
    buses of a balanced case are judged by their own.

    A study is a model: ``study(x)`` maps (samples, inputs) to (samples, nodes) magnitudes in pu.
    """

    def run(
        self,
        samples: int | None = None,
        *,
        sampler: str | Sampler | Points = "lhs",
        rng: Any = None,
        precision: Precision | float | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
    ) -> Result:
        """Solve ``samples`` draws (default 10,000) and summarise them.

        ``sampler`` is ``"lhs"``, ``"srs"``, ``"sobol"``, ``"lss"``, ``"importance"``, a
        sampler object or a ``scipy.stats.qmc`` engine.
        With ``precision``, such as 0.05 of the risk or ``Precision(absolute=0.001)``, the run stops
        once the risk's interval is that close, and ``samples`` (default a million) is its cap.
        ``checkpoint`` names a file that a stopped run resumes from. ``client`` is a Dask client.
        ``progress`` draws a bar, or is called with the samples done and planned.
        """
        given = RunOptions(samples, sampler, resumed_seed(rng, checkpoint), precision)
        plan = rare_events.plan_run(self, given)
        return Result(running.run(self, plan, checkpoint, client, progress))

    def hosting_capacity(
        self,
        der: DER | None = None,
        *,
        rng: Any = None,
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
        **options: Any,
    ) -> HostingCapacity:
        """The penetration at which the risk of a criterion on the primary first passes ``risk``.

        Each placement draws the study's inputs once and adds copies of ``der`` (by default PV as
        large as each customer's demand) at random sites. ``docs/hosting.md`` lists the ``options``.
        """
        given = HostingOptions(der, rng=resumed_seed(rng, checkpoint), **options)
        plan = HostingPlan(self, given)
        plan.output.check()
        workers = thread_count(self.flow.threads if threads is None else threads)
        return HostingCapacity(plan, find_capacity(plan, workers, checkpoint, client, progress))

    def connect(
        self,
        der: DER | Iterable[DER],
        *,
        accepted: Iterable[DER] = (),
        rng: Any = None,
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
        **options: Any,
    ) -> Connection:
        """Judge one request to connect generation or load, such as ``uq.PV(2000, bus="b1")``.

        It is judged together with the ``accepted`` DER, against the feeder without any of them.
        ``docs/connections.md`` lists the criteria and the ``options``.
        """
        given = ConnectionOptions(rng=resumed_seed(rng, checkpoint), **options)
        plan = ConnectionPlan(self, der, given, tuple(accepted))
        workers = thread_count(self.flow.threads if threads is None else threads)
        (judged,) = judge_requests([plan], workers, checkpoint, client, progress, is_queue=False)
        return Connection(*judged)

    def connect_queue(
        self,
        requests: PathLike | Iterable[Any],
        *,
        rng: Any = None,
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
        **options: Any,
    ) -> ConnectionQueue:
        """Judge requests in their order, each together with those that passed as asked.

        ``requests`` is a file for ``read_der``, or a list of what ``connect`` takes.
        """
        listed = read_der(requests) if isinstance(requests, str | os.PathLike) else requests
        plans = queued(
            self, listed, ConnectionOptions(rng=resumed_seed(rng, checkpoint), **options)
        )
        workers = thread_count(self.flow.threads if threads is None else threads)
        judged = judge_requests(plans, workers, checkpoint, client, progress, is_queue=True)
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


def load_result(path: PathLike) -> Any:
    """Reopen a saved ``Result`` or hosting capacity, with its feeder and its study."""
    inputs_read.add(Path(path).absolute())
    if zipfile.is_zipfile(path):
        return HostingCapacity(*hosting_file.load(path, Study))
    return Result(*result_file.load(path, Study))
