"""A built kernel, called on JAX's arrays."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcycles.runtime._builders import Builder

_SECONDS_IN_A_LAUNCH = 0.25
_FASTEST_GROWTH = 8


class Launcher:
    """A kernel whose argument is a record of 8-byte words, the first two a range of its lanes."""

    def __init__(self, builder: Builder, text: str) -> None:
        self._launch, self._wave = builder.build(text), builder.wave

    def __call__(self, lanes: int, arguments: Sequence[Any], between: Callable[[], None]) -> None:
        """Run every lane, in launches so short that `between` them the work can be stopped.

        Arguments are JAX's arrays on the device, or NumPy's scalars. An array that the kernel
        writes to must be new, as JAX takes it that none ever changes.
        """
        words = np.zeros(3 + len(arguments), np.int64)
        words[2] = lanes
        for word, value in zip(words[3:, None].view(np.uint8), arguments, strict=True):
            if isinstance(value, jax.Array):
                # The kernel is not on XLA's stream, so nothing else makes it wait for its inputs.
                value = np.uint64(value.block_until_ready().unsafe_buffer_pointer())
            word[: value.nbytes] = np.frombuffer(value.tobytes(), np.uint8)
        first, count = 0, self._wave
        while first < lanes:
            between()
            count, begun = min(count, lanes - first), time.perf_counter()
            words[:2] = first, first + count
            self._launch(words, count)
            room = _SECONDS_IN_A_LAUNCH / max(time.perf_counter() - begun, 1e-9)
            first, count = first + count, max(self._wave, int(count * min(room, _FASTEST_GROWTH)))
