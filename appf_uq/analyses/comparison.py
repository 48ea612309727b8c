"""Samplers, surrogates and other methods compared on one output of a study."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from appf_uq.base.checkpoint import resumed_seed
from appf_uq.base.progress import Progress
from appf_uq.base.runner import Runner
from appf_uq.engine.solution import Solution
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Outputs, OverStates, quantity
from appf_uq.model.unserved import warn_of_unserved
from appf_uq.runs.definition import sampler_table
from appf_uq.runs.plan import Plan
from appf_uq.runs.running import CheckpointPlace, open_checkpoint, refuse_function
from appf_uq.samplers import SRS, Comparison
from appf_uq.samplers.comparing import Contest, Samplers
from appf_uq.samplers.entries import Entry, Fitted, Sampled
from appf_uq.samplers.named_entries import ENTRIES
from appf_uq.surrogates import Collocation, LowRank, PolynomialChaos

# Errors are measured here, so as few runs as possible are set aside for that. With none,
# polynomial chaos would spend most of its time on cross-validation.
METHODS = ENTRIES | {
    "chaos": Fitted(PolynomialChaos(validation=1)),
    "collocation": Fitted(Collocation(level=2, validation=1)),
    "low-rank": Fitted(LowRank(validation=1)),
}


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
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> Comparison:
    """Each method's error in a mean, a standard deviation, a quantile and a tail probability.

    ``output`` is the ``"lowest"`` or ``"highest"`` voltage, a node's name, a total such as
    ``"loss_kw"``, or a function from a ``Solution`` to one number per sample. ``level`` is that of
    the quantile: by default 0.01 for the lowest voltage and for a node, else 0.99. ``samplers`` may
    also name the surrogates ``"chaos"``, ``"collocation"`` and ``"low-rank"``. The other options
    are those of ``samplers.compare_samplers``, and of ``Study.run``.
    """
    label, read, outputs, low_is_bad, limits = quantity(study, output)
    level = (0.01 if low_is_bad else 0.99) if level is None else level
    column = Outputs((label,), "", lambda s: np.c_[read(s)], outputs, limits=np.vstack(limits))
    model = OverStates(study, column, outputs=outputs)
    contest = Contest(
        model, study.inputs, samplers, samples, repeats, level, threshold, methods=METHODS
    )
    warn_of_unserved(study.feeder)
    store = None
    if checkpoint:
        refuse_function(output)
        rng = resumed_seed(rng, checkpoint)
        entries = [(row.name, _described(row.entry), row.budget) for row in contest.rows]
        purpose = "comparison", label, entries, contest.repeats, level, threshold
        store = open_checkpoint(checkpoint, study, Plan(1, SRS(), rng), purpose)
    # Runs take turns, because each is timed. The power flow has its own threads.
    return contest.run(Runner(contest.planned, None, store, client, progress), label, rng)


def _described(entry: Entry) -> Any:
    return sampler_table(entry.sampler) if isinstance(entry, Sampled) else repr(entry)
