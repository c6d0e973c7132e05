"""A diffusion sampler outside the harness: fit it once, save it, load it, and draw again."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dsbbench.core.budget import UNITS, Budget, Ledger, Track
from dsbbench.core.draws import Draws
from dsbbench.core.errors import InputError, one_line
from dsbbench.core.method import Method
from dsbbench.core.options import parameters_of, spell
from dsbbench.core.problem import Law, SimulatorProblem
from dsbbench.core.randomness import key_for
from dsbbench.core.support import Box, Support
from dsbbench.core.version import __version__
from dsbbench.files.saved_samplers import read_sampler, write_sampler
from dsbbench.harness.measuring.answers import as_array
from dsbbench.harness.measuring.clock import Timing
from dsbbench.harness.measuring.pairing import obstacle, track_of
from dsbbench.harness.measuring.time_budget import fill_time
from dsbbench.harness.measuring.trial import Training, Trial
from dsbbench.harness.planning.suite import DEFAULT_SAMPLES, MOST_SAMPLES, whole_number
from dsbbench.harness.single import checked_trial, observation_number
from dsbbench.harness.workers.parcel import open_target
from dsbbench.models.target import Target
from dsbbench.models.target_kinds import ObservedTarget
from dsbbench.registry import Entry, entry_points, load_registered, resolve_method
from dsbbench.spec import Spec

_TRAINED_FAMILIES = ("diffusion", "hybrid", "flow")
# The share of a flow's draws that are kept is counted in batches, to this relative error.
_SHARE_ERROR, _SHARE_BATCH, _MOST_SHARE_BATCHES = 0.005, 4096, 32
_FEWEST_KEPT = 100


@dataclass(frozen=True, repr=False)
class FittedSampler:
    """A trained sampler. ``dsbbench.fit`` and ``dsbbench.load`` make one.

    Attributes:
        recipe: the name and options that build its target again, if that is a registered one.
    """

    trial: Trial
    training: Training
    recipe: dict[str, Any] | None
    _log_shares: dict[bytes, float] = field(default_factory=dict, init=False, compare=False)

    def __repr__(self) -> str:
        return f"<FittedSampler {self.trial.method.label} on {self.trial.target.label}>"

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.trial.target.value.parameters

    def sample(
        self,
        observation: int | None = None,
        y: Any = None,
        samples: int = DEFAULT_SAMPLES,
        seed: int = 0,
    ) -> Draws:
        """Draw at one of the target's own observations, by number, or at new data ``y``.

        A sampler that calls the target as it draws does so again, at the rate that its fit planned.
        """
        samples = whole_number("samples", samples, 1, MOST_SAMPLES)
        seed = whole_number("seed", seed, 0, 2**32 - 1)
        trial = replace(self._at(observation, y), samples=samples, seed=seed)
        paid = self.training.ledger
        allowance = math.ceil((paid.limit - paid.spent) * (samples / self.trial.samples + 1))
        ledger = _ledger(paid.spent + allowance, paid.spent, paid.unit)
        with trial.target.value.computing():
            draws = trial.draw(replace(self.training, ledger=ledger)).draws
        return draws if y is None else replace(draws, observation=None)

    def log_density(self, x: Any, observation: int | None = None, y: Any = None) -> np.ndarray:
        """The probability flow's normalised log density, on the parameters' own scale.

        ``x`` is one point or has one in each row. Off the support the answer is −inf.
        """
        with self.trial.target.value.computing():
            return self._log_density(x, observation, y)

    def _log_density(self, x: Any, observation: int | None, y: Any) -> np.ndarray:
        method: Any = self.training.method
        if not hasattr(method, "log_density") or not getattr(method, "has_flow", True):
            raise InputError(f"{self.trial.method.label} has no probability flow, so no density")
        trial, support = self._at(observation, y), self.trial.target.value.support
        points = _numbers("x", x)
        if points.shape[-1:] != (support.dim,):
            raise InputError(f"x needs rows of {support.dim} parameters, not shape {points.shape}")
        if np.isnan(points).any():
            raise InputError("x holds NaN")
        rows = jnp.asarray(points.reshape(-1, support.dim), float)
        inside = np.asarray(jax.vmap(support.contains)(rows)) & np.isfinite(rows).all(axis=1)
        values = np.full(len(rows), -np.inf)
        if inside.any():
            z = jax.vmap(support.unconstrain)(rows[inside])
            problem, key = trial.problem(), key_for("log density")
            free = method.log_density(problem, self.training.state, as_array(z), key)
            values[inside] = as_array(free) - as_array(jax.vmap(support.log_jacobian)(z))
            if hasattr(method, "kept_share"):
                data = np.asarray(getattr(problem, "observation", ()), float).tobytes()
                if data not in self._log_shares:
                    self._log_shares[data] = _log_kept_share(method, problem, self.training.state)
                values -= self._log_shares[data]
        return values.reshape(points.shape[:-1])

    def save(self, path: str | Path) -> None:
        """Write it to one file, which replaces any other at ``path`` only once it is whole."""
        trial, training, target = self.trial, self.training, self.trial.target.value
        method, support = training.method, target.support
        options = {name: spell(getattr(method, name)) for name in parameters_of(type(method))}
        content = {
            "dsbbench": __version__,
            "method": {
                "name": _registered_name(method),
                "options": options,
                **_names(trial.method),
            },
            "target": {
                **_names(trial.target),
                "recipe": self.recipe,
                "parameters": target.parameters,
                "bounds": (support.lower, support.upper) if isinstance(support, Box) else None,
                "observations": getattr(target, "observations", None),
                "exchangeable_rows": getattr(target, "exchangeable_rows", None),
            },
            "fit": {
                "observation": trial.observation,
                "budget": str(trial.budget),
                "seed": trial.seed,
                "precision": target.precision,
                "samples": trial.samples,
                "limit": training.ledger.limit,
                "spent": training.ledger.spent,
                "seconds": (training.timing.working, training.timing.compiling),
                "notes": training.notes,
                "diagnostics": training.diagnostics,
            },
            "state": training.state,
        }
        write_sampler(Path(path).expanduser(), content)

    def _at(self, observation: int | None, y: Any) -> Trial:
        trial, target = self.trial, self.trial.target.value
        if observation is not None and y is not None:
            raise InputError("give observation, a number, or y, new data, but not both")
        number = target.check_observation(observation_number(observation) or trial.observation)
        if not self.training.method.amortised and (y is not None or number != trial.observation):
            raise InputError(
                f"{trial.method.label} is not amortised, so it draws only for what it was fitted "
                "to; fit it again, or use ddps"
            )
        if y is None:
            return replace(trial, observation=number)
        if hasattr(y, "keys") and isinstance(target, ObservedTarget):
            y = target.flat_data(y)
        data, size = _numbers("y", y).ravel(), target.data_dim  # type: ignore[attr-defined]
        if data.size != size:
            raise InputError(f"y must be one observation of {size} numbers, not {data.size}")
        if not np.isfinite(data).all():
            raise InputError("y holds NaN or infinity")

        def at_new_data(problem: Any) -> Any:
            return replace(problem, observation=data)

        return replace(trial, instrument=at_new_data)


def _log_kept_share(method: Any, problem: Any, state: Any) -> float:
    """A sampler draws again where its flow leaves the support, which scales its density up."""
    shares = []
    for batch in range(_MOST_SHARE_BATCHES):
        shares.append(method.kept_share(problem, state, _SHARE_BATCH, key_for(f"share {batch}")))
        share, kept = np.mean(shares), np.sum(shares) * _SHARE_BATCH
        if 1 - share < _SHARE_ERROR**2 * kept:
            break
    if kept < _FEWEST_KEPT:
        raise InputError(
            "nearly all of this sampler's flow ends outside the support, so it has no density; "
            "check the observation, or fit with a larger budget"
        )
    return math.log(share)


def fit(
    target: Any,
    method: Any,
    budget: Any = None,
    seed: int = 0,
    observation: int | None = None,
    *,
    precision: str = "auto",
) -> FittedSampler:
    """Train as a cell would. ``observation`` matters only to a sampler that is not amortised."""
    entry = open_target(target, precision)
    with entry.value.computing():
        return _fitted(checked_trial(entry, method, budget, seed, DEFAULT_SAMPLES, observation))


def _fitted(trial: Trial) -> FittedSampler:
    _check_family(trial.method)
    timed = trial.budget.timed
    training = fill_time(trial, None, lambda: None).outcome.training if timed else trial.train()
    if for_reuse := getattr(training.method, "for_reuse", None):
        training = replace(training, state=for_reuse(training.state))
    entry, recipe = trial.target, None
    reads_files = any(isinstance(value, Path) for value in entry.options.values())
    if entry.spec is not None and entry.spec.file is None and not reads_files:
        options = {name: spell(value) for name, value in entry.options.items()}
        recipe = {"name": entry.spec.name, "options": options}
    return FittedSampler(trial, training, recipe)


def load(path: str | Path, target: Any = None) -> FittedSampler:
    """Open a saved sampler. The file can name only registered methods and targets."""
    content = read_sampler(Path(path).expanduser())
    try:
        saved, about = content["fit"], content["target"]
        method = resolve_method(_spec("method", content["method"]))
        _check_family(method)
        track = method.value.track or "density"
        given = _saved_target(path, about, track) if target is None else target
        entry = open_target(given, saved["precision"])
        with entry.value.computing():
            _check_same(entry, about, method.value, saved["observation"])
        trial = Trial(
            replace(entry, label=about["label"], identity=about["identity"]),
            replace(
                method, label=content["method"]["label"], identity=content["method"]["identity"]
            ),
            saved["observation"],
            Budget.parse(saved["budget"]),
            saved["seed"],
            saved["samples"],
        )
        ledger = _ledger(saved["limit"], saved["spent"], UNITS[track_of(entry.value, method.value)])
        records = Timing(*saved["seconds"]), saved["notes"], saved["diagnostics"]
        training = Training(method.value, content["state"], ledger, *records)
        return FittedSampler(trial, training, about["recipe"])
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({one_line(error)})") from None


class _Outline(ObservedTarget):
    """All that a sampler trained on simulations still needs of its target."""

    tracks = ("simulator",)
    # It has no model to survey.
    vetted = True

    def __init__(self, about: dict[str, Any]) -> None:
        names, rows = about["parameters"], about["observations"]
        super().__init__(about["label"], len(names), _saved_box(about), names, "saved")

        def absent(*_: Any) -> Any:
            raise InputError("this sampler calls its target; pass it as load(path, target=...)")

        law = Law(self.dim, absent, absent)
        problem = SimulatorProblem(self.dim, rows.shape[1], law, absent, absent)
        self._observe(
            rows, replace(problem, exchangeable_rows=about.get("exchangeable_rows")), None
        )

    def offers(self, track: Track) -> frozenset[str]:
        return frozenset({"prior"})


def _saved_target(path: str | Path, about: dict[str, Any], track: Track) -> Target | Spec:
    if track == "simulator" and about["bounds"] is not None:
        return _Outline(about)
    if about["recipe"] is None:
        raise InputError(
            f"the sampler in {path} needs its target, {about['label']}, which a file cannot hold; "
            "pass it as load(path, target=...)"
        )
    return _spec("target", about["recipe"])


def _spec(kind: Any, recipe: dict[str, Any]) -> Spec:
    """A registered name with options. It is never parsed, so it cannot become a plug-in's path."""
    declared = parameters_of(load_registered(kind, recipe["name"]))
    if any(each.kind is Path and name in recipe["options"] for name, each in declared.items()):
        raise InputError(f"a saved sampler cannot ask the {kind} {recipe['name']} to read a file")
    return Spec(recipe["name"], recipe["options"])


