"""One contract for every encoder, the manual's included, and what is particular to each."""

import re
import sys
import types

import faiss
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import Residual, error, fine, images
from paths import ROOT

from tabconv_pl import TabConvConfig, TabConvError, load, save, tabularize
from tabconv_pl.encoders import ENCODERS, LSH, Codebook, Coder, DecisionTree, Encoder, HyperplaneSides, KMeans, Tree
from tabconv_pl.encoders.lsh import _means_for_all

EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "plugins.md").read_text(), re.S)
sys.modules["my_plugins"] = types.ModuleType("my_plugins")
exec("\n".join(EXAMPLES), vars(sys.modules["my_plugins"]))


class Levels(Coder):
    def __init__(self, edges):
        super().__init__(edges=edges)

    def forward(self, rows):
        return (rows.sum(2, keepdim=True) > self.edges).sum(2)

    def operations(self):
        return self.edges.shape[1]


class WithItsOwnCoder(Encoder):
    def fit(self, rows, k, metric, seed):
        coder = Levels(rows.sum(2).quantile(torch.arange(1, k) / k, dim=0).T)
        members = torch.nn.functional.one_hot(coder(rows), k).float()
        return Codebook(coder, torch.einsum("nsk,nsv->skv", members, rows) / members.sum(0).clamp(min=1)[..., None])


@pytest.fixture(params=[*ENCODERS, "my_plugins.FarthestPoints", f"{__name__}.WithItsOwnCoder"])
def encoder(request):
    return request.param


def fitted(encoder, rows, k=16, seed=0):
    return TabConvConfig(encoder=encoder).make_encoder().fit(rows, k, torch.ones(rows.shape[1:]), seed)


def distortion(codebook, rows):
    return float((codebook.decode(codebook.coder(rows)) - rows).square().mean())


@pytest.mark.parametrize(
    "rows",
    [torch.randn(500, 3, 4).relu(), torch.randn(5, 1, 30), torch.randn(1, 2, 1), torch.zeros(50, 2, 3)],
    ids=["ordinary", "fewer rows than K", "one row", "dead channels"],
)
def test_contract_every_input_gets_a_finite_prototype(encoder, rows):
    codebook = fitted(encoder, rows)
    unseen = 10 * torch.randn(200, *rows.shape[1:])
    assert codebook.problem(unseen, 16) is None
    assert codebook.decode(codebook.coder(unseen)).shape == unseen.shape
    assert codebook.coder.fits(rows.shape[1], codebook.prototypes.shape[1], rows.shape[2])


def test_contract_more_prototypes_give_less_error_on_new_rows(encoder):
    rows, unseen = torch.rand(2, 4000, 3, 2)
    assert distortion(fitted(encoder, rows, 64), unseen) < distortion(fitted(encoder, rows, 4), unseen) < unseen.var()


def test_contract_the_same_seed_gives_the_same_codes_on_every_back_end(encoder, backend):
    rows = torch.randn(500, 19, 3)
    first, second = fitted(encoder, rows), fitted(encoder, rows)
    assert torch.equal(first.prototypes, second.prototypes)
    assert torch.equal(first.coder(rows), second.coder.train()(rows))


@pytest.mark.parametrize("layout", [{"v": 1}, {"v": None, "layout": "im2col", "s": 27}], ids=["pixel", "im2col"])
def test_contract_converts_saves_and_loads(encoder, layout, tmp_path):
    model, x = Residual().eval(), images(seed=1)
    tables = tabularize(model, images(), fine(encoder=encoder, k=16, exact_ends=True, **layout))
    save(tables, tmp_path / "model.safetensors")
    assert torch.equal(load(tmp_path / "model.safetensors", model)(x), tables(x))
    assert error(tables(x), model(x)) < 0.9


def test_the_manuals_plugins_are_short_and_take_arguments():
    assert len(EXAMPLES[0].splitlines()) < 40
    encoder = {"class_path": "my_plugins.FarthestPoints", "init_args": {"start_at_zero": True}}
    config = TabConvConfig(encoder=encoder, scorer="my_plugins.DropPerOperation", m=1 / 3)
    assert config.make_encoder().start_at_zero
    assert sum(name.endswith(".table") for name in tabularize(Residual(), images(), config).state_dict()) == 2


