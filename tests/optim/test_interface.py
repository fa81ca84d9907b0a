import copy
import io
import json
import math
from pathlib import Path

import pytest
import torch
from torch import nn

from torchlcg.domains import Box, L2Ball, LpBall
from torchlcg.optim import LCG


def network(device, dtype=torch.float32):
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).to(device, dtype)
    groups = [
        {"params": model[0].named_parameters("0")},
        {"params": model[2].named_parameters("2"), "domain": LpBall(3, 1), "lr": 0.5},
    ]
    return model, LCG(groups, {"0.weight": L2Ball(2), "0.bias": Box(-1, 1)})


def train(model, optimizer, batches):
    for x in batches:

        def closure(x=x):
            out = model(x)[:, 0]
            return (out - x[:, 0]).square().mean(), {"size": out.square().mean() - 0.01}

        optimizer.step(closure)


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


@pytest.mark.parametrize("stop", [0, 1, 13])
def test_a_restored_optimizer_continues_exactly(stop, device, dtype):
    batches = torch.randn(40, 8, 3, device=device, dtype=dtype)
    model, optimizer = network(device, dtype)
    train(model, optimizer, batches[:stop])
    weights, state = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    train(model, optimizer, batches[stop:])  # must not reach into `state`
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)

    other, restored = network(device, dtype)
    other.load_state_dict(weights)
    restored.load_state_dict(torch.load(file, weights_only=True))
    train(other, restored, batches[stop:])
    assert torch.equal(flat(other), flat(model))
    assert restored.level == optimizer.level
    assert restored.multipliers.tolist() == optimizer.multipliers.tolist() != [0]


def test_a_deep_copy_continues_exactly(device):
    batches = torch.randn(10, 8, 3, device=device)
    pair = network(device)
    train(*pair, batches)
    twin = copy.deepcopy(pair)
    for each in (pair, twin):
        train(*each, batches)
    assert torch.equal(flat(pair[0]), flat(twin[0]))


def test_a_version_1_state_still_loads(device):
    """Saved after 3,000 steps on this problem, whose answer is (0.5, 0.5) with multiplier 3."""

    def tensors(entry):
        if "tensor" in entry:
            return torch.tensor(entry["tensor"], dtype=torch.float64, device="cpu")
        if "layout" in entry:
            entry["layout"] = [tuple(pair) for pair in entry["layout"]]  # JSON has no tuples
        return entry

    saved = json.loads(
        (Path(__file__).parents[1] / "fixtures/optimizer_v1.json").read_text(), object_hook=tensors
    )
    x = nn.Parameter(saved["x"].to(device))
    optimizer = LCG([x], Box(-5, 5))
    optimizer.load_state_dict(saved["optimizer"])
    for _ in range(10):
        optimizer.step(lambda: ((x - 2).square().sum(), x.sum() - 1))
    assert x.tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert optimizer.multipliers.item() == pytest.approx(3, abs=0.1)


