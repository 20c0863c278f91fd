"""Pool each analysis that the folders of several sites share."""

from collections.abc import Mapping
from typing import Any

from perrmodels._errors import DataError, first_few, warn
from perrmodels.results._pooled import Pooled, pool
from perrmodels.results._results import read_json
from perrmodels.results._site_folder import SiteFolder, read_site

# Each site has its own names for its columns, its own codes and its own dates.
_LOCAL = {"treated", "comparator", "supply", "until", "prior_end", "post_end", "date_format"}
_LOCAL |= {"study_start", "study_end", "codes", "file", "code", "time", "id", "records"}
_LOCAL |= {"subgroups", "over_time", "drift", "cluster", "weights", "strata", "terms"}


def pool_folders(folders: Mapping[str, str], *, floor: bool) -> dict[str, Pooled]:
    """Return the pooled effect of each analysis by its name, with the main outcome's first."""
    sites = {label: read_site(folder) for label, folder in folders.items()}
    names = list(dict.fromkeys(name for site in sites.values() for name in site.planned))
    if len({next(iter(site.planned)) for site in sites.values()}) > 1:
        warn(f"The sites' main outcomes differ. {names[0]!r} is taken as the main one.")
    pooled, differing = {}, dict[str, None]()
    for name in names:
        stored = {k: read_json(s.analyses[name]) for k, s in sites.items() if name in s.analyses}
        usable = {k: each for k, each in stored.items() if "effect" not in each._record.masked}  # type: ignore[union-attr]
        lacking = first_few(label for label in sites if label not in usable)
        why = "it is not in the protocol, was not estimated, or is masked"
        if len(usable) < 2 and name == names[0]:
            raise DataError(f"{name} cannot be pooled. At {lacking or 'all other sites'}, {why}.")
        if len(usable) < 2:
            warn(f"{name} is not pooled. At {lacking}, {why}.")
            continue
        if lacking:
            warn(f"{name} is pooled without {lacking}, where {why}. That can bias the result.")
        designs = [_design(sites[label], name) for label in usable]
        keys = {key for design in designs for key in design} - _LOCAL
        differing |= {k: None for k in sorted(keys) if len({repr(d.get(k)) for d in designs}) > 1}
        pooled[name] = pool(usable, floor=floor)
    if differing:
        warn(f"The sites' protocols differ in {first_few(differing)}. Check that this is meant.")
    return pooled


def _design(site: SiteFolder, name: str) -> dict[str, Any]:
    """Return the keys that shaped one analysis."""
    protocol = site.protocol
    layers = [protocol.get("design"), protocol.get("analysis"), protocol[site.planned[name]][name]]
    return {
        key: value for layer in layers if isinstance(layer, dict) for key, value in layer.items()
    }
