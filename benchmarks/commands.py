"""Whole commands, with imports and plots: from a cold start, and with compiled code in the cache.

python benchmarks/commands.py [sweep] [bifurcate]
"""

import os
import subprocess
import sys
import tempfile

from harness import save, timed

COMMANDS = {
    "sweep": "--vary l=0:5:21 --vary g=0:1:21 --starts 50 --years 2000 --plot map.png",
    "bifurcate": "--vary l=0:5 --vary g=0:1",
}


def twice(name: str) -> dict[str, float]:
    command = [sys.executable, "-m", "jaxcycles", name, "seasonal-predation"]
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/compiled"}

        def run() -> None:
            options = {"cwd": folder, "env": settings, "capture_output": True}
            subprocess.run([*command, *COMMANDS[name].split()], check=True, **options)

        return {"cold_seconds": timed(run)[0], "cached_seconds": timed(run)[0]}


def main() -> None:
    results = {}
    for name in sys.argv[1:] or COMMANDS:
        results[name] = twice(name)
        print("{}: {:.1f} s cold, {:.1f} s cached".format(name, *results[name].values()))
    save("commands", results)


if __name__ == "__main__":
    main()
