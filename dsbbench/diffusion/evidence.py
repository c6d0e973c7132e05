"""A general sampler's answer, from its batches of draws and importance weights."""

from collections.abc import Iterable

import numpy as np
from scipy.special import log_softmax

from dsbbench.errors import MethodFailure
from dsbbench.method import Result, Run
from dsbbench.weights import effective_size, log_mean

_MOST_OFF_SUPPORT = 0.01
_FEWEST_EFFECTIVE = 10


def summarise(batches: Iterable[tuple[np.ndarray, np.ndarray]], run: Run, weighted: bool) -> Result:
    """The first ``run.samples`` draws and their ESS, with log Z and the ELBO from every path.

    Later batches leave only sums, so memory does not grow with the budget.
    """
    points: list[np.ndarray] = []
    own: list[np.ndarray] = []
    paths, lost, total, log_sum, log_sum_of_squares = 0, 0, 0.0, -np.inf, -np.inf
    for x, batch in batches:
        log_weights = np.asarray(batch, float)
        if not (np.isfinite(x).all() and (log_weights < np.inf).all()):
            raise MethodFailure("the sampler diverged: some paths or their weights are not finite")
        if paths < run.samples:
            points.append(x)
            own.append(log_weights)
        paths += len(x)
        lost += int(np.isneginf(log_weights).sum())
        total += log_weights.sum()
        log_sum = np.logaddexp.reduce(log_weights, initial=log_sum)
        log_sum_of_squares = np.logaddexp.reduce(2 * log_weights, initial=log_sum_of_squares)

    log_weights = np.concatenate(own)[: run.samples]
    if lost:
        count = f"the log density is not finite at the ends of {lost:,} of {paths:,} paths"
        if np.isneginf(log_weights).all() or (lost > _MOST_OFF_SUPPORT * paths and not weighted):
            raise MethodFailure(f"{count}; declare the target's support, or set weighted=true")
        run.note(count)
    if 2 * log_sum - log_sum_of_squares < np.log(_FEWEST_EFFECTIVE):
        run.note(f"log_z is unreliable: fewer than {_FEWEST_EFFECTIVE} paths carry the weight")
    return Result(
        np.concatenate(points)[: run.samples],
        log_weights if weighted else None,
        log_z=float(log_sum - np.log(paths)),
        elbo=float(total / paths),
        ess=effective_size(log_weights),
    )


def reweighed(choice: np.ndarray, log_weights: list[np.ndarray]) -> np.ndarray:
    """The components' log shares, given the weights of paths that were held to each in turn.

    A share moves only as far as its change stands out from the noise of those weights.
    """
    masses = np.array([log_mean(each) for each in log_weights])
    if not np.isfinite(masses).all():
        return choice
    noise = np.array([1 / effective_size(each) - 1 / len(each) for each in log_weights])
    change = log_softmax(masses) - choice[: len(masses)]
    change *= np.maximum(1 - noise / np.maximum(change**2, 1e-12), 0)
    return log_softmax(choice + np.pad(change, (0, len(choice) - len(masses))))
