import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from tests.training.problems import flat, network, squared_error, table
from torchopt2 import LBFGS, SGD, BatchGD, MiniBatchGD, NewtonCG, Status, fit


@pytest.mark.parametrize("batch_size", [None, 16, 1])
def test_sgd_takes_the_steps_of_a_plain_torch_loop(batch_size):
    ours, theirs, (x, y) = network(), network(), table()
    fit(
        SGD(ours.parameters(), 0.1),
        squared_error(ours),
        (x, y),
        epochs=2,
        batch_size=batch_size,
        shuffle=False,
    )
    optimizer = torch.optim.SGD(theirs.parameters(), 0.1)
    for batch in 2 * list(zip(x.split(batch_size or 50), y.split(batch_size or 50), strict=True)):
        optimizer.zero_grad()
        squared_error(theirs)(*batch).backward()
        optimizer.step()
    torch.testing.assert_close(flat(ours), flat(theirs), rtol=1e-12, atol=0)


def test_each_epoch_shows_every_row_once_in_a_new_order():
    torch.manual_seed(0)
    w, seen = torch.ones(1, requires_grad=True), []

    def loss(a, b):
        assert torch.equal(a, -b)
        seen.append(a.tolist())
        return w.square().sum()

    fit(SGD([w], 0.1), loss, (torch.arange(10), -torch.arange(10)), epochs=2, batch_size=4)
    assert list(map(len, seen)) == [4, 4, 2, 4, 4, 2]
    first, second = ([row for batch in epoch for row in batch] for epoch in (seen[:3], seen[3:]))
    assert sorted(first) == sorted(second) == list(range(10)) and first != second


class Stream(IterableDataset):
    def __iter__(self):
        return zip(*table(), strict=True)


@pytest.mark.parametrize(
    ("data", "batch_size"),
    [
        (DataLoader(TensorDataset(*table()), batch_size=16), None),
        (DataLoader(Stream(), batch_size=16), None),
        (list(DataLoader(Stream(), batch_size=16)), None),
        (DataLoader([{"y": y, "x": x} for x, y in Stream()], batch_size=16), None),
        (dict(zip("yx", table()[::-1], strict=True)), 16),
        (list(table()), 16),
        (tuple(DataLoader(Stream(), batch_size=16)), None),
        (TensorDataset(*table()), 16),
        (Subset(TensorDataset(*table()), range(50)), 16),
        (Stream(), 16),
        (tuple(column.numpy() for column in table()), 16),
    ],
)
@pytest.mark.parametrize("accumulate", [False, True])
def test_every_form_of_data_gives_the_same_run(data, batch_size, accumulate):
    ours, reference = network(), network()
    for model, source, size in ((ours, data, batch_size), (reference, table(), 16)):
        optimizer = MiniBatchGD(model.parameters())
        options = {"epochs": 2, "shuffle": False, "accumulate": accumulate, "progress": True}
        fit(optimizer, squared_error(model), source, batch_size=size, **options)
    assert torch.equal(flat(ours), flat(reference)) and not torch.equal(flat(ours), flat(network()))


@pytest.mark.parametrize("batch_size", [None, 7])
@pytest.mark.parametrize("as_dataset", [False, True])
def test_arrays_take_the_model_s_dtype_and_labels_become_int64(batch_size, as_dataset):
    x = table()[0].numpy()[::-1]
    labels = (x[:, 0] > 0).astype(np.int32)
    model, seen = nn.Linear(2, 2), []

    def loss(x, y):
        seen.extend(zip(x[:, 0].tolist(), y.tolist(), strict=True))
        return F.cross_entropy(model(x), y)

    data = Subset(list(zip(x, labels, strict=True)), range(50)) if as_dataset else (x, labels)
    fit(SGD(model.parameters()), loss, data, batch_size=batch_size)
    assert sorted(seen) == sorted(zip(x[:, 0].astype(np.float32).tolist(), labels.tolist(), strict=True))


@pytest.mark.parametrize("cut", [list, tuple, lambda parts: [part.numpy() for part in parts]])
@pytest.mark.parametrize("size", [10, 16])
def test_a_sequence_of_tensors_is_batches_for_a_loss_of_one_argument(cut, size):
    x, centre = table()[0], torch.zeros(2, dtype=torch.float64, requires_grad=True)
    fit(LBFGS([centre]), lambda b: (b - centre).square().mean(), cut(x.split(size)), accumulate=True)
    torch.testing.assert_close(centre, x.mean(0))


