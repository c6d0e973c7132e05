"""Set our baselines beside nutpie, dynesty and pyABC at equal counts, and write results/outside.

    pip install nutpie dynesty pyabc
    python scripts/compare_outside.py [nutpie dynesty pyabc ours]

A tool stops by its own rule. Ours then get its mean count, and twice that if they trail it.
Whatever is not named keeps its stored runs, so ``ours`` alone needs none of the tools.
"""

import logging
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import dsbbench
from dsbbench.metrics.ess import chain_ess
from dsbbench.metrics.scoring import score_draws

FOLDER = Path(__file__).parents[1] / "results" / "outside"
SAMPLES, SEEDS = 2000, range(5)
TARGETS = {
    "nutpie": ("eight-schools", "seeds", "brownian", "sonar"),
    "dynesty": ("gmm9", "bod", "many-well:dim=4", "gaussian:dim=6,mean=1,scale=0.3"),
    "pyabc": ("two-moons", "gaussian-mixture", "gaussian-linear", "slcp"),
}
OURS = {
    "nutpie": ("nuts",),
    "dynesty": ("nested:precondition=none", "nested", "smc"),
    "pyabc": ("smc-abc",),
}
HEAD = """# Our baselines beside outside tools

`python scripts/compare_outside.py` writes this page and `runs.csv`, and holds each tool's settings.
A tool stops by its own rule. Ours get its mean count, and twice that if they trail in any figure.
Each figure is over five seeds, at the first observation: a mean with its standard error, or for
log Z the root mean square. The floor of `mmd` is about 0.021. Tools work in our unconstrained
coordinates, untuned. nutpie's mass matrix is diagonal, and dynesty is stopped at 100,000 calls.
dynesty uses no gradient, and nor does `nested:precondition=none`; `nested` and `smc` do.
"""

get_target = cache(dsbbench.get_target)


class Counted:
    """A compiled function of the target, for calls from the host."""

    def __init__(self, function: Any) -> None:
        self.function, self.calls = function, 0

    def __call__(self, *arguments: Any) -> np.ndarray:
        self.calls += 1
        return np.asarray(self.function(*arguments), float)


@cache
def compiled(name: str, kind: str) -> Any:
    """A function with one array in and one out, which is the quickest kind to call."""
    problem = problem_of(name, "simulator" if kind in ("simulate", "prior") else "density")
    if kind == "simulate":
        return jax.jit(lambda z, seed: problem.simulate(jax.random.key(seed), z))
    if kind == "prior":
        return jax.jit(problem.initial.log_prob)
    both = jax.value_and_grad(problem.log_density)
    return jax.jit(problem.log_density if kind == "value" else lambda z: jax.numpy.hstack(both(z)))


def problem_of(name: str, track: str) -> Any:
    target = get_target(name)
    return target.problem(track, target.check_observation(None))


