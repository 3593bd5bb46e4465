"""A user's script, with its own model, that the tests run in other processes."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcycles as jc
from jaxcycles.models import AbstractMap, Scalar, parameter


class Chaotic(AbstractMap):
    r: Scalar = parameter(3.0)

    def growth(self, n):
        return self.r * (1 - n)


def late_density(model, key):
    return {"late": jnp.log(jc.simulate(model, 200, key=key)["density"][-1])}


def run(store=None, **options):
    design = jc.grid(r=np.linspace(2.5, 3.5, 600))
    options |= {"key": jax.random.key(3), "progress": False}
    return jc.sweep(Chaotic(sigma=0.01), design, late_density, store=store, **options)


def attractors(store=None, **options):
    options |= {"key": jax.random.key(3), "progress": False, "store": store}
    return jc.sweep(Chaotic(), jc.grid(r=np.linspace(2, 3, 9)), jc.Attractors(2, 100), **options)


def kill_once_begun(store, victim):
    def watch():
        while len(list(Path(store).glob("done/c/*"))) < 5:
            time.sleep(0.005)
        print(len(list(Path(store).glob("done/c/*"))), flush=True)
        os.kill(victim, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    how, store = sys.argv[1:]
    if how == "killed":
        kill_once_begun(store, os.getpid())
        run(store, chunk=4)
    elif how == "devices":
        from jaxcycles.runs._sweeps._engine import Engine

        used, bind = set(), Engine.bind
        Engine.bind = lambda self, *rest: used.add(self.device.id) or bind(self, *rest)
        run(store)
        attractors(f"{store}.attractors")
        print(len(used))
    else:
        from distributed import Client, LocalCluster

        settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
            kill_once_begun(store, min(client.run(os.getpid).values()))
            run(store, chunk=4, client=client)
            attractors(f"{store}.attractors", client=client)
