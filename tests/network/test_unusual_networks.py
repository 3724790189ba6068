"""Networks that vary, hide methods, take dicts, come from Hugging Face, or work outside their layers."""

import random
import warnings

import numpy as np
import pytest
import torch
from huggingface_hub import PyTorchModelHubMixin
from networks import Net, Residual, conv, error, images, norm
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

import tabconv_pl
from tabconv_pl import TabConvConfig, TabConvError, evaluate, tabularize

QUICK, FINE = TabConvConfig(v=2, k=16), TabConvConfig(v=1, k=64)
OWN_GENERATOR = np.random.default_rng(0)

pytestmark = pytest.mark.filterwarnings("ignore:The table model may be")


def around(middle, **modules):
    body = nn.Sequential(conv(3), norm(), nn.ReLU(), conv(), nn.ReLU())
    return Net(lambda m, x: m.head(middle(m, m.body(x))), body=body, head=conv(), **modules).eval()


@pytest.mark.parametrize(
    ("middle", "cause"),
    [
        (lambda m, x: functional.dropout(x), r"dropout stays on in eval mode \(test_unusual_networks.py, line \d+\)"),
        (lambda m, x: x + torch.randn_like(x), "randn_like draws random numbers"),
        (lambda m, x: x * np.random.uniform(1, 9), "random numbers from NumPy"),
        (lambda m, x: x * random.uniform(1, 9), "random numbers from Python"),
    ],
)
def test_why_an_output_varies_is_named_and_the_noise_is_not_blamed_on_the_tables(middle, cause):
    model, x = around(middle), images(64)
    with pytest.warns(UserWarning, match=f"differs from call to call: .*{cause}"):
        tables = tabularize(model, x, FINE)
    assert evaluate(model, tables, x).output_similarity > 0.99


def test_variation_that_cannot_be_repeated_is_refused_with_its_cause():
    with pytest.raises(TabConvError, match=r"differs from call to call: .*generator of its own"):
        tabularize(around(lambda m, x: x * OWN_GENERATOR.uniform(1, 9)), images(16), QUICK)


@pytest.mark.parametrize("name", ["modules", "parameters", "buffers"])
def test_an_attribute_may_hide_a_method(name, tmp_path):
    model, x = Residual().eval(), images(64)
    expected = tabularize(model, x, QUICK)(x)
    for module in (model, model.down):
        setattr(module, name, ["the user's own"])
    tables = tabularize(model, x, QUICK)
    tabconv_pl.save(tables, tmp_path / "net")
    assert torch.equal(tabconv_pl.load(tmp_path / "net", model)(x), expected)
    assert evaluate(model, tables, x).r_f < 1
    tabconv_pl.compile(tables, x[:1]).save(tmp_path / "net.tabconv")


class Published(nn.Module, PyTorchModelHubMixin):
    """As those of `transformers`: it finds its device from a parameter, and with labels it gives a loss first."""

    def __init__(self):
        super().__init__()
        self.body = Residual()

    @property
    def device(self):
        return next(self.parameters()).device

    def forward(self, pixel_values=None, labels=None):
        logits = self.body(pixel_values)
        return (logits,) if labels is None else (functional.cross_entropy(logits, labels), logits)


def test_a_network_from_hugging_face(tmp_path):
    model, x = Published().eval(), images(64)
    tables = tabularize(model, [{"pixel_values": x}], TabConvConfig(layers={"*": "int8"}))
    tabconv_pl.save(tables, tmp_path / "net")
    for network in (tables, tabconv_pl.load(tmp_path / "net", model)):
        assert (network.device.type, sum(x.numel() for x in network.parameters())) == ("cpu", 0)
        network.load_state_dict(tables.state_dict())
        with pytest.raises(TabConvError, match=r"tabconv_pl\.save"):
            network.save_pretrained(tmp_path / "saved")
    assert not (tmp_path / "saved").exists()
    assert tables.to("meta").device.type == "meta"


@pytest.mark.parametrize(
    ("make", "batch"),
    [
        (Published, lambda x, y: {"labels": y, "pixel_values": x}),
        (Residual, lambda x, y: {"x": x, "y": y}),
        (Residual, lambda x, y: {"index": torch.arange(40), "image": x, "label": y.tolist()}),
        (lambda: Net(lambda m, batch: m.body(batch["image"]), body=Residual()), lambda x, y: {"image": x, "target": y}),
        (Residual, lambda x, y: [{"id": "a", "image": a, "label": int(b)} for a, b in zip(x, y, strict=True)]),
    ],
    ids=["transformers", "x and y", "another name", "one argument", "a dict for each picture"],
)
def test_labels_inside_a_batch_count(make, batch):
    model, x = make().eval(), images(40)
    labels = getattr(model, "body", model)(x).argmax(1)
    labels[:10] = (labels[:10] + 1) % 5
    tables = tabularize(model, [batch(x, labels)], QUICK)
    report = evaluate(model, tables, [batch(x, labels)], metric=lambda outputs, targets: len(targets))
    assert (report.baseline_accuracy, report.metric.original) == (0.75, 40)


