"""How much the risk depends on the state that the controls start from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.runner import Runner
from appf_uq.base.tally import Tally
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Reading
from appf_uq.model.starts import NAMED_STARTS
from appf_uq.questions.risk.run import RISK_COLUMNS
from appf_uq.samplers import Design, LatinHypercube
from appf_uq.samplers.estimates.weighted_sums import Estimates, count_outcomes

_KINDS = {"any": "", "new_or_worsened": "new_or_worsened_"}


def start_dependence(study: FeederModel, samples: int = 1024, *, rng: Any = None) -> pd.DataFrame:
    """The risk from each named starting state of the controls, on the same draws.

    Of the ``samples``, those that ``failed`` have no solution, and count as violations.
    """
    study.refuse_own_solver("other starting states")
    states = {} if isinstance(study.start, str) else {"given": study.start_state}
    states |= {name: study.settled(name) for name in NAMED_STARTS}
    design = LatinHypercube().design(study.inputs, samples, rng=rng)
    starts = [tuple(state.positions) for state in states.values()]
    risks = {
        start: risks_of(Reading(study, start=start, outputs=study.checked_outputs), design, _KINDS)
        for start in set(starts)
    }
    return pd.DataFrame([risks[start] for start in starts], pd.Index(states, name="start"))


def risks_of(model: Reading, design: Design, kinds: Mapping[str, str]) -> dict[str, float]:
    """One row of a table. ``kinds`` gives the prefix of the columns of each kind of violation."""

    def tally_of(model: Reading, samples: range) -> Tally:
        tally, size = Tally(), model.flow.block_size
        for first in samples[::size]:
            draws = design.draws(first, min(first + size, samples.stop))
            solution, hits = model.solve(draws.x), np.zeros((len(kinds), len(draws)), bool)
            for criterion in model.study.criteria:
                hits |= [(criterion.excess(solution, kind) > 0).any(axis=1) for kind in kinds]
            for replicate in count_outcomes(tally, draws, solution.solved):
                replicate.count("hits", hits, replicate.solved)
        return tally

    with Runner() as runner:
        total = runner.run(tally_of, model, design.tasks(), Tally)
    estimates = Estimates(total, 1.0)
    risk = estimates.probability(total.stacked("hits"), with_failed=True)
    risks = np.array([risk.value, risk.ci_low, risk.ci_high]).T.ravel()
    columns = [prefix + name for prefix in kinds.values() for name in RISK_COLUMNS]
    counts = {"failed": estimates.failed_count, "samples": total.samples}
    return dict(zip(columns, risks, strict=True)) | counts
