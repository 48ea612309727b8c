"""Samplers, surrogates and other methods compared on one output of a study."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.progress import Progress
from appf_uq.engine.solution import Solution
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Outputs, OverStates, quantity
from appf_uq.model.unserved import warn_of_unserved
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import SRS, Comparison
from appf_uq.samplers.comparing.entries import Entry, Fitted, Sampled
from appf_uq.samplers.comparing.named_entries import ENTRIES
from appf_uq.samplers.comparing.running import Contest, Samplers
from appf_uq.samplers.designs.stored import sampler_table
from appf_uq.surrogates import Collocation, LowRank, PolynomialChaos

# Errors are measured here, so as few runs as possible are set aside for that. With none,
# polynomial chaos would spend most of its time on cross-validation.
METHODS = ENTRIES | {
    "chaos": Fitted(PolynomialChaos(validation=1)),
    "collocation": Fitted(Collocation(level=2, validation=1)),
    "low-rank": Fitted(LowRank(validation=1)),
}


@takes_job_options
def compare(
    study: FeederModel,
    output: str | Callable[[Solution], Any] = "lowest",
    *,
    samplers: Samplers = None,
    samples: int | Iterable[int] = (256, 1024, 4096),
    repeats: int = 20,
    level: float | None = None,
    threshold: float | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> Comparison:
    """Each method's error in a mean, a standard deviation, a quantile and a tail probability.

    Parameters
    ----------
    output : str or callable
        The ``"lowest"`` or ``"highest"`` voltage, a node, a total such as ``"loss_kw"``, or a
        function from a ``Solution`` to one number per sample.
    samplers : list or dict, optional
        As in ``samplers.compare_samplers``. It may also name the surrogates ``"chaos"``,
        ``"collocation"`` and ``"low-rank"``.
    samples : int or list of int
        The sizes of the runs, or the largest.
    repeats : int
        Runs of each method at each size.
    level : float, optional
        Of the quantile. By default 0.01 for the lowest voltage and for a node, else 0.99.
    threshold : float, optional
        Of the tail probability. By default that quantile.
    """
    job = Job(threads, checkpoint, client, progress)
    job.refuse_function(output)
    study = study.with_copula("A comparison of samplers")
    label, read, outputs, low_is_bad, limits = quantity(study, output)
    level = (0.01 if low_is_bad else 0.99) if level is None else level
    column = Outputs((label,), "", lambda s: np.c_[read(s)], outputs, limits=np.vstack(limits))
    model = OverStates(study.under(threads), column, outputs=outputs)
    contest = Contest(
        model, study.inputs, samplers, samples, repeats, level, threshold, methods=METHODS
    )
    warn_of_unserved(study.feeder)
    rng = job.seed(rng) if checkpoint else rng
    entries = checkpoint and [(row.name, _described(row.entry), row.budget) for row in contest.rows]
    purpose = "comparison", label, entries, contest.repeats, level, threshold
    # Runs take turns, because each is timed. The power flow has its own threads.
    runner = runner_for(job, study, Plan(1, SRS(), rng), contest.planned, None, purpose)
    return contest.run(runner, label, rng)


def _described(entry: Entry) -> Any:
    return sampler_table(entry.sampler) if isinstance(entry, Sampled) else repr(entry)
