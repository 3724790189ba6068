"""Plans: how settings make one, what its reasons are, and what `fit` does with a changed one."""

import operator
from dataclasses import replace
from itertools import product
from math import log2

import pytest
import torch
from networks import Net, Residual, conv, error, fine, images, table_layers
from torch import nn

from tabconv_pl import TabConvConfig, TabConvError, evaluate, tabularize
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.calibration.sensitivity import sensitivities
from tabconv_pl.kinds import Exact, Int8, Reason, Table
from tabconv_pl.network.checks import Obstacle
from tabconv_pl.network.record import record_of
from tabconv_pl.outputs.classes import divergence
from tabconv_pl.pipeline.conversion import fit
from tabconv_pl.plan.candidates import Candidate, Candidates
from tabconv_pl.plan.planners import make_plan


def shapes(tables):
    return {name: (layer.layout.v, layer.k) for name, layer in table_layers(tables).items()}


def planned(model, x, config):
    calibration = calibrate(model, x, config)
    return calibration, make_plan(calibration, config)


def test_a_plan_has_each_layers_kind_and_reason_in_the_order_they_run():
    layers = {"z": conv(3), "up": nn.ConvTranspose2d(8, 8, 1), "deep": conv(groups=8), "a": conv(), "b": conv()}
    model = Net(lambda n, x: n.end(n.b(n.a(n.deep(n.up(n.z(x)))))), unused=conv(), end=conv(), **layers)
    _, plan = planned(model, images(16), TabConvConfig(v=2, layers={"b": "int8"}))
    assert [(name, type(kind), kind.reason) for name, kind in plan.items()] == [
        ("z", Exact, Reason.FIRST),
        ("up", Exact, Obstacle.TRANSPOSED),
        ("deep", Exact, Reason.GROUPED),
        ("a", Table, None),
        ("b", Int8, Reason.SETTING),
        ("end", Exact, Reason.LAST),
        ("unused", Exact, Obstacle.NEVER_RUNS),
    ]


def test_a_layer_that_limits_leave_exact_says_so():
    model = nn.Sequential(conv(3, 32), nn.ReLU(), conv(32, 32), nn.ReLU(), nn.Conv2d(32, 2, 1))
    notes = record_of(tabularize(model, images(32), TabConvConfig(max_r_f=0.6))).notes
    assert set(notes.values()) == {"chosen within the limits"}


def test_fit_keeps_the_layers_before_a_change_and_gives_what_a_whole_fit_would():
    calibration, plan = planned(Residual(), images(64), fine(v=2, k=8))
    first = fit(calibration, plan)
    changed = plan | {"stem.0": replace(plan["stem.0"], reason=Reason.SETTING), "conv2": replace(plan["conv2"], k=4)}
    again, afresh = fit(calibration, changed, first), fit(calibration, changed)
    assert [name for name in plan if again.network.get_submodule(name) is first.network.get_submodule(name)] == [
        "stem.0",
        "conv1",
    ]
    torch.testing.assert_close(again.network.state_dict(), afresh.network.state_dict(), rtol=0, atol=0)


def test_calibration_records_the_tensors_between_the_layers_where_it_can():
    def joined(n, x):
        return torch.cat([n.a(x) + x, x * n.b(x).sigmoid()], 1)

    def by_type(n, x):  # a trace takes the other branch, and raises nothing
        return n.a(x) if isinstance(x, torch.Tensor) else n.b(x)

    functions = joined, by_type, lambda n, x: n.a(x) if x.sum() > 0 else n.b(x)
    graph, *others = (
        calibrate(Net(f, a=conv(), b=conv()), images(8, 8), TabConvConfig()).probed.graph for f in functions
    )
    assert [node.target for node in graph.nodes][1:-1] == ["a", operator.add, "b", "sigmoid", operator.mul, torch.cat]
    assert others == [None, None]


@pytest.mark.parametrize("settings", [{}, {"v": 3, "k": 8}, {"entries": "float32", "v": 2}, {"layers": {"*": "int8"}}])
def test_a_kinds_cost_is_what_the_report_then_counts(settings):
    model, x, config = Residual().eval(), images(64), TabConvConfig(**settings)
    calibration, plan = planned(model, x, config)
    for layer in evaluate(model, tabularize(model, x, config), x).layers:
        probed = calibration.probed.layer(layer.name)
        mean, worst = (plan[layer.name].cost(probed, density) for density in (layer.density or 1, 1))
        counted = (layer.operations, layer.worst_operations or layer.operations)  # each is cut to a whole number
        assert (mean.operations / probed.images, worst.operations / probed.images) == pytest.approx(counted, abs=1)
        assert layer.bytes == pytest.approx(mean.bytes, abs=4 * (8 + 16))  # an order or a scale that it did not need


