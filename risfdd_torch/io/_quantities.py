"""What the columns of a path file mean: their names, units and valid ranges."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .._checks import check_choice, check_number
from ._frames import Rays, unit_vectors

ENDS = {"bs_ris": ("departure", "arrival"), "ris_ue": ("departure",)}

_UNITS = {"angle_unit": ("deg", "rad"), "power_unit": ("db", "dbm", "linear")}
_UNIT_ARGUMENT = {
    **{
        f"{end}_{angle}": "angle_unit"
        for end in ENDS["bs_ris"]
        for angle in ("azimuth", "zenith", "elevation")
    },
    **{"phase": "angle_unit", "power": "power_unit"},
    **dict.fromkeys(("gain", "gain_real", "gain_imag", "amplitude"), ""),
}
_SPELLINGS = {"degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad"}
_GAIN_FORMS = (("power", "phase"), ("amplitude", "phase"), ("gain_real", "gain_imag"), ("gain",))
_RANGES_DEG = {"azimuth": (-360, 360), "zenith": (0, 180), "elevation": (-90, 90)}
# Lets pi pass when it is rounded up to a few decimals.
_ROUNDING_RAD = 1e-3
_MAX_AMPLITUDE = 1e15


class Column(NamedTuple):
    name: str
    unit: str


Columns = dict[str, Column]
Locate = Callable[[str, tuple[int, ...]], str]


def plain_name(name: str) -> str:
    """A name without its case, spacing and punctuation.

    >>> plain_name(" Departure Azimuth (degrees)")
    'departure_azimuth_deg'
    """
    words = re.findall(r"[^\W_]+", name.casefold().replace("\N{DEGREE SIGN}", " deg"))
    return "_".join(_SPELLINGS.get(word, word) for word in words)


class Conventions:
    """What the caller says of a file, to complete what the file says of itself."""

    def __init__(
        self,
        angle_unit: str | None = None,
        power_unit: str | None = None,
        transmit_power_dbm: float | None = None,
        rename: Mapping[str, str] | None = None,
    ) -> None:
        given = {"angle_unit": angle_unit, "power_unit": power_unit}
        self._units = {
            name: check_choice(name, plain_name(str(unit)), _UNITS[name])
            for name, unit in given.items()
            if unit is not None
        }
        if transmit_power_dbm is not None:
            check_number("transmit_power_dbm", transmit_power_dbm, least=-200, most=200)
        self._transmit_power_dbm = transmit_power_dbm
        if rename is not None and not isinstance(rename, Mapping):
            raise ValueError(
                f"rename must map the file's names to ours, as in {{'ue': 'user'}}, not {rename!r}"
            )
        self._rename = {plain_name(str(old)): plain_name(str(new)) for old, new in (rename or {}).items()}

    def meaning(self, name: str) -> str:
        return self._rename.get(plain_name(name), plain_name(name))

    def find_columns(self, names: Iterable[str], link: str, place: str, prefix: str = "") -> Columns:
        """The column for each quantity that `link` needs. Other names are ignored."""
        names = list(names)
        found: Columns = {}
        for name in names:
            meaning = self.meaning(name)
            if not meaning.startswith(prefix):
                continue
            quantity, unit = meaning.removeprefix(prefix), ""
            if quantity not in _UNIT_ARGUMENT:
                quantity, _, unit = quantity.rpartition("_")
                if unit not in _UNITS.get(_UNIT_ARGUMENT.get(quantity, ""), ()):
                    continue
            if quantity in found:
                raise ValueError(
                    f"{place}: {found[quantity].name!r} and {name!r} both give {quantity}; remove one"
                )
            found[quantity] = Column(name, unit)

        def one_of(*forms: tuple[str, ...]) -> tuple[str, ...]:
            present = [form for form in forms if all(quantity in found for quantity in form)]
            if len(present) == 1:
                return present[0]
            listing = " or ".join(" with ".join(prefix + part for part in form) for form in present or forms)
            if present:
                raise ValueError(f"{place}: give only one of {listing}; remove the other")
            raise ValueError(
                f"{place}: {listing} is missing among {', '.join(names[:30]) or 'no names'}; "
                "add it, or map your name to it with rename="
            )

        # Only array files, whose names have a prefix, hold complex numbers.
        needed = one_of(*(_GAIN_FORMS if prefix else _GAIN_FORMS[:-1]))
        for end in ENDS[link]:
            needed += one_of((f"{end}_azimuth",)) + one_of((f"{end}_zenith",), (f"{end}_elevation",))
        return {quantity: self._with_unit(quantity, found[quantity], place) for quantity in needed}

    def _with_unit(self, quantity: str, column: Column, place: str) -> Column:
        if not (argument := _UNIT_ARGUMENT[quantity]):
            return column
        unit = column.unit or self._units.get(argument)
        if unit is None:
            raise ValueError(
                f"{place}: {column.name!r} has no unit; end its name in _{' or _'.join(_UNITS[argument])}, "
                f"or pass {argument}="
            )
        if unit != self._units.get(argument, unit):
            raise ValueError(
                f"{place}: {column.name!r} is in {unit}, but {argument} is {self._units[argument]!r}; "
                f"correct the name or leave {argument} out"
            )
        if quantity == "power" and (unit == "dbm") != (self._transmit_power_dbm is not None):
            raise ValueError(
                f"{place}: {column.name!r} is in {unit}; pass transmit_power_dbm=, the power that the tracer "
                "sent, for received powers in dbm and only for them"
            )
        return Column(column.name, unit)

    def to_rays(self, columns: Columns, values: Mapping[str, np.ndarray], locate: Locate) -> Rays:
        """Check one link's `values`, by quantity, and convert them. `locate` names an entry's place."""

        def require(quantity: str, valid: np.ndarray, problem: str) -> None:
            if not valid.all():
                index = tuple(int(i) for i in np.argwhere(~valid)[0])
                raise ValueError(
                    f"{locate(columns[quantity].name, index)}: {values[quantity][index]:g} {problem}"
                )

        def radians(quantity: str) -> np.ndarray:
            unit = columns[quantity].unit
            angle = np.where(exists, values[quantity], 0) * (math.pi / 180 if unit == "deg" else 1)
            require(quantity, np.isfinite(angle), "is not an angle; correct it or remove the path")
            kind = quantity.rpartition("_")[2]
            if kind in _RANGES_DEG:
                low, high = np.radians(_RANGES_DEG[kind])
                bounds = _RANGES_DEG[kind] if unit == "deg" else (low, high)
                require(
                    quantity,
                    (low - _ROUNDING_RAD <= angle) & (angle <= high + _ROUNDING_RAD),
                    f"is outside the {kind} range, {bounds[0]:.4g} to {bounds[1]:.4g} {unit}; "
                    "check the unit, and that zeniths start straight up and elevations at the horizon",
                )
            return angle

        def direction(end: str) -> np.ndarray:
            upright = f"{end}_zenith" in columns
            zenith = radians(f"{end}_zenith") if upright else math.pi / 2 - radians(f"{end}_elevation")
            return unit_vectors(zenith, radians(f"{end}_azimuth"))

        padding = np.all([np.isnan(value) for value in values.values()], 0)
        parts = []
        for quantity in [
            name for name in columns if name in ("power", "amplitude") or name.startswith("gain")
        ]:
            value, unit = values[quantity], columns[quantity].unit
            require(quantity, padding | ~np.isnan(value), "is not a gain; to pad, make the angles NaN too")
            if quantity == "amplitude" or unit == "linear":
                require(quantity, ~(value < 0), "is negative, so it is not linear; is it a power in dB?")
            part = np.where(padding, 0, self._amplitude(value, unit))
            require(
                quantity, np.abs(part) <= _MAX_AMPLITUDE, "is too large for a path; check it and its unit"
            )
            parts.append(1j * part if quantity == "gain_imag" else part)
        gain = np.asarray(sum(parts), np.complex128)
        exists = gain != 0
        if "phase" in columns:
            gain = gain * np.exp(1j * radians("phase"))
        return Rays(gain, *(direction(end) for end in ENDS["bs_ris"] if f"{end}_azimuth" in columns))

    def _amplitude(self, value: np.ndarray, unit: str) -> np.ndarray:
        if unit in ("db", "dbm"):
            with np.errstate(over="ignore"):
                return 10 ** ((value - (self._transmit_power_dbm or 0)) / 20)
        return np.sqrt(value) if unit == "linear" else value


def warn_if_radians(source: object, links: Iterable[tuple[Columns, Mapping[str, np.ndarray]]]) -> None:
    """Radians read as degrees pass every range check, but put all paths in one narrow cone."""
    angles = [
        np.nan_to_num(values[quantity]).ravel()
        for columns, values in links
        for quantity, column in columns.items()
        if column.unit == "deg" and quantity != "phase"
    ]
    if angles and 0 < np.abs(np.concatenate(angles)).max() <= 2 * math.pi + _ROUNDING_RAD:
        warnings.warn(f"{source}: no angle is above 6.28 degrees; are they radians?", stacklevel=4)
