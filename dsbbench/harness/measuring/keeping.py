"""What a cell keeps, so that its answer can be used, and judged without a reference."""

import numpy as np

from dsbbench.core.draws import Draws
from dsbbench.core.errors import one_line
from dsbbench.core.weights import resample
from dsbbench.harness.measuring.pairing import track_of
from dsbbench.harness.measuring.trial import Trial
from dsbbench.models.target_kinds import SimulatorTarget
from dsbbench.store.kept_draws import Kept

# They are outside the budget, and a simulator may be slow.
_PREDICTIONS = 64


def kept_of(trial: Trial, draws: Draws) -> tuple[bytes, list[str]]:
    """The file's content, and a remark if data could not be simulated from the answer."""
    target = trial.target.value
    on_simulations = track_of(target, trial.method.value) == "simulator"
    if not (on_simulations and isinstance(target, SimulatorTarget)):
        return Kept(draws).to_bytes(), []
    rows = draws.values[resample(draws.weights, _PREDICTIONS, np.random.default_rng(0))]
    try:
        simulated = target.numpy.simulate(trial.key("predict", trial.observation), rows)
    except Exception as error:
        return Kept(draws).to_bytes(), [f"the simulator fails at these draws: {one_line(error)}"]
    observed = target.observations[(trial.observation or 1) - 1]
    return Kept(draws, simulated, observed).to_bytes(), []
