"""Tables that train in the user's own loop."""

import copy
import warnings

import pytest
import torch
from networks import Net, Residual, conv, error, fine, images, int8_layers, norm, table_layers
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.parallel import DistributedDataParallel

import tabconv_pl
from tabconv_pl import TabConvConfig, TabConvError, freeze, look_inside, tabularize, trainable

COARSE = TabConvConfig(v=4, k=8, int8=True)


def labels_of(x):
    return x.mean((2, 3)).argmax(1)


def train(net, steps, optimizer=None, first=0, loss=lambda out, x: cross_entropy(out, labels_of(x))):
    optimizer = optimizer or torch.optim.Adam(net.parameters(), 0.004)
    for step in range(first, first + steps):
        optimizer.zero_grad()
        loss(net(x := images(32, seed=100 + step)), x).backward()
        optimizer.step()
    return net


@pytest.mark.parametrize("settings", [{}, {"int8": True}, {"m": 0.4}, {"encoder": "kmeans", "entries": "narrow"}])
def test_it_starts_as_the_table_model_and_leaves_the_original_alone(settings):
    model, config, x = Residual().eval(), TabConvConfig(v=2, k=8, **settings), images(64, seed=1)
    model.bn1.weight.data[:2] = torch.tensor([0, -1.0])  # neither can be divided out carelessly
    before = copy.deepcopy(model.state_dict())
    net = trainable(model, images(), config)
    assert net.training
    assert error(net.eval()(x), tabularize(model, images(), config)(x)) < 0.02
    train(net.train(), 2)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "config",
    [
        COARSE,
        fine(v=2, k=8, encoder="lsh"),
        fine(v=2, k=8, encoder="tree", entries="int8"),
        fine(v=3, k=8, encoder="kmeans", layout="im2col"),
        TabConvConfig(v=4, k=8, encoder={"class_path": "sparse", "init_args": {"lookup": False}}),
    ],
)
def test_every_parameter_learns_and_freezing_changes_no_bit(config, tmp_path):
    net, x = trainable(Residual(), images(), config), images(16, seed=1)
    start = copy.deepcopy(net.state_dict())
    train(net, 9)
    unmoved = [name for name, now in net.state_dict().items() if torch.equal(now, start[name])]
    assert not {*dict(net.named_parameters()), "conv2.codebook.prototypes", "conv1.bn.running_var"} & {*unmoved}
    tabconv_pl.save(tables := freeze(net), tmp_path / "model.safetensors")
    with_gradients = net.eval()(x)
    with torch.no_grad():
        for result in (net(x), with_gradients, tabconv_pl.load(tmp_path / "model.safetensors", Residual())(x)):
            assert torch.equal(result, tables(x))
    assert not any(isinstance(module, nn.BatchNorm2d) for module in tables.modules())


@pytest.mark.parametrize("layers", [None, {"*": "int8"}])
def test_training_sees_the_rounded_values_and_has_a_dense_layers_gradients_on_the_rounded_input(layers):
    config = fine(v=2, k=4, encoder="kmeans", entries="narrow", layers=layers)
    net, x = trainable(nn.Sequential(conv()), images(64, 8), config), images(4, 8, seed=1).requires_grad_()
    tables, above = freeze(net), torch.randn(4, 8, 8, 8)
    (out := net(x)).backward(above)
    assert torch.equal(out, tables(x))
    if layers:
        rounded = x.detach()
    else:
        view = look_inside(tables, "0")
        rounded = tables[0].layout.join(view.prototypes[torch.arange(4), view.codes(x)]).mT.reshape(x.shape)
    dense = torch.conv2d(rounded.requires_grad_(), net[0].weight, net[0].bias, padding=1)
    assert not torch.allclose(out, dense, atol=1e-4)  # the entries' rounding, or the weights'
    for ours, theirs in zip(
        (x, net[0].weight), torch.autograd.grad(dense, (rounded, net[0].weight), above), strict=True
    ):
        assert error(ours.grad, theirs) < (0.06 if layers else 1e-4)


