"""Networks that are no classifiers, and batches and labels of other forms."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from networks import Net, Residual, conv, fine, images, norm, table_layers
from torch import nn
from torch.utils.data import StackDataset

from tabconv_pl import TabConvError, compile, evaluate, search, tabularize
from tabconv_pl.network.record import record_of
from tabconv_pl.outputs import similarities
from tabconv_pl.support.batches import batches

pytestmark = pytest.mark.filterwarnings("ignore:These parts run in PyTorch")

QUICK = fine(k=32, refit=False)


class Detector(nn.Module):
    """It takes a list of pictures of any size, and finds a number of boxes in each."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(conv(3), norm(), nn.ReLU(), conv(8, 4))

    def forward(self, pictures, targets=None):
        assert targets is None
        maps = self.body(torch.stack([nn.functional.adaptive_avg_pool2d(x, 8) for x in pictures]))
        return [
            {"boxes": x.flatten(1).T[: len(y[0])], "labels": torch.ones(2).long()}
            for x, y in zip(maps, pictures, strict=True)
        ]


PICTURES = [images(1, side=8 + index % 3, seed=index)[0] for index in range(12)]
TARGETS = [{"boxes": torch.ones(index, 4)} for index in range(12)]
FORMS = {
    "lists": lambda part: (PICTURES[part], TARGETS[part]),
    "tuples, as zip collates": lambda part: (tuple(PICTURES[part]), tuple(TARGETS[part])),
    "no targets": lambda part: PICTURES[part],
    "among the arguments": lambda part: ((PICTURES[part],), None),
    "by keyword": lambda part: {"pictures": PICTURES[part]},
}
DATA = {name: [form(slice(0, 9)), form(slice(9, 11)), form(slice(11, 12))] for name, form in FORMS.items()}
DATA |= {"one list": PICTURES, "a data set": StackDataset(PICTURES, TARGETS)}


@pytest.mark.parametrize("form", DATA)
def test_a_detector_converts_and_gets_a_similarity_in_place_of_agreement(form):
    model = Detector().eval()
    tables = tabularize(model, DATA[form], QUICK)
    assert (list(table_layers(tables)), record_of(tables).folds) == (["body.0", "body.3"], {"body.0": "body.1"})
    report = evaluate(model, tables, DATA[form])
    assert (report.agreement, report.kl, report.accuracy, report.test_images) == (None, None, None, 12)
    assert 0.98 < report.output_similarity < 1


def test_a_detector_compiles_and_has_no_accuracy_to_budget():
    tables = tabularize(Detector(), DATA["lists"], "tables")
    torch.testing.assert_close(compile(tables, PICTURES[:2])(PICTURES), tables(PICTURES), rtol=1e-4, atol=1e-4)
    with pytest.raises(TabConvError, match="no classes"):
        search(Detector(), DATA["lists"], DATA["lists"])


def test_several_arguments_are_not_taken_for_pictures():
    data = [([torch.ones(size, 2, 5)] * 2, torch.zeros(size)) for size in (3, 3)]
    unlabelled = [([torch.ones(size, 2, 5)] * 2, None) for size in (8, 3)]
    assert [[x.size for x in batches(each, torch.device("cpu"))] for each in (data, unlabelled)] == [[3, 3], [8, 3]]


@dataclass(slots=True)
class Result:
    logits: torch.Tensor
    extra: object


@pytest.mark.parametrize("pack", [Result, lambda a, b: SimpleNamespace(a=[{"x": a}], b=(b,))])
def test_outputs_inside_any_object_are_checked_and_compared(pack):
    def forward(n, x):  # the second output would change with a fold
        return pack(n.a(x).mean((2, 3)), n.a[0](x) if x.numel() else None)

    model, x = Net(forward, a=nn.Sequential(conv(), norm()), b=conv()).eval(), images(16, 8)
    model.function = lambda n, x: forward(n, n.b(x))
    tables = tabularize(model, x, fine())
    assert record_of(tables).folds == {}
    report = evaluate(model, tables, x)
    assert report.agreement > 0.9
    assert 0.99 < report.output_similarity < 1


def head(outputs):
    return nn.Sequential(conv(3), nn.Flatten(), nn.Linear(512, outputs))


NO_CLASSIFIERS = {
    "a denoiser": (lambda: nn.Sequential(conv(3), conv(8, 3)), lambda x: x),
    "an autoencoder with the loader's labels": (lambda: nn.Sequential(conv(3), conv(8, 3)), lambda x: torch.arange(16)),
    "a backbone with the loader's labels": (lambda: nn.Sequential(conv(3), conv()), lambda x: torch.arange(16) % 5),
    "a regression": (lambda: head(1), lambda x: 20 + torch.arange(16.0)),
    "key points": (lambda: head(4), lambda x: torch.rand(16, 4)),
}


@pytest.mark.parametrize("kind", NO_CLASSIFIERS)
def test_targets_that_are_no_classes_give_no_accuracy(kind):
    (make, targets), x = NO_CLASSIFIERS[kind], images(16)
    model = make()
    tables = tabularize(model, x, QUICK)
    report, (a, b) = evaluate(model, tables, [(x, targets(x))]), (n(x).flatten(1) for n in (model, tables))
    assert (report.accuracy, report.agreement) == (None, None)
    expected = 1 - (a - b).square().sum(1) / (a.square() + b.square()).sum(1)
    assert report.output_similarity == pytest.approx(expected.mean().item(), abs=1e-5)


def test_a_box_that_one_side_lacks_lowers_the_similarity():
    assert similarities([torch.ones(1, 4)], [torch.ones(3, 4)], 2).tolist() == [0.5]


@pytest.mark.parametrize("label", [5, -1])
def test_a_label_beyond_the_outputs_is_named_and_no_batch_gives_an_accuracy(label, caplog):
    model, x = Residual(), images(4)
    data = [(x, torch.tensor([1, 1, 2, 4])), (x, torch.tensor([0, 1, label, 4]))]
    report = evaluate(model, tabularize(model, x, QUICK), data)
    assert (report.accuracy, report.baseline_accuracy, report.r_a) == (None, None, None)
    assert report.agreement is not None
    assert f"label {label}, but the network's classes run from 0 to 4" in report.unused_labels
    assert report.unused_labels in caplog.text


def test_pixels_without_a_class_do_not_count():
    model, x = nn.Sequential(conv(3, 5)), images(4)
    labels = model(x).argmax(1)
    labels[:, :2] = 255
    assert evaluate(model, tabularize(model, x, QUICK), [(x, labels)]).baseline_accuracy == 1


def test_labels_in_a_list_count_and_an_original_that_only_guesses_is_pointed_out(caplog):
    model, x = Residual().eval(), images(200)
    tables, right = tabularize(model, x[:16], QUICK), model(x).argmax(1)
    assert evaluate(model, tables, [(x, right.tolist())]).baseline_accuracy == 1
    assert "guessing" not in caplog.text
    evaluate(model, tables, [(x, (right + 1) % 5)])
    assert "only 0.0% right, as guessing would" in caplog.text
