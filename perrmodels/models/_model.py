"""What the model classes share."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

from perrmodels._errors import DataError
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.inference._record import Traits
from perrmodels.models._cohort_input import CohortInput
from perrmodels.samples._sample import Sample

F = TypeVar("F", bound=Callable[..., Any])

_SHARED_DOCS = {
    "data": """data : pandas.DataFrame, polars.DataFrame or pyarrow.Table
            The rows to fit, with the columns that the formula and the options name. The table is
            never changed.""",
    "design": """treatment, period : str
            The columns that hold the group and the period: 0/1, booleans, or labels such as
            treated/control and prior/post. Their product is added if the formula leaves it out.
        treated_value, post_value : optional
            The level that means "treated" or "post", if the labels do not make that clear.""",
    "common": """id : str
            The column that identifies the person.
        cluster : str, optional
            The column of the clusters for the robust variance, such as a matched set or a practice.
            Default: `id`.
        weights : str, optional
            A column of sampling or propensity weights.
        missing : {"drop", "raise"}
            Whether to drop rows with missing values, with a `DataWarning`, or to refuse them.""",
    "cox": """ties : {"efron", "breslow"}
            How to handle tied event times. Efron's method is the default in R, and Breslow's is the
            default in Stata.
        strata : str or list of str, optional
            Columns whose levels each get a separate baseline hazard.""",
    "dayfirst": """dayfirst : bool, optional
            Whether dates written as text put the day first. Needed only where both orders fit.
        date_format : str, optional
            A `strptime` format, such as "%Y%m%d", for dates that are not otherwise read.""",
    "variance": """cov_type : {"cluster", "jackknife", "nonrobust"}, optional
            "cluster" is the cluster-robust (sandwich) variance. "jackknife" leaves out each of the
            G clusters in turn and uses t(G - 1); choose it with fewer than about 50 clusters.
            "nonrobust" is the model-based variance.
        use_correction : bool
            Multiply the robust variance by G / (G - 1) for G clusters, as Stata does and R does
            not.""",
    "cells": """treated_prior, treated_post, control_prior, control_post : (float, float)""",
}


def documented(function: F) -> F:
    """Fill a method's docstring with the descriptions of options that models share."""
    text = function.__doc__ or ""
    # Python 3.13 and later strip the indentation of docstrings.
    indented = "\nParameters" not in text
    for name, shared in _SHARED_DOCS.items():
        text = text.replace(
            f"%({name})s", shared if indented else shared.replace("\n        ", "\n")
        )
    function.__doc__ = text
    return function


class Model:
    """Checked data and options, ready to fit."""

    # Each model declares what it allows for, and what it takes from a cohort.
    _traits: ClassVar[Traits]
    _input: ClassVar[CohortInput]
    from_formula: ClassVar[Callable[..., Any]]
    _sample: Sample

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(f"Build the model with {type(self).__name__}.from_formula(formula, data).")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} model: {self.formula}>"

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._sample.source.formula

    @classmethod
    def from_cohort(cls, cohort: Cohort, terms: str = "", **options: Any) -> Self:
        """Build the model from a `Cohort`, with the recommended settings for this model.

        It chooses the kind of rows and their time scale, the id (or the episode) and the cluster.
        It uses the weights from `match` or `propensity` if they vary within a group, and the deaths
        if the model has a part for death.

        Parameters
        ----------
        cohort : Cohort
            From `Cohort.from_events`.
        terms : str
            Further terms for the right side of the formula, such as ``"age * post"``.
        **options : optional
            Options of `from_formula`, which override the choices above. Models of intervals also
            take the ``origin`` of `Cohort.intervals`, and `DRIM` the ``width`` of `Cohort.slices`.

        Returns
        -------
        Model
            A model of this class, ready to ``fit``.
        """
        formula, rows, chosen = cls._input.arguments(cohort, terms, options)
        return cls.from_formula(formula, rows, **cls._cohort_options(cohort, options) | chosen)  # type: ignore[no-any-return]

    @classmethod
    def _cohort_options(cls, cohort: Cohort, given: dict[str, Any]) -> dict[str, Any]:
        """Return this model's own choices for a cohort, beside the options that were `given`."""
        return {}

    @classmethod
    def _of(cls, sample: Sample, **options: Any) -> Self:
        model = cls.__new__(cls)
        vars(model).update({f"_{name}": value for name, value in options.items()}, _sample=sample)
        return model


def person_weights(sample: Sample, who: str) -> Any:
    """Return a weight for each person, in a method that weights people and not rows."""
    if sample.weights is None:
        return None
    varying = sample.people.varying(sample.weights)
    if varying.any():
        raise DataError(
            f"{who} needs one weight a person, but {sample.source.weights!r} varies within "
            f"{sample.people.listed(varying)}. Give all of a person's rows the same weight."
        )
    return sample.people.spread(sample.weights)


def require_nesting(sample: Sample, who: str) -> None:
    """Refuse a person in several clusters, in a method that needs people to lie within them."""
    person, cluster = sample.people, sample.clusters
    split = person.varying(cluster.codes)
    if split.any():
        raise DataError(
            f"{who} needs each person in one cluster, but {person.listed(split)} have rows in "
            f"several of {cluster.name!r}. Cluster on the person, or on a unit that holds all of "
            "each person's rows."
        )