@pytest.mark.parametrize(
    "settings", [{"v": 2, "k": 32}, {"v": 2, "k": 32, "encoder": "kmeans"}, {"layers": {"*": "int8"}}]
)
def test_prototypes_and_ranges_follow_inputs_that_have_grown_but_only_in_training_mode(settings):
    model = nn.Sequential(conv())
    net = trainable(model, images(64, 8), fine(entries="compact", refit=False, **settings))
    usual, x = images(16, 8, seed=1), 5 * images(16, 8, seed=1)
    with torch.no_grad():
        fitting, stale = error(net.eval()(usual), model(usual)), error(net(x), model(x))
        assert error(net(x), model(x)) == stale > 2 * fitting
        for step in range(160):
            net.train()(5 * images(16, 8, seed=2 + step))
        assert error(net.eval()(x), model(x)) < 1.3 * fitting


def test_the_channels_that_the_loss_comes_to_need_get_the_prototypes():
    model = nn.Sequential(nn.Linear(2, 1, bias=False))
    model[0].weight.data = torch.tensor([[1, 0.01]])
    net = trainable(model, torch.randn(2048, 2), fine(v=2, k=8, encoder="kmeans", refit=False))
    spreads = [look_inside(freeze(net), "0").prototypes[0].std(0)]
    net[0].weight.data = torch.tensor([[0.01, 1]])
    for _ in range(400):
        net(torch.randn(256, 2, requires_grad=True)).sum().backward()
    spreads.append(look_inside(freeze(net), "0").prototypes[0].std(0))
    assert spreads[0][1] < 0.5 < spreads[1][1]


def test_a_denoiser_without_batch_norms_wins_back_a_third_of_what_its_tables_lose():
    def loss(out, x):
        return mse_loss(out, torch.nn.functional.avg_pool2d(x, 3, 1, 1))

    model, x = (
        train(nn.Sequential(conv(3, 16), nn.ReLU(), conv(16, 16), nn.ReLU(), conv(16, 3)), 150, loss=loss),
        images(64),
    )
    net = trainable(model, images(), TabConvConfig(v=4, k=8, refit=False))
    dense, before = loss(model(x), x), loss(freeze(net)(x), x)
    assert loss(freeze(train(net, 150, loss=loss))(x), x) < before - (before - dense) / 3


def test_a_checkpoint_resumes_to_the_bit_even_on_other_calibration_images(tmp_path):
    model = Residual()
    first, second = (trainable(model, x, COARSE) for x in (images(), images(seed=1).abs()))
    optimizers = [torch.optim.Adam(net.parameters(), 0.004) for net in (first, second)]
    assert first.conv2.layout.order != second.conv2.layout.order
    torch.save([train(first, 11, optimizers[0]).state_dict(), optimizers[0].state_dict()], tmp_path / "saved.pt")
    for holder, state in zip(
        (second, optimizers[1]), torch.load(tmp_path / "saved.pt", weights_only=True), strict=True
    ):
        holder.load_state_dict(state)
    results = [
        freeze(train(net, 7, optimizer, 11))(images())
        for net, optimizer in zip((first, second), optimizers, strict=True)
    ]
    assert torch.equal(*results)


def _one_of_two_ranks(rank, folder):
    torch.set_num_threads(1), torch.manual_seed(0)
    torch.distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    x = images(seed=rank)
    net = DistributedDataParallel(trainable(Residual(), x.abs() if rank else x, COARSE))
    net.broadcast_buffers = False  # from now on DDP no longer hides a difference
    start = net.module.conv2.codebook.prototypes.clone()
    state = train(net, 9, first=1000 * rank).module.state_dict()
    assert not torch.equal(start, state["conv2.codebook.prototypes"])
    state["order"] = torch.tensor(freeze(net).conv2.layout.order)
    local = ("running_mean", "running_var", "gradients")
    torch.save({name: x for name, x in state.items() if not name.endswith(local)}, f"{folder}/{rank}.pt")


