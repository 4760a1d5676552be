"""The tuned constants of the stochastic step. One set serves every problem."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """The symbols are those of `step_size.py`, `direction.py`, `update.py` and `accumulation.py`.

    A mechanism is switched off by the value in brackets. The benchmarks' ablation does that.
    """

    # The step size.
    step: float = 0.2  # η
    hold: float = 70  # k₀: the step from which it falls as 1/√k [inf]
    bounce: float = 1.5  # a₀: h falls while a < −a₀, which is when three signs in four alternate [inf]
    prior: float = 0.6  # a new tensor with m columns has entries of about prior/√m
    trained: float = 2.25  # pretrained matrices share so many full steps [inf]
    small: float = 0.27  # layers that start under this share of the prior lower it [near 0]

    # The direction.
    square_weight: float = 0.01  # b in the end: Adam's 1 − β₂
    covariance_weight: float = 0.05  # the newest gradient's weight in the Kronecker factors, and in n̄
    clip: float = 3.0  # a gradient counts for at most so many ordinary ones [inf]
    whole: int = 130  # a side up to this length has a whole basis [0, with rank 0]
    rank: int = 32  # a longer right side follows so many eigenvectors [0]
    thin: float = 1000  # unless it is over so many times the left [inf]
    signal: float = 0.12  # σ: gradients are summed while the signal is at most this share of the sum [0]

    # The momentum and the average.
    response: float = 3.0  # a over the mean of sign(D·M) [0]
    momentum: float = 0.5  # β₀: the most that |a|, and so β, counts for
    window: float = 0.2  # x, and at first V, averages about this share of the run
    table: float = 3.0  # a table's x averages so many times more, as each row has few gradients [1]
    interpolation: float = 0.3  # λ₀, which is λ in a random walk: Schedule-Free's 1 − β
    least_interpolation: float = 0.05  # λ once they only bounce about [the same as `interpolation`]
    shrink: float = 0.5  # γ: the weight decay that offsets a random walk's growth [0]


CONSTANTS = Constants()
