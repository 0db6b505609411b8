"""Limited feedback and beamforming for RIS-assisted FDD links, as PyTorch modules."""

from ._random import draw_normal, draw_uniform
from .belief import GainBelief
from .channel.beams import Beams
from .channel.channel import Channel
from .channel.geometry import Geometry
from .channel.sampler import ChannelSampler, path_loss_db
from .metrics import nmse, spectral_efficiency
from .schemes.base import Link, Outcome, Report, Scheme
from .schemes.feedback import CodecScheme, EstimatorScheme, NoFeedbackScheme
from .schemes.genies import BestPathsScheme, PerfectGainsScheme
from .stages.beamforming import AlternatingBeamformer
from .stages.codec import Codec
from .stages.estimation import DPGIEstimator, Estimator, LMMSEEstimator, LSEstimator, MMSEEstimator
from .stages.impairments import AngleError, PhaseBias, PhaseQuantizer
from .stages.quantization import RVQEnsemble, RVQQuantizer
from .stages.selection import PathSelector, PowerAwareSelector, RandomSelector

__version__ = "0.1.0"

__all__ = [
    "AlternatingBeamformer",
    "AngleError",
    "Beams",
    "BestPathsScheme",
    "Channel",
    "ChannelSampler",
    "Codec",
    "CodecScheme",
    "DPGIEstimator",
    "Estimator",
    "EstimatorScheme",
    "GainBelief",
    "Geometry",
    "LMMSEEstimator",
    "LSEstimator",
    "Link",
    "MMSEEstimator",
    "NoFeedbackScheme",
    "Outcome",
    "PathSelector",
    "PerfectGainsScheme",
    "PhaseBias",
    "PhaseQuantizer",
    "PowerAwareSelector",
    "RVQEnsemble",
    "RVQQuantizer",
    "RandomSelector",
    "Report",
    "Scheme",
    "draw_normal",
    "draw_uniform",
    "nmse",
    "path_loss_db",
    "spectral_efficiency",
]
