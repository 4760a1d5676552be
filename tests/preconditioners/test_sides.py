"""The bases of a matrix's sides, against the dense matrices that they stand for."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.contract.problems import normal
from torchopt2.preconditioners.sides import Side


def dense(side):
    return side.rotated(torch.eye(len(side.basis), dtype=torch.float64))


def take_in(side, G, mean=None, square=None):
    G = side.rotated(G.clone())
    side.observe(G)
    means = (torch.zeros_like(G) if v is None else v for v in (mean, square))
    side.refresh(G, *means, lambda _: None)
    return G


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    size=st.integers(2, 12), rank=st.integers(1, 12), rows=st.integers(1, 9), scale=st.sampled_from([0, 1])
)
def test_a_refresh_keeps_the_basis_orthogonal_and_carries_the_gradient_over(size, rank, rows, scale):
    G, plain = scale * normal(rows, size), normal(rows, size, seed=1)
    side = Side.start(size, min(rank, size), G)
    mean = side.rotated(plain.clone())
    rotated = take_in(side, G, mean)
    Q = dense(side)
    assert_close(Q.T @ Q, torch.eye(size, dtype=Q.dtype))
    assert_close((rotated, mean), (G @ Q, plain @ Q))
    assert_close(side.rotated_back(rotated), G)


@pytest.mark.parametrize("rank", [3, 20])
def test_it_finds_the_leading_eigenvectors(rank):
    G = normal(40, 20) * 0.5 ** torch.arange(20) @ torch.linalg.qr(normal(20, 20, seed=1)).Q
    side = Side.start(20, rank, G)
    for _ in range(150):
        take_in(side, G)
    overlaps = torch.linalg.svd(G).Vh[:3] @ dense(side)[:, :rank]
    assert_close(overlaps.abs().amax(1), G.new_ones(3), rtol=0, atol=1e-3)


def test_the_leading_squares_are_the_variances_in_the_new_basis():
    G, old = normal(5, 9), normal(5, 9, seed=1).square()
    side, square = Side.start(9, 2, G), old.clone()
    before = dense(side)
    take_in(side, G, square=square)
    assert_close(square[:, :2], (old @ (before.T @ dense(side)).square())[:, :2])


def test_a_device_without_qr_gets_the_same_basis(monkeypatch):
    G, geqrf, refusals = normal(5, 9), torch.geqrf, [NotImplementedError]
    plain, other = Side.start(9, 2, G), Side.start(9, 2, G)
    take_in(plain, G)

    def refusing(A):
        if refusals:
            raise refusals.pop()
        return geqrf(A)

    monkeypatch.setattr(torch, "geqrf", refusing)
    take_in(other, G)
    assert not refusals and torch.equal(other.basis, plain.basis)


@pytest.mark.parametrize("rank", [2, 9])
def test_a_failed_eigenproblem_still_meets_the_other_ranks(rank, monkeypatch):
    def failing(_):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr(torch.linalg, "eigh", failing)
    G, shared = normal(5, 9), []
    side = Side.start(9, rank, G)
    side.observe(rotated := side.rotated(G.clone()))
    side.refresh(rotated, torch.zeros_like(G), torch.zeros_like(G), shared.extend)
    assert len(shared) == 1
    assert_close(side.rotated_back(rotated), G)