def test_labels_that_the_network_needs_are_an_input():
    class Conditional(Residual):
        def forward(self, x, labels):
            return super().forward(x + labels.view(-1, 1, 1, 1))

    model, data = Conditional().eval(), [{"x": images(64), "labels": torch.arange(64) % 5}]
    tables = tabularize(model, data, FINE)
    assert evaluate(model, tables, data).accuracy is None
    assert error(tables(**data[0]), model(**data[0])) < 0.1


@pytest.mark.parametrize("takes", [lambda record: record["image"], lambda picture: picture], ids=["dicts", "pictures"])
def test_a_detection_loader_that_yields_lists_of_dicts(takes):
    def detect(m, batch):
        padded = [functional.pad(takes(x), (0, 12 - takes(x).shape[2])) for x in batch]
        return [{"scores": x.amax((1, 2))} for x in m.body(torch.stack(padded))]

    model = Net(detect, body=nn.Sequential(conv(3), nn.ReLU(), conv(), nn.ReLU(), conv())).eval()
    records = [
        {"image": torch.randn(3, 8, 8 + n % 5), "boxes": torch.rand(n % 3, 4), "name": f"{n}.jpg"} for n in range(41)
    ]
    loader = DataLoader(records, batch_size=4, collate_fn=list)
    report = evaluate(model, tabularize(model, loader, FINE), loader)
    assert (report.test_images, report.layers[1].kind) == (41, "table")
    assert report.output_similarity > 0.99


SEQUENCE, WEIGHT = (lambda x: x.flatten(2).mT), torch.randn(8, 8, 3, 3)
# By hand, for 64 positions of 8 channels: two operations for each multiply-add.
OTHER_WORK = {
    "GRU": (lambda m, x: m.part(SEQUENCE(x))[0], lambda: nn.GRU(8, 8, batch_first=True), 64 * 3 * 2 * 64),
    "LSTM": (lambda m, x: m.part(SEQUENCE(x))[0], lambda: nn.LSTM(8, 8, batch_first=True), 64 * 4 * 2 * 64),
    "attention": (
        lambda m, x: m.part(*[SEQUENCE(x)] * 3, need_weights=False)[0],
        lambda: nn.MultiheadAttention(8, 2, batch_first=True),
        64 * 4 * 64 + 2 * 64 * 64 * 8,
    ),
    "einsum": (lambda m, x: torch.einsum("nchw,ndhw->ncd", x, x) @ x.flatten(2) / 64, nn.Identity, 2 * 64 * 64),
    "functional": (lambda m, x: functional.conv2d(x, WEIGHT, padding=1), nn.Identity, 64 * 9 * 64),
}


@pytest.mark.parametrize("kind", OTHER_WORK)
def test_work_outside_the_layers_counts(kind):
    (middle, part, multiply_adds), x = OTHER_WORK[kind], images(32)
    model = around(lambda m, x: middle(m, x).reshape(x.shape), part=part())
    report = evaluate(model, tabularize(model, x, QUICK), x)
    now, before = (sum(getattr(x, key) for x in report.layers) for key in ("operations", "baseline_operations"))
    assert report.r_f == pytest.approx((now + 2 * multiply_adds) / (before + 2 * multiply_adds))


@pytest.mark.parametrize(("max_r_f", "is_met"), [(0.8, True), (0.3, False)])
def test_a_limit_on_operations_is_of_the_whole_network_or_says_that_it_is_not(max_r_f, is_met, caplog):
    weight, x = torch.randn(32, 32, 3, 3) / 17, images(64)
    body = nn.Sequential(conv(3, 32), nn.ReLU(), conv(32, 32), nn.ReLU())
    model = Net(lambda m, x: functional.conv2d(m.body(x), weight, padding=1), body=body)
    with warnings.catch_warnings(action="ignore"):
        r_f = evaluate(model, tabularize(model, x, TabConvConfig(max_r_f=max_r_f)), x).r_f
    assert (r_f <= max_r_f, "applied to those layers alone" in caplog.text) == (is_met, not is_met)
