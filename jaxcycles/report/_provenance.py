"""What it takes to repeat a report."""

import hashlib
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jaxcycles
from jaxcycles.data import Panel
from jaxcycles.models import AbstractModel
from jaxcycles.runtime import current_device

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "pandas", "matplotlib")


@dataclass(frozen=True)
class Provenance:
    """The command or call, and the facts that go with it."""

    command: str
    facts: dict[str, str]


def python_call(
    panel: Panel, key: PRNGKeyArray, models: Mapping[str, AbstractModel] | None, **options: Any
) -> Provenance:
    """The call of `analyse` with these arguments."""
    words, kind = np.asarray(jax.random.key_data(key)).tolist(), str(jax.random.key_impl(key))
    if kind == "threefry2x32" and words[0] == 0:
        seed, made = str(words[1]), f"jax.random.key({words[1]})"
    else:
        seed = f"{kind} key {words}"
        made = f"jax.random.wrap_key_data(jax.numpy.uint32({words}), impl={kind!r})"
    given = [f"{name}={value!r}" for name, value in options.items() if value]
    if models:
        given.append(f"models=models,  # {', '.join(map(repr, models))}\n")
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    precision = "double" if jax.config.jax_enable_x64 else "single"  # type: ignore[attr-defined]
    return Provenance(
        f"jaxcycles.analyse(panel, {', '.join([f'key={made}', *given])})",
        {
            "Seed": seed,
            "Densities (SHA-256)": _fingerprint(panel),
            "Versions": f"jaxcycles {jaxcycles.__version__}, Python {platform.python_version()}, "
            f"{libraries}",
            "Machine": f"{platform.system()} {platform.machine()}, {current_device().platform}, "
            f"{precision} precision",
        },
    )


def _fingerprint(panel: Panel) -> str:
    """The same for the same years and densities, whatever file they came from."""
    values = np.concatenate([panel.density.shape, panel.years, panel.density.ravel()])
    return hashlib.sha256(np.nan_to_num(values, nan=-1.0).astype("<f8").tobytes()).hexdigest()
