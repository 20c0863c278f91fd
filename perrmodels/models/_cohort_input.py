"""What each kind of model takes from a cohort: its rows, its formula, and its columns."""

import keyword
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.samples._reader import needs_match_weight
from perrmodels.study._steps import Origin
from perrmodels.study._trail import WEIGHT

Kind = Literal["counts", "risks", "intervals", "post intervals", "slices"]

_SLICES_A_PERIOD = 5
_LEFT_SIDES = {"counts": "events", "risks": "event", "slices": "event"}


@dataclass(frozen=True)
class CohortInput:
    """The `kind` of rows that a model is fitted to and, for intervals, the clock that suits it."""

    kind: Kind
    origin: Origin | None = None

    def arguments(
        self, cohort: Any, terms: Any, options: dict[str, Any]
    ) -> tuple[str, pd.DataFrame, dict[str, Any]]:
        """Return the formula, the rows and the options for `from_formula`."""
        if not isinstance(cohort, Cohort):
            raise DataError(
                f"from_cohort takes what Cohort.from_events returns, not a {type(cohort).__name__}."
                " For a table of rows, use from_formula."
            )
        if not isinstance(terms, str) or "~" in terms:
            raise DataError(
                f"terms must be more of the right side, such as 'age * post', not {terms!r}."
            )
        options, people = dict(options), cohort._rows.people
        rows, names = self._rows(cohort, options), cohort._rows.trail.names
        chosen: dict[str, Any] = {"id": names.id, "treatment": names.group}
        # Use "episode" as the id only if it is unique. Otherwise it is the user's own column, with
        # another meaning.
        if people.has_episodes and people.frame["episode"].is_unique:
            chosen |= {"id": "episode", "cluster": names.id}
        if needs_match_weight(people.frame, people.treated):
            chosen["weights"] = WEIGHT
        if self.kind == "counts":
            chosen["exposure"] = "exposure"
        chosen |= options
        right = _quoted(chosen["treatment"])
        if self.kind != "post intervals":
            right += f" * {_quoted(chosen.get('period', 'post'))}"
        if terms := terms.strip().removeprefix("+").strip():
            right += f" + {terms}"
        return f"{_LEFT_SIDES.get(self.kind, 'Surv(start, stop, event)')} ~ {right}", rows, chosen

    def _rows(self, cohort: Cohort, options: dict[str, Any]) -> pd.DataFrame:
        """Build the rows, and take the options that are for them out of `options`."""
        if self.origin is not None:
            origin = options.pop("origin", self.origin)
            return cohort._rows.intervals(origin, only_post=self.kind == "post intervals")
        if "origin" in options:
            raise DataError(f"origin= is for models of intervals, and this one takes {self.kind}.")
        if self.kind == "slices":
            width = options.pop("width", None)
            return cohort.slices(_usual_width(cohort) if width is None else width)
        return cohort._rows.risks() if self.kind == "risks" else cohort.counts()


def _usual_width(cohort: Cohort) -> float:
    width = float(cohort.windows["mean_length"].min()) / _SLICES_A_PERIOD
    # With dates, whole days; otherwise some slices would hold one more day than others.
    return max(float(np.floor(width)), 1.0) if cohort._rows.windows.in_days else width


def _quoted(name: Any) -> str:
    is_plain = str(name).isidentifier() and not keyword.iskeyword(str(name))
    return str(name) if is_plain else f"Q({str(name)!r})"
