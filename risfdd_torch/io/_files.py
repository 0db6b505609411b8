"""Finding path files and limiting their size."""

import os
from collections.abc import Sequence
from pathlib import Path

FilePath = str | os.PathLike[str]

MAX_BYTES = 2**28
FORMAT_VERSION = 1


def as_path(path: FilePath, suffixes: Sequence[str] = ()) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"expected the name of a file or folder, not {path!r}")
    file = Path(path).expanduser()
    if suffixes and file.suffix.lower() not in suffixes:
        raise ValueError(
            f"{file}: the name must end in one of {', '.join(suffixes)}; use one of these formats"
        )
    return file


def existing_file(path: FilePath, suffixes: Sequence[str] = ()) -> Path:
    if (folder := as_path(path)).is_dir():
        raise ValueError(f"{folder} is a folder; name a file, or use read_insite for InSite-style text")
    file = as_path(path, suffixes)
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {file.absolute()}; check the name and the folder")
    return file


def check_size(file: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{file}: {size / 2**20:.0f} MiB of data are above the limit of {MAX_BYTES // 2**20} MiB; "
            "keep fewer users or paths in one file"
        )
