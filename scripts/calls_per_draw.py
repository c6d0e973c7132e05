"""Train ddps once, and score its ways of drawing against the network calls that a draw takes.

It prints the C2ST and the speed of a four-step student beside its teacher's. With --figure, it also
plots the mmd of every integrator and of three students.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import numpy as np

from dsbbench.core.budget import Ledger
from dsbbench.core.method import Run
from dsbbench.diffusion.posterior import ddps
from dsbbench.diffusion.posterior.methods import DDPS, as_state, distilled
from dsbbench.diffusion.posterior.sampler import State
from dsbbench.harness.measuring.clock import Timing
from dsbbench.harness.measuring.floors import floors_of
from dsbbench.harness.measuring.trial import Training
from dsbbench.harness.single import checked_trial
from dsbbench.metrics.scoring import score_draws
from dsbbench.report import figures

SIMULATIONS, DRAWS = 10_000, 2000
CALLS, STUDENT_STEPS, PLOTTED_OBSERVATIONS = (4, 8, 16, 32, 128), (1, 2, 4), 3
DAMPED: Final = "critically-damped"
SCHEMES = {
    "diffusion, heun (default)": (DDPS(), "#0072b2", "o"),
    "diffusion, exponential": (DDPS(integrator="exponential"), "#0072b2", "s"),
    "diffusion, euler": (DDPS(integrator="euler"), "#0072b2", "^"),
    "flow, heun": (DDPS(dynamics="ode"), "#009e73", "o"),
    "flow, euler": (DDPS(dynamics="ode", integrator="euler"), "#009e73", "^"),
    "critically damped, heun": (DDPS(noising=DAMPED), "#cc79a7", "o"),
    "critically damped, euler": (DDPS(noising=DAMPED, integrator="euler"), "#cc79a7", "^"),
}


class Teacher:
    """The fit of a cell of ddps, with the simulations that its students need."""

    def __init__(self, target: str, seed: int) -> None:
        self.trial = checked_trial(target, "ddps", SIMULATIONS, seed, DRAWS, None)
        self.ledger, method = Ledger(SIMULATIONS, "simulations"), DDPS()
        self.run = Run(self.ledger, self.trial.key("fit", None), DRAWS)
        began = time.process_time()
        problem: Any = self.trial.problem()
        self.start = method.start(problem, self.run)
        chosen = method.settings_for(self.start)
        score, _ = ddps.train(chosen.first_path, self.start.joint, chosen.training, self.run)
        self.state, self.seconds = as_state(self.start, score), time.process_time() - began

    def taught(self, steps: int) -> State:
        return distilled(self.state, self.start, steps, self.run)

    def scores(
        self, method: DDPS, state: State, metric: str, observations: int
    ) -> tuple[np.ndarray, float]:
        """The metric at each observation, and the median CPU time of the draws."""
        training, scores, seconds = Training(method, state, self.ledger, Timing(), [], []), [], []
        for number in range(1, observations + 1):
            began = time.process_time()
            draws = replace(self.trial, observation=number).draw(training).draws
            seconds.append(time.process_time() - began)
            reference = self.trial.target.value.reference(number)
            scores.append(score_draws(draws.values, None, reference, metric)[metric])
        return np.array(scores), float(np.median(seconds))


def plot(teacher: Teacher, student: State, path: Path) -> None:
    def error(method: DDPS, state: State) -> float:
        return teacher.scores(method, state, "mmd", PLOTTED_OBSERVATIONS)[0].mean()

    lines: dict[str, tuple[tuple[int, ...], list[float], dict[str, Any]]] = {}
    for name, (method, colour, marker) in SCHEMES.items():
        steps = [calls // (2 if method.integrator == "heun" else 1) for calls in CALLS]
        errors = [error(replace(method, steps=each), teacher.state) for each in steps]
        dashes = "-" if method.integrator == "heun" else "--"
        lines[name] = CALLS, errors, {"color": colour, "marker": marker, "linestyle": dashes}
    errors = [error(DDPS(), student if n == 4 else teacher.taught(n)) for n in STUDENT_STEPS]
    lines["distilled student"] = STUDENT_STEPS, errors, {"color": "#d55e00", "marker": "D"}
    target = teacher.trial.target
    references = map(target.value.reference, range(1, PLOTTED_OBSERVATIONS + 1))
    floor = np.mean([floors_of(each, DRAWS, ["mmd"])["floor_mmd"] for each in references])
    with figures.house_style():
        figure, (axes,) = figures.panels(1, 4, height=3.2)
        for name, (calls, errors, style) in lines.items():
            print(name, dict(zip(calls, np.round(errors, 3).tolist(), strict=True)))
            axes.plot(calls, errors, markersize=4, **style)
        axes.axhline(float(floor), **figures.FLOOR_STYLE)
        axes.set(title=f"ddps on {target.label}", xlabel="network calls a draw", ylabel="mmd")
        figures.log_axes(axes)
        axes.set_xticks(2 ** np.arange(8))
        styles = {name: style for name, (*_, style) in lines.items()}
        figures.add_legend(figure, styles | {"exact draws": figures.FLOOR_STYLE})
        path.write_bytes(figures.rendered(figure, "png"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", nargs="?", default="two-moons")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--observations", type=int, default=10, help="how many the C2ST covers")
    parser.add_argument("--figure", type=Path, help="the PNG file to write")
    given = parser.parse_args()
    teacher, began = Teacher(given.target, given.seed), time.process_time()
    student = teacher.taught(4)
    fits = {
        "teacher": (teacher.state, teacher.seconds),
        "student": (student, time.process_time() - began),
    }
    for name, (state, training) in fits.items():
        scores, drawing = teacher.scores(DDPS(), state, "c2st", given.observations)
        print(f"{name}: trained in {training:.0f} s, {DRAWS:,} draws in {drawing:.3f} s")
        print(f"  c2st {scores.mean():.3f}, the mean of {scores.round(3).tolist()}", flush=True)
    if given.figure:
        plot(teacher, student, given.figure)


if __name__ == "__main__":
    main()
