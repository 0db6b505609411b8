"""Sionna RT's `Paths` as a `PathSet`. It only reads the objects it is given, so it never imports Sionna."""

from typing import Any

import numpy as np

from ._frames import Rays, rotation, to_path_set, unit_vectors
from .path_set import PathSet

# Sionna works in single precision, and a wrong orientation gives errors of order one.
_GAIN_TOLERANCE = 1e-2
_POSITION_TOLERANCE_M = 1e-3


def from_sionna(
    bs_to_ris: Any, ris_to_ue: Any, *, bs_orientation_rad: Any, ris_orientation_rad: Any
) -> PathSet:
    """Convert two traces: the RIS once as the only receiver, and once as the only transmitter.

    Trace with `synthetic_array=True`, one polarization and single-antenna UEs. The BS and the RIS may have
    any array, as `PathSampler` sets the sizes. The gains include the element patterns and the carrier phase
    of the delay.

    Args:
        bs_to_ris: the `Paths` from the BS to the RIS.
        ris_to_ue: the `Paths` from the RIS to a receiver for each user.
        bs_orientation_rad, ris_orientation_rad: each device's `orientation`, which `Paths` does not keep.
            If an array had several elements, it is checked against their phases.
    """
    bs_axes = _axes("bs_orientation_rad", bs_orientation_rad)
    ris_axes = _axes("ris_orientation_rad", ris_orientation_rad)
    _check_trace("bs_to_ris", bs_to_ris)
    _check_trace("ris_to_ue", ris_to_ue)
    if bs_to_ris.num_rx != 1:
        raise ValueError(
            f"bs_to_ris has {bs_to_ris.num_rx} receivers; trace it with the RIS alone (are they swapped?)"
        )
    if ris_to_ue.rx_array.array_size != 1:
        raise ValueError("the UEs of ris_to_ue have several antennas; trace it with a 1x1 scene.rx_array")
    receiving, sending = np.ravel(bs_to_ris.targets), np.ravel(ris_to_ue.sources)
    if np.abs(receiving - sending).max() > _POSITION_TOLERANCE_M:
        raise ValueError(
            f"the RIS receives at {receiving} but sends from {sending}; give it one position in both traces "
            "(are they swapped?)"
        )
    bs_ris = _rays("bs_to_ris", bs_to_ris, bs_axes, ris_axes)
    ris_ue = _rays("ris_to_ue", ris_to_ue, ris_axes, np.eye(3))
    return to_path_set(bs_ris, ris_ue, bs_axes, ris_axes, "the Sionna traces")


def _axes(name: str, orientation: Any) -> np.ndarray:
    return rotation(
        name, np.ravel(orientation.numpy()).tolist() if hasattr(orientation, "numpy") else orientation
    )


def _check_trace(name: str, paths: Any) -> None:
    if not hasattr(paths, "cir"):
        raise ValueError(
            f"{name} must be the Paths that a Sionna RT PathSolver returns, not {type(paths).__name__}"
        )
    if not paths.synthetic_array:
        raise ValueError(f"{name} has separate paths for each antenna; trace it with synthetic_array=True")
    if paths.num_tx != 1:
        raise ValueError(f"{name} has {paths.num_tx} transmitters; remove all but one from the scene")
    if any(array.num_ant != array.array_size for array in (paths.tx_array, paths.rx_array)):
        raise ValueError(f"{name} has dual-polarized antennas; trace it with one polarization, such as 'V'")
    if paths.tau.shape[-1] == 0:
        raise ValueError(f"{name} holds no path; check the positions, or raise max_depth")


def _rays(name: str, paths: Any, tx_axes: np.ndarray, rx_axes: np.ndarray) -> Rays:
    def of_transmitter(tensor: Any) -> np.ndarray:
        return np.asarray(tensor.numpy(), np.float64)[:, 0]

    def undo_array(array: Any, axes: np.ndarray, directions: np.ndarray) -> np.ndarray:
        wavelengths = axes @ np.asarray(array.normalized_positions, np.float64).reshape(3, -1)
        return np.exp(-2j * np.pi * directions @ wavelengths).swapaxes(1, 2)

    valid = of_transmitter(paths.valid) > 0
    departure, arrival = (
        unit_vectors(*(np.where(valid, of_transmitter(angle), 0) for angle in angles))
        for angles in ((paths.theta_t, paths.phi_t), (paths.theta_r, paths.phi_r))
    )
    # Sionna's default removes the first delay, and with it the phase between the users and the links.
    response, _ = paths.cir(normalize_delays=False, out_type="numpy")
    gains = np.where(valid[:, None, None], response[:, :, 0, :, :, 0], 0)  # (receivers, rx, tx, paths)
    gains = gains * undo_array(paths.rx_array, rx_axes, arrival)[:, :, None]
    gains *= undo_array(paths.tx_array, tx_axes, departure)[:, None]
    gain = gains.mean((1, 2))
    if np.abs(gains - gain[:, None, None]).max() > _GAIN_TOLERANCE * np.abs(gain).max():
        raise ValueError(
            f"the element phases of {name} do not fit bs_orientation_rad and ris_orientation_rad; pass each "
            "device's orientation, and give the RIS the same one in both traces"
        )
    return Rays(gain, departure, arrival)
