"""Name the files of a folder of results, and write it whole or not at all."""

import io
import os
import re
import secrets
import shutil
import unicodedata
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path

from perrmodels._errors import DataError, first_few
from perrmodels._options import flag
from perrmodels.protocol._found import Found
from perrmodels.protocol._plan import Plan
from perrmodels.protocol._written import as_toml, relative
from perrmodels.render._page import Part, Picture
from perrmodels.render._report_file import report_file
from perrmodels.render._write_whole import PathLike, write_whole
from perrmodels.results._site_folder import PROTOCOL_FILE, RUN, read_site

_HEAD = (
    "# The protocol as it was run, with its defaults filled in. Its paths lead from this folder\n"
    "# to the data. [run] has the versions, and the SHA-256 checksum of each file that was read.\n"
)
_LONGEST = 60
# Windows keeps these names for devices, whatever their extension.
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")
# A file manager leaves these in any folder that it has shown.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def checked_target(folder: PathLike, overwrite: bool) -> Path:
    """Refuse a folder that holds anything but the results of an earlier run, to be replaced."""
    target, name = Path(os.path.expanduser(folder)).resolve(), os.fspath(folder)
    nearest = next(each for each in (target, *target.parents) if each.exists())
    if not nearest.is_dir():
        raise DataError(f"Cannot write the folder {name}, because {nearest.name} is a file.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write the folder {name}: there is no permission to do so.")
    held = set(os.listdir(target)) - _LITTER if nearest == target else set()
    if held and not flag("overwrite", overwrite):
        raise DataError(
            f"The folder {name} is not empty. Name a new one, or to replace the results of an "
            "earlier run, give overwrite=True."
        )
    if held and (others := held - (read_site(target).files if PROTOCOL_FILE in held else set())):
        raise DataError(
            f"The folder {name} holds {first_few(sorted(others))}, which no run wrote, so it is "
            "not overwritten. Name a new folder."
        )
    return target


def paper_files(title: str, sections: dict[str, list[Part]]) -> dict[str, bytes]:
    """Return the report in each form that can be had, and its figures."""
    names = ["report.html", *(["report.docx"] if find_spec("docx") else [])]
    files = {name: report_file(name, title, sections) for name in names}
    for part in (part for parts in sections.values() for part in parts):
        if isinstance(part, Picture):
            # The figure's number, and its title up to the first comma or full stop.
            stem = _slug(" ".join(re.split(r"[.,] ", part.caption)[:2]))
            files[f"{stem}.png"] = part.png
            part.figure.savefig(
                drawn := io.BytesIO(), format="pdf", metadata={"CreationDate": None}
            )
            files[f"{stem}.pdf"] = drawn.getvalue()
    return files


def json_names(analyses: Iterable[str]) -> dict[str, str]:
    """Give each analysis a file name of its own, which is valid on any system."""
    names: dict[str, str] = {}
    for name in analyses:
        stem = _slug(name) or "analysis"
        taken = {*names.values(), f"{stem}.json" if _DEVICES.fullmatch(stem) else ""}
        tries = [f"{stem}.json", *(f"{stem}-{i}.json" for i in range(2, len(taken) + 2))]
        names[name] = next(each for each in tries if each not in taken)
    return names


def protocol_file(
    plan: Plan,
    found: Found,
    versions: Mapping[str, str],
    analyses: dict[str, str],
    files: list[str],
    target: Path,
) -> dict[str, bytes]:
    """Return the protocol as it was run, which is also the index of the folder."""
    run = {
        "files": sorted([*files, PROTOCOL_FILE]),
        "analyses": analyses,
        "versions": dict(versions),
        "checksums": {relative(path, target): each for path, each in found.checksums.items()},
    }
    return {PROTOCOL_FILE: (_HEAD + as_toml(plan.written | {RUN: run}, target)).encode()}


def write_folder(target: Path, files: Mapping[str, bytes], overwrite: bool) -> None:
    """Write the files in a hidden folder first, and put them in place only once all are there."""
    checked_target(target, overwrite)
    # A folder that exists may be the only one that can be written to, so the draft goes inside it.
    home = target if target.exists() else target.parent
    home.mkdir(parents=True, exist_ok=True)
    older = [name for name in os.listdir(target) if name not in _LITTER] if target.exists() else []
    draft = home / f".{secrets.token_hex(8)}.part"
    try:
        (draft / "new").mkdir(parents=True)
        for name, content in files.items():
            (draft / "new" / name).parent.mkdir(exist_ok=True)
            write_whole(draft / "new" / name, content)
        if home == target:
            (draft / "old").mkdir()
            # The index leaves first and arrives last, so a folder that has one is whole.
            older.sort(key=lambda name: name != PROTOCOL_FILE)
            newer = sorted(os.listdir(draft / "new"), key=lambda name: name == PROTOCOL_FILE)
            moves = [(target / name, draft / "old" / name) for name in older]
            _move_all(moves + [(draft / "new" / name, target / name) for name in newer])
        else:
            os.rename(draft / "new", target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make all the moves, or undo them: on Windows, a file that is open cannot be moved."""
    done = []
    try:
        for move in moves:
            os.rename(*move)
            done.append(move)
    except BaseException:
        for source, moved in reversed(done):
            os.rename(moved, source)
        raise


def _slug(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    return "-".join(re.findall(r"[a-z0-9]+", plain))[:_LONGEST].strip("-")
