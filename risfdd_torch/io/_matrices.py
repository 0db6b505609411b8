"""Paths in .npz and .mat files: a users-by-paths matrix for each quantity of each link."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from ._archives import CHANNEL_MARK, PATHS_MARK, Archive, check_loadable, is_matlab, write_archive
from ._frames import Rays, zenith_and_azimuth
from ._quantities import ENDS, Columns, Conventions, warn_if_radians


def read_matrices(file: Path, conventions: Conventions) -> tuple[dict[str, Rays], bool]:
    """Each link's rays, and whether the file is marked as being in the frames of the arrays."""
    archive = Archive(file)
    if archive.has_mark(CHANNEL_MARK):
        raise ValueError(f"{file} is an exported channel, not a path file; read it with read_channel")
    marked = archive.has_mark(PATHS_MARK)
    columns = {link: conventions.find_columns(archive.names, link, str(file), f"{link}_") for link in ENDS}
    arrays = archive.load(column.name for link in columns.values() for column in link.values())
    ris_ue = _link_values(file, columns["ris_ue"], arrays, users=None)
    users = len(next(iter(ris_ue.values())))
    values = {"bs_ris": _link_values(file, columns["bs_ris"], arrays, users), "ris_ue": ris_ue}

    def locate(name: str, index: tuple[int, ...]) -> str:
        row, column = index
        return (
            f"{file}, {name}({row + 1}, {column + 1})"
            if is_matlab(file)
            else f"{file}, {name}[{row}, {column}]"
        )

    rays = {link: conventions.to_rays(columns[link], values[link], locate) for link in ENDS}
    warn_if_radians(file, [(columns[link], values[link]) for link in ENDS])
    return rays, marked


def _link_values(
    file: Path, columns: Columns, arrays: dict[str, np.ndarray], users: int | None
) -> dict[str, np.ndarray]:
    """One link's matrices by quantity. `users` is given for the BS-RIS link, which they may share."""
    values: dict[str, np.ndarray] = {}
    for quantity, (name, _) in columns.items():
        place, array = f"{file}: {name}", arrays[name]
        if quantity == "gain" and not np.iscomplexobj(array):
            raise ValueError(
                f"{place} is real, so it could be an amplitude, a power or decibels; "
                "make it complex, or give a power and a phase"
            )
        if quantity != "gain" and np.iscomplexobj(array):
            raise ValueError(f"{place} is complex; only a gain may be")
        matrix = _as_matrix(place, array, users)
        first = next(iter(values), None)
        if first is not None and matrix.shape != values[first].shape:
            raise ValueError(
                f"{place} has shape {matrix.shape}, but {columns[first].name} has {values[first].shape}; "
                "give both a row for each user and a column for each path"
            )
        values[quantity] = matrix.astype(np.complex128 if quantity == "gain" else np.float64)
    return values


def _as_matrix(place: str, array: np.ndarray, users: int | None) -> np.ndarray:
    if array.ndim == 1 and array.size > 1 and (users is None or array.size == users):
        raise ValueError(
            f"{place} is a vector, which could run over paths or over users; "
            "save x[None, :] for the paths of one link, or x[:, None] for one path for each user"
        )
    matrix = np.atleast_2d(array)
    if matrix.size == 0 or any(size != 1 for size in matrix.shape[2:]):
        raise ValueError(f"{place} has shape {array.shape}; it must be users by paths")
    if users is not None and len(matrix) not in (1, users):
        raise ValueError(
            f"{place} has {len(matrix)} rows, but the RIS-UE link has {users}; "
            "give a row for each user, or one row for all (is a matrix transposed?)"
        )
    return matrix.reshape(matrix.shape[:2])


def write_matrices(file: Path, stream: BinaryIO, links: dict[str, Rays]) -> None:
    arrays: dict[str, np.ndarray] = {}
    for link, (gain, *directions) in links.items():
        # MATLAB would turn a complex matrix with no imaginary part into a real one, which is ambiguous.
        arrays |= {f"{link}_gain_real": gain.real, f"{link}_gain_imag": gain.imag}
        for end, vectors in zip(ENDS["bs_ris"], directions, strict=True):
            if vectors is not None:
                zenith, azimuth = zenith_and_azimuth(vectors)
                arrays |= {f"{link}_{end}_zenith_rad": zenith, f"{link}_{end}_azimuth_rad": azimuth}
    check_loadable(file, (array.size for array in arrays.values()))
    write_archive(file, stream, PATHS_MARK, arrays)
