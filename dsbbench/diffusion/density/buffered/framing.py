"""From a buffer to the frames that suit it, and to its rows in those frames."""

import numpy as np

from dsbbench.diffusion.density.buffered.buffer import HELD_OUT, Buffer, in_blocks
from dsbbench.diffusion.density.buffered.frames import Framed, Frames, enter
from dsbbench.diffusion.density.buffered.partition import partition
from dsbbench.variational.gaussians import Gaussian, Mixture

_JUDGES = 2048


def adapted_frames(buffer: Buffer, fit: Mixture | None) -> Frames:
    points, height, _ = buffer.rows()
    start = fit or Mixture.of([buffer.mover.frame])
    frames = Frames.of(partition(start, points, height - buffer.log_z, buffer.mover.rng))
    return frames.adapted(framed(frames, buffer))


def round_frame(buffer: Buffer) -> Frames:
    """One scale about the origin, which keeps the symmetries of a system of particles."""
    points = buffer.particles.points
    scale = np.full(points.shape[1], np.sqrt(np.mean(points**2)))
    return Frames.of(Mixture.of([Gaussian.of(0 * scale, scale)]))


def framed(frames: Frames, buffer: Buffer) -> Framed:
    keys, wide = buffer.mover.run.next_key, buffer.mover.bridge.wide
    return in_blocks(lambda block: enter(frames, *block, keys()), buffer.rows(), wide)


def split(rows: Framed) -> tuple[Framed, Framed]:
    """The rows to train on, and some from the buffer's held-out chains, to judge by."""
    first_held = len(rows.z) - len(rows.z) // HELD_OUT
    return rows.take(slice(first_held)), rows.take(slice(first_held, first_held + _JUDGES))
