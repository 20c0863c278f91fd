"""Small published data sets. Each frame names its source in ``attrs["source"]``."""

from importlib import resources as _resources

import pandas as _pd

from perrmodels.columns._frame_attrs import mark_unit as _mark_unit

__all__ = ["palliative_care", "progabide", "proton_pump_inhibitors"]


def progabide() -> _pd.DataFrame:
    """Load the seizure counts of the progabide trial: 59 people, eight weeks before and after.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``treated``, ``post``, ``age``, ``events``, and ``exposure`` in weeks.

    References
    ----------
    Thall, Vail. Biometrics 1990;46:657-671, by way of R's MASS package.
    """
    with _resources.files(__name__).joinpath("progabide.csv").open(encoding="utf-8") as file:
        frame = _pd.read_csv(file)
    source = "Thall and Vail, Biometrics 1990;46:657-671, by way of R's MASS package"
    return _credited(frame, "person-weeks", source)


def proton_pump_inhibitors() -> _pd.DataFrame:
    """Load the published table of pneumonia before and after proton pump inhibitors.

    Returns
    -------
    pandas.DataFrame
        Four cells: ``treated``, ``post``, ``events``, and ``exposure`` in years.

    References
    ----------
    Othman et al. BMJ 2016;355:i5813, as analysed by van Aalst et al. Am J Epidemiol
    2021;190:142-149.
    """
    events, years = [9642, 8727, 4298, 4516], [155341, 142110, 157783, 148504]
    return _table(events, years, "Othman et al., BMJ 2016;355:i5813")


def palliative_care() -> _pd.DataFrame:
    """Load the published table of emergency visits before and after palliative care.

    Returns
    -------
    pandas.DataFrame
        Four cells: ``treated``, ``post``, ``events``, and ``exposure`` in years.

    References
    ----------
    Ma, Malhotra, Finkelstein, Cheung. Bias reduction method for PERR. arXiv:2507.11861.
    """
    source = "Ma, Malhotra, Finkelstein and Cheung, arXiv:2507.11861"
    return _table([94, 108, 22, 23], [33.7, 26.1, 33.7, 34.9], source)


def _table(events: list[int], years: list[float] | list[int], source: str) -> _pd.DataFrame:
    cells = {"treated": [1, 1, 0, 0], "post": [0, 1, 0, 1], "events": events, "exposure": years}
    return _credited(_pd.DataFrame(cells), "person-years", source)


def _credited(frame: _pd.DataFrame, unit: str, source: str) -> _pd.DataFrame:
    _mark_unit(frame, "exposure", unit)
    frame.attrs["source"] = source
    return frame
