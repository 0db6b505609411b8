"""What the BS and the RIS apply."""

from dataclasses import dataclass

from torch import Tensor

from .._tensors import abs2

_CHECKED_BEAMS = 512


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


def check_power(beams: Beams, name: str) -> None:
    """Too much power would flatter a scheme. A missing normalisation shows in the first few beams."""
    active, passive = (
        abs2(x.detach().reshape(-1, x.shape[-1])[:_CHECKED_BEAMS]) for x in (beams.active, beams.passive)
    )
    if (active.sum(-1) > 1.001).any() or (passive > 1.001).any():
        raise ValueError(f"a scheme's {name} break ||f|| <= 1 or |psi| <= 1; normalise them")
