"""Every back end against hand calculations and against the PyTorch reference."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from layer_cases import byte_sum_group
from networks import holds_after_a_fork

import tabconv_pl
from tabconv_pl.kernels import kernels_for
from tabconv_pl.kernels.reference import Kernels
from tabconv_pl.runtime import available_backends
from tabconv_pl.support.machine import torch_threads

REFERENCE = Kernels()


def kernels():
    return kernels_for(torch.device("cpu"), training=False)


def lookup_case(images=3, pixels=5, positions=7, taps=3, s=4, k=16, outputs=70, int8=True, spread=256):
    shape, floors = (taps, s, k, outputs), torch.randint(-128, 129 - spread, (taps, s, 1, outputs))
    return {
        "codes": torch.randint(k, (images, pixels, s), dtype=torch.int16),
        "sources": torch.randint(-1, pixels, (positions, taps), dtype=torch.int32),
        "table": (floors + torch.randint(spread, shape)).to(torch.int8) if int8 else torch.randn(shape),
        "scale": torch.rand(outputs) if int8 else None,
        "bias": torch.randn(outputs),
        "relu": False,
    }


def test_the_native_kernels_were_built():
    assert "generic" in available_backends()
    assert tabconv_pl.backend() == available_backends()[0] != "torch"


def test_a_forced_back_end_is_the_one_that_runs(backend):
    assert tabconv_pl.backend() == getattr(kernels(), "name", "torch") == backend
    assert type(kernels_for(torch.device("cpu"), training=True)) is Kernels


@pytest.mark.parametrize("name", ["neon" if "avx2" in available_backends() else "avx2", "avx3"])
def test_an_impossible_back_end_is_an_error(monkeypatch, name):
    monkeypatch.setenv("TABCONV_BACKEND", name)
    with pytest.raises(tabconv_pl.TabConvError, match=f"TABCONV_BACKEND.*{name}"):
        tabconv_pl.backend()


def test_lookup_by_hand(backend):
    table = torch.tensor([[[[1, -2], [3, 4]]], [[[10, 20], [-30, 40]]]], dtype=torch.int8)
    codes = torch.tensor([[[0], [1]]], dtype=torch.int16)
    sources = torch.tensor([[0, 1], [1, -1]], dtype=torch.int32)
    out = kernels().lookup(codes, sources, table, torch.tensor([0.5, 2.0]), torch.tensor([1.0, -1.0]), relu=True)
    assert out.tolist() == [[[0, 75], [2.5, 7]]]


@given(
    images=st.integers(0, 40),
    pixels=st.integers(1, 20),
    positions=st.integers(1, 20),
    taps=st.integers(1, 9),
    s=st.integers(1, 70),
    k=st.sampled_from([1, 2, 5, 16, 64, 300]),
    outputs=st.integers(1, 140),
    spread=st.sampled_from([20, 60, 256]),
    int8=st.booleans(),
    relu=st.booleans(),
    free_zero=st.booleans(),
)
def test_lookup_matches_the_reference(backend, relu, free_zero, **shape):
    case = lookup_case(**shape) | {"relu": relu}
    if free_zero:
        case["table"][:, :, 0] = 0
        case["codes"] *= torch.rand(case["codes"].shape) < 0.6
    tolerance = 0 if shape["int8"] else 1e-3
    torch.testing.assert_close(kernels().lookup(**case), REFERENCE.lookup(**case), rtol=0, atol=tolerance)


@pytest.mark.parametrize(("spread", "group"), [(32, 8), (33, 4), (64, 4), (65, 2), (128, 2), (129, 1)])
@pytest.mark.parametrize("k", [16, 5, 70])
def test_rows_are_added_as_bytes_only_where_that_is_exact(backend, spread, group, k):
    case = lookup_case(images=9, taps=9, s=328, k=k, spread=spread)
    case["table"][:, :, 0], case["table"][:, :, 1:] = -128, spread - 129
    assert byte_sum_group(case["table"]) == group
    assert torch.equal(kernels().lookup(**case), REFERENCE.lookup(**case))


@pytest.mark.parametrize("entry", [-128, 127])
@pytest.mark.parametrize("images", [1, 40])
@pytest.mark.parametrize("free_zero", [False, True])
def test_long_sums_of_extreme_entries_do_not_overflow(backend, entry, images, free_zero):
    case = lookup_case(images, pixels=1, positions=1, taps=9, s=1031, k=2, outputs=64)
    case["table"].fill_(0 if free_zero else -1 - entry)[:, :, 1] = entry
    case["codes"].fill_(1)
    case |= {"sources": torch.zeros(1, 9, dtype=torch.int32), "scale": torch.ones(64), "bias": None}
    assert kernels().lookup(**case).unique().tolist() == [entry * 9 * 1031]


def test_a_grid_by_hand(backend):
    cells = torch.arange(100, 116, dtype=torch.uint8)[None]  # two bits for each of two values
    rows = torch.tensor([[0, 0], [1.1, -0.9], [-7, 0.4], [torch.inf, torch.nan]])[:, None]
    codes = kernels().grid(rows, torch.tensor([[2.0, 1.0]]), torch.tensor([[0.5, 2.5]]), cells)
    assert (codes[:, 0] - 100).tolist() == [4 * 0 + 2, 4 * 2 + 1, 4 * 0 + 2, 4 * 3 + 0]


@given(rows=st.integers(0, 300), s=st.integers(1, 140), v=st.integers(1, 4), bits=st.integers(1, 3))
def test_a_grid_matches_the_reference(backend, rows, s, v, bits):
    cells = torch.randint(256, (s, 1 << bits * v), dtype=torch.uint8)
    arguments = (torch.randn(rows, s, v), 4 * torch.rand(s, v), 4 * torch.rand(s, v), cells)
    assert torch.equal(kernels().grid(*arguments), REFERENCE.grid(*arguments))


@given(rows=st.integers(1, 300), s=st.integers(1, 40), k=st.integers(1, 300), v=st.integers(1, 40))
def test_nearest_finds_the_closest_prototype(backend, rows, s, k, v):
    x, prototypes = torch.randn(rows, s, v), torch.randn(s, k, v)
    arguments = (x, prototypes, prototypes.square().sum(2) / -2)
    codes = kernels().nearest(*arguments)
    distances = torch.cdist(x.transpose(0, 1).double(), prototypes.double()).square().transpose(0, 1)
    excess = distances.gather(2, codes.long()[..., None])[..., 0] - distances.amin(2)
    assert excess.max() <= 2e-4 * v  # 16-bit products can swap two that are all but tied
    if v <= 16 and k <= 256:
        assert torch.equal(codes, REFERENCE.nearest(*arguments))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_wide_codes_are_the_references_at_any_scale_and_beside_an_outlier(backend, scale):
    x, prototypes = torch.randn(2000, 2, 37).relu() * scale, torch.randn(2, 500, 37).relu() * scale
    prototypes[:, 0] *= 1e5
    prototypes[:, 1], x[0] = 0, 0
    arguments = (x, prototypes, prototypes.square().sum(2) / -2)
    codes = kernels().nearest(*arguments)
    assert (codes == REFERENCE.nearest(*arguments)).float().mean() >= 0.999
    assert codes[0].tolist() == [1, 1]


@pytest.mark.parametrize("v", [2, 20])
def test_the_first_of_equal_prototypes_wins(backend, v):
    offsets = torch.zeros(3, 40)
    offsets[:, [7, 18, 23, 39]] = 1
    assert kernels().nearest(torch.randn(5, 3, v), torch.zeros(3, 40, v), offsets).unique().tolist() == [7]


@pytest.mark.parametrize("v", [2, 20])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_any_input_gives_a_code_inside_the_table(backend, v, value):
    codes = kernels().nearest(torch.full((4, 3, v), value), torch.randn(3, 5, v), torch.randn(3, 5))
    assert 0 <= codes.min() <= codes.max() < 5


@pytest.mark.parametrize(("name", "value"), [("codes", 16), ("codes", -1), ("sources", 5), ("sources", -2)])
def test_an_index_out_of_range_never_reaches_a_native_kernel(name, value):
    case = lookup_case()
    case[name].view(-1)[-1] = value
    with pytest.raises(ValueError, match="outside"):
        kernels().lookup(**case)


def test_a_table_changed_in_place_is_packed_again():
    case = lookup_case()
    kernels().lookup(**case)
    case["table"].neg_()
    assert torch.equal(kernels().lookup(**case), REFERENCE.lookup(**case))


def test_several_threads_can_call_at_once():
    cases = [lookup_case(images=200, s=32) for _ in range(4)] * 5
    with torch_threads(3), ThreadPoolExecutor(4, initializer=torch.set_num_threads, initargs=(3,)) as pool:
        results = list(pool.map(lambda case: kernels().lookup(**case), cases))
    assert all(torch.equal(result, REFERENCE.lookup(**case)) for result, case in zip(results, cases, strict=True))


@torch_threads(3)  # with one thread there would be no workers to lose
def test_the_kernels_work_after_a_fork():
    case = lookup_case(images=200, s=32)
    expected = kernels().lookup(**case).numpy()
    assert holds_after_a_fork(lambda: (kernels().lookup(**case).numpy() == expected).all())
