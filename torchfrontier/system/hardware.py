"""Naming a device, for a record of where numbers were made."""

import platform
from contextlib import suppress
from pathlib import Path

import torch


def card(device: torch.device) -> str:
    """All that a GPU's random numbers depend on."""
    return f"{device_name(device)} under PyTorch {torch.__version__}"


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        try:
            return torch.cuda.get_device_name(device.index)
        except (AssertionError, RuntimeError):  # no driver answers
            return "an unnamed GPU"
    with suppress(OSError, IndexError):
        return Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return platform.processor() or platform.machine()