def nutpie_run(name: str, seed: int) -> dict[str, Any]:
    """Two chains, with its default warm-up and mass matrix."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    dim, density = problem_of(name, "density").dim, Counted(compiled(name, "slope"))

    def value_and_slope(z: np.ndarray) -> tuple[float, np.ndarray]:
        both = density(z)
        return both[0], both[1:]

    outputs = [np.dtype(float)], [(dim,)], ["z"]
    model = from_pyfunc(dim, lambda: value_and_slope, lambda *_: lambda z: {"z": z}, *outputs)
    found = nutpie.sample(
        model, draws=SAMPLES // 2, chains=2, cores=1, seed=seed + 1, progress_bar=False
    )
    trace = found.posterior["z"].to_numpy()
    scores = scored(name, trace.reshape(-1, dim))
    return {"count": density.calls, "ess": chain_ess(trace), **scores}


def dynesty_run(name: str, seed: int) -> dict[str, Any]:
    """Its static sampler, with 250 live points and the target's initial law as the prior."""
    import dynesty

    problem, density = problem_of(name, "density"), Counted(compiled(name, "value"))
    location, scale = problem.initial.location, problem.initial.scale
    log_volume = np.log(np.sqrt(2 * np.pi) * scale).sum()
    sampler = dynesty.NestedSampler(
        lambda z: float(density(z) + np.sum(((z - location) / scale) ** 2) / 2 + log_volume),
        lambda cube: location + scale * special.ndtri(cube),
        problem.dim,
        nlive=250,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(maxcall=100_000, print_progress=False)
    found = sampler.results
    scores = scored(name, found.samples, found.importance_weights())
    return {"count": density.calls, "log_z": found.logz[-1], **scores}


def pyabc_run(name: str, seed: int) -> dict[str, Any]:
    """200 particles and an adaptive distance, until a round passes 4,000 simulations.

    Its answer is the better of its particles and draws of its own kernel estimate.
    """
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(seed)  # noqa: NPY002
    problem, simulate = problem_of(name, "simulator"), Counted(compiled(name, "simulate"))
    names = [f"z{index:02}" for index in range(problem.dim)]
    draws = iter(np.asarray(problem.initial.sample(jax.random.key(seed), 10_000), float))

    def vector(point: Any) -> np.ndarray:
        return np.array([point[each] for each in names])

    class Prior(pyabc.DistributionBase):
        def rvs(self) -> Any:
            return pyabc.Parameter(dict(zip(names, next(draws), strict=True)))

        def pdf(self, point: Any) -> float:
            return np.exp(float(compiled(name, "prior")(vector(point))))

    sampler = pyabc.ABCSMC(
        lambda point: {"y": simulate(vector(point), seed * 10**6 + simulate.calls)},
        Prior(),
        pyabc.AdaptivePNormDistance(scale_function=pyabc.distance.median_absolute_deviation),
        population_size=200,
        sampler=pyabc.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        observed = {"y": np.asarray(problem.observation, float)}
        sampler.new(f"sqlite:///{folder}/run.db", observed)
        points, weights = sampler.run(max_total_nr_simulations=4000).get_distribution()
    kernel = pyabc.MultivariateNormalTransition()
    kernel.fit(points, weights)
    answers = (points[names].to_numpy(), weights), (kernel.rvs(SAMPLES)[names].to_numpy(),)
    return {"count": simulate.calls, "mmd": min(scored(name, *each)["mmd"] for each in answers)}


def scored(name: str, points: np.ndarray, weights: Any = None) -> dict[str, float]:
    """Of points in unconstrained coordinates."""
    target = get_target(name)
    values = np.asarray(jax.vmap(target.support.constrain)(points), float)
    return mmd_of(name, values, None if weights is None else np.log(weights.clip(min=1e-300)))


def mmd_of(name: str, values: np.ndarray, log_weights: Any) -> dict[str, float]:
    print(time.strftime("%X"), name, file=sys.stderr)
    target = get_target(name)
    reference = target.reference(target.check_observation(None))
    return dict(score_draws(values, log_weights, reference, "mmd"))


def our_run(name: str, method: str, budget: int, seed: int) -> dict[str, Any]:
    draws = dsbbench.sample(get_target(name), method, budget, seed, SAMPLES)
    ess = draws.info["ess"] if method == "nuts" else None
    scores = mmd_of(name, draws.values, draws.log_weights)
    return {"count": budget, "ess": ess, "log_z": draws.info.get("log_z"), **scores}


def beside(rival: pd.DataFrame, method: str) -> Iterator[pd.DataFrame]:
    """Our runs at the rival's count, and at twice that if they trail it in any figure."""
    name, count = rival["target"].iloc[0], round(rival["count"].mean())
    for times in (1, 2):
        runs = pd.DataFrame(our_run(name, method, times * count, seed) for seed in SEEDS)
        yield runs.assign(target=name, method=method, seed=SEEDS, times=times)
        if not np.greater(errors(runs, name), errors(rival, name)).any():
            return


def errors(runs: pd.DataFrame, name: str) -> tuple[float, float, float]:
    """The mean mmd, the error of log Z and 1/ESS. What a table does not show is NaN."""
    log_z, ess = runs.reindex(columns=["log_z", "ess"]).to_numpy(float).T
    gaps = log_z - (np.nan if np.isnan(log_z).all() else get_target(name).log_z)
    return runs["mmd"].mean(), np.sqrt(np.mean(gaps**2)), 1 / ess.mean()


def measured(tool: str, stored: pd.DataFrame, wanted: list[str]) -> pd.DataFrame:
    theirs, ours = (stored[(stored["tool"] == tool) & (stored["ours"] == x)] for x in (False, True))
    if tool in wanted:
        run = {"nutpie": nutpie_run, "dynesty": dynesty_run, "pyabc": pyabc_run}[tool]
        theirs = pd.DataFrame(
            {"target": name, "method": f"{tool} {version(tool)}", "seed": seed, **run(name, seed)}
            for name in TARGETS[tool]
            for seed in SEEDS
        ).assign(tool=tool, ours=False, times=1)
    if "ours" in wanted and len(theirs):
        rivals = [rows for _, rows in theirs.groupby("target")]
        ours = pd.concat(
            each for x in rivals for method in OURS[tool] for each in beside(x, method)
        )
        ours = ours.assign(tool=tool, ours=True)
    return pd.concat([theirs, ours])


def page(runs: pd.DataFrame) -> str:
    lines = [HEAD]
    for tool, names in TARGETS.items():
        third = {"nutpie": " Least bulk ESS |", "dynesty": " Error of log Z |", "pyabc": ""}[tool]
        lines += [f"## {tool}\n", f"| Target | Method | Count | `mmd` |{third}"]
        lines.append("|---" * lines[-1].count(" |") + "|")
        for name in names:
            own = runs[(runs["tool"] == tool) & (runs["target"] == name)]
            for (method, _), rows in own.groupby(["method", "times"], sort=False):
                cells = [f"`{name}`", f"`{method}`", f"{rows['count'].mean():,.0f}"]
                cells.append(f"{rows['mmd'].mean():.3f} ± {stats.sem(rows['mmd']):.3f}")
                if tool == "nutpie":
                    cells.append(f"{rows['ess'].mean():,.0f} ± {stats.sem(rows['ess']):,.0f}")
                if tool == "dynesty":
                    error = errors(rows, name)[1]
                    cells.append(f"{error:.3f}" if np.isfinite(error) else "not always given")
                lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


def main() -> None:
    wanted, path = sys.argv[1:] or [*TARGETS, "ours"], FOLDER / "runs.csv"
    if not set(wanted) <= {*TARGETS, "ours"}:
        sys.exit(__doc__)
    FOLDER.mkdir(exist_ok=True)
    columns = ["tool", "ours", "target", "method", "times", "seed", "count", "mmd", "ess", "log_z"]
    runs = pd.read_csv(path) if path.exists() else pd.DataFrame(columns=columns)
    for tool in TARGETS:
        runs = pd.concat([runs[runs["tool"] != tool], measured(tool, runs, wanted)])
        runs[columns].to_csv(path, index=False, float_format="%.6g")
    (FOLDER / "README.md").write_text(page(pd.read_csv(path)), encoding="utf-8")


if __name__ == "__main__":
    main()
