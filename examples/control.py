"""Swing a pendulum up by planning through learned dynamics, and follow a motor that weakens.

python examples/control.py FOLDER
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import mvdp_torch as mv

# A state is an angle, 0 at the bottom, and a speed. The motor is too weak to lift the pendulum without a swing.
STEP, WALL, MAX_TORQUE, WEAK_GAIN = 0.05, -1.0, 6.0, 0.65
NOISE = torch.tensor([0.001, 0.01])
HORIZON, PARTICLES, ELITES = 20, 300, 10
SWING_STEPS, LEARN_EVERY = 80, 5


def simulate(x: Tensor, gain: float = 1.0) -> Tensor:
    """The measured change of state (n, 2) in one step, from rows x (n, 3) of angle, speed and torque."""
    angle, speed, torque = x.unbind(1)
    for _ in range(10):
        bounce = (angle < WALL) * (300 * (WALL - angle) - 3 * speed).clamp_min(0)
        friction = 0.1 * speed + 0.8 * (speed / 0.02).tanh()
        speed = speed + STEP / 10 * (gain * torque + bounce - friction - 9.81 * angle.sin())
        angle = angle + STEP / 10 * speed
    return torch.stack([angle, speed], 1) - x[:, :2] + NOISE * torch.randn(len(x), 2)


def goal(step: Tensor) -> Tensor:
    """The wanted angle: upright, and after the swing a slow sway, which takes a steady torque."""
    return math.pi + 0.2 * (0.06 * (step - SWING_STEPS).clamp_min(0)).sin()


@torch.inference_mode()
def improve(plan: Tensor, predict: Callable[[Tensor], Tensor], state: Tensor, step: int) -> Tensor:
    """Better torques (HORIZON,), by one round of the cross-entropy method."""
    spread = MAX_TORQUE * ((state[0] - math.pi).abs() + 0.3).clamp_max(1)
    # Each random torque is held for a few steps, since a swing needs long pushes.
    shifts = torch.randn(PARTICLES, HORIZON // 4).repeat_interleave(4, 1)
    torques = (plan + spread * shifts).clamp(-MAX_TORQUE, MAX_TORQUE)
    states, cost = state.expand(PARTICLES, 2), torch.zeros(PARTICLES)
    for torque, wanted in zip(torques.T, goal(step + 1 + torch.arange(HORIZON)), strict=True):
        states = states + predict(torch.column_stack([states, torque]))
        angle, speed = states.unbind(1)
        # The first term seeks the energy of the upright pendulum, which pumps it from rest.
        energy = speed.square() / 2 - 9.81 * (angle.cos() - wanted.cos())
        cost += 0.2 * energy.abs() + (angle - wanted).abs().clamp_max(1.5)
    return torques[cost.argsort()[:ELITES]].mean(0)


def drive(
    predict: Callable[[Tensor], Tensor], learn: Callable[[Tensor, Tensor], object], steps: int
) -> tuple[Tensor, Tensor]:
    """The angles (steps,) under control, and the errors of the predicted speeds. The motor weakens halfway."""
    state, plan = torch.zeros(2), torch.zeros(HORIZON)
    x, y, errors = torch.empty(steps, 3), torch.empty(steps, 2), torch.empty(steps)
    for step in range(steps):
        plan = improve(plan, predict, state, step)
        x[step] = torch.cat([state, plan[:1]])
        y[step] = simulate(x[step, None], 1.0 if step < steps // 2 else WEAK_GAIN)[0]
        errors[step] = (predict(x[step, None]).detach()[0] - y[step])[1].abs()
        state, plan = state + y[step], torch.cat([plan[1:], torch.zeros(1)])
        if (step + 1) % LEARN_EVERY == 0:
            learn(x[step + 1 - LEARN_EVERY : step + 1], y[step + 1 - LEARN_EVERY : step + 1])
    return x[:, 0], errors


class PlainNetworks:
    """Five networks, trained by squared error. Online, they take a few steps on the latest rows."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.loc, self.scale, self.unit = x.mean(0), x.std(0), y.std(0)
        self.networks, self.x, self.y = mv.nn.MLPEnsemble(3, 2, size=5), x[:0], y[:0]
        self.optimizer = torch.optim.Adam(self.networks.parameters(), 0.01)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, 2000, eta_min=1e-4)
        for rows in torch.randint(len(x), (2000, 128)):
            self.descend(x[rows], y[rows])
            scheduler.step()

    def descend(self, x: Tensor, y: Tensor) -> None:
        self.optimizer.zero_grad()
        (self.networks.members((x - self.loc) / self.scale) - (y / self.unit)[:, None]).square().mean().backward()
        self.optimizer.step()

    def predict(self, x: Tensor) -> Tensor:
        return self.networks((x - self.loc) / self.scale) * self.unit

    def learn(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = torch.cat([self.x, x])[-40:], torch.cat([self.y, y])[-40:]
        for _ in range(10):
            self.descend(self.x, self.y)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where to save control.png")
    parser.add_argument("--rows", type=int, default=2000, help="the random transitions to learn from")
    parser.add_argument("--steps", type=int, default=200, help="the steps of control")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.steps <= 2 * SWING_STEPS:
        parser.error(f"--steps must be above {2 * SWING_STEPS}, so that the pendulum is up before the motor weakens")
    options.folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(options.seed)
    low, high = torch.tensor([-1.3, -7, -MAX_TORQUE]), torch.tensor([3.9, 7, MAX_TORQUE])
    x = low + (high - low) * torch.rand(options.rows, 3)
    y = simulate(x)
    # A bounce is rare and large, but no error, so beta=0 trusts every row.
    model, plain = mv.fit(mv.TableModel(3, 2, beta=0), x, y, seed=options.seed), PlainNetworks(x, y)
    runs = {
        "TableModel": drive(lambda rows: model(rows).mean.float(), model.partial_fit, options.steps),
        "five plain networks": drive(plain.predict, plain.learn, options.steps),
    }

    steps, half = torch.arange(options.steps), options.steps // 2
    figure = Figure(figsize=(7, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(STEP * steps, goal(steps), "k--", label="goal")
    print(f"{'median error of':22}{'last angles':>14}{'speed, before':>15}{'speed, last':>14}")
    for name, (angles, errors) in runs.items():
        upper.plot(STEP * steps, angles, label=name)
        lower.semilogy(STEP * steps, errors, ".")
        miss = (angles - goal(steps)).abs()[-half // 3 :].median()
        print(f"{name:22}{miss:14.3f}{errors[:half].median():15.3f}{errors[-half // 3 :].median():14.3f}")
    for axes in upper, lower:
        axes.axvline(STEP * half, color="grey", linestyle=":", label="the motor weakens")
    upper.set(ylabel="angle, rad")
    lower.set(xlabel="seconds", ylabel="error of the next speed, rad/s")
    upper.legend(loc="lower right")
    figure.savefig(options.folder / "control.png")


if __name__ == "__main__":
    main()
