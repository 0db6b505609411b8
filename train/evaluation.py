"""A model's ergodic rate on the air, beside the paper's scheme and perfect PGI."""

from typing import Any

import torch
from torch import Tensor, nn

import risfdd_torch as rf

from .data import ChannelStreams


class Evaluation:
    def __init__(self, model: nn.Module, streams: ChannelStreams, config: dict[str, Any]) -> None:
        self._model, self._streams, self._dnr_db = model, streams, config["dnr_db"]
        thorough, pnr_db = rf.AlternatingBeamformer(starts=3), config["pnr_db"]

        def papers_scheme(pilots: int, quantizer: nn.Module) -> rf.Scheme:
            return rf.EstimatorScheme(
                rf.DPGIEstimator(pnr_db), selector=rf.PathSelector(pilots), quantizer=quantizer
            )

        if isinstance(model, rf.Codec):
            self._scheme: rf.Scheme = rf.CodecScheme(model, pnr_db=pnr_db, beamformer=thorough)
        elif isinstance(dim := getattr(model, "dim", None), int) and hasattr(model, "encode"):
            self._scheme = papers_scheme(dim, model)
        else:
            raise ValueError("model must be a Codec, or a quantizer with dim, bits and encode")
        channel, generator = streams.batch("train", 0, 1)
        with torch.no_grad():
            report = self._scheme(channel, generator=generator).report
        assert report.pilots is not None and report.bits is not None
        self._messages, pilots = 2**report.bits, min(report.pilots, channel.geometry.num_paths)
        self._references = {
            "proposed": papers_scheme(pilots, rf.RVQEnsemble(pilots, report.bits)),
            "perfect_pgi": rf.PerfectGainsScheme(beamformer=thorough),
        }
        self._reference_rates: dict[str, dict[str, float]] = {}

    def rates(self, stage: str, realizations: int, device: torch.device) -> dict[str, float]:
        if stage not in self._reference_rates:
            self._reference_rates[stage] = {
                name: self._rate(scheme, stage, realizations, device)
                for name, scheme in self._references.items()
            }
        return {"model": self._rate(self._scheme, stage, realizations, device)} | self._reference_rates[stage]

    @torch.no_grad()
    def usage(self, realizations: int, device: torch.device) -> Tensor:
        """How often each message is sent on the validation channels."""
        counts = torch.zeros(self._messages, dtype=torch.int64)
        model: Any = self._model
        scheme: Any = self._scheme
        for channel, generator in self._streams.batches("validation", realizations):
            channel = channel.to(device)
            if isinstance(model, rf.Codec):
                received = channel.observe(
                    model.pilots(channel.geometry), pnr_db=scheme.pnr_db, generator=generator
                )
            else:
                received = scheme.estimator(channel, scheme.selector(channel.geometry), generator=generator)
            counts += torch.bincount(model.encode(received).cpu(), minlength=self._messages)
        return counts

    @torch.no_grad()
    def _rate(self, scheme: rf.Scheme, stage: str, realizations: int, device: torch.device) -> float:
        total = 0.0
        for channel, generator in self._streams.batches(stage, realizations):
            channel = channel.to(device)
            power = channel.received_power(scheme(channel, generator=generator).beams)
            total += float(rf.spectral_efficiency(power, self._dnr_db).double().sum())
        return total / realizations
