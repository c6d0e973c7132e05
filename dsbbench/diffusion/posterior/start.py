"""The start of a posterior sampler: its simulations, in coordinates where little is left to do."""

import math
from dataclasses import replace

import numpy as np

from dsbbench.core.errors import MethodFailure
from dsbbench.core.method import Run
from dsbbench.diffusion.posterior import settings
from dsbbench.diffusion.posterior.conditioning.conditioner import Conditioner
from dsbbench.diffusion.posterior.conditioning.features import Features
from dsbbench.diffusion.posterior.conditioning.preconditioning import (
    Preconditioner,
    Trial,
    fit_preconditioner,
)
from dsbbench.diffusion.posterior.conditioning.screening import screened_columns
from dsbbench.diffusion.posterior.conditioning.set_encoder import SetEncoder
from dsbbench.diffusion.posterior.rows import Coupling, Ends
from dsbbench.diffusion.posterior.settings import StartChoices
from dsbbench.diffusion.posterior.simulations import SMALL_BATCH, Rows, Simulator, rows_that_fit
from dsbbench.diffusion.posterior.validation import HELD_OUT, Effort
from dsbbench.models.exchangeable import SetSummary

_FEWEST_USABLE = 20
_HELD_SHARE = 0.1


class Start:
    """``count`` simulations in working coordinates. The first ``held`` rows are held out.

    The first that fit in memory decide how y is read: by a set encoder, and in which columns. That
    makes room for more. If they are still too many, new ones replace them as training goes on.

    Args:
        trial: trains the algorithm, to compare the preconditioners.
        earlier: rows that are already paid for.

    Attributes:
        training: how to train the first network on these rows, given their preconditioner.
        effort: what later trainings take their share of.
        streams: whether some simulations are left to be made during the first training.
    """

    def __init__(
        self,
        simulate: Simulator,
        count: int,
        precondition: str,
        effort: Effort,
        trial: Trial,
        run: Run,
        earlier: Rows | None = None,
    ) -> None:
        self._simulate, self._count = simulate, count - count % SMALL_BATCH
        self._made = 0
        x, y = self._more(self._count)
        if earlier is not None:
            order = np.random.default_rng(run.next_seed()).permutation(len(x) + len(earlier[0]))
            kept = order[: simulate.most_rows]
            x, y = np.concatenate([x, earlier[0]])[kept], np.concatenate([y, earlier[1]])[kept]
        if len(x) < _FEWEST_USABLE:
            raise MethodFailure(f"only {len(x)} of {self._made:,} simulations were finite")
        self.simulated = x, y
        self.held = min(math.ceil(_HELD_SHARE * len(x)), HELD_OUT)
        encoder = None
        if rows := simulate.exchangeable_rows:
            summary = SetSummary.of(y, rows, self._count)
            encoder = SetEncoder.fit(x, y, summary, self.held, settings.set_encoder(effort), run)
            y = encoder(y)
        plain, full = precondition == "none", precondition == "full"
        columns = None if plain else screened_columns(x, y, self.held, full, effort, run)
        x, y = self._topped_up(x, y, encoder, slice(None) if columns is None else columns)
        if plain:
            winner = Preconditioner("none", Conditioner(Features.of(y), None), effort)
        else:
            winner = fit_preconditioner(x, y, self.held, full, effort, trial, run)
        self.x, self.context = winner.conditioner(x, y)
        features = winner.conditioner.features._replace(columns=columns)
        self.conditioner = winner.conditioner._replace(encoder=encoder, features=features)
        self.effort = replace(effort, weight_decay=winner.training.weight_decay)
        self.training = winner.training
        self.streams = self._made < self._count
        if self.streams:
            # Stopping would leave the rest of the budget unspent.
            self.training = replace(self.training, stop_early=False)
        scale = self.conditioner.scale
        self.choices = StartChoices(
            held_out=self.held,
            set_encoder=encoder and ("summary" if encoder.network is None else "network"),
            columns=len(self.conditioner.features.mean),
            uniform_parameters=0 if scale is None else int(scale.boxed.sum()),
            preconditioner=winner.name,
            preconditioner_training=winner.own_training,
        )

    @property
    def joint(self) -> Coupling:
        """The draws (X_0, Y), as an algorithm sees them."""
        located = self.conditioner.gaussian is not None
        return Coupling.of(self.x, self.context, self.held, located)._replace(rows=self._rows)

    def _more(self, total: int) -> Rows:
        """The next simulations towards this total, as many as fit in memory."""
        count = min(self._simulate.most_rows, total - self._made)
        self._made += count
        return self._simulate(count)

    def _topped_up(
        self, x: np.ndarray, y: np.ndarray, encoder: SetEncoder | None, columns: np.ndarray | slice
    ) -> Rows:
        """These encoded rows in those columns, and as many new ones as then fit in memory."""
        xs, ys = [x], [y[:, columns]]
        room = min(self._count, rows_that_fit(x.shape[1] + ys[0].shape[1]))
        while self._made < room:
            x, y = self._more(room)
            if len(x):
                xs.append(x)
                ys.append((y if encoder is None else encoder(y))[:, columns])
        return np.concatenate(xs), np.concatenate(ys)

    def _rows(self, share: float) -> Ends:
        """Keeps the simulations ahead of a training of which ``share`` is done."""
        while self._made < share * self._count:
            x, y = self._more(self._count)
            if len(x):
                self.x, self.context = (
                    np.concatenate([old[: self.held], new, old[self.held :]])[: len(old)]
                    for old, new in zip((self.x, self.context), self.conditioner(x, y), strict=True)
                )
        return Ends(self.x[self.held :], None, self.context[self.held :])
