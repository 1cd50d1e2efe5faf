"""Seeded random numbers that leave the global generators alone."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


class Random:
    """A stream of float64 draws on one device, fixed by a key of numbers and names.

    Parameters
    ----------
    *key : int or str
        Any numbers and names. The same key gives the same stream.
    device : torch.device or str
        Where the draws are made. A GPU's depend on the model of card and on the build of PyTorch.
    portable : bool
        Whether to make them on the CPU and copy them to the device, which gives every machine the same ones.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> bool(tfr.Random(1, "noise").normal(1) == tfr.Random(1, "noise").normal(1))
    True
    """

    def __init__(self, *key: int | str, device: torch.device | str = "cpu", portable: bool = False) -> None:
        self.device = torch.device(device)
        entropy = int.from_bytes(hashlib.sha256(json.dumps(key).encode()).digest())
        self._seed = entropy % 2**63
        # On a CPU, NumPy's normals are faster than torch's, and its seeds are not cut to 32 bits.
        self._numpy = np.random.Generator(np.random.SFC64(entropy))
        self._torch = (
            None if portable or self.device.type == "cpu" else torch.Generator(self.device).manual_seed(self._seed)
        )

    def normal(self, *shape: int) -> Tensor:
        """Standard normal.

        Parameters
        ----------
        shape : int
            That of the result.

        Returns
        -------
        Tensor
        """
        if self._torch is None:
            return torch.from_numpy(self._numpy.standard_normal(shape)).to(self.device)
        return torch.randn(shape, generator=self._torch, dtype=torch.float64, device=self.device)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on [0, 1).

        Parameters
        ----------
        shape : int
            That of the result.

        Returns
        -------
        Tensor
        """
        if self._torch is None:
            return torch.from_numpy(self._numpy.random(shape)).to(self.device)
        return torch.rand(shape, generator=self._torch, dtype=torch.float64, device=self.device)


@contextmanager
def seeding_torch(random: Random) -> Iterator[None]:
    """Lend the key to torch's own generators for a while, for code that draws from those."""
    on_gpu = random.device.type == "cuda"
    with torch.random.fork_rng([random.device] if on_gpu else []):
        torch.default_generator.manual_seed(random._seed)
        if on_gpu:
            with torch.cuda.device(random.device):
                torch.cuda.manual_seed(random._seed + 1)
        yield
