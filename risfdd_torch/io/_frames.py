"""From the rays of a scene to the frames of the two arrays."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .._checks import check_number
from .path_set import PathSet

MAX_SLOTS = 2**23


class Rays(NamedTuple):
    """One link in the scene's frame: gains `(...)` and unit vectors `(..., 3)`. A UE needs no arrival."""

    gain: np.ndarray
    departure: np.ndarray
    arrival: np.ndarray | None = None


def unit_vectors(zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)


def zenith_and_azimuth(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def rotation(name: str, orientation: Any) -> np.ndarray:
    """The matrix whose columns are an array's axes in the scene. `name` ends in the unit, deg or rad."""
    if isinstance(orientation, str) or not hasattr(orientation, "__len__") or len(orientation) != 3:
        raise ValueError(
            f"{name} must be [yaw, pitch, roll], not {orientation!r}; [0, 0, 0] is an upright array that "
            "faces +x, and a quarter turn of yaw makes it face +y"
        )
    turn = 360 if name.endswith("deg") else 2 * math.pi
    matrix = np.eye(3)
    for angle, (first, second) in zip(orientation, [(0, 1), (2, 0), (1, 2)], strict=True):
        angle = check_number(f"each entry of {name}", angle, least=-turn * 1.001, most=turn * 1.001)
        cos, sin = math.cos(2 * math.pi * angle / turn), math.sin(2 * math.pi * angle / turn)
        step = np.eye(3)
        step[np.ix_([first, second], [first, second])] = [[cos, -sin], [sin, cos]]
        matrix = matrix @ step
    return matrix


def group_by_user(rays: Rays, owners: Sequence[int], users: int, source: object) -> Rays:
    """A flat list of rays as padded `(users, paths)` arrays, each user's in their order in the list."""
    owner = np.asarray(owners, dtype=np.int64)
    counts = np.bincount(owner, minlength=users)
    if users * int(counts.max()) > MAX_SLOTS:
        raise ValueError(
            f"{source}: {users} users with up to {counts.max()} paths are above the limit of {MAX_SLOTS} "
            "(users times paths); keep fewer paths for each user, or split the file"
        )
    order = np.argsort(owner, kind="stable")
    slot = np.arange(len(owner)) - np.repeat(counts.cumsum() - counts, counts)

    def padded(values: np.ndarray) -> np.ndarray:
        result = np.zeros((users, counts.max(), *values.shape[1:]), values.dtype)
        result[owner[order], slot] = values[order]
        return result

    arrival = None if rays.arrival is None else padded(rays.arrival)
    return Rays(padded(rays.gain), padded(rays.departure), arrival)


def to_path_set(
    bs_ris: Rays, ris_ue: Rays, bs_axes: np.ndarray, ris_axes: np.ndarray, source: object
) -> PathSet:
    assert bs_ris.arrival is not None
    try:
        return PathSet(
            bs_ris_gain=torch.from_numpy(bs_ris.gain).contiguous(),
            bs_departure=torch.from_numpy(bs_ris.departure @ bs_axes),
            ris_arrival=torch.from_numpy(bs_ris.arrival @ ris_axes),
            ris_ue_gain=torch.from_numpy(ris_ue.gain).contiguous(),
            ris_departure=torch.from_numpy(ris_ue.departure @ ris_axes),
        )
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def to_rays(paths: PathSet) -> dict[str, Rays]:
    """Each link, in the frames of the arrays."""
    values = {name: tensor.numpy(force=True) for name, tensor in vars(paths).items()}
    return {
        "bs_ris": Rays(values["bs_ris_gain"], values["bs_departure"], values["ris_arrival"]),
        "ris_ue": Rays(values["ris_ue_gain"], values["ris_departure"]),
    }
