"""A user's hooks collect from the user's calls, and from none of ours."""

from collections import defaultdict
from functools import partial

import pytest
import torch
from networks import Net, Residual, conv, error, images
from torch import nn

import tabconv_pl
from tabconv_pl import TabConvConfig, evaluate, tabularize

QUICK = TabConvConfig(v=2, k=16)
CALLS, FEATURES = 0, {}

pytestmark = pytest.mark.filterwarnings("ignore:.*run in PyTorch", "ignore:The table model may be")


def in_a_closure():
    seen = []
    return lambda module, args, output: seen.append(output), lambda: len(seen)


def in_a_number():
    count = 0

    def hook(*_):
        nonlocal count
        count += 1

    return hook, lambda: count


def in_globals():
    def hook(module, args, output):
        global CALLS
        CALLS += 1
        FEATURES[CALLS] = output

    start = CALLS
    return hook, lambda: max(CALLS, len(FEATURES)) - start


def in_a_partial():
    seen = defaultdict(list)
    return partial(lambda store, name, *call: store[name].append(call), seen, "x"), lambda: len(seen["x"])


def in_an_object():
    class Statistics:
        def __init__(self):
            self.calls, self.batches = torch.zeros(()), []

        def __call__(self, module, args, output):
            self.calls += 1
            self.batches.append(output)

    statistics = Statistics()
    return statistics, lambda: max(int(statistics.calls), len(statistics.batches))


@pytest.mark.parametrize("collector", [in_a_closure, in_a_number, in_globals, in_a_partial, in_an_object])
def test_only_the_users_calls_are_collected(collector):
    model, x, (hook, count) = Residual().eval(), images(64), collector()
    model.down.register_forward_hook(hook)
    model(x)
    tables = tabularize(model, x, QUICK)
    evaluate(model, tables, x)
    engine = tabconv_pl.compile(tables, x[:1])
    assert count() == 1
    tables(x), engine(x[:1]), engine(x[:3])  # the last is recorded anew
    assert count() == 4


def test_a_network_that_returns_what_its_hooks_collect():
    def features(m, x):
        m.features.clear()
        m.body(x)
        return m.features

    model, x = Net(features, body=nn.Sequential(conv(3), nn.ReLU(), conv(), nn.ReLU(), conv(), nn.ReLU())), images(64)
    model.features = []
    for place in (1, 5):
        model.body[place].register_forward_hook(lambda module, args, output: model.features.append(output))
    tables = tabularize(model, x, TabConvConfig(v=1, k=64))
    assert (model.features, tables.features) == ([], [])
    assert error(tables(x)[1], model(x)[1]) < 0.1
