"""Small methods and targets that behave, or misbehave, on request. Also used as a plug-in file."""

import os
import signal
import time
from pathlib import Path
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

import dsbbench

PLUGIN = str(Path(__file__).resolve())

normal = dsbbench.DensityTarget(
    name="normal",
    dim=2,
    log_density=lambda x: -0.5 * jnp.sum((x - 0.5) ** 2),
    log_z=np.log(2 * np.pi),
    sample=lambda key, n: 0.5 + jax.random.normal(key, (n, 2)),
)
unknown = dsbbench.DensityTarget(name="unknown", dim=2, log_density=lambda x: -jnp.sum(x**4))


def log_call(line):
    """Append to the file that TOY_LOG names, so that a test can count work across processes."""
    if "TOY_LOG" in os.environ:
        with Path(os.environ["TOY_LOG"]).open("a") as file:
            file.write(f"{line}\n")


class Importance(dsbbench.Method):
    """Importance sampling from the initial law."""

    share_stated: float = 1.0
    pause: float = 0.0

    def minimum_budget(self, problem, samples):
        return samples

    def sample(self, problem, run, state):
        log_call(run.next_seed())
        time.sleep(self.pause)
        points = problem.initial.sample(run.next_key(), run.samples)
        log_weights = jax.vmap(lambda z: problem.log_density(z) - problem.initial.log_prob(z))(
            points
        )
        run.charge(self.share_stated * run.samples)
        log_z = jax.nn.logsumexp(log_weights) - np.log(run.samples)
        return dsbbench.Result(points, log_weights, log_z=log_z)


class Thrifty(dsbbench.Method):
    """Exact draws of ``normal``, of which one for each ``price`` evaluations is distinct."""

    price: int = 1

    def sample(self, problem, run, state):
        run.charge(run.budget)
        rows = np.random.default_rng(run.next_seed()).normal(0.5, 1, (run.budget // self.price, 2))
        return np.resize(rows, (run.samples, 2))


class Faulty(dsbbench.Method):
    """Fails in the way that is asked for."""

    fault: Literal["raise", "exit", "segfault", "kill", "hang", "swell", "nan", "overspend"] = (
        "raise"
    )

    def sample(self, problem, run, state):
        log_call(self.fault)
        run.charge(run.budget + (self.fault == "overspend"))
        if self.fault == "raise":
            raise ZeroDivisionError(f"while reading {PLUGIN}")
        if self.fault == "exit":
            raise SystemExit(3)
        if self.fault in ("segfault", "kill"):
            os.kill(os.getpid(), signal.SIGSEGV if self.fault == "segfault" else signal.SIGKILL)
        if self.fault in ("hang", "swell"):
            held = np.ones(2**27 if self.fault == "swell" else 1)
            time.sleep(600 * held[0])
        return np.full((run.samples, problem.dim), np.nan)


class Nearest(dsbbench.Method):
    """An amortised toy: simulate once, and return the rows nearest to any observation."""

    track = "simulator"
    amortised = True

    def fit(self, problem, run):
        assert problem.observation is None
        log_call("fit")
        run.charge(run.budget)
        return jax.vmap(problem.simulate_joint)(jax.random.split(run.next_key(), run.budget))

    def sample(self, problem, run, state):
        z, y = map(np.asarray, state)
        return z[np.argsort(np.sum((y - np.asarray(problem.observation)) ** 2, 1))[: run.samples]]


def accuracy(table):
    """The values that must not depend on where or when a cell ran."""
    kept = table[~table["metric"].str.contains("seconds|memory")]
    keys = kept[["target", "observation", "method", "budget", "seed", "metric"]].astype(object)
    rows = keys.where(keys.notna(), None).itertuples(index=False, name=None)
    return dict(zip(rows, kept["value"], strict=True))
