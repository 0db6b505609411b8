"""Finding, limiting and safely writing files."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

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


def check_version(file: Path, version: float) -> None:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {version:g}, but this release reads only version {FORMAT_VERSION}; "
            "upgrade risfdd-torch"
        )


@contextmanager
def atomic_write(file: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """A stream whose contents take the name `file` only once they are complete."""
    taken = FileExistsError(f"{file} exists; choose another name, or pass overwrite=True")
    if file.exists() and not overwrite:
        raise taken
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite:
            try:
                # Unlike a rename, a link fails if another process took the name meanwhile.
                os.link(draft, file)
                return
            except OSError:
                if file.exists():  # Otherwise the file system has no links.
                    raise taken from None
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
