"""`jaxcycles analyse chize` as a user meets it: a new process, with and without compiled code.

python benchmarks/analyse.py [DATA]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import save


def run(data: str, folder: Path) -> dict[str, float]:
    """The wall and CPU seconds of one command, whose compilation cache is in `folder`."""
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_PERSIST")}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(folder / "compiled")
    command = [sys.executable, "-m", "jaxcycles", "analyse", data, "--out", str(folder / "a.html")]
    before, begun = os.times(), time.perf_counter()
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    wall, after = time.perf_counter() - begun, os.times()
    cpu = after.children_user + after.children_system
    return {"wall": wall, "cpu": cpu - before.children_user - before.children_system}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time a report, cold and again.")
    parser.add_argument("data", nargs="?", default="chize")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as folder:
        times = {name: run(data, Path(folder)) for name in ("cold", "second")}
    for name, seconds in times.items():
        print(f"{name:<7}{seconds['wall']:6.1f} s, {seconds['cpu']:6.1f} CPU-seconds")
    save("analyse", {"data": data} | times)


if __name__ == "__main__":
    main()
