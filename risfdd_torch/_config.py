"""What the two commands share: finding, checking and instantiating Hydra configs."""

import json
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import hydra
import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from torch import nn

from . import __version__
from ._files import check_version

_PACKAGE = Path(__file__).resolve().parent
# In a checkout, conf/ stands beside the package; installed, it stands inside.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_PRECISIONS = {
    **dict.fromkeys(("single", "32", "float32", "complex64"), torch.float32),
    **dict.fromkeys(("double", "64", "float64", "complex128"), torch.float64),
}


def resolved(config: DictConfig) -> dict[str, Any]:
    try:
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        reason = str(error).splitlines()[0]
        if missing := re.search(r"Missing mandatory value: (\S+)", reason):
            key = error.full_key if isinstance(error, MissingMandatoryValue) else missing[1]
            raise ValueError(f"{key} needs a value; add {key}=... to the command") from error
        raise ValueError(f"{error.full_key}: {reason}") from error
    return plain


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def check_keys(where: str, given: Mapping[str, Any], known: Sequence[str]) -> None:
    if unknown := [key for key in given if key not in known]:
        raise ValueError(f"{where} has the unknown key {unknown[0]!r}; the keys are {', '.join(known)}")


def check_top_level_keys(config: DictConfig, base: str) -> None:
    """Refuse a key that is not in the base config and that nothing refers to: it is misspelt."""
    known = [
        "channel",
        *(str(key) for key in OmegaConf.load(CONFIG_DIR / base) if key not in ("defaults", "hydra")),
    ]
    referred = re.findall(r"\$\{(?:[\w.]+:)?\.*(\w+)", str(OmegaConf.to_container(config)))
    check_keys("the config", {str(key): None for key in config if key not in referred}, known)


def read_run_config(file: Path, known_version: int) -> dict[str, Any]:
    if not file.is_file():
        raise ValueError(f"{file.parent} holds no run to resume; give the folder that the run printed")
    try:
        record = dict(yaml.safe_load(file.read_bytes()))
    except (yaml.YAMLError, ValueError, TypeError) as error:
        raise ValueError(f"{file} is damaged, so the run cannot be resumed") from error
    check_version(file, record.get("format_version"), known_version)
    return record


def check_unchanged(before: Mapping[str, Any], after: Mapping[str, Any], command: str) -> None:
    old, new = flatten(before), flatten(after)
    # A value that many schemes refer to changes in many places, and its own key is the shortest.
    keys = sorted((key for key in old | new if old.get(key) != new.get(key)), key=lambda key: key.count("."))
    if keys:
        listing = "; ".join(f"{key} was {old.get(key)!r} and is now {new.get(key)!r}" for key in keys[:4])
        more = f"; and {len(keys) - 4} more" if len(keys) > 4 else ""
        raise ValueError(
            f"cannot resume under a changed config: {listing}{more}. The run began with: {command}"
        )


class Builder:
    """Instantiates `_target_` nodes. With `share`, equal nodes become one object, whose work is done once."""

    def __init__(self, *, share: bool) -> None:
        self._share = share
        self._built: dict[str, Any] = {}

    def __call__(self, node: Any, where: str) -> Any:
        if isinstance(node, list):
            return [self(item, where) for item in node]
        if not isinstance(node, dict):
            return node
        key = json.dumps(node, sort_keys=True, default=str)
        if key not in self._built or not self._share:
            self._built[key] = self._build(node, where)
        return self._built[key]

    def _build(self, node: dict[str, Any], where: str) -> Any:
        directives = {key: value for key, value in node.items() if re.fullmatch(r"_\w+_", str(key))}
        arguments = {key: self(node[key], f"{where}.{key}") for key in node if key not in directives}
        if "_target_" not in directives:
            return arguments
        try:
            factory = hydra.utils.instantiate(directives | {"_partial_": True})
        except InstantiationException as error:
            reason = error.__cause__ or error
            raise ValueError(f"{where}._target_: {str(reason).splitlines()[0]}") from error
        if directives.get("_partial_"):
            return type(factory)(factory, **arguments)
        with located(where, TypeError):
            return factory(**arguments)


@contextmanager
def located(where: str, *also: type[Exception]) -> Iterator[None]:
    """Name the part of the config that an argument error comes from."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{where}: {error}",)
        raise
    except also as error:
        raise ValueError(f"{where}: {error}") from error


def choose_precision(name: object) -> torch.dtype:
    if str(name) not in _PRECISIONS:
        raise ValueError(f"precision must be single or double, not {name!r}")
    return _PRECISIONS[str(name)]


def choose_device(name: object) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(name)):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    device = torch.device(str(name))
    if device.type == "cpu":
        return device
    index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
    if index >= (count := torch.cuda.device_count()):
        raise ValueError(
            f"device={name} needs GPU {index}, but PyTorch sees {count} CUDA devices; use device=cpu"
        )
    return torch.device("cuda", index)


def place(module: nn.Module, device: torch.device | str, dtype: torch.dtype) -> nn.Module:
    """Like `Module.to`, which would drop the imaginary part of a user's complex weights."""
    for tensor in (*module.to(device).parameters(), *module.buffers()):
        if tensor.is_floating_point() or tensor.is_complex():
            tensor.data = tensor.data.to(dtype.to_complex() if tensor.is_complex() else dtype)
    return module


def versions() -> dict[str, str]:
    return {"risfdd_torch": __version__} | {
        name: metadata.version(name) for name in ("torch", "numpy", "hydra-core")
    }


@contextmanager
def hydra_job(config: DictConfig) -> Iterator[tuple[Path, list[str], list[str]]]:
    """The job's folder, its overrides other than `resume`, and the flags that find a user's configs."""
    job = HydraConfig.get()
    folder = Path(job.runtime.output_dir if config.resume is None else str(config.resume))
    overrides = [override for override in job.overrides.task if override_key(override) != "resume"]
    own = [source.path for source in job.runtime.config_sources if source.provider == "command-line"]
    try:
        yield folder, overrides, [f"--config-dir={path}" for path in own]
    except (ValueError, OSError) as error:
        # Hydra prints this as one message. HYDRA_FULL_ERROR=1 brings the traceback back.
        raise CompactHydraException(f"error: {error}") from error
    finally:
        if config.resume is None and is_first_rank():
            with suppress(OSError):
                folder.rmdir()  # Hydra made it, and it is still empty if the input was refused.


def is_first_rank() -> bool:
    return int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", 0))) == 0


def wants_resume(arguments: Sequence[str]) -> bool:
    return any(override_key(word) == "resume" and word != "resume=null" for word in arguments)


def resume_argument(folder: Path) -> str:
    """The override that resumes the run in `folder`, quoted for Hydra where it has to be."""
    return (
        f"resume={folder}"
        if re.fullmatch(r"[\w/.-]+", str(folder), re.ASCII)
        else f"resume={quoted(str(folder))}"
    )


def quoted(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


def use_no_new_folder() -> None:
    """Keep Hydra from making a run folder, for a process that writes to one that exists."""
    # Hydra wants all overrides side by side.
    places = [
        index for index, word in enumerate(sys.argv) if index and "=" in word and not word.startswith("-")
    ]
    sys.argv.insert(places[0] if places else 1, "hydra.run.dir=.")
