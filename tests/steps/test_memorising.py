import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.contract.problems import closure_of, flat, normal
from torchopt2 import NewtonCG
from torchopt2.steps.memorising import Memorising


def blobs(rows, seed):
    """Four overlapping Gaussians in 20 dimensions, so that no classifier is always right."""
    labels = torch.arange(rows) % 4
    return normal(rows, 20, seed=seed).float() + 2.5 * F.one_hot(labels, 20), labels


def trained(rows, steps, criterion=F.cross_entropy, prepare=lambda model: None, mode="noisy"):
    torch.manual_seed(0)
    model, (x, y) = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 4)), blobs(rows, 1)
    prepare(model)
    optimizer = NewtonCG(model.parameters(), mode=mode)
    for batch in torch.randint(rows, (steps, 32)):
        optimizer.step(closure_of(optimizer, lambda batch=batch: criterion(model(x[batch]), y[batch])))
    return model


@torch.no_grad()
def held_out_loss(model):
    x, y = blobs(4000, 2)
    return F.cross_entropy(model(x), y).item()


@pytest.fixture
def unheated(monkeypatch):
    def run(*args, **kwargs):
        with monkeypatch.context() as patch:
            patch.setattr(Memorising, "degree", lambda *args, **kwargs: 0)
            return trained(*args, **kwargs)

    return run


@pytest.mark.parametrize("mode", ["noisy", "auto"])
def test_a_classifier_on_few_rows_ends_less_sure_of_its_mistakes(unheated, mode):
    assert held_out_loss(trained(600, 500, mode=mode)) < 0.8 * held_out_loss(unheated(600, 500, mode=mode))


def test_one_on_ever_new_rows_loses_nothing(unheated):
    assert held_out_loss(trained(50_000, 400)) < 1.01 * held_out_loss(unheated(50_000, 400))


def test_a_regression_is_never_heated(unheated):
    def squares(u, y):
        return F.mse_loss(u, F.one_hot(y, 4).float())

    assert torch.equal(*(flat(run(100, 100, squares).parameters()) for run in (trained, unheated)))


def test_masked_weights_do_not_shrink():
    def mask(model):
        model[0].weight.register_hook(lambda g: g * (torch.arange(20) < 15))

    assert torch.equal(*(trained(600, steps, prepare=mask)[0].weight[:, 15:] for steps in (0, 300)))


def test_weights_that_have_hardly_grown_are_left_alone():
    certain = Memorising(first_size=1.0, evidence=1.0)
    assert certain.degree(0.9, remaining=0.1) == 0 and certain.degree(1.02, remaining=0.1) < 0.002
    assert certain.degree(2.0, remaining=0.1) == pytest.approx(0.75**2)


@given(st.lists(st.tuples(st.floats(-1e30, 1e30), st.floats(0, 1e30)), max_size=20), st.floats(0, 1e30))
def test_the_degree_is_a_fraction(history, size):
    memorising = Memorising(first_size=0.1)
    for batches, (slope, level) in enumerate(history, start=2):
        memorising = memorising.after_batch(slope, level, batches)
    assert 0 <= memorising.degree(size, remaining=0.5) <= 1
