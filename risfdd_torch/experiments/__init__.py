"""Monte Carlo sweeps over Hydra configs, with tables, plots and verdicts on claims."""

from .gather import report
from .results import Results, load_results
from .runner import run_experiment

__all__ = ["Results", "load_results", "report", "run_experiment"]
