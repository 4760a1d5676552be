import pytest
import torch
from torch.testing import assert_close

from tests.contract.problems import normal
from torchopt2.preconditioners.gradient_basis import Moments


def directions(shapes, gradients, budget=2**30):
    moments = Moments.start(shapes, gradients[0], budget)
    return [moments.ascent(g.clone(), k, 0.1, lambda _: None) for k, g in enumerate(gradients, 1)]


def test_the_first_direction_is_the_orthogonal_factor_of_the_gradient():
    G = normal(4, 4)
    U, _, Vh = torch.linalg.svd(G)
    (d,) = directions([(4, 3), (4,)], [torch.cat([G[:, :3].flatten(), G[:, 3]])])
    D = torch.cat([d[:12].view(4, 3), d[12:, None]], 1)
    assert_close(D / torch.linalg.matrix_norm(D, 2), U @ Vh, rtol=0, atol=1e-4)


def test_it_turns_with_the_axes_of_the_layer():
    L, R = (torch.linalg.qr(normal(4, 4, seed=seed)).Q for seed in (100, 101))
    gradients = [normal(4, 4, seed=k) for k in range(25)]
    plain = directions([(4, 4)], [G.flatten() for G in gradients])[-1]
    turned = directions([(4, 4)], [(L @ G @ R).flatten() for G in gradients])[-1]
    assert_close(turned.view(4, 4), L @ plain.view(4, 4) @ R)


def test_with_no_room_for_bases_it_is_adam_with_a_look_ahead():
    gradients, mean, square = [normal(6, seed=k) for k in range(5)], 0, 0
    for g, d in zip(gradients, directions([(2, 3)], gradients, budget=1), strict=True):
        mean, square = 0.9 * mean + 0.1 * g, 0.98 * square + 0.02 * g * g
        assert_close(d, (0.9 * mean + 0.1 * g) / square.sqrt(), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("shape", "sides"),
    [
        ((8, 3, 5, 5), [(8, 8), (75, 75)]),
        ((10, 9216), [(10, 10), (9216, 32)]),
        ((1536, 384), [(384, 32)]),
        ((384, 8), [(384, 32), (8, 8)]),
        ((2000, 12), [(12, 12)]),
        ((30_000, 8), []),
        ((7,), [(7, 7)]),
    ],
)
def test_a_long_side_gets_only_its_leading_vectors_and_a_table_none(shape, sides):
    blocks = Moments.start([shape], torch.empty(shape).flatten(), 2**30).blocks
    assert [side.basis.shape for b in blocks for side in (b.left, b.right) if side] == sides


def test_larger_weights_get_longer_steps_and_zeros_are_not_held_still():
    x = torch.cat([torch.full((16,), size) for size in (1.0, -4.0, 0.0)]).double()
    moments, size = Moments.start(3 * [(4, 4)], x, 2**30).scaled_for(x)
    assert size == pytest.approx(5 / 3)
    one, four, zero = moments.ascent(normal(16).repeat(3), 1, 0.1, lambda _: None).split(16)
    assert_close(four, 4**0.6 * one)
    assert_close(zero, 0.25**0.6 * one)