def test_nested_columns_keep_their_rows_together():
    w, rows, seen = torch.ones(1, requires_grad=True), torch.arange(10), []

    def loss(inputs, names, labels):
        (a, b), c = inputs["pair"], inputs["other"]
        assert a.tolist() == (-b).tolist() == c.tolist() == labels.tolist() == list(map(int, names))
        seen.extend(names)
        return w.sum()

    names = list(map(str, range(10)))
    data = {"pair": (rows, -rows), "other": rows.numpy()}, names, list(range(10))
    fit(SGD([w]), loss, data, batch_size=4)
    assert sorted(seen) == names


@pytest.mark.parametrize("kind", [NewtonCG, LBFGS, BatchGD])
@pytest.mark.parametrize("chunks", [{}, {"batch_size": 16, "accumulate": True}])
def test_all_rows_reach_the_least_squares_solution_and_stop_there(kind, chunks):
    x, y = table()
    model = nn.Linear(2, 1, bias=False).double()
    report = fit(kind(model.parameters()), squared_error(model), (x, y), epochs=10**6, **chunks)
    assert report.done
    torch.testing.assert_close(model.weight.detach().T, torch.linalg.lstsq(x, y).solution)


def test_a_solved_minibatch_ends_nothing_and_is_not_called_convergence():
    w, rows = torch.zeros(1, requires_grad=True), torch.tensor([1.0, 2.0, 3.0])
    report = fit(LBFGS([w]), lambda row: F.mse_loss(w, row), rows, epochs=2, batch_size=1, shuffle=False)
    assert w.item() == pytest.approx(3) and report.iterations >= 6
    assert report.status is Status.MAX_ITER


def test_a_run_is_watched_and_stopped_as_in_solve(capsys):
    model = network()
    optimizer = MiniBatchGD(model.parameters())
    arguments, options = (optimizer, squared_error(model), table()), {"epochs": 5, "batch_size": 16}
    report = fit(*arguments, **options, callback=lambda report: report.iterations == 6, progress=True)
    assert (report.status, report.iterations) == (Status.STOPPED, 6)
    assert "6/20" in capsys.readouterr().err
    report = fit(*arguments, **options, max_time=0)
    assert (report.status, report.iterations) == (Status.MAX_TIME, 7)


X, Y = table()
LOADER = DataLoader(TensorDataset(X, Y), batch_size=16)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, Y[:-1]), {}, r"same number of rows.*\[50, 49\]"),
        ((X[:0], Y[:0]), {}, "at least 1"),
        (3, {}, "a Dataset, a DataLoader"),
        ({"x": X, "y": None}, {}, "none of these"),
        (iter(LOADER), {}, "only once"),
        (LOADER, {"batch_size": 4}, "batches already"),
        (DataLoader(TensorDataset(X, Y), batch_size=64, drop_last=True), {}, "no batch"),
        (DataLoader(TensorDataset(X, Y), batch_size=64, drop_last=True), {"accumulate": True}, "no batch"),
        ((X, Y), {"batch_size": 0}, "batch_size"),
        ((X, Y), {"epochs": 0}, "epochs"),
    ],
)
def test_bad_data_is_explained(data, options, message):
    model = network()
    with pytest.raises((TypeError, ValueError), match=message):
        fit(LBFGS(model.parameters()), squared_error(model), data, **options)
    assert torch.equal(flat(model), flat(network()))


def test_a_loss_that_is_not_reduced_is_explained():
    model = network()
    with pytest.raises(TypeError, match=r"mean over the batch's rows.*\(50, 1\)"):
        fit(LBFGS(model.parameters()), lambda x, y: (model(x) - y) ** 2, (X, Y))


def test_accumulated_data_must_not_change_size():
    model, batches = network(), list(LOADER)
    with pytest.raises(ValueError, match="had 50 rows and now has 48"):
        optimizer = LBFGS(model.parameters())
        fit(
            optimizer,
            squared_error(model),
            batches,
            accumulate=True,
            callback=lambda _: batches.pop() is None,
        )


@pytest.mark.parametrize("kind", [NewtonCG, SGD])
def test_a_criterion_in_place_of_the_loss_is_explained(kind):
    x, _ = table()
    with pytest.raises(ValueError, match="must call the model"):
        fit(kind(network().parameters()), nn.MSELoss(), (x, x))
