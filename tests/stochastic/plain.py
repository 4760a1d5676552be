"""The stochastic step as the manual prints it: one tensor at a time, with x and z held, and whole bases."""

import math

import torch

from torchopt2.stochastic.constants import CONSTANTS as C
from torchopt2.stochastic.direction import is_refreshed


class PlainTensor:
    def __init__(self, weights):
        self.x, self.z, self.V = weights.clone(), weights.clone(), torch.zeros_like(weights)
        self.is_matrix, self.k, self.n, self.M = weights.ndim == 2, 0, 0, 0 * weights
        self.a, self.h, self.lam = 0.0, 1.0, C.interpolation
        self.prior = C.prior / math.sqrt(weights.shape[1] if self.is_matrix else weights.numel())
        if self.is_matrix:
            self.L, self.R = (torch.eye(side, dtype=weights.dtype) for side in weights.shape)
            self.GGt, self.GtG = 0 * self.L, 0 * self.R

    @property
    def y(self):
        return self.x.lerp(self.z, self.lam)

    def learn_bases(self, G):
        if is_refreshed(self.n) or self.n % 2 == 0:
            self.GGt = self.GGt.lerp(G @ G.T, C.covariance_weight)
            self.GtG = self.GtG.lerp(G.T @ G, C.covariance_weight)
        if is_refreshed(self.n):
            L, R = torch.linalg.eigh(self.GGt)[1], torch.linalg.eigh(self.GtG)[1]
            self.V = (L.T @ self.L) ** 2 @ self.V @ (self.R.T @ R) ** 2
            self.L, self.R = L, R

    def adapt(self, held, schedule, c, fall):
        self.magnitude = max(held.abs().mean().item(), self.prior)
        self.h = min(max(self.h * math.exp(self.a + C.bounce), fall), 1)
        self.size = self.h * math.sqrt(self.magnitude * self.prior)
        if held.ndim == 1:
            self.size *= math.sqrt((v := self.V.sum().item()) / (v + 1e-7))
        walk = (self.size * schedule) ** 2 / (2 * c)
        ratio = (self.z - self.x).square().mean().item() / walk if self.n >= 10 else 1.0
        r, self.drift = min(ratio, 1), min(max(ratio, 1), 1 / (C.window + 1) / c)
        beta, lag = (min(max(a, 0), C.momentum) for a in (-self.a, self.a))
        kept = 1 - (1 - min(1, math.sqrt(C.hold / self.k))) * beta / C.momentum
        lam = max(C.interpolation * math.sqrt(r) * kept + lag, C.least_interpolation)
        self.lam += 0.2 * (lam - self.lam)
        self.shrink = C.shrink * r**4 * self.is_matrix

    def step(self, gradients, share, fall, lr, holds):
        m = len(gradients)
        g = sum(gradients) / math.sqrt(m)
        self.k, self.n = k, n = self.k + m, self.n + 1
        schedule, c = lr * C.step * min(1, math.sqrt(C.hold / k)), 1 / (C.window * k + 1)
        if self.is_matrix:
            self.learn_bases(g)
            g = self.L.T @ g @ self.R
        self.V = self.V.lerp(g**2, max(C.square_weight, 5 / (n + 4)))
        D = g / (self.V + 1e-15).sqrt()
        if self.is_matrix:
            D = self.L @ D @ self.R.T
        if n % 2 == 0:
            self.a += 0.2 * (C.response * (D * self.M).sign().mean().item() - self.a)
        if is_refreshed(n) or n % 10 == 0:
            self.adapt(getattr(self, holds), schedule, c, fall)
        s = self.size * schedule * math.sqrt(m) * D
        s = s + (self.shrink * (s / self.magnitude) ** 2).clamp(max=0.5) * getattr(self, holds)
        self.M = s.lerp(self.M, min(max(-self.a, 0), C.momentum))
        self.z = self.z - self.M
        self.x = self.x.lerp(self.z, min(share * m * c * self.drift, 1))


def dot(a, b):
    return sum((p * q).sum().item() for p, q in zip(a, b, strict=True))


def plain_run(weights, gradients_at, steps, lr, holds):
    """What the model holds in the end, which is "x" or "y"."""
    tensors, mean = [PlainTensor(W) for W in weights], math.inf
    waiting, m, cross, square = [], 1, 0.0, 0.0
    for k in range(steps):
        gradients = gradients_at([tensor.y for tensor in tensors], k)
        norm = math.sqrt(dot(gradients, gradients))
        if k < 5:
            peak = mean = min(mean, norm)
        else:
            mean += C.covariance_weight * (min(norm, C.clip * mean) - mean)
            peak = max(peak, mean)
        gradients = [g / max(mean, norm / C.clip) for g in gradients]
        cross += sum(dot(gradients, earlier) for earlier in waiting)
        square += len(waiting) * dot(gradients, gradients)
        waiting.append(gradients)
        if len(waiting) >= min(max(m, 1 + (k % 16 == 0)), int(math.sqrt(tensors[0].k / C.hold))):
            for tensor, own in zip(tensors, zip(*waiting, strict=True), strict=True):
                tensor.step(own, min(C.clip * norm / mean, 1), max(C.clip * mean, norm) / peak, lr, holds)
            waiting = []
        if k % 64 == 0 and square:
            m = int(min(1 + C.signal * square / cross if cross > 0 else math.inf, 2 * m, 16))
            cross, square = 0.85 * cross, 0.85 * square
    return [getattr(tensor, holds) for tensor in tensors]
