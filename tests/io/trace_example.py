"""Traces the example path file. It needs the `sionna` extra.

    python tests/io/trace_example.py risfdd_torch/data/street_canyon.csv

The scene is `simple_street_canyon`, which NVIDIA ships with Sionna RT under the Apache License 2.0.
"""

import math
import sys
from dataclasses import replace

import numpy as np

from risfdd_torch import io

BS_POSITION, BS_ORIENTATION = (-20.0, -6.0, 10.0), (math.radians(35), 0.0, 0.0)
RIS_POSITION, RIS_ORIENTATION = (2.0, 9.0, 6.0), (math.radians(-90), 0.0, 0.0)


def trace(
    positions, *, bs_orientation, ris_orientation, bs_shape=(1, 1), ris_shape=(1, 1), pattern="iso", **solver
):
    """Sionna's paths from the BS to the RIS, and from the RIS to users at `positions`."""
    from sionna import rt

    def array(shape, pattern):
        return rt.PlanarArray(num_rows=shape[0], num_cols=shape[1], pattern=pattern, polarization="V")

    # By default two traces of one scene can differ, as threads race to find each path.
    solve = rt.PathSolver(deterministic=True)
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 28e9
    scene.tx_array, scene.rx_array = array(bs_shape, pattern), array(ris_shape, pattern)
    scene.add(rt.Transmitter("bs", position=BS_POSITION, orientation=bs_orientation))
    scene.add(rt.Receiver("ris", position=RIS_POSITION, orientation=ris_orientation))
    bs_to_ris = solve(scene, refraction=False, **solver)

    scene.remove("bs")
    scene.remove("ris")
    scene.tx_array, scene.rx_array = array(ris_shape, pattern), array((1, 1), "iso")
    scene.add(rt.Transmitter("ris", position=RIS_POSITION, orientation=ris_orientation))
    for number, position in enumerate(positions):
        scene.add(rt.Receiver(f"ue{number}", position=position))
    return bs_to_ris, solve(scene, refraction=False, **solver)


def strongest(gains, count):
    return gains * (gains.abs().argsort(descending=True).argsort() < count)


def main(file):
    # Random positions, so that any range of users is a fair sample of the street.
    positions = np.random.default_rng(0).uniform((-20, -7.5, 1.5), (22, 5, 1.5), (200, 3)).round(2).tolist()
    traces = trace(
        positions,
        bs_orientation=BS_ORIENTATION,
        ris_orientation=RIS_ORIENTATION,
        max_depth=4,
        samples_per_src=50_000,
    )
    paths = io.from_sionna(*traces, bs_orientation_rad=BS_ORIENTATION, ris_orientation_rad=RIS_ORIENTATION)
    incoming = paths.bs_ris_gain * (paths.bs_departure[..., 0] > 0) * (paths.ris_arrival[..., 0] > 0)
    outgoing = paths.ris_ue_gain * (paths.ris_departure[..., 0] > 0)
    paths = replace(paths, bs_ris_gain=strongest(incoming, 6), ris_ue_gain=strongest(outgoing, 6))
    io.write_paths(file, paths, overwrite=True)
    print(paths)


if __name__ == "__main__":
    main(sys.argv[1])
