"""What all schemes share: the BS's view of the geometry, the RIS's hardware and the beamformer."""

from collections import Counter
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from .._checks import can_read
from .._random import fork
from .._reuse import in_experiment, reuse
from ..belief import GainBelief
from ..channel.beams import Beams, check_power
from ..channel.channel import Channel
from ..channel.geometry import Geometry, checked_paths
from ..stages.beamforming import AlternatingBeamformer
from ..stages.selection import PathSelector


@dataclass(frozen=True, eq=False)
class Report:
    """What a scheme's feedback gave the BS, and what it cost. All but the belief may be None.

    Attributes:
        belief: what the beamformer works from.
        pilots, pnr_db, bits: the downlink pilots, their power and the feedback bits that were used.
        estimate: the BS's estimate of the gains on `paths`, or of all L where `paths` is None.
        converged: `(...)`, whether the searches before the beamformer converged.
    """

    belief: GainBelief
    pilots: int | None = None
    pnr_db: float | None = None
    bits: int | None = None
    estimate: Tensor | None = None
    paths: Tensor | None = None
    converged: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """A scheme's beams, as the hardware applies them, and the report that they came from."""

    beams: Beams
    report: Report


class Link:
    """One batch of channels as a scheme meets it.

    Attributes:
        geometry: the BS's view, true or estimated.
        channel: the truth, for genies alone.
    """

    def __init__(self, scheme: "Scheme", channel: Channel, generator: torch.Generator | None) -> None:
        self.channel, self._generator = channel, generator
        self._uses: Counter[str] = Counter()
        self.geometry: Geometry = channel.geometry
        if scheme.acquisition is not None:
            self.geometry = reuse(scheme.acquisition, channel, generator=self.generator("acquisition"))
        self._phase_quantizer, self._phase_errors = scheme.phase_quantizer, None
        if scheme.phase_error is not None:
            rows, columns = channel.geometry.ris_shape
            ones = channel.alpha.new_ones(*channel.geometry.batch_shape, rows * columns)
            self._phase_errors = scheme.phase_error(ones, generator=self.generator("phase error"))

    def generator(self, purpose: str) -> torch.Generator | None:
        """A fresh generator for one purpose. In an experiment, all schemes get the same draws from it."""
        self._uses[purpose] += 1
        return fork(self._generator, f"{purpose} {self._uses[purpose]}")

    def sound(self, pilots: Beams, pnr_db: float) -> tuple[Tensor, Beams]:
        """Send pilots. Returns what the UE receives, and the pilots as the BS knows them to have been set."""
        applied = pilots = self._quantized(pilots)
        if can_read(pilots.active) or in_experiment():
            check_power(pilots, "pilots")
        if self._phase_errors is not None:
            applied = replace(pilots, passive=pilots.passive * self._phase_errors[..., None, :])
        return self.channel.observe(applied, pnr_db=pnr_db, generator=self.generator("noise")), pilots

    def _quantized(self, beams: Beams) -> Beams:
        if self._phase_quantizer is None:
            return beams
        return replace(beams, passive=self._phase_quantizer(beams.passive))

    def _applied(self, beams: Beams) -> Beams:
        beams = self._quantized(beams)
        if self._phase_errors is None:
            return beams
        return replace(beams, passive=beams.passive * self._phase_errors)


class Scheme(nn.Module):
    """Base of the schemes: a channel goes in and beams come out. A subclass writes `feed_back`.

    Args:
        beamformer: (geometry, belief) -> `Beams`; by default `AlternatingBeamformer()`.
        acquisition: channel -> the `Geometry` that the BS works with; by default the true one.
        phase_quantizer: maps RIS coefficients to those that it can set, which the BS knows.
        phase_error: multiplies them by errors that the BS does not know, the same for pilots and data.
    """

    def __init__(
        self,
        *,
        beamformer: nn.Module | None = None,
        acquisition: nn.Module | None = None,
        phase_quantizer: nn.Module | None = None,
        phase_error: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.beamformer = AlternatingBeamformer() if beamformer is None else beamformer
        self.acquisition = acquisition
        self.phase_quantizer = phase_quantizer
        self.phase_error = phase_error

    def feed_back(self, link: Link) -> Report:
        raise NotImplementedError

    def forward(self, channel: Channel, *, generator: torch.Generator | None = None) -> Outcome:
        link = Link(self, channel, generator)
        report = self.feed_back(link)
        if self.acquisition is not None:
            # Estimated paths need not match the true ones in order or phase, so their gains have no NMSE.
            report = replace(report, estimate=None)
        return Outcome(link._applied(self.beamformer(link.geometry, report.belief)), report)


def select_paths(selector: nn.Module | None, link: Link) -> tuple[Tensor | None, Tensor | None]:
    """The selected paths and, from a selector that searches, whether it converged."""
    if selector is None:
        return None, None
    return reuse(_select, selector, link.geometry, link.generator("selection"))


def _select(
    selector: nn.Module, geometry: Geometry, generator: torch.Generator | None
) -> tuple[Tensor, Tensor | None]:
    if isinstance(selector, PathSelector) and type(selector).forward is PathSelector.forward:
        return selector.select(geometry)
    return checked_paths(geometry, selector(geometry, generator=generator)), None
