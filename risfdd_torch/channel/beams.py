"""What the BS and the RIS apply."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Beams:
    """A pair of beamformers. Pilots are `Beams` with one more axis, for the time slot, before the last.

    Attributes:
        active: the BS's f, `(..., N_B)`, of unit norm.
        passive: the RIS's psi, `(..., N_R)`, of unit modulus.
        converged: `(...)`, whether the search met its tolerance; None if there was no search.
    """

    active: Tensor
    passive: Tensor
    converged: Tensor | None = None
