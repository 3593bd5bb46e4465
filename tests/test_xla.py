import jax

from jaxcycles.runtime import small_work
from jaxcycles.runtime._xla import fast_paths, supported


def test_only_options_that_xla_accepts_are_kept():
    sound = {"xla_cpu_enable_fast_math": False}
    assert supported(sound) == sound
    assert supported(sound | {"xla_cpu_renamed_since": 1}) == sound
    assert supported({"xla_cpu_enable_fast_math": "no such value"}) == {}


def test_options_can_be_probed_while_tracing():
    @jax.jit
    def count(x):
        return x + len(supported({"xla_cpu_prefer_vector_width": 128, "xla_unknown": True}))

    assert count(0) == 1


def test_fast_paths_can_be_switched_off(monkeypatch):
    monkeypatch.delenv("JAXCYCLES_FAST_PATHS", raising=False)
    assert small_work(fast_paths)()
    monkeypatch.setenv("JAXCYCLES_FAST_PATHS", "0")
    assert not fast_paths()
