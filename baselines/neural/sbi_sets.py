"""How sbi's methods read data that are a set of exchangeable rows.

They get what the diffusion samplers get: the set's summary and, unless that is sufficient, a
network that pools the standardised rows. Here it is sbi's own, and is trained with the estimator.
"""

from typing import Any

import numpy as np
import torch
from sbi.neural_nets.embedding_nets import FCEmbedding, PermutationInvariantEmbedding
from torch import nn

from dsbbench.models.exchangeable import SetSummary

_WIDTH, _POOLED = 32, 8


class Reader:
    """Maps data to what sbi is given, which here is the data themselves."""

    def __call__(self, y: Any) -> Any:
        return y

    def network_options(self) -> dict[str, Any]:
        """Those for the configuration of sbi's estimator."""
        return {}


class SetReader(Reader):
    """Gives the summary, tamed and standardised, and then the rows if they are to be ``pooled``."""

    def __init__(self, summary: SetSummary, y: np.ndarray, pooled: bool) -> None:
        self._summary, self._pooled, self._columns = summary, pooled, 2 * len(summary.centre)
        values = summary(y)
        low, self._centre, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
        self._knee = np.where(high > low, high - low, 1.0)
        sd = self._tamed(values).std(axis=0)
        self._sd = np.where(sd > 0, sd, 1.0)

    def __call__(self, y: Any) -> Any:
        sets = y.cpu().numpy()
        parts = [self._tamed(self._summary(sets)) / self._sd]
        if self._pooled:
            parts.append(self._summary.standardised(sets).reshape(len(sets), -1))
        return torch.as_tensor(np.hstack(parts, dtype=np.float32), device=y.device)

    def network_options(self) -> dict[str, Any]:
        if not self._pooled:
            return {}
        # sbi would standardise each place on its own, and so tell the rows apart by their order.
        embedding = _Embedding(len(self._centre), self._columns)
        return {"embedding_net": embedding, "z_score_condition": "none"}

    def _tamed(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh((values - self._centre) / self._knee)


def reader_for(y: Any, rows: int | None, embeds: bool) -> Reader:
    """A method that models the data's law has no embedding, and gains only by a shorter summary."""
    if rows is None:
        return Reader()
    sets = y.cpu().numpy()
    summary = SetSummary.of(sets, rows, len(sets))
    if not embeds and summary(sets[:1]).size >= sets.shape[1]:
        return Reader()
    return SetReader(summary, sets, embeds and not summary.normal)


class _Embedding(nn.Module):
    def __init__(self, described: int, columns: int) -> None:
        super().__init__()
        self.described, self.columns = described, columns
        by_row = FCEmbedding(columns, _WIDTH, num_hiddens=_WIDTH)
        self.pool = PermutationInvariantEmbedding(by_row, _WIDTH, "mean", output_dim=_POOLED)

    def forward(self, y: Any) -> Any:
        rows = y[:, self.described :].reshape(len(y), -1, self.columns)
        return torch.cat([y[:, : self.described], self.pool(rows)], dim=1)
