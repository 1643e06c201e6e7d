"""Quadratic models of a cost, by least squares: section 5 of the CAS-MORE paper."""

import torch
from torch import Tensor

from zoplan.samplers.ranking import standardised

SURROGATES = ("linear", "diagonal", "full")
_OUTLIER = 3.0  # in standard deviations
_HEAVY_TAILS = 0.55  # tails are heavy above this excess kurtosis
_MAX_DEPTH = 30


def feature_count(kind: str, size: int) -> int:
    """Return the number of a model's parameters, including its constant."""
    return 1 + size + {"linear": 0, "diagonal": size, "full": size * (size + 1) // 2}[kind]


def robustly_standardised(costs: Tensor, depth: int = 0) -> Tensor:
    """Standardise, and again among the inliers while their tails are heavy. Clip the outliers."""
    scores = standardised(costs)
    inside = scores.abs() < _OUTLIER
    inliers = scores[inside]
    # This uses the costs, because the scores of the inliers may have been rounded together.
    is_heavy = standardised(costs[inside]).pow(4).mean() - 3 > _HEAVY_TAILS
    if is_heavy and len(inliers) < len(scores) and depth < _MAX_DEPTH:
        inliers = robustly_standardised(costs[inside], depth + 1)
        scores = scores.sign() * torch.finfo(costs.dtype).max
        scores[inside] = inliers
    return scores.clamp(*torch.aminmax(inliers))


def fit(kind: str, points: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a model to points [k, Q]. Return its gradient [k] and Hessian [k, k] at the origin."""
    size = points.shape[0]
    centre = points.mean(1)
    points = points - centre[:, None]
    if kind != "full":
        scales = _inverse_lengths(points)
        points = points * scales[:, None]
        features = points if kind == "linear" else torch.cat([points, points.square()])
        weights = _ridge(features, targets)
        slope = weights[:size]
        curvature = weights[size:] if kind == "diagonal" else 0.0
        hessian = (2 * curvature * scales.square()).diag()
        return slope * scales - hessian @ centre, hessian
    # QR whitens without squaring the condition number, as the covariance's factor would.
    white, upper = torch.linalg.qr(points.T)
    i, j = torch.tril_indices(size, size, device=points.device)
    weights = _ridge(torch.cat([white.T, white.T[i] * white.T[j]]), targets)
    lower = points.new_zeros(size, size).index_put_((i, j), weights[size:])
    identity = torch.eye(size, dtype=points.dtype, device=points.device)
    inverse = torch.linalg.solve_triangular(upper, identity, upper=True)
    hessian = inverse @ (lower + lower.T) @ inverse.T
    return inverse @ weights[:size] - hessian @ centre, hessian


def _inverse_lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).reciprocal_().nan_to_num_(posinf=0.0)


def _ridge(features: Tensor, targets: Tensor) -> Tensor:
    """Return the weights of a ridge regression with a free constant.

    The features [F, Q] are centred in place.
    """
    features -= features.mean(1, keepdim=True)
    gram = features @ features.T
    scales = gram.diagonal().rsqrt().nan_to_num_(posinf=0.0)
    gram = gram.mul_(scales).mul_(scales[:, None])
    gram.diagonal().add_(max(1e-8 / len(targets), 100 * torch.finfo(gram.dtype).eps))
    moments = (features @ targets * scales)[:, None]
    return torch.cholesky_solve(moments, torch.linalg.cholesky_ex(gram)[0])[:, 0] * scales
