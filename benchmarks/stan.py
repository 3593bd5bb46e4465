"""Stan as a baseline: the CmdStan that the variable CMDSTAN names (conda-forge: cmdstan)."""

import json
import os
import subprocess
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import cores


def build(code: str, data: dict[str, Any], names: Sequence[str], chains: int) -> Callable:
    """Compile in the working folder. The result gives draws by (chain, draw, name)."""
    program = Path("model").resolve()
    program.with_suffix(".stan").write_text(code)
    Path("data.json").write_text(json.dumps(data, default=np.ndarray.tolist))
    subprocess.run(["make", "-s", "-C", os.environ["CMDSTAN"], program], check=True)

    def run(seed: int, warmup: int = 1000, draws: int = 1000) -> np.ndarray:
        def chain(at: int) -> np.ndarray:
            arguments = (
                f"sample num_warmup={warmup} num_samples={draws} data file=data.json id={at + 1} "
                f"random seed={seed} output file={at}.csv refresh=0"
            )
            subprocess.run([program, *arguments.split()], check=True, capture_output=True)
            return pd.read_csv(f"{at}.csv", comment="#", usecols=names)[list(names)].to_numpy()

        with ThreadPoolExecutor(cores()) as pool:
            return np.stack(list(pool.map(chain, range(chains))))

    return run
