"""Training under constraints: ConstrainedLoss and optim.LCG, untuned, beside tuned Cooper.

Cooper and ConstrainedLoss run the same Adam, whose rate is set for each task. Cooper's dual rate
is the best of three on the first seed: the lowest objective with a violation of at most 0.02. A
cell is the objective on all the data and, in brackets, the worst violation, as means over the
seeds. The second table is the CPU time of one step.
"""

import time

import torch

from torchlcg import L2Ball
from torchlcg.nn import ConstrainedLoss
from torchlcg.optim import LCG

from .measure import arguments, header, milliseconds, row
from .training_tasks import TASKS, parity

ALLOWED = 0.02


def adam(task, model):
    optimizer = torch.optim.Adam(model.parameters(), task.lr, fused=True)
    return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.steps)


def with_constrained_loss(task, model):
    criterion, (optimizer, schedule) = ConstrainedLoss(), adam(task, model)
    for _ in range(task.steps):
        optimizer.zero_grad()
        criterion(*task.values(model, task.draw())).backward()
        optimizer.step()
        schedule.step()


def with_lcg(task, model):
    optimizer = LCG(model.parameters())
    for _ in range(task.steps):
        optimizer.step(lambda: task.values(model, task.draw()))


def with_cooper(task, model, factor):
    import cooper

    _, limits, equalities = task.values(model, torch.arange(task.rows)[: task.batch])
    kinds = cooper.ConstraintType
    form = (
        cooper.formulations.AugmentedLagrangian if task.penalty else cooper.formulations.Lagrangian
    )
    penalty = cooper.penalty_coefficients.DensePenaltyCoefficient(torch.tensor(task.penalty))

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            self.limit = cooper.Constraint(
                kinds.EQUALITY if len(equalities) else kinds.INEQUALITY,
                form,
                cooper.multipliers.DenseMultiplier(len(limits) + len(equalities)),
                penalty if task.penalty else None,
            )

        def compute_cmp_state(self):
            loss, *rest = task.values(model, task.draw())
            return cooper.CMPState(loss, {self.limit: cooper.ConstraintState(torch.cat(rest))})

    problem, (primal, schedule) = Problem(), adam(task, model)
    dual = torch.optim.SGD(problem.dual_parameters(), factor * task.dual_rate, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    for _ in range(task.steps):
        optimizer.roll()
        schedule.step()


def outcome(task, method, seed, *settings):
    torch.manual_seed(seed)
    model = task.model()
    method(task, model, *settings)
    return task.judge(model)


def cell(outcomes):
    return "{:.3f} ({:+.3f})".format(*torch.tensor(outcomes).mean(0).tolist())


def compare(make, seeds):
    task = make()
    tried = {factor: outcome(task, with_cooper, seeds[0], factor) for factor in (1 / 3, 1, 3)}
    best = min(tried, key=lambda factor: (max(tried[factor][1], ALLOWED), tried[factor][0]))
    tuned = [tried[best], *(outcome(task, with_cooper, seed, best) for seed in seeds[1:])]
    ours = [
        [outcome(task, own, seed) for seed in seeds] for own in (with_constrained_loss, with_lcg)
    ]
    row(make.__name__, *map(cell, [tuned, *ours]))


def step_times(tensors):
    """Each step includes the same trivial forward and backward pass, which fills the gradients."""
    parameters = [torch.randn(1000, 1000, requires_grad=True) for _ in range(tensors)]

    def loss():
        return sum(each[0].square().sum() for each in parameters)

    def fused_step(optimizer=torch.optim.Adam(parameters, fused=True)):  # noqa: B008
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    def least(step):
        times = []
        for _ in range(6):
            began = time.process_time()
            step()
            times.append(time.process_time() - began)
        return min(times)

    header(f"A step at {tensors} M parameters", "ms", "Ratio")
    row("Fused Adam", milliseconds(base := least(fused_step)), "1.0")
    for domain in None, L2Ball(1e4):
        optimizer = LCG(parameters, domain)
        seconds = least(lambda optimizer=optimizer: optimizer.step(loss))
        row(f"`LCG(params, {domain})`", milliseconds(seconds), f"{seconds / base:.1f}")


def main():
    quick = arguments(__doc__).quick
    header("Task", "Cooper, tuned", "`ConstrainedLoss`", "`optim.LCG`")
    for make in (parity,) if quick else TASKS:
        compare(make, (0,) if quick else (0, 1))
    step_times(1 if quick else 10)


if __name__ == "__main__":
    main()
