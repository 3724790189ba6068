"""The default tables: a free zero, encoding by lookup, and entries from 8-bit factors."""

import faiss
import pytest
import torch
from networks import error, fine
from torch import nn

from tabconv_pl import TabConvConfig, TabConvError, tabularize
from tabconv_pl.encoders import Codebook, GridLookup, NearestPrototype, SparseKMeans
from tabconv_pl.layers.entries import Factors


def fitted(rows, k=16, **settings):
    return SparseKMeans(**settings).fit(rows, k, torch.ones(rows.shape[1:]), 0)


def distortion(codebook, rows):
    return float((codebook.decode(codebook.coder(rows)) - rows).square().mean())


@pytest.mark.parametrize(("v", "k", "coder"), [(1, 16, GridLookup), (4, 64, GridLookup), (8, 16, NearestPrototype)])
@pytest.mark.parametrize("shift", [-0.5, 3], ids=["signed", "never zero"])
def test_zero_is_prototype_zero(v, k, coder, shift):
    codebook = fitted(torch.rand(2000, 3, v) + shift, k)
    assert type(codebook.coder) is coder
    assert not codebook.prototypes[:, 0].any()
    assert not codebook.coder(torch.zeros(1, 3, v)).any()


def test_signed_values_come_close_to_the_best_quantiser():
    rows, unseen = torch.randn(2, 16384, 4, 1)
    assert distortion(fitted(rows, price=0), unseen) < 1.25 * 0.009497  # 16 levels for a normal variable: Max (1960)


def test_a_lookup_is_nearly_as_good_as_a_search():
    rows, unseen = torch.randn(2, 16384, 4, 2).relu()
    codebook = fitted(rows, 64, price=0)
    searched = torch.cdist(unseen.transpose(0, 1), codebook.prototypes).amin(2).square().mean() / 2
    assert distortion(codebook, unseen) < 1.25 * searched


def test_a_higher_price_adds_fewer_rows():
    rows = torch.randn(4000, 4, 2).relu()
    free, dear = (fitted(rows, price=price).coder(rows).count_nonzero() for price in (0, 10))
    assert dear < 0.9 * free


def test_faiss_clusters_around_the_frozen_zero(monkeypatch):
    seen, train = [], faiss.Kmeans.train

    def watched(self, *arguments, **options):
        train(self, *arguments, **options)
        seen.append((self.cp.frozen_centroids, self.centroids[0].any()))

    monkeypatch.setattr(faiss.Kmeans, "train", watched)
    tabularize(nn.Linear(4, 64), torch.rand(999, 4), TabConvConfig(k=16, exact_ends=False))
    assert seen == [(True, False)] * 2


def test_rare_large_values_do_not_spoil_the_range():
    rows, unseen = torch.randn(2, 16384, 4, 2).relu()
    clean = distortion(fitted(rows), unseen)
    rows[::500] *= 1e4
    assert distortion(fitted(rows), unseen) < 2.5 * clean


def test_a_channel_that_is_rarely_active_keeps_its_range():
    rows = torch.rand(8000, 2, 1) * (torch.rand(8000, 2, 1) < 0.004)
    assert distortion(fitted(rows), rows) < 0.01 * rows.square().mean()


@pytest.mark.parametrize("settings", [{"price": -1}, {"price": "2"}, {"steps": 0.5}])
def test_impossible_settings_are_named(settings):
    with pytest.raises(TabConvError, match="is impossible"):
        TabConvConfig(encoder=SparseKMeans(**settings))


def test_a_table_from_factors_by_hand():
    prototypes = torch.tensor([[[0, 0], [10, 1], [100, 100]]], dtype=torch.int8)
    weights = torch.tensor([[1, 4], [1, 4], [9, 9]], dtype=torch.int8).view(3, 1, 2, 1)
    table = Factors(prototypes, weights, torch.tensor([0.175])).table()
    # 2.45 rounds to 2. A quarter of the 0.45 lifts the next 2.45 to 3, and then 17.325 − 0.025 gives 17.
    assert table[:, 0, :, 0].T.tolist()[:2] == [[0, 0, 0], [2, 3, 17]]
    assert table[2, 0, 2, 0] == 127


def test_clipping_rare_entries_lowers_the_error():
    prototypes, weights = torch.rand(8, 16, 2), torch.randn(9, 8, 2, 32)
    prototypes[:, -1] *= 10
    use = torch.ones(8, 16).index_fill(1, torch.tensor(15), 1e-5)

    def loss(factors, step):
        return ((factors.table() * step - prototypes @ weights).square() * use[..., None]).sum()

    knowing, plain = (Codebook(NearestPrototype(prototypes, use), prototypes, use=x) for x in (use, None))
    assert loss(*Factors.of(knowing, weights)) < 0.7 * loss(*Factors.of(plain, weights))


def test_a_channel_ten_thousand_times_larger_keeps_its_small_weights():
    model, x = nn.Linear(8, 32), torch.rand(2048, 8)
    x[:, 3] *= 1e4
    model.weight.data[:, 3] /= 1e4
    assert error(tabularize(model, x, fine(k=64, entries="compact"))(x), model(x)) < 0.03
