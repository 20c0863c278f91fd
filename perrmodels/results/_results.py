"""What all results have: the effect, a summary, the bootstrap, a report and storage."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from perrmodels._effect import Effect
from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._options import flag
from perrmodels._parallel import if_slow
from perrmodels.inference import _storage as storage
from perrmodels.inference._analysis import Analysis, Fit
from perrmodels.inference._assemble import run
from perrmodels.inference._bootstrap import Bootstrap, bootstrap
from perrmodels.inference._record import NO_SINGLE_EFFECT, Cells, Record
from perrmodels.inference._wald import effect_of
from perrmodels.paper import _describe as describe
from perrmodels.paper._ledger import FOOTNOTE
from perrmodels.paper._masked_record import masked_parts, masked_record
from perrmodels.paper._masks import Masks
from perrmodels.paper._rate_scale import record_per
from perrmodels.paper._study import Findings, Study
from perrmodels.paper._table_columns import Entry, column_names, own_entry
from perrmodels.render._page import Part
from perrmodels.render._report_file import report_file
from perrmodels.render._table import Table
from perrmodels.render._words import Words
from perrmodels.render._write_whole import PathLike, write_whole
from perrmodels.results._coefficients import Coefficients
from perrmodels.results._compare import compare
from perrmodels.results._comparison import Comparison, stored_comparison
from perrmodels.results._exports import Exports, Labels, smallest
from perrmodels.results._people_tables import Flow, Table1
from perrmodels.results._whole_study import gather

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Results(Coefficients, Exports):
    """The results of any model. They come from a model's ``fit`` or from `read_json`.

    Inference is by the normal distribution, or for the jackknife by t. A coefficient that was
    dropped, or that has no finite estimate, is not listed; `notes` says why.

    Attributes
    ----------
    converged : bool
        Always True: a fit that does not converge raises `EstimationError`.
    """

    #: Always True, because a fit that does not converge raises `EstimationError`.
    converged = True
    _families: ClassVar[dict[str, type["Results"]]] = {}
    _family: ClassVar[str]
    # The cached properties that are stored with the record, named without their underscore.
    _STORED: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, family: str | None = None) -> None:
        if family is not None:
            cls._family, Results._families[family] = family, cls

    def __init__(self, record: Record, fit: Fit | None = None, model: Any = None) -> None:
        self._record, self._fit, self.model = record, fit, model

    def __repr__(self) -> str:
        effect = self._record.masked.get("effect") or (
            self.effect if "effect" in self._record.contrasts else "no single effect"
        )
        return f"<{self._record.method.name} results: {effect}>"

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or needs care, as the summary lists it."""
        return tuple(map(str, self._record.notes))

    @property
    def effect(self) -> Effect:
        """The effect: ``estimate``, ``std_err``, ``ci_low``, ``ci_high`` and ``pvalue``."""
        return effect_of(self._record.effect, self._record.method.scale)

    def summary(
        self, alpha: float = 0.05, *, labels: Labels = None, min_cell: int | None = None
    ) -> "Summary":
        """Summarise the effect, the cells, the coefficients and the assumptions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.
        min_cell : int, optional
            Mask counts below this number, and any other figure that could reveal such a count.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or leave it at the end of a notebook cell.
        """
        from perrmodels.render._summary import ModelSummary

        shown, words = (
            self._masked_alone(min_cell),
            Words(Words.of(labels, column_names(self._record)).given, names_columns=True),
        )
        record, method = describe.in_words(shown._record, words), self._record.method
        tables, lines = shown._summary_parts(alpha, words)
        if record.min_cell:
            lines.append(FOOTNOTE.format(record.min_cell))
        if record.names:
            tables.append(shown._coefficient_table(alpha))
        return ModelSummary(
            f"{method.name}: {method.title}",
            [
                describe.effect_table(record, alpha),
                *tables,
            ],
            [*describe.fit_lines(record), *lines, *shown.notes, describe.assumption_line(record)],
        )

    def bootstrap(
        self,
        reps: int = 1000,
        seed: int | None = None,
        n_jobs: int | None = 1,
        *,
        alpha: float = 0.05,
        progress: bool = True,
    ) -> Bootstrap:
        """Run a cluster bootstrap: resample the clusters, and fit the same model to each sample.

        Parameters
        ----------
        reps : int
            The number of replicates, up to a million.
        seed : int, optional
            The same seed gives the same numbers, for any `n_jobs` and any joblib backend.
        n_jobs : int
            The number of joblib workers; -1 for all.
        alpha : float
            One minus the confidence level.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Bootstrap
            ``estimates``, ``std_err``, percentile ``ci_low`` and ``ci_high``, and ``failed``.
        """
        if "effect" not in self._record.contrasts:
            raise EstimationError(NO_SINGLE_EFFECT)
        return bootstrap(self._live("bootstrap()"), reps, seed, n_jobs, alpha, progress)

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        checks: bool = True,
        labels: Labels = None,
        min_cell: int | None = None,
        table1: Table1 | None = None,
        flow: Flow | None = None,
        others: Any = None,
        per: float | None = None,
        effectiveness: bool = False,
        notes: str | Sequence[str] = (),
    ) -> None:
        """Write the study as a paper: summary, methods, results, sensitivity and an appendix.

        Parameters
        ----------
        path : str or os.PathLike
            A Word file if it ends in .docx, and otherwise one HTML page that needs no network. It
            is written whole or not at all.
        title : str, optional
            The heading; by default the method's name.
        checks : bool
            Whether to run the checks, which take far longer than the fit.
        labels : dict, optional
            The words to print in place of "treated", "control", "prior", "post" or a column's name.
            The key "outcome" names this analysis's outcome, and "time" gives the unit of times that
            are not dates.
        min_cell : int, optional
            Mask counts below this, and all that could reveal one, across all the tables. If a part
            has its own, the largest holds for the whole report.
        table1 : Table1, optional
            The baseline characteristics, from `perrmodels.table1`.
        flow : Flow, optional
            The flow of people through the study, from `perrmodels.flow`.
        others : dict or Comparison, optional
            Further analyses, in any form that `compare` takes. Other outcomes and models join the
            main table. Subgroups, ``over_time``, ``drift``, ``absolute`` and calibrated results
            get separate sections.
        per : float, optional
            Give rates per this much person-time. With dates the default is 1,000 years.
        effectiveness : bool
            Whether to add the effectiveness, 100 x (1 - ratio), as vaccine studies report it. A
            table among `others` that was made with this, or with `per`, sets it too.
        notes : str or sequence of str
            Your own paragraphs for the methods, such as the source of the data. They are printed as
            plain text.
        """
        notes = [notes] if isinstance(notes, str) else notes
        if not (isinstance(notes, Sequence) and all(isinstance(each, str) for each in notes)):
            raise DataError(f"notes must be text, or a list of texts, not {notes!r}.")
        steps, wanted = (
            if_slow(["comparisons", "checks and figures", "file"], "Report"),
            flag("checks", checks),
        )
        with closing(steps):
            next(steps)
            study = self._study(
                others,
                labels=labels,
                min_cell=min_cell,
                table1=table1,
                flow=flow,
                per=per,
                effectiveness=effectiveness,
            )
            next(steps)
            parts = self._report_parts(study, wanted, title, notes)
            next(steps)
            write_whole(path, report_file(path, *parts))

    def to_json(self, path: PathLike, *, min_cell: int | None = None) -> None:
        """Store the results, without any person-level data, for `read_json`.

        They keep their summary, tables, plots and sensitivity, and the checks if those were run.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all.
        min_cell : int, optional
            Mask counts below this number, and any other figure that could reveal such a count.
            What is masked is not in the file, and nor are the cumulative curves.
        """
        write_whole(path, self._masked_alone(min_cell)._encoded())

    def _study(self, others: Any, *, labels: Labels, **options: Any) -> Study:
        """Gather a report's parts around these results, and mask them all together."""
        if "effect" not in self._record.contrasts:
            return gather(self._counted(), others, labels=labels, **options)
        main, absolute = self._with_conventional("", 0.05), self._absolute_entries(labels)
        return gather(main, others, absolute=absolute, labels=labels, **options)

    def _report_parts(
        self, study: Study, checks: bool, title: str | None, notes: Sequence[str]
    ) -> tuple[str, dict[str, list[Part]]]:
        """Return a report's title and its sections."""
        from perrmodels.paper._report import report_parts

        findings = self._masked(study.masks, with_checks=checks)._findings(checks, study.words)
        findings = replace(findings, record=record_per(findings.record, study.style.per))
        return report_parts(findings, study, title, notes)

    def _encoded(self, *, with_curves: bool = True) -> bytes:
        return storage.encode(self._family, self._record, self._parts(with_curves=with_curves))

    def _free_data(self, refit: Callable[[], "Results"]) -> None:
        """Keep only what tables and files need. If the data are needed, `refit` gives them."""
        self._parts(with_curves=False)
        if "effect" in self._record.contrasts:
            self._with_conventional("", 0.05)
        self._refit = refit
        del self._fit, self.model

    # The constructor sets these two, so they are looked up here only after `_free_data`.
    @cached_property
    def _fit(self) -> Fit | None:
        return self._refitted._fit

    @cached_property
    def model(self) -> Any:
        """The model that was fitted; None for results read from a file or derived from others."""
        return self._refitted.model

    @cached_property
    def _refitted(self) -> "Results":
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return self._refit()

    def _parts(self, *, with_checks: bool = False, with_curves: bool = True) -> dict[str, Any]:
        parts = {}
        for name in (name for name in self._STORED if with_curves or name != "curves"):
            # Not every fit has every part, and the checks are too slow to run unasked.
            with suppress(DataError):
                if name != "checks" or with_checks or "_checks" in vars(self):
                    parts[name] = getattr(self, f"_{name}")
        return parts

    def _masked_alone(self, min_cell: int | None) -> Self:
        """Mask for a summary or a file."""
        masks = Masks(smallest(min_cell))
        return self._masked(masks.settle([self._counted()], flows=True))

    def _masked(self, masks: Masks, *, with_checks: bool = False) -> Self:
        """Return these results as they would be read from a masked file."""
        if not (least := masks.ledger.least):
            return self
        record = masked_record(self._record, masks.of(self._counted(), whole=True), least)
        parts = self._parts(with_checks=with_checks, with_curves=False)
        return self._of_parts(record, masked_parts(parts, record))

    def _counted(self) -> Entry:
        """Describe these results for the masks, even if they have no single effect."""
        if "effect" in self._record.contrasts:
            return self._entry("", 0.05)
        method = self._record.method
        return Entry(
            "", method.measure, method.scale, {}, False, "", self._known_cells, self._record
        )

    @classmethod
    def _of_parts(cls, record: Record, parts: dict[str, Any]) -> Self:
        results = cls.__new__(cls)
        Results.__init__(results, record)
        vars(results).update({f"_{name}": part for name, part in parts.items()})
        return results

    @classmethod
    def _of(
        cls, analysis: Analysis, cov_type: str | None, use_correction: bool, model: Any = None
    ) -> Self:
        return cls(*run(analysis, cov_type, use_correction), model)

    @property
    def _known_cells(self) -> Cells | None:
        return getattr(self, "_cells", None)

    def _entry(self, label: str, alpha: float) -> Entry:
        return own_entry(label, self._record, self._known_cells, alpha)

    def _with_conventional(self, label: str, alpha: float) -> Entry:
        """Describe these results with the conventional estimate among the contrasts, if any."""
        return self._entry(label, alpha)

    def _absolute_entries(self, labels: Labels) -> list[Entry]:
        """Return the absolute effects for a report, if they can be worked out."""
        return []

    def _table(self, labels: Labels) -> Table:
        return compare(self, labels=labels)._table(None)

    def _coefficient_table(self, alpha: float) -> Table:
        return describe.coefficient_table(self._coefficients(alpha), alpha, self._record.df)

    def _findings(self, checks: bool, words: Words) -> Findings:
        return Findings(self._record, self._coefficient_table(0.05))

    def _summary_parts(self, alpha: float, words: Words) -> tuple[list[Table], list[str]]:
        """Return the tables and lines that this family adds to the summary."""
        return [], []

    def _live(self, what: str) -> Fit:
        if self._fit is None:
            raise DataError(
                f"{what} needs the person-level data, which stored results do not hold. "
                "Run it where the model was fitted."
            )
        return self._fit


class DRIMResults(Results, family="drim"):
    """The results of `DRIM`. ``sigma`` is the standard deviation of the random intercept."""


def read_json(path: PathLike) -> Results | Comparison:
    """Read results that ``to_json`` stored.

    Parameters
    ----------
    path : str or os.PathLike
        The file.

    Returns
    -------
    Results or Comparison
        Of the class that was stored. Methods that need the data raise `DataError`.
    """
    family, record, parts = storage.decode(path)
    if (table := stored_comparison(family, parts)) is not None:
        return table
    kind = Results._families.get(family)
    if (
        kind is None
        or record is None
        or any((name in kind._STORED) != (name in parts) for name in ("cells", "sites"))
    ):
        raise DataError(f"{path} is damaged: its parts do not fit a {family!r} model.")
    if "sources" in parts:
        parts["sources"] = list(map(Entry.from_stored, parts["sources"]))
    return kind._of_parts(record, parts)
