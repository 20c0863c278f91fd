"""Take the one file out of a .gz or .zip archive, in memory and within a limit."""

import gzip
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from perrmodels._errors import DataError, first_few
from perrmodels._options import MAX_UNPACKED_BYTES

ARCHIVES = (".gz", ".zip")


def unpacked(file: Path) -> tuple[str, bytes]:
    """Return the name and the content of what an archive holds."""
    try:
        if file.suffix.lower() == ".gz":
            with open(file, "rb") as packed:
                packed.seek(max(file.stat().st_size - 4, 0))
                stated = int.from_bytes(packed.read(), "little")
                packed.seek(0)
                with gzip.open(packed) as inner:
                    # The last bytes state the size only if the file is whole, and is gzip at all.
                    inner.peek(1)
                    return file.stem, _within_limit(
                        inner, min(stated, 1032 * file.stat().st_size), file
                    )
        with zipfile.ZipFile(file) as archive:
            members = [m for m in archive.infolist() if _is_data(m)]
            if len(members) != 1:
                names = first_few(member.filename for member in members) or "nothing"
                raise DataError(f"{file.name} must hold one file, but holds {names}. Unpack it.")
            with archive.open(members[0]) as member:
                content = _within_limit(member, members[0].file_size, file)
            return PurePosixPath(members[0].filename).name, content
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise DataError(
            f"{file.name} cannot be unpacked: {error}. Copy it again, or unpack it yourself."
        ) from error


def _is_data(member: zipfile.ZipInfo) -> bool:
    parts = PurePosixPath(member.filename).parts
    return not (member.is_dir() or any(part.startswith((".", "__MACOSX")) for part in parts))


def _within_limit(inner: IO[bytes] | gzip.GzipFile, stated: int, file: Path) -> bytes:
    blocks: list[bytes] = []
    size = 0
    while max(stated, size) <= MAX_UNPACKED_BYTES:
        if not (block := inner.read(1 << 24)):
            return b"".join(blocks)
        blocks.append(block)
        size += len(block)
    raise DataError(
        f"{file.name} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB, or is cut "
        "off. Unpack it yourself, and read the file that it holds."
    )
