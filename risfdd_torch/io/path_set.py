"""A data set of traced paths."""

from dataclasses import dataclass

import torch
from torch import Tensor

_DIRECTIONS = {"bs_ris_gain": ("bs_departure", "ris_arrival"), "ris_ue_gain": ("ris_departure",)}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PathSet:
    """The BS-RIS and RIS-UE paths of some users, whatever the sizes of the arrays. `len` counts the users.

    A direction is a unit vector in its array's own frame: x is broadside, the column index grows along y and
    the row index along z. Arrivals and departures both point away from the array. A gain is the complex
    baseband amplitude ratio between the centres of the link's two ends. A path of zero gain is padding.

    Attributes:
        bs_ris_gain: complex128, `(users, P)`, or `(1, P)` if all users share the link.
        bs_departure, ris_arrival: float64, the shape of `bs_ris_gain` and then 3.
        ris_ue_gain: complex128, `(users, Q)`.
        ris_departure: float64, `(users, Q, 3)`.
    """

    bs_ris_gain: Tensor
    bs_departure: Tensor
    ris_arrival: Tensor
    ris_ue_gain: Tensor
    ris_departure: Tensor

    def __post_init__(self) -> None:
        for name, directions in _DIRECTIONS.items():
            gain = self._checked(name, torch.complex128)
            if gain.ndim != 2:
                raise ValueError(f"{name} must have shape (users, paths), not {tuple(gain.shape)}")
            if not (gain != 0).any():
                raise ValueError(f"{name} holds no path; each link needs at least one of non-zero gain")
            for direction in directions:
                vectors = self._checked(direction, torch.float64)
                if vectors.shape != (*gain.shape, 3):
                    raise ValueError(
                        f"{direction} must have shape {(*gain.shape, 3)}, not {tuple(vectors.shape)}"
                    )
                if ((vectors.norm(dim=-1) - 1).abs() > 1e-5)[gain != 0].any():
                    raise ValueError(f"{direction} must hold unit vectors; divide each by its length")
        if len(self.bs_ris_gain) not in (1, len(self)):
            raise ValueError(
                f"there are {len(self.bs_ris_gain)} BS-RIS links for {len(self)} users; "
                "give one for each user, or one for all"
            )

    def _checked(self, name: str, dtype: torch.dtype) -> Tensor:
        value = getattr(self, name)
        if not isinstance(value, Tensor) or value.dtype != dtype or value.device.type != "cpu":
            raise ValueError(f"{name} must be a {dtype} tensor on the CPU")
        if not value.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity; pad with zeros")
        return value

    def __len__(self) -> int:
        return len(self.ris_ue_gain)

    def __repr__(self) -> str:
        incoming, outgoing = (int((getattr(self, name) != 0).sum(-1).max()) for name in _DIRECTIONS)
        return f"PathSet({len(self)} users, up to {incoming} BS-RIS and {outgoing} RIS-UE paths)"
