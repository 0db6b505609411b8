"""The RIS's share of an alternation, on the separable rows and columns of a planar array."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..channel.arrays import axis_responses
from ..channel.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Surface:
    """The cascaded responses r_l of a flat batch of B geometries, as factors `(B, L, rows or columns)`.

    Per-path tensors are `(L_RU, L_RB, B)`: with the batch last, arithmetic on them is vectorised.
    """

    vertical: Tensor
    horizontal: Tensor
    vertical_conj: Tensor
    horizontal_conj: Tensor
    path_shape: tuple[int, int]

    @classmethod
    def of(cls, geometry: Geometry) -> "Surface":
        vertical, horizontal = axis_responses(geometry.cascaded_directions, geometry.ris_shape)
        scaled = vertical * (1 / (geometry.ris_shape[0] * geometry.ris_shape[1]))
        path_shape = (geometry.ris_ue_paths, geometry.bs_ris_paths)
        return cls(scaled, horizontal, vertical.conj_physical(), horizontal.conj_physical(), path_shape)

    def take(self, index: Tensor) -> "Surface":
        factors = (self.vertical, self.horizontal, self.vertical_conj, self.horizontal_conj)
        vertical, horizontal, vertical_conj, horizontal_conj = (x.index_select(0, index) for x in factors)
        return Surface(vertical, horizontal, vertical_conj, horizontal_conj, self.path_shape)

    def field(self, drive: Tensor) -> Tensor:
        """sum_l drive_l conj(r_l), `(B, rows, columns)`. Its phases are the fixed-point step's psi."""
        weights = drive.flatten(0, 1).T[:, :, None]
        return torch.bmm((self.vertical_conj * weights).mT, self.horizontal_conj)

    def respond(self, passive: Tensor) -> Tensor:
        """u_l = psi^T r_l for `passive (B, rows, columns)`."""
        return self._batch_last((torch.bmm(self.vertical, passive) * self.horizontal).sum(-1))

    def respond_to_ones(self) -> Tensor:
        return self._batch_last(self.vertical.sum(-1) * self.horizontal.sum(-1))

    def step(self, drive: Tensor) -> Tensor:
        return self.respond(self.field(drive).sgn())

    def _batch_last(self, per_path: Tensor) -> Tensor:
        return per_path.T.contiguous().unflatten(0, self.path_shape)
