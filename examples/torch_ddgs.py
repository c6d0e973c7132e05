"""The denoising diffusion general sampler (Heng et al., Algorithm 3) in eager torch.

    dsbbench run -t funnel -m examples/torch_ddgs.py::TorchDDGS --budget 1e5

``problem.torch`` counts each call of the target, so the sampler keeps no ledger of its own.
"""

import math
from typing import Annotated

import torch
from torch import nn

from dsbbench import Method, Option, Result

TIME_FEATURES = 12
LARGEST_SCORE = 100.0


class Drift(nn.Module):
    """u(z, t): two hidden layers that time shifts, plus a learned multiple of the score."""

    def __init__(self, dim, width):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(n, width, bias=False) for n in (dim, width))
        self.shifts = nn.ModuleList(nn.Linear(TIME_FEATURES, width, bias=False) for _ in range(2))
        self.output = nn.Linear(width, dim)
        self.gate = nn.Linear(TIME_FEATURES, dim, bias=False)
        self.register_buffer("frequencies", math.pi * torch.arange(TIME_FEATURES))
        # With no drift at first, the sampler starts as its reference process.
        for parameter in (*self.output.parameters(), *self.gate.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, z, t, score=None):
        features = torch.cos(t * self.frequencies)
        for layer, shift in zip(self.layers, self.shifts, strict=True):
            z = nn.functional.silu(layer(z) + shift(features))
        return self.output(z) if score is None else self.output(z) + self.gate(features) * score


class Sampler(nn.Module):
    """A controlled Ornstein–Uhlenbeck chain, in coordinates that standardise the initial law."""

    def __init__(self, target, steps=64, width=64, horizon=6.0, score=False):
        super().__init__()
        self.target, self.score = target, score
        self.drift = Drift(target.dim, width)
        self.register_buffer("location", target.initial.location)
        self.register_buffer("scale", target.initial.scale)
        # The steps shorten towards the target's end.
        times = [horizon * (1 - k / steps) ** 2 for k in range(steps + 1)]
        self.variances = [-math.expm1(times[k + 1] - times[k]) for k in range(steps)]
        self.to(target.device, target.dtype)

    def forward(self, n):
        """The ends of n paths, their log weights without the noise's term, and that term."""
        z = torch.randn(n, self.target.dim, dtype=self.scale.dtype, device=self.scale.device)
        effort = noise_term = 0.0
        for k, variance in enumerate(self.variances):
            u = self.drift(z, k / len(self.variances), self.score_at(z) if self.score else None)
            noise = math.sqrt(variance) * torch.randn_like(z)
            z = math.sqrt(1 - variance) * z + variance * u + noise
            effort = effort + variance * u.square().sum(dim=1) / 2
            noise_term = noise_term + (u.detach() * noise).sum(dim=1)
        x = self.location + self.scale * z
        log_normal = -(z.square() + math.log(2 * math.pi)).sum(dim=1) / 2
        log_target = self.target.log_density(x) + self.scale.log().sum()
        return x, log_target - log_normal - effort, noise_term

    def score_at(self, z):
        """The gradient of log γ − log N(0, I), held fixed for autograd."""
        _, gradient = self.target.value_and_grad(self.location + self.scale * z)
        return (self.scale * gradient + z.detach()).clamp(-LARGEST_SCORE, LARGEST_SCORE)


def training_step(sampler, optimiser, batch=256):
    """One update of the reverse KL divergence, in which the noise's term has mean zero."""
    _, log_weights, _ = sampler(batch)
    loss = -log_weights[log_weights.isfinite()].mean()
    optimiser.zero_grad()
    loss.backward()
    if nn.utils.clip_grad_norm_(sampler.parameters(), 1.0).isfinite():
        optimiser.step()
    return loss.item()


class TorchDDGS(Method):
    """DDGS in eager torch, with the unbiased estimate of Z from its path weights."""

    needs = ("gradient",)
    requires = ("torch",)

    steps: Annotated[int, Option("Steps of the diffusion.", at_least=1)] = 64
    batch: Annotated[int, Option("Paths per update.", at_least=1)] = 256
    width: Annotated[int, Option("Units in each of the two hidden layers.", at_least=1)] = 64
    horizon: Annotated[float, Option("The diffusion's length, T.", above=0)] = 6.0
    learning_rate: Annotated[float, Option("Adam's first step size.", above=0)] = 5e-3
    score: Annotated[bool, Option("Use the target's score, at one evaluation a step.")] = False

    @property
    def path_cost(self):
        return self.steps + 1 if self.score else 1

    def minimum_budget(self, problem, samples):
        return (self.batch + samples) * self.path_cost

    def fit(self, problem, run):
        torch.manual_seed(run.next_seed())
        sampler = Sampler(problem.torch, self.steps, self.width, self.horizon, self.score)
        updates = (run.budget // self.path_cost - run.samples) // self.batch
        optimiser = torch.optim.Adam(sampler.parameters(), self.learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
        for _ in range(updates):
            loss = training_step(sampler, optimiser, self.batch)
            schedule.step()
        run.record(updates=updates, loss=loss)
        return sampler

    @torch.no_grad()
    def sample(self, problem, run, state):
        torch.manual_seed(run.next_seed())
        x, log_weights, noise_term = state(run.samples)
        log_weights = (log_weights - noise_term).double()
        log_z = log_weights.logsumexp(0) - math.log(run.samples)
        ess = 1 / log_weights.softmax(0).square().sum()
        return Result(x, log_z=log_z, elbo=log_weights.mean(), ess=ess)
