"""The surrogate and the sensitivity indices that ``appf-uq run`` adds on request."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from appf_uq.base.result import write_csv
from appf_uq.base.words import counted, listing
from appf_uq.questions.fits.cross_check import unrefuted
from appf_uq.questions.fits.usable_indices import usable_indices
from appf_uq.report.words.phrases import (
    Outline,
    cross_check_words,
    disagreement_words,
    trusted_nodes,
)
from appf_uq.study.study_file import SensitivityOptions, StudyFile
from appf_uq.surrogates import Sensitivity, Surrogate

_OUTPUTS_SHOWN = 8


@dataclass(eq=False)
class Analyses:
    surrogate: Surrogate | None = None
    sensitivity: Sensitivity | None = None
    cross_check: pd.DataFrame | None = None
    of_outputs: Sensitivity | None = None
    error: str | None = None
    """Why the rest of what was asked for is missing."""

    @classmethod
    def of(cls, setup: StudyFile) -> "Analyses":
        """One that fails does not cost the run its other results."""
        found = cls()
        try:
            found._add(setup)
        except ValueError as error:
            found.error = f"The surrogate or sensitivity analysis could not be finished: {error}"
        return found

    def _add(self, setup: StudyFile) -> None:
        study, asked, rng = setup.study, setup.sensitivity, setup.seed
        if setup.output is not None:
            options = vars(asked or SensitivityOptions())
            self.of_outputs = study.sensitivity(**options, output=setup.output, rng=rng)
        if setup.surrogate is None:
            self.sensitivity = study.sensitivity(**vars(asked), rng=rng) if asked else None
            return
        self.surrogate = surrogate = study.fit(**vars(setup.surrogate), rng=rng)
        if (asked := asked or SensitivityOptions()).method != "sobol":
            self.sensitivity = surrogate.sensitivity(**vars(asked), rng=rng)
            return
        self.sensitivity = surrogate.sobol(by=asked.by, samples=asked.samples, rng=rng)
        if not self.sensitivity.constant.all():
            self.cross_check = study.cross_check(surrogate, rng=setup.seed + 1)
            found = replace(self.sensitivity, trusted=self._trusted(surrogate))
            self.sensitivity = usable_indices(study, found, asked.by, rng)

    def _trusted(self, surrogate: Surrogate) -> pd.Series:
        return unrefuted(surrogate.trusted, self.cross_check)

    @property
    def _sampled(self) -> pd.Series:
        """The nodes whose indices are from power flows, in place of the surrogate's."""
        if self.surrogate is None or self.sensitivity is None:
            return pd.Series(dtype=bool)
        return self.sensitivity.trusted & ~self._trusted(self.surrogate)

    @property
    def disagreement(self) -> str | None:
        return disagreement_words(self.cross_check)

    @property
    def _untrusted(self) -> list[str] | None:
        if self.surrogate is None:
            return None
        trusted = self._trusted(self.surrogate)
        return trusted.index[~trusted].tolist()

    def write(self, folder: Path) -> None:
        if (surrogate := self.surrogate) is not None:
            surrogate.save(folder / "surrogate.npz", overwrite=True)
            errors = {"rms_error_pu": surrogate.error, "max_error_pu": surrogate.max_error}
            errors["trusted"] = self._trusted(surrogate)
            write_csv(pd.DataFrame(errors).rename_axis("node"), folder / "surrogate_error.csv")
        if self.sensitivity is not None:
            write_csv(_long_table(self.sensitivity, "node"), folder / "sensitivity.csv")
        if self.of_outputs is not None:
            write_csv(_long_table(self.of_outputs, "output"), folder / "output_sensitivity.csv")
        if self.cross_check is not None:
            write_csv(self.cross_check, folder / "cross_check.csv")

    @property
    def for_the_page(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("surrogate", "sensitivity", "cross_check")}

    def added_to(self, answer: Outline) -> Outline:
        more = {"Node voltages": self._about_nodes(), "Other outputs": self._about_outputs()}
        return replace(answer, sections={"": (), **more, **answer.sections})

    def _about_nodes(self) -> list[str]:
        lines = []
        if self.surrogate is not None:
            lines += [f"The surrogate errs by {self.surrogate.max_error.max():.1e} pu at most."]
        if doubted := self._untrusted:
            lines += [f"It is not trusted at {counted(len(doubted), 'node')}: {listing(doubted)}."]
        if (found := self.sensitivity) is not None and self._sampled.any():
            nodes = counted(int(self._sampled.sum()), "node")
            lines += [f"The indices of {nodes} are therefore from {found.runs:,} power flows."]
        if found is not None and not found.constant.all():
            nodes, doubt = trusted_nodes(found.trusted[~found.constant])
            means = found.main.loc[nodes].mean().nlargest(3)
            shares = ", ".join(f"{key} {mean:.2g}" for key, mean in means.items())
            index = next(iter(found.tables))
            mean = f"Mean over the nodes of the index '{index}' ({found.method}): {shares}."
            lines += [f"{mean} {doubt}".strip()]
        if self.cross_check is not None:
            lines += [cross_check_words(self.cross_check)]
        return lines

    def _about_outputs(self) -> list[str]:
        if (found := self.of_outputs) is None:
            return []
        lines = [f"The largest of the index '{next(iter(found.tables))}' ({found.method})."]
        for name, row in found.main.head(_OUTPUTS_SHOWN).iterrows():
            shares = ", ".join(f"{key} {share:.2g}" for key, share in row.nlargest(3).items())
            lines += [f"{name}: {'it does not vary' if found.constant[name] else shares}."]
        more = len(found.main) - _OUTPUTS_SHOWN
        return lines + [f"And {more:,} more, in output_sensitivity.csv."] * (more > 0)

    def summary(self) -> dict[str, Any]:
        checked = self.cross_check
        return {
            "surrogate_max_error_pu": self.surrogate and self.surrogate.max_error.max(),
            "surrogate_untrusted_nodes": self._untrusted,
            "cross_check": None if checked is None else checked.reset_index().to_dict("records"),
        }


def _long_table(found: Sensitivity, rows: str) -> pd.DataFrame:
    columns = {name: table.stack() for name, table in found.tables.items()}
    columns |= {f"{name}_margin": table.stack() for name, table in found.margins.items()}
    table = pd.DataFrame(columns).rename_axis([rows, "input"])
    for name in ("unexplained", "trusted"):
        table[name] = getattr(found, name)[table.index.get_level_values(rows)].to_numpy()
    return table
