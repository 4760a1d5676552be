"""Two ranks against one process. One launch runs every scenario; these tests read its results."""

import pytest
import torch

from tests.integrations.launch import torchrun
from tests.integrations.scenarios import ON_GPUS, SCENARIOS, WIDE
from tests.training.problems import flat, network, squared_error, table

pytestmark = pytest.mark.xdist_group("torchrun")  # one worker, so one launch

FIRST_LOSS = squared_error(network())(*table()).item()
HAS_TWO_GPUS = torch.cuda.device_count() > 1 and torch.distributed.is_nccl_available()


@pytest.fixture(scope="module", params=["gloo", "nccl"] if HAS_TWO_GPUS else ["gloo"])
def ranks(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun("tests.integrations.scenarios", folder, request.param, gpus=request.param == "nccl")
    saved = [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]

    def results(*key):
        if request.param == "nccl" and key[0] not in ON_GPUS:
            pytest.skip("only on the CPU")
        values, failures = zip(*(each[key] for each in saved), strict=True)
        assert not any(failures), "\n".join(filter(None, failures))
        return values

    return results


def identical(first, second):
    """The result that two ranks share, bit for bit."""
    for name, value in first.items():
        assert torch.equal(value, second[name]) if torch.is_tensor(value) else value == second[name], name
    return first


def each(*kinds):
    keys = [key for key in SCENARIOS if key[0] in kinds]
    return pytest.mark.parametrize("key", keys, ids=lambda key: "-".join(map(str, key)))


def fixed_rate(key, results):
    """A fixed-rate method leaves the averaging to the wrapper, and reports its own rank's loss."""
    return [{**result, "loss": None} for result in results] if "SGD" in key else results


@each("exact", "chunks", "weighted", "unwrapped", "ddp", "adam")
def test_uneven_shards_follow_the_path_of_one_process(ranks, key):
    two, one = identical(*fixed_rate(key, ranks(*key))), SCENARIOS[key]()
    torch.testing.assert_close(two["x"], one["x"], rtol=1e-6, atol=1e-8)
    assert (two["iterations"], two["curvature"]) == (one["iterations"], one["curvature"])
    assert two["validation_loss"] == pytest.approx(one["validation_loss"])
    assert not torch.equal(two["x"], flat(network()))


@each("preconditioner", "float32", "chunked_gauss_newton")
def test_newton_cg_keeps_its_tuned_path(ranks, key):
    two, one = identical(*ranks(*key)), SCENARIOS[key]()
    assert two["curvature"] == "gauss_newton"
    assert two["loss"] < min(FIRST_LOSS / 10, 10 * one["loss"])
    if key[0] == "preconditioner":
        assert two["preconditioner"] == key[1] or key[1] in ("auto", None)
        model = network(width=WIDE)
        torch.nn.utils.vector_to_parameters(two["x"], model.parameters())
        assert two["loss"] == pytest.approx(squared_error(model)(*table()).item(), rel=1e-9)


@each("unlike")
def test_ranks_with_unlike_losses_agree_on_one_path(ranks, key):
    result = identical(*ranks(*key))
    assert result["iterations"] == 2
    assert (result["curvature"] == "finite_difference") == (key[1] == "no_second_derivative")


@each("minibatches")
def test_an_epoch_ends_when_the_shorter_shard_does(ranks, key):
    result = identical(*fixed_rate(key, ranks(*key)))
    assert result["status"] == "MAX_ITER"
    assert result["iterations"] == 2 * 2 * (5 if key[1] == "LBFGS" else 1)


@each("buffers")
def test_running_statistics_agree_and_advance_once_a_step(ranks, key):
    assert identical(*ranks(*key))["module.1.num_batches_tracked"] == 3


@each("fault")
def test_a_fault_on_one_rank_hangs_none_and_training_goes_on(ranks, key):
    _, _, fault, call = key
    first, second = ranks(*key)
    errors = first.pop("error"), second.pop("error")
    result = identical(first, second)
    assert result["after_fault"].isfinite().all() and result["loss"] < FIRST_LOSS
    if fault in ("exception", "interrupt"):
        assert errors == ("RuntimeError", "OSError" if fault == "exception" else "KeyboardInterrupt")
    else:  # an error where a step starts, and a shorter step at a trial point
        error = "_LinAlgError" if fault == "linalg" else "FloatingPointError"
        assert errors in {1: [(error, error)], 2: [(None, None)]}.get(call, [(error, error), (None, None)])
    if call == 1:
        assert torch.equal(result["after_fault"], flat(network()))


@each("stop")
def test_one_rank_s_reason_stops_both(ranks, key):
    if key[2] == "error":
        assert ranks(*key) == ("RuntimeError", "ZeroDivisionError")
    else:
        result = identical(*fixed_rate(key, ranks(*key)))
        expected = {"callback": ("STOPPED", 3), "max_time": ("MAX_TIME", 1), "max_iter": ("MAX_ITER", 2)}
        assert (result["status"], result["iterations"]) == expected[key[2]]


@each("rounding")
def test_a_rank_that_rounds_differently_changes_nothing(ranks, key):
    alike, unlike = (identical(*pair) for pair in zip(*ranks(*key), strict=True))
    assert unlike["iterations"] == 4 and unlike["loss"] < FIRST_LOSS
    if "kronecker" not in key:  # whose factors are each rank's own work
        identical(alike, unlike)


@each("stochastic")
def test_stochastic_steps_keep_the_ranks_identical_and_leave_the_traffic_to_the_wrapper(ranks, key):
    results, errors = zip(*ranks(*key), strict=True)
    assert (identical(*results)["collectives"] == 0) == (key[1] != "unwrapped")
    assert max(errors) < FIRST_LOSS / 3


@each("copy")
def test_ranks_agree_on_which_kind_of_step_gets_the_model(ranks, key):
    result = identical(*ranks(*key))
    mode, most = ("exact", 0.1) if key[1] == "challenge" else ("noisy", 10)
    assert result["mode"] == mode and result["ratio"] < most


@each("dtensor")
def test_fixed_rate_steps_on_sharded_parameters_equal_those_on_whole_ones(ranks, key):
    for sharded, whole in ranks(*key):
        torch.testing.assert_close(sharded, whole, rtol=1e-5, atol=1e-6)


@each("memory")
def test_one_rank_s_lack_of_memory_makes_both_economise(ranks, key):
    result = identical(*ranks(*key))
    assert result["iterations"] == 5 and result["loss"] < FIRST_LOSS / 5
    assert result["preconditioner"] != "cholesky" and "ran out of memory" in result["warnings"][0]


def test_ranks_with_different_optimizers_are_told_so(ranks):
    assert all("out of step" in message for message in ranks("out_of_step"))


@each("traffic")
def test_traffic_is_one_sum_and_one_broadcast_for_each_evaluation_and_product(ranks, key):
    (sizes, evaluations, products), other = ranks(*key)
    n, tensors = len(flat(network(width=WIDE))), 4
    assert sizes == other[0]
    for kind, largest in zip(sizes, (n + tensors + 4, n), strict=True):
        assert 0 < len(kind) <= evaluations + products and max(kind) == largest


def test_unwrapped_models_without_a_group_stay_apart(ranks):
    assert ranks("independent") == pytest.approx((1, 2))


def test_only_the_first_rank_writes_to_a_tensorboard_folder(ranks):
    assert ranks("logged") == (1, 1)


def test_a_float32_model_can_average_in_float64(ranks):
    assert [mean.item() for mean in ranks("wide_mean")] == 2 * [(1 + (1 + 1e-12)) / 2]


def test_fsdp_is_refused_with_the_way_out(ranks):
    assert all("Use DistributedDataParallel" in message for message in ranks("sharded"))


def test_ranks_with_half_of_the_points_sample_as_one_does(ranks):
    two, one = identical(*ranks("sampled")), SCENARIOS["sampled",]()
    assert two["preconditioner"] == one["preconditioner"] == "sample"
    assert two["error"] < min(5e-3, 5 * one["error"])
