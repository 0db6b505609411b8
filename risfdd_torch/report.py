"""Redraws a run's plot, or gathers a sweep's runs: `python -m risfdd_torch.report FOLDER`."""

import argparse
import sys

from .experiments import report

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m risfdd_torch.report", description=__doc__)
    parser.add_argument("folder", help="the folder of a finished run, or of a --multirun sweep")
    try:
        print(*report(parser.parse_args().folder), sep="\n")
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
