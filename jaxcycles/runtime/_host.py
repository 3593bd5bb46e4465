"""A generated kernel on the CPU, by its C++ compiler. It is for tests: XLA's lanes are quicker."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from jaxcycles._errors import NoKernel
from jaxcycles.runtime._threads import usable_cores

_FLAGS = "-std=c++17 -O1 -march=native -fno-math-errno -w -shared -fPIC -xc++ -"
_PIECES_FOR_A_CORE = 8


class Host:
    """Stands for a `Gpu`."""

    wave = 256

    def build(self, text: str) -> Callable[[np.ndarray, int], None]:
        """The kernel as a function of its argument and a count of lanes, which waits for them."""
        run = compile_for_host(text).run

        def launch(words: np.ndarray, lanes: int) -> None:
            count = min(lanes, _PIECES_FOR_A_CORE * usable_cores())
            pieces, edges = np.tile(words, (count, 1)), np.arange(count + 1) * lanes // count
            pieces[:, 0], pieces[:, 1] = words[0] + edges[:-1], words[0] + edges[1:]
            with ThreadPoolExecutor(usable_cores()) as threads:
                list(threads.map(lambda piece: run(ctypes.c_void_p(piece.ctypes.data)), pieces))

        return launch


def compile_for_host(text: str) -> ctypes.CDLL:
    """The text as a library, by the compiler that CXX names, or else by c++."""
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder, "run.so"))
        try:
            command = [*compiler, *_FLAGS.split(), "-o", library]
            subprocess.run(command, input=text, text=True, capture_output=True, check=True)
            return ctypes.CDLL(library)
        except OSError as error:
            raise NoKernel(f"it could not be built with {compiler[0]} ({error})") from None
        except subprocess.CalledProcessError as error:
            first = next((x for x in error.stderr.splitlines() if "error" in x), "no message")
            raise NoKernel(f"{compiler[0]} could not compile it ({first})") from None