def _check_same(
    entry: Entry[Target], about: dict[str, Any], method: Method, observation: int | None
) -> None:
    target, rows, box = entry.value, about["observations"], _saved_box(about)
    own_rows: Any = getattr(target, "observations", None)
    support = target.support
    if target.parameters != about["parameters"]:
        fault = "its parameters differ"
    elif isinstance(support, Box) != (box is not None) or (
        isinstance(support, Box)
        and not np.array_equal(about["bounds"], (support.lower, support.upper))
    ):
        fault = "its support differs"
    elif np.shape(own_rows)[1:] != np.shape(rows)[1:]:
        fault = "its data differ in size"
    elif not method.amortised and not np.array_equal(own_rows, rows):
        fault = "its observations differ"
    elif reason := obstacle(target, method, observation):
        fault = f"the sampler {reason}"
    else:
        return
    raise InputError(f"{entry.label} is not the target {about['label']} of this sampler: {fault}")


def _saved_box(about: dict[str, Any]) -> Support | None:
    bounds = about["bounds"]
    return None if bounds is None else Box(bounds[0], bounds[1], len(about["parameters"]))


def _check_family(method: Entry[Method]) -> None:
    if method.value.family not in _TRAINED_FAMILIES:
        raise InputError(
            f"{method.label} is not a diffusion sampler, so it has no fit to keep; use "
            "dsbbench.sample"
        )


def _registered_name(method: Method) -> str:
    home = f"{type(method).__module__}:{type(method).__qualname__}"
    for name, point in entry_points("method").items():
        if point.value == home:
            return name
    raise InputError(
        f"cannot save {type(method).__name__}: a file may name only a method that is registered "
        "by an entry point"
    )


def _names(entry: Entry[Any]) -> dict[str, str]:
    return {"label": entry.label, "identity": entry.identity}


def _ledger(limit: int, spent: int, unit: str) -> Ledger:
    ledger = Ledger(limit, unit)
    ledger.charged = ledger.observed = spent
    return ledger


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        return as_array(given)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
