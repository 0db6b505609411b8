"""Wireless InSite-style text, as in github.com/WiSeCom-Lab/RIS-ray-tracing."""

from collections.abc import Sequence
from pathlib import Path

from ._files import FilePath, as_path, existing_file
from ._frames import Rays, rotation, to_path_set
from ._quantities import Conventions
from ._table import Rows
from ._text import NumberReader, read_lines
from .path_set import PathSet

_FILES = {"bs_ris": "Info_BR.txt", "ris_ue": "Info_RM.txt"}
_COLUMNS = (
    "phase_deg",
    "delay_s",
    "power_dbm",
    "arrival_azimuth_deg",
    "arrival_elevation_deg",
    "departure_azimuth_deg",
    "departure_elevation_deg",
)


def read_insite(
    folder: FilePath,
    *,
    bs_orientation_deg: Sequence[float],
    ris_orientation_deg: Sequence[float],
    transmit_power_dbm: float = 30.0,
) -> PathSet:
    """Read the BS-RIS paths of Info_BR.txt and the RIS-UE paths of Info_RM.txt.

    A line is a path: phase (degrees), delay (s), received power (dBm), then the azimuth and elevation
    (degrees above the horizon) of its arrival and of its departure. A line `<ue>` stands between two users.

    Args:
        folder: where the two files are.
        bs_orientation_deg, ris_orientation_deg: each array's [yaw, pitch, roll] in the scene; [0, 0, 0]
            faces +x and [90, 0, 0] faces +y.
        transmit_power_dbm: what the tracer sent; the default is that of the WiSeCom-Lab data.
    """
    bs_axes = rotation("bs_orientation_deg", bs_orientation_deg)
    ris_axes = rotation("ris_orientation_deg", ris_orientation_deg)
    conventions = Conventions(transmit_power_dbm=transmit_power_dbm)
    folder = as_path(folder)
    if not folder.is_dir():
        raise FileNotFoundError(
            f"there is no folder {folder.absolute()}; name the one that holds {' and '.join(_FILES.values())}"
        )
    bs_ris, ris_ue = (
        _read_link(existing_file(folder / name), link, conventions) for link, name in _FILES.items()
    )
    return to_path_set(bs_ris, ris_ue, bs_axes, ris_axes, folder)


def _read_link(file: Path, link: str, conventions: Conventions) -> Rays:
    positions = {name: at for at, name in enumerate(_COLUMNS)}
    rows = Rows(file, conventions.find_columns(_COLUMNS, link, str(file)), positions, NumberReader())
    owners, user = [], 0
    for number, line in enumerate(read_lines(file), 1):
        cells = line.split()
        if line.strip().casefold() == "<ue>":
            user += 1
        elif len(cells) == len(_COLUMNS):
            rows.add(number, cells)
            owners.append(user)
        elif cells:
            raise ValueError(
                f"{file}, line {number}, column {min(len(cells), len(_COLUMNS)) + 1}: found {len(cells)} "
                f"values; a line must be <ue> or these, separated by spaces: {' '.join(_COLUMNS)}"
            )
    if not owners:
        raise ValueError(f"{file} holds no path; each link needs at least one")
    return rows.to_rays(conventions, owners, user + 1)
