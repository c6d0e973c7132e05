"""The contract of a method: what it needs, what it is handed and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, dataclass_transform

import jax
import numpy as np
from jax import Array

from dsbbench.core.budget import Ledger, Track
from dsbbench.core.randomness import numpy_rng


@dataclass(frozen=True)
class Result:
    """A method's answer. What does not apply stays None.

    Attributes:
        points: finite rows, in the problem's unconstrained coordinates: exactly ``run.samples``,
            or any number with ``log_weights``, which the harness reduces as it does SMC's.
        log_weights: one per row, up to a constant, where the answer is weighted.
        log_z: the estimate of log Z.
        elbo: the mean log importance weight, a lower bound on log Z.
        ess: the effective sample size, where ``log_weights`` or ``trace`` would misstate it: after
            resampling or smoothing, or for importance weights that serve log Z alone.
        trace: an MCMC method's kept states, shaped (chains, length, dim), from which the harness
            takes the autocorrelation ESS.
        raw: where weights correct a sampler, as many of its own uncorrected draws, for ``mmd_raw``.
        log_z_se: the standard error of ``log_z``, as far as the run itself can tell.
        pareto_k: the shape of the importance weights' tail, if they have since been reduced.
    """

    points: Any
    log_weights: Any = None
    log_z: float | None = None
    elbo: float | None = None
    ess: float | None = None
    trace: Any = None
    raw: Any = None
    log_z_se: float | None = None
    pareto_k: float | None = None


class Run:
    """A method's account with the harness: its budget, its randomness and its remarks.

    Attributes:
        samples: how many draws to return.
        draw_calls: what was spent inside ``drawing``, or None if that was not used.
    """

    def __init__(
        self,
        ledger: Ledger,
        key: Array,
        samples: int,
        stopwatch: AbstractContextManager[Any] | None = None,
    ) -> None:
        self.samples = samples
        self.draw_calls: int | None = None
        self.notes: list[str] = []
        self.diagnostics: list[dict[str, Any]] = []
        self._ledger = ledger
        self._key = key
        self._stopwatch = stopwatch or nullcontext()

    @property
    def budget(self) -> int:
        """All the evaluations or simulations that ``fit`` and ``sample`` may spend together."""
        return self._ledger.limit

    @property
    def remaining(self) -> int:
        return self._ledger.limit - self._ledger.spent

    def charge(self, calls: Any) -> None:
        """State calls made from JAX. ``dsbbench audit`` holds the total against a real count."""
        self._ledger.charge(int(calls))

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Mark the part of ``sample`` that makes, and pays for, the ``samples`` raw draws.

        It is timed as ``draw_seconds``. Without it, all of ``sample`` counts.
        """
        before = self._ledger.spent
        with self._stopwatch:
            yield
        self.draw_calls = (self.draw_calls or 0) + self._ledger.spent - before

    @contextmanager
    def until_spent(self) -> Iterator[None]:
        """Leave this block, with no penalty, at the first call that the budget cannot pay for.

        It is for a sampler that cannot stop at an exact count. That call is refused before it is
        made, so it must be one that is counted for real, as through ``problem.numpy``.
        """
        ledger = self._ledger
        try:
            yield
        except Exception:
            # XLA, or the sampler's own library, may have wrapped the refusal in another error.
            if ledger.overdraft is None or ledger.spent > ledger.limit:
                raise
            ledger.overdraft = None

    def next_key(self) -> Array:
        """A fresh JAX key."""
        self._key, key = jax.random.split(self._key)
        return key

    def next_seed(self) -> int:
        """A fresh seed for NumPy or torch."""
        return int(numpy_rng(self.next_key()).integers(2**31))

    def note(self, text: str) -> None:
        """Tell the user something that bears on this answer. It goes into the cell's message."""
        if text not in self.notes:
            self.notes.append(text)

    def record(self, **values: Any) -> None:
        """Add one small row of diagnostics, such as a round's loss, to the cell."""
        self.diagnostics.append({name: np.asarray(each).tolist() for name, each in values.items()})


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Method(ABC):
    """A sampler. A subclass is a frozen dataclass whose fields are its options.

    Attributes:
        track: ``"density"`` or ``"simulator"``; None runs on the target's own track.
        needs: any of ``"gradient"``, ``"prior"`` and, for controls, ``"oracle"``.
        family: the group under which reports list it. A ``"control"`` is never ranked.
        amortised: ``fit`` sees no observation, and one fit serves them all.
        keeps_ledger: set it to False to have the host count calls from JAX, instead of stating
            them with ``run.charge``. The count is then exact, but the calls are much slower.
        requires: importable packages that it needs beyond dsbbench's own.
        extra: the extra of dsbbench that installs them, if one does.
    """

    track: ClassVar[Track | None] = "density"
    needs: ClassVar[tuple[str, ...]] = ()
    family: ClassVar[str] = "user"
    amortised: ClassVar[bool] = False
    keeps_ledger: ClassVar[bool] = True
    requires: ClassVar[tuple[str, ...]] = ()
    extra: ClassVar[str | None] = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclass(frozen=True, kw_only=True)(cls)

    def minimum_budget(self, problem: Any, samples: int) -> int:
        """The smallest budget that it can work with. This must not call the target."""
        return 1

    def objection(self, problem: Any) -> str | None:
        """Why it cannot run on this problem, beyond ``needs``. This must not call the target."""
        return None

    def scaled(self, work: int) -> tuple["Method", int]:
        """The method and the count that a time budget runs, at a given amount of work.

        The harness picks ``work``, from ``minimum_budget`` upwards, to fill the time. A method
        whose time does not follow its count, such as a network trained on stored simulations,
        overrides this so that time grows in proportion to ``work``.
        """
        return self, work

    def fit(self, problem: Any, run: Run) -> Any:
        """Train, tune or warm up. What it returns is the ``state`` of ``sample``."""
        return None

    @abstractmethod
    def sample(self, problem: Any, run: Run, state: Any) -> Result:
        """Draw ``run.samples`` points. It must leave ``state`` as it is."""

    def sample_batch(
        self, problem: Any, state: Any, observations: np.ndarray, count: int, key: Array
    ) -> Any:
        """Independent, unweighted draws for many observations, shaped (observations, count, dim).

        An amortised method may supply this to make ``coverage_error`` quick. The draws must follow
        the law of ``sample``, which the harness otherwise calls once for each observation.
        """
        raise NotImplementedError

    def reverse_log_weights(self, problem: Any, state: Any, points: np.ndarray, key: Array) -> Any:
        """The log importance weight of each row, had the fit drawn it; None if it cannot say.

        The rows are exact draws, in unconstrained coordinates, and the values' mean is ``eubo``.
        The harness calls this on copies of the method and of ``state``, after the answer is final,
        and neither counts nor times it.
        """
        return None
