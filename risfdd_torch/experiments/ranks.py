"""Shares one experiment's realizations among the ranks of `torch.distributed`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import distributed

from .tally import Tally


def launched_rank() -> int | None:
    """This process's rank under torchrun."""
    return int(os.environ["RANK"]) if {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys() else None


@contextmanager
def process_group() -> Iterator[None]:
    if launched_rank() is None:
        yield
        return
    # Only sums cross between ranks, and they live on the CPU, so gloo serves GPU runs too.
    distributed.init_process_group("gloo")
    try:
        yield
    finally:
        distributed.destroy_process_group()


def rank_and_count() -> tuple[int, int]:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def from_first_rank(*numbers: int) -> list[int]:
    shared = torch.tensor(numbers)
    if rank_and_count()[1] > 1:
        distributed.broadcast(shared, 0)
    return shared.tolist()


def add_up(tally: Tally) -> Tally:
    if rank_and_count()[1] > 1:
        for array in vars(tally).values():
            distributed.all_reduce(torch.from_numpy(array))
    return tally
