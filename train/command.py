"""The `risfdd-train` command."""

import logging
import os
import shlex
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from omegaconf import DictConfig
from torch import nn
from torch.utils.data import DataLoader

from risfdd_torch import load_model, save_model
from risfdd_torch._checks import check_count, check_number
from risfdd_torch._config import (
    CONFIG_DIR,
    Builder,
    check_top_level_keys,
    check_unchanged,
    choose_device,
    choose_precision,
    override_key,
    resolved,
    resume_argument,
    short_errors,
    use_no_new_folder,
    versions,
    wants_resume,
)
from risfdd_torch._files import write_text
from risfdd_torch.stages.learned.checkpoints import FORMAT_VERSION, RECORD_KEY, read_checkpoint

from .data import ChannelStreams
from .task import FeedbackTask

_FREE_KEYS = ("resume", "device", "name", "test_realizations")
_COUNTS = (
    "steps",
    "batch_size",
    "draws",
    "devices",
    "validations",
    "validation_realizations",
    "test_realizations",
)


def main() -> None:
    if wants_resume(sys.argv[1:]):
        use_no_new_folder()
    hydra.main(str(CONFIG_DIR / "train"), "train", version_base="1.3")(_job)()


def _job(config: DictConfig) -> None:
    job = HydraConfig.get()
    folder = Path(job.runtime.output_dir if config.resume is None else str(config.resume))
    overrides = [override for override in job.overrides.task if override_key(override) != "resume"]
    try:
        with short_errors():
            check_top_level_keys(config, "train/train.yaml")
            train(resolved(config), folder, overrides)
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra made it, and it is still empty if the input was refused.


def train(config: dict[str, Any], folder: Path, overrides: list[str]) -> None:
    """Fit the config's model, then write the best one to model.pt with its figures on the test stream."""
    for key in _COUNTS:
        check_count(key, config[key])
    check_number("learning_rate", config["learning_rate"], least=0)
    if config["steps"] % config["validations"]:
        raise ValueError(f"steps={config['steps']} must be a multiple of validations={config['validations']}")
    seed, dtype = check_count("seed", config["seed"], least=0), choose_precision(config["precision"])
    device = choose_device(config["device"])
    if config["model"] is None:
        raise ValueError("there is no model to train; add +experiment=learned, sign_bit or codebook")
    streams = ChannelStreams(config["channel"], seed, config["held_out"], dtype)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)  # A user's own layers draw their first weights from the global generator.
        model = Builder()(config["model"], "model")
    if not isinstance(model, nn.Module) or not list(model.parameters()):
        raise ValueError("model must have a _target_ that is a torch module with parameters")
    command = f"risfdd-train {shlex.join(overrides)}"
    record = {
        "command": command,
        "seed": seed,
        "versions": versions(),
        "users": streams.users,
        "config": config,
    }
    task = FeedbackTask(model.to(dtype), streams, record)

    last = folder / "last.ckpt"
    if config["resume"] is not None:
        before = read_checkpoint(last)[RECORD_KEY]["training"]
        free = dict.fromkeys(_FREE_KEYS)
        check_unchanged(before["config"] | free, config | free, before["command"])
    elif int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", 0))) == 0:
        if any((folder / name).exists() for name in ("config.yaml", "last.ckpt", "model.pt")):
            raise ValueError(f"{folder} already holds a run; choose another folder, or resume that run")
        write_text(
            folder / "config.yaml",
            yaml.safe_dump({"format_version": FORMAT_VERSION} | record, sort_keys=False),
        )
        print(f"To resume if interrupted: {command} {shlex.quote(resume_argument(folder))}", file=sys.stderr)

    started = time.monotonic()
    trainer = _fit(task, config, folder, device, last if config["resume"] is not None else None)
    if trainer.is_global_zero:
        best: Any = load_model(folder / "best.ckpt", into=model).to(device)
        rates = task.evaluation.rates("test", config["test_realizations"], device)
        save_model(best, folder / "model.pt", training=best.trained_with | {"test_rates": rates})
        listing = ", ".join(f"{name} {rate:.3f}" for name, rate in rates.items())
        print(f"Trained for {time.monotonic() - started:.0f} s. Ergodic rate on the test stream: {listing}")
        if streams.users is not None:
            print(f"Users {streams.users['test']} were held out; evaluate on those alone.")
        print(f"The best model is {folder / 'model.pt'}")


def _fit(
    task: FeedbackTask, config: dict[str, Any], folder: Path, device: torch.device, start: Path | None
) -> Trainer:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    for noise in (".*does not have many workers", "Checkpoint directory .* is not empty", ".*LeafSpec"):
        warnings.filterwarnings("ignore", noise)
    epoch = config["steps"] // config["validations"]
    trainer = Trainer(
        accelerator=device.type,
        devices=[device.index] if device.type == "cuda" and config["devices"] == 1 else config["devices"],
        strategy="ddp" if config["devices"] > 1 else "auto",
        max_epochs=config["validations"],
        gradient_clip_val=1.0,
        logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
        callbacks=[
            ModelCheckpoint(folder, "best", monitor="validation/gap", enable_version_counter=False),
            ModelCheckpoint(folder, "last", enable_version_counter=False),
            TQDMProgressBar(refresh_rate=20),
        ],
        log_every_n_steps=min(20, epoch),
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
        enable_model_summary=False,
    )
    # The loaders only count steps: the task draws the channels.
    steps: Any = range(epoch)
    once: Any = range(1)
    trainer.fit(task, DataLoader(steps), DataLoader(once), ckpt_path=start, weights_only=True)
    return trainer
