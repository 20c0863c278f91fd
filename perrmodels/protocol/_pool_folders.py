"""Pool each analysis that the folders of several sites share."""

from collections.abc import Mapping
from typing import Any

from perrmodels._errors import DataError, first_few, warn
from perrmodels.protocol import _keys as keys
from perrmodels.results._pooled import Pooled, pool
from perrmodels.results._results import read_json
from perrmodels.results._site_folder import SiteFolder, read_site

# Each site has its own names for its columns, its own codes and its own dates.
_LOCAL = {"treated", "supply", "until", "prior_end", "post_end", "study_start", "study_end"}
_LOCAL |= {"on", "calipers", "balance", "seed", "formula", "cluster", "weights", "strata", "terms"}
_LOCAL |= {*keys.DATED, *keys.FURTHER, "codes", "records", "after_death", "dayfirst"}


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
        shared = {key for design in designs for key in design}
        differing |= {k: None for k in sorted(shared) if len({repr(d.get(k)) for d in designs}) > 1}
        pooled[name] = pool(usable, floor=floor)
    if differing:
        warn(f"The sites' protocols differ in {first_few(differing)}. Check that this is meant.")
    return pooled


def _design(site: SiteFolder, name: str) -> dict[str, Any]:
    """Return the keys that shaped one analysis, but for those that are each site's own."""
    protocol, (main, *_) = site.protocol, site.planned
    steps = {title: protocol.get(title) for title in ("match", "propensity")}
    layers = [protocol.get("design"), protocol.get("analysis"), steps]
    if site.planned[name] == "variations":
        layers.append(protocol["outcomes"][main])
    design: dict[str, Any] = {}
    for layer in [*layers, protocol[site.planned[name]][name]]:
        for key, value in layer.items() if isinstance(layer, dict) else ():
            if key in steps and isinstance(value, dict):
                design |= {f"{key}.{k}": each for k, each in value.items() if k not in _LOCAL}
            elif key not in _LOCAL:
                design[key] = value
    return design | {"comparator": bool(design.get("comparator"))}
