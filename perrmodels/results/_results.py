"""What all results have: the effect, a summary, the bootstrap, a report and storage."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar, Self

from perrmodels._effect import Effect
from perrmodels._errors import DataError, EstimationError
from perrmodels._options import flag
from perrmodels.inference import _storage as storage
from perrmodels.inference._analysis import Analysis, Fit
from perrmodels.inference._assemble import run
from perrmodels.inference._bootstrap import Bootstrap, bootstrap
from perrmodels.inference._record import NO_SINGLE_EFFECT, Record
from perrmodels.inference._wald import effect_of
from perrmodels.paper import _describe as describe
from perrmodels.paper._effects_table import own_table
from perrmodels.paper._report import Findings, report_page
from perrmodels.paper._table_columns import Entry, own_entry
from perrmodels.render._table import Table
from perrmodels.render._write_whole import PathLike, write_whole
from perrmodels.results._coefficients import Coefficients
from perrmodels.results._exports import Exports

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Results(Coefficients, Exports):
    """The results of any model. They come from a model's ``fit`` or from `read_json`.

    Inference is by the normal distribution, or for the jackknife by t. A coefficient that was
    dropped, or that has no finite estimate, is not listed; `notes` says why.

    Attributes
    ----------
    model
        The model that was fitted; None for results read from a file or derived from others.
    converged : bool
        Always True: a fit that does not converge raises `EstimationError`.
    """

    converged = True
    _families: ClassVar[dict[str, type["Results"]]] = {}
    _family: ClassVar[str]
    # The cached properties, less their underscore, that go into a file beside the record.
    _STORED: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, family: str | None = None) -> None:
        if family is not None:
            cls._family, Results._families[family] = family, cls

    def __init__(self, record: Record, fit: Fit | None = None, model: Any = None) -> None:
        self._record, self._fit, self.model = record, fit, model

    def __repr__(self) -> str:
        effect = self.effect if "effect" in self._record.contrasts else "no single effect"
        return f"<{self._record.method.name} results: {effect}>"

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or needs care, as the summary lists it."""
        return self._record.notes

    @property
    def effect(self) -> Effect:
        """The effect: ``estimate``, ``std_err``, ``ci_low``, ``ci_high`` and ``pvalue``."""
        return effect_of(self._record.effect, self._record.method.scale)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the effect, the cells, the coefficients and the assumptions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or leave it at the end of a notebook cell.
        """
        from perrmodels.render._summary import ModelSummary

        record, method = self._record, self._record.method
        tables, lines = self._summary_parts(alpha)
        return ModelSummary(
            f"{method.name}: {method.title}",
            [
                describe.effect_table(record, alpha),
                *tables,
                self._coefficient_table(alpha),
            ],
            [*describe.fit_lines(record), *lines, *record.notes, describe.assumption_line(record)],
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
        """Resample the clusters, and fit each resample as the data were fitted.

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

    def report(self, path: PathLike, *, title: str | None = None, checks: bool = True) -> None:
        """Write one self-contained HTML page: flow, table, figures, checks, methods and versions.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all. Its counts are not masked.
        title : str, optional
            The heading; by default the method's name.
        checks : bool
            Whether to run the checks, which take far longer than the fit.
        """
        page = report_page(self._findings(flag("checks", checks)), title)
        write_whole(path, page.encode("utf-8"))

    def to_json(self, path: PathLike) -> None:
        """Store the results, without any person-level data, for `read_json`.

        They keep their summary, tables, plots and sensitivity, and the checks if those were run.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all. Its counts are not masked.
        """
        parts = {}
        for name in self._STORED:
            # Not every fit has every part, and the checks are too slow to run unasked.
            with suppress(DataError):
                if name != "checks" or "_checks" in vars(self):
                    parts[name] = getattr(self, f"_{name}")
        write_whole(path, storage.encode(self._family, self._record, parts))

    @classmethod
    def _of(
        cls, analysis: Analysis, cov_type: str | None, use_correction: bool, model: Any = None
    ) -> Self:
        return cls(*run(analysis, cov_type, use_correction), model)

    def _entry(self, label: str, alpha: float) -> Entry:
        return own_entry(label, self._record, getattr(self, "_cells", None), alpha)

    def _table(self) -> Table:
        return own_table(self._record, getattr(self, "_cells", None))

    def _coefficient_table(self, alpha: float) -> Table:
        return describe.coefficient_table(self._coefficients(alpha), alpha, self._record.df)

    def _findings(self, checks: bool) -> Findings:
        return Findings(self._record, self._coefficient_table(0.05), *self._summary_parts(0.05))

    def _summary_parts(self, alpha: float) -> tuple[list[Table], list[str]]:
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


def read_json(path: PathLike) -> Results:
    """Read results that ``to_json`` stored.

    Parameters
    ----------
    path : str or os.PathLike
        The file.

    Returns
    -------
    Results
        Of the class that was stored. Methods that need the data raise `DataError`.
    """
    family, record, parts = storage.decode(path)
    kind = Results._families.get(family)
    if kind is None or ("cells" in kind._STORED) != ("cells" in parts):
        raise DataError(f"{path} is damaged: its parts do not fit a {family!r} model.")
    results = kind(record)
    vars(results).update({f"_{name}": part for name, part in parts.items()})
    return results
