import pickle

import pytest
import torch
from sklearn.datasets import load_digits
from skorch import NeuralNetClassifier, NeuralNetRegressor
from torch import nn

from tests.integrations.regression import X, Y, network
from torchopt2 import LBFGS, NewtonCG

kinds = pytest.mark.parametrize("kind", [NewtonCG, LBFGS])


@kinds
def test_a_regressor_trains_with_the_defaults_and_survives_pickling(kind):
    net = NeuralNetRegressor(network(), optimizer=kind, verbose=0).fit(X, Y)
    assert net.optimizer_.param_groups[0]["lr"] == 0.01 and len(net.history) == 10
    assert net.history[-1, "valid_loss"] < net.history[0, "train_loss"] / 20
    copy = pickle.loads(pickle.dumps(net))
    assert copy.optimizer_.report == net.optimizer_.report


@kinds
def test_a_classifier_trains_on_the_default_minibatches(kind):
    torch.manual_seed(0)
    x, y = load_digits(return_X_y=True)
    module = nn.Sequential(nn.Linear(64, 10), nn.Softmax(dim=-1))
    net = NeuralNetClassifier(module, optimizer=kind, max_epochs=2, verbose=0).fit(
        x.astype("float32") / 16, y
    )
    assert net.history[-1, "valid_acc"] > 0.8


def test_options_and_groups_pass_through():
    options = {"optimizer__history_size": 7, "optimizer__param_groups": [("2.bias", {"bounds": (0.5, 1)})]}
    net = NeuralNetRegressor(network(), optimizer=LBFGS, max_epochs=2, verbose=0, **options).fit(X, Y)
    assert [group["history_size"] for group in net.optimizer_.param_groups] == [7, 7]
    assert 0.5 <= net.module_[2].bias <= 1


def test_the_rate_does_not_jump_at_skorchs_default():
    def fitted(lr):
        options = {"optimizer__mode": "noisy", "batch_size": 8, "max_epochs": 3, "verbose": 0}
        net = NeuralNetRegressor(network(), optimizer=NewtonCG, lr=lr, **options).fit(X, Y)
        return net.optimizer_.report.step_length

    below, default, above = map(fitted, (0.0099, 0.01, 0.02))
    assert below == pytest.approx(default, rel=0.05) and 0.9 * default < above < 2.1 * default