def test_an_encoder_that_breaks_the_contract_is_named():
    class Careless(WithItsOwnCoder):
        def fit(self, rows, k, metric, seed):
            codebook = super().fit(rows, k, metric, seed)
            return Codebook(codebook.coder, codebook.prototypes[:, :3])

    with pytest.raises(TabConvError, match=r"Careless.fit gave conv1 a coder.*below 3"):
        tabularize(Residual(), images(), TabConvConfig(encoder=Careless()))


@pytest.mark.parametrize("name", ["lsh", "tree"])
def test_hashing_needs_a_power_of_two(name):
    with pytest.raises(TabConvError, match="Use 16 or 32"):
        TabConvConfig(encoder=name, k=20)


@given(rows=st.integers(0, 200), s=st.integers(1, 9), v=st.integers(1, 30), bits=st.integers(1, 15))
def test_hashing_kernels_by_their_definition(backend, rows, s, v, bits):
    x = torch.randint(-4, 5, (rows, s, v)).float()
    normals, offsets = torch.randint(-4, 5, (s, bits, v)).float(), torch.randint(-4, 5, (s, bits)).float()
    sides = torch.einsum("nsv,sbv->nsb", x, normals) + offsets > 0
    assert torch.equal(HyperplaneSides(normals, offsets).eval()(x).long(), (sides * 2 ** torch.arange(bits)).sum(2))

    tree = DecisionTree(torch.randint(v, (s, bits), dtype=torch.int32), torch.randint(-4, 5, (s, 2**bits - 1)).float())
    codes = tree.eval()(x)
    for row in range(0, rows, 37):
        node = 0
        for coordinate in tree.coordinates[-1]:
            node = 2 * node + 1 + int(x[row, -1, coordinate] > tree.thresholds[-1, node])
        assert codes[row, -1] == node - (2**bits - 1)


@pytest.mark.parametrize(("k", "v"), [(16, 2), (300, 4)])
def test_our_k_means_is_as_good_as_faiss(k, v, monkeypatch):
    rows, unseen = torch.rand(2, 6000, 2, v, generator=torch.Generator().manual_seed(0))
    train, trained = faiss.Kmeans.train, []
    monkeypatch.setattr(faiss.Kmeans, "train", lambda *args, **options: trained.append(train(*args, **options)))
    ours = fitted(KMeans(faiss=False), rows, k)
    assert not trained
    theirs = fitted(KMeans(), rows, k)
    assert len(trained) == 2
    assert distortion(ours, unseen) == pytest.approx(distortion(theirs, unseen), rel=0.04)


def test_lsh_prototypes_are_bucket_means():
    rows = torch.randn(300, 2, 5)
    codebook = LSH().fit(rows, 8, torch.ones(2, 5), 0)
    codes = codebook.coder(rows)[:, 1]
    for bucket in codes.unique():
        torch.testing.assert_close(codebook.prototypes[1, bucket], rows[codes == bucket, 1].mean(0))


def test_an_empty_lsh_bucket_takes_the_mean_of_its_nearest_rows():
    sums, counts = torch.zeros(1, 8, 1), torch.zeros(1, 8, 1)
    sums[0, 0b000], counts[0, 0b000], sums[0, 0b011], counts[0, 0b011] = 2, 1, 30, 3
    assert _means_for_all(sums, counts).flatten().tolist() == [2, 8, 8, 10, 2, 8, 8, 10]


def test_the_tree_finds_the_cuts_that_matter():
    """Four clusters: the wide gap along coordinate 2 comes first, then a different cut along 0 on each side."""
    centres = torch.tensor([[0.0, 0, 0], [2, 0, 0], [4, 0, 20], [8, 0, 20]])
    rows = centres.repeat(25, 1)[:, None]
    codebook = Tree(ridge=False).fit(rows, 4, torch.ones(1, 3), 0)
    assert codebook.coder.operations() == 2
    assert codebook.coder.thresholds[0, 1:].tolist() == [1, 6]
    assert torch.equal(codebook.prototypes[0], centres)


def test_ridge_lets_one_subspace_correct_another():
    rows, unseen = torch.randn(2, 4000, 1, 1) + 0.5 * torch.randn(2, 4000, 4, 1)
    plain, refitted = (Tree(ridge).fit(rows, 2, torch.ones(4, 1), 0) for ridge in (False, True))
    assert distortion(refitted, unseen) < 0.85 * distortion(plain, unseen)
    weights, codes = torch.randn(1, 4, 1, 3), refitted.coder(unseen).long()
    looked_up = refitted.tabulate(weights)[0, torch.arange(4), codes].sum(1)
    torch.testing.assert_close(looked_up, refitted.decode(codes).flatten(1) @ weights.view(4, 3))
