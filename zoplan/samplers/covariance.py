"""Full and diagonal covariances behind one interface, in unit coordinates and batched."""

import torch
from torch import Tensor

from zoplan.samplers.search import Search

# These bound the spread, as multiples of the initial one. The last applies at a new tick, and the
# others during a search.
NARROWEST = 1e-15
WIDEST = 1e6
WIDEST_AT_SHIFT = 2.0


class Full:
    """Operations on full covariances.

    Covariances and their factors are [..., k, k]. Vectors are columns, [..., k, n].
    """

    def __init__(self, search: Search) -> None:
        self.identity = search.identity()
        self.initial = search.unit_covariance()
        self._guard = 1 + self.identity * (4 * search.size * torch.finfo(search.mean.dtype).eps)

    def mean_variance(self, covariance: Tensor) -> Tensor:
        """Return the mean of the diagonal, [..., 1, 1]."""
        return covariance.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]

    def factor(self, covariance: Tensor) -> Tensor:
        """Return the Cholesky factor, after raising the diagonal enough to outweigh rounding."""
        return torch.linalg.cholesky_ex(covariance * self._guard)[0]

    def colour(self, factor: Tensor, white: Tensor) -> Tensor:
        """Return `factor @ white`, which gives white noise the covariance."""
        return factor @ white

    def whiten(self, factor: Tensor, vectors: Tensor) -> Tensor:
        """Apply the inverse of `colour`."""
        return torch.linalg.solve_triangular(factor, vectors, upper=False)

    def squared_lengths(self, factor: Tensor, vectors: Tensor) -> Tensor:
        """Return the squared lengths of the whitened vectors, [..., 1, n]."""
        if vectors.shape[-1] > 2 * vectors.shape[-2]:  # multiplying is quicker than solving
            white = self.colour(self.whiten(factor, self.identity), vectors)
        else:
            white = self.whiten(factor, vectors)
        return white.mul_(white).sum(-2, keepdim=True)

    def scatter(self, vectors: Tensor, weights: Tensor) -> Tensor:
        """Return the sum of the vectors' outer products, with weights [..., 1, n]."""
        return (vectors * weights) @ vectors.mT

    def mapped(self, covariance: Tensor, matrix: Tensor) -> Tensor:
        """Return the covariance of `matrix @ x`."""
        return matrix @ covariance @ matrix.T

    def refreshed(self, covariance: Tensor, matrix: Tensor | None, exploration: float) -> Tensor:
        """Return the covariance for the next tick: mapped, capped, and mixed with the identity.

        No direction is then narrower than `exploration`, and that needs no eigenvectors.
        """
        covariance = covariance if matrix is None else self.mapped(covariance, matrix)
        excess = (self.mean_variance(covariance) / WIDEST_AT_SHIFT**2).clamp_min_(1)
        return (covariance / excess).lerp_(self.identity, exploration**2)


class Diagonal(Full):
    """Operations on diagonal covariances. Covariances and their factors are [..., k, 1]."""

    def __init__(self, search: Search) -> None:
        self.identity = self.initial = search.mean.new_ones(search.size, 1)
        if search.covariance is not None:
            self.initial = search.unit_covariance().diagonal()[:, None]

    def mean_variance(self, covariance: Tensor) -> Tensor:
        return covariance.mean(-2, keepdim=True)

    def factor(self, covariance: Tensor) -> Tensor:
        return covariance.clamp_min(NARROWEST**2).sqrt_()

    def colour(self, factor: Tensor, white: Tensor) -> Tensor:
        return white * factor

    def whiten(self, factor: Tensor, vectors: Tensor) -> Tensor:
        return vectors / factor

    def scatter(self, vectors: Tensor, weights: Tensor) -> Tensor:
        return vectors.square() @ weights.mT

    def mapped(self, covariance: Tensor, matrix: Tensor) -> Tensor:
        return matrix.square() @ covariance


def longest_step(size: int) -> float:
    """Return a whitened length that Gaussian noise hardly reaches, but a clipped candidate may."""
    return size**0.5 + 5