def test_a_name_beats_a_longer_pattern_which_beats_a_shorter():
    layers = {"conv1": {"v": 4}, "conv*": {"k": 4}, "*": {"K": 8}, "down": "Exact", "fc": {}}
    tables = tabularize(Residual(), images(), TabConvConfig(layers=layers))
    assert shapes(tables) == {"conv1": (4, 16), "conv2": (2, 4), "fc": (2, 16)}
    assert record_of(tables).notes == {"stem.0": "first layer", "down.0": "per-layer setting"}


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ({"conv3": "exact"}, "'conv3'.*matches no.*Did you mean"),
        ({"bn*": "exact"}, "matches no"),
        ({"conv1": {"k": 1}}, "for 'conv1': K=1"),
        ({"conv1": {"entires": "int8"}}, "Did you mean 'entries'"),
        ({"conv1": 4}, "Write exact"),
        (["conv1"], "Map names"),
    ],
)
def test_a_wrong_override_is_named(layers, cause):
    with pytest.raises(TabConvError, match=cause):
        tabularize(Residual(), images(8), TabConvConfig(layers=layers))


def test_sensitivity_predicts_the_divergence_that_noise_causes():
    model, x = Residual().eval(), images(4096)
    with torch.no_grad():
        measured = sensitivities(
            model, calibrate(model, x, TabConvConfig(outputs="logits")).outputs, ["conv2"], enumerate(x.split(1024)), 0
        )["conv2"]
        clean, deviations = model(x), torch.linspace(0, 0.1, 8)
        model.conv2.register_forward_pre_hook(lambda _, a: a[0] + torch.randn_like(a[0]) * deviations[:, None, None])
        assert float(divergence(model(x), clean).mean()) == pytest.approx(float(measured @ deviations**2), rel=0.1)


def test_balancing_gives_a_subspace_to_each_channel_that_matters():
    model, x = nn.Sequential(nn.Linear(8, 32)), torch.randn(2048, 8) * torch.tensor([1.0] * 4 + [0.01] * 4)
    plain, balanced = (tabularize(model, x, fine(v=2, k=16, balance_channels=on)) for on in (False, True))
    # For a normal distribution, 4 bits leave a tenth of the deviation; 2 bits each for a pair leave a third.
    assert error(balanced(x), model(x)) == pytest.approx(0.1, abs=0.02)
    assert error(plain(x), model(x)) == pytest.approx(0.33, abs=0.03)


def test_the_choice_is_the_best_of_all_combinations():
    of = {name: [Candidate(*torch.rand(4).tolist(), Int8(), k) for k in range(5)] for name in "abcd"}
    feasible = [
        x for x in product(*of.values()) if sum(o.r_f for o in x) <= 1.4 - 0.1 and sum(o.r_s for o in x) <= 1.8 - 0.2
    ]
    found = Candidates({}, of, {"harm": 0, "latency": 0, "r_f": 0.1, "r_s": 0.2}).best("harm", r_f=1.4, r_s=1.8)
    assert found.harm == pytest.approx(min(sum(candidate.harm for candidate in x) for x in feasible), rel=0.003)


def test_the_default_trades_the_room_under_its_limit_for_quicker_tables():
    model = nn.Sequential(nn.ReLU(), conv(64, 64), nn.ReLU(), conv(64, 64))
    config, x = TabConvConfig(exact_ends=False, outputs="values"), images(16, 64, 16)
    calibration = calibrate(model, x, config)
    tight, loose = (make_plan(calibration, replace(config, tolerance=room)) for room in (0.001, 1000))
    bits = [sum(log2(kind.k) / kind.layout.v for kind in plan.values()) for plan in (tight, loose)]
    assert bits[1] < bits[0]
    errors = [error(fit(calibration, plan).network(x), model(x)) for plan in (tight, loose)]
    assert errors[1] < 1.7 * errors[0]  # however much room there is; 1.5 is what it aims at

    unhurried = make_plan(calibration, replace(config, tolerance=1000, harm_for_speed=0))
    assert unhurried == tight
    assert errors[0] < errors[1]