def test_ranks_that_see_different_batches_keep_the_same_prototypes(tmp_path):
    torch.multiprocessing.spawn(_one_of_two_ranks, (str(tmp_path),), 2)
    torch.testing.assert_close(*(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)), rtol=0, atol=0)


@pytest.mark.parametrize("way", ["autocast", "bfloat16", "averaged", "line search"])
def test_it_bears_what_loops_do_to_a_module(way):
    net, x = trainable(Residual(), images(), COARSE), images(32, seed=1)
    if way == "autocast":
        with torch.autocast("cpu"):
            train(net, 9)
    elif way == "bfloat16":
        net.bfloat16()(x.bfloat16()).sum().backward()
    elif way == "averaged":
        net = torch.optim.swa_utils.AveragedModel(original := net, use_buffers=True)
        for step in range(3):
            net.update_parameters(train(original, 4, first=step))
    else:
        optimizer = torch.optim.LBFGS(net.parameters(), 0.01, max_iter=2)
        optimizer.step(lambda: (loss := net(x).square().mean(), loss.backward())[0])
    with torch.no_grad():
        expected = net.eval()(x.bfloat16() if way == "bfloat16" else x).float()
    assert error(freeze(net)(x), expected) <= (0.5 if way == "bfloat16" else 0)


def test_signals_groups_frozen_weights_and_a_new_head():
    layers = [nn.Conv1d(3, 16, 5), norm(16, nn.BatchNorm1d, affine=False), nn.GELU(), nn.Conv1d(16, 16, 3, groups=16)]
    model = Net(
        lambda m, x: m.head(m.mix(m.body(x).mT).mean(1)),
        body=nn.Sequential(*layers),
        mix=nn.Linear(16, 64),
        head=nn.Linear(64, 2),
    )
    model.body[0].requires_grad_(False)
    net = trainable(model, x := torch.randn(256, 3, 20), TabConvConfig(v=2, k=8, layers={"body.3": "int8"}))
    net.head = nn.Linear(64, 7)
    net(x).square().sum().backward()
    assert [name for name, tensor in net.named_parameters() if tensor.grad is None] == ["body.0.weight", "body.0.bias"]
    tables = freeze(net)
    assert ([*table_layers(tables)], [*int8_layers(tables)]) == (["mix"], ["body.3"])
    assert error(tabconv_pl.compile(tables, x)(x), net.eval()(x)) < 0.01


@pytest.mark.parametrize(("settings", "mode"), [({}, "eval"), ({}, "train"), ({"layers": {"*": "int8"}}, "train")])
def test_a_backward_pass_through_frozen_tables_names_the_way(settings, mode):
    tables = getattr(tabularize(Residual(), images(), TabConvConfig(k=8, **settings)), mode)()
    with warnings.catch_warnings(action="error"):
        out = tables(images(4))
    with pytest.warns(UserWarning, match=r"tabconv_pl\.trainable"):
        out.sum().backward()


def test_an_output_of_tables_still_goes_straight_to_numpy():
    tables = tabularize(Residual(), images(), fine(k=8, layers={"stem.0": "exact"}))
    assert tables(images(4)).numpy().shape == (4, 5)


def test_each_mix_up_names_the_missing_step(tmp_path):
    net = trainable(model := Residual(), x := images(), COARSE)
    mistakes = [
        lambda: tabconv_pl.save(net, tmp_path / "x"),
        lambda: tabularize(net, x),
        lambda: tabconv_pl.evaluate(model, net, x),
        lambda: tabconv_pl.compile(net, x),
    ]
    for mistake in mistakes:
        with pytest.raises(TabConvError, match=r"tabconv_pl\.freeze"):
            mistake()
    with pytest.raises(TabConvError, match=r"tabconv_pl\.trainable"):
        freeze(freeze(net))