def test_a_wrong_state_is_refused(device):
    def stepped(*sizes):
        parts = [torch.zeros(size, device=device, requires_grad=True) for size in sizes]
        optimizer = LCG([{"params": [part]} for part in parts], L2Ball(1))
        optimizer.step(lambda: torch.cat(parts).sum())
        return optimizer

    optimizer = stepped(2)
    for state, message in [
        (torch.optim.SGD(optimizer.param_groups[0]["params"]).state_dict(), "no version"),
        (optimizer.state_dict() | {"version": 3}, "upgrade"),
        (stepped(3).state_dict(), "other sizes"),
        (stepped(2, 2).state_dict(), "number of parameter groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)


@pytest.mark.parametrize(
    ("returned", "error", "message"),
    [
        (lambda x: 1 / 0, ZeroDivisionError, "zero"),
        (lambda x: None, TypeError, r"must return \(loss, constraints\)"),
        (lambda x: (x, x), ValueError, "must be a scalar"),
        (lambda x: (x.sum(), x > 0), TypeError, "value - limit"),
        (lambda x: (x.sum(), x[:1]), ValueError, "same constraints"),
        (lambda x: (x.sum().detach(), x), ValueError, "the loss has no gradient path"),
        (lambda x: (x.sum(), x.detach() + 9), ValueError, "the constraint has no gradient path"),
        (lambda x: (x.sum() * math.inf, x), ValueError, "the loss is infinite"),
        (lambda x: (x.sum(), x * x.new_tensor([1, math.nan])), ValueError, "entry 1 of the c"),
        (lambda x: (x.sum(), (x - x).sqrt()), ValueError, "gradient of the constraint"),
    ],
)
def test_a_bad_batch_is_named_and_changes_nothing(returned, error, message, device):
    def run(with_bad_batch):
        x = torch.ones(2, device=device, requires_grad=True)
        optimizer = LCG([x], L2Ball(3))
        for step in range(8):
            optimizer.step(lambda: (x.sum(), -x))
            if with_bad_batch and step == 4:
                with pytest.raises(error, match=message):
                    optimizer.step(lambda: returned(x))
        return x.tolist()

    assert run(True) == run(False)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda m: LCG(m, L2Ball(1)), TypeError, "params is a module"),
        (lambda m: LCG([{"params": m.parameters(), "momentum": 0.9}]), ValueError, "'momentum'"),
        (lambda m: LCG(m.parameters(), betas=(0.9, 1)), ValueError, "betas must be"),
        (lambda m: LCG(m.parameters(), 0.1), TypeError, "must be a Domain"),
        (lambda m: LCG(m.parameters(), L2Ball(1), lr=-1), ValueError, "lr must not"),
        (lambda m: LCG(m.parameters(), L2Ball(1), group="world"), TypeError, "process group"),
        (lambda m: LCG(m.parameters(), {"weight": L2Ball(1)}), ValueError, "needs names"),
        (lambda m: LCG(m.named_parameters(), {"weight": L2Ball(1)}), ValueError, "no set for 'b"),
        (lambda m: LCG(m.half().parameters(), L2Ball(1)), TypeError, "float32 or float64"),
        (lambda m: LCG(m.requires_grad_(False).parameters(), L2Ball(1)), ValueError, "trainable"),
        (lambda m: LCG(m.parameters(), L2Ball(1)).step(), TypeError, "needs a closure"),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build(nn.Linear(2, 1, device="cpu"))


def test_frozen_and_unused_parameters_and_grads_are_left_alone(device):
    used, unused, frozen = (nn.Parameter(torch.ones(2, device=device)) for _ in range(3))
    frozen.requires_grad_(False)
    optimizer = LCG([used, unused, frozen], Box(-2, 2))
    with torch.no_grad(), torch.device("meta"):
        losses = [optimizer.step(lambda: (used @ frozen, used.sum() - 9)) for _ in range(100)]
    assert losses[0].item() == 2
    assert torch.cat([used, unused, frozen]).tolist() == pytest.approx([-2, -2, 1, 1, 1, 1], 1e-3)
    assert used.grad is None


def test_weights_set_between_steps_are_kept(device):
    x = torch.ones(2, device=device, requires_grad=True)
    optimizer = LCG([x], Box(-9, 9))
    optimizer.step(x.sum)
    x.detach().fill_(5)
    assert optimizer.step(x.sum).item() == 10


def test_a_scheduler_scales_the_step(device):
    def moved(factor):
        x = torch.ones(1, dtype=torch.float64, device=device, requires_grad=True)
        optimizer = LCG([x], Box(-9, 9))
        torch.optim.lr_scheduler.ConstantLR(optimizer, factor)
        optimizer.step(x.sum)
        return 1 - x.item()

    assert moved(1.0) / moved(0.25) == pytest.approx(4)


def test_a_version_2_state_still_loads(device):
    """Saved after 1,000 steps on the same problem as version 1."""
    saved = torch.load(Path(__file__).parents[1] / "fixtures/optimizer_v2.pt", map_location=device)
    x = nn.Parameter(saved["x"])
    optimizer = LCG([x], Box(-5, 5))
    optimizer.load_state_dict(saved["optimizer"])
    for _ in range(10):
        optimizer.step(lambda: ((x - 2).square().sum(), x.sum() - 1))
    assert x.tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert optimizer.multipliers.item() == pytest.approx(3, abs=0.1)


def test_options_are_used_or_announced(device):
    def trained(cycle=False, **options):
        x = torch.ones(1, dtype=torch.float64, device=device, requires_grad=True)
        optimizer = LCG([{"params": [x], "name": "a label", **options}])
        if cycle:
            torch.optim.lr_scheduler.OneCycleLR(optimizer, 25.0, total_steps=9)  # starts at 1
        for _ in range(9):
            optimizer.step(lambda: (x - 2).square().sum())
        return x.item()

    assert trained(weight_decay=0.5) < trained() != trained(cycle=True)
    assert trained(cycle=True) == pytest.approx(trained(betas=(0.95, 0.999)))
    with pytest.warns(UserWarning, match="'weight_decy' has no effect"):
        trained(weight_decy=0.5)


@pytest.mark.parametrize("domain", [None, L2Ball(1e3), Box(-9, 9)])
def test_a_step_allocates_little_but_the_gradient(domain):
    parts = [torch.randn(200, 500, requires_grad=True) for _ in range(3)]
    optimizer = LCG(parts, domain)

    def closure():
        return sum(part.sum() for part in parts), parts[0].sum()

    optimizer.step(closure)
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.step(closure)
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
    assert 1 <= allocated / sum(part.nbytes for part in parts) < 1.9
