"""Generations of each sampler beside its paper's equations in plain NumPy, on the same draws."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import kurtosis, multivariate_normal

from zoplan import samplers
from zoplan.samplers.evolution import mlp_flow

START, SIGMA = np.array([0.5, -1.0, 2.0]), 1.5


def cost(x):
    return ((x - 1) ** 2 * np.arange(1, x.shape[1] + 1)).sum(1) + np.sin(3 * x[:, 0])


def generation(sampler, f=cost):
    points = sampler.ask().numpy().copy()
    sampler.tell(costs := f(points))
    return points, costs


def same(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def elite_weights(costs):
    return (costs <= np.sort(costs)[9]) / 10


def soft_weights(costs):
    weights = np.exp(-(costs - costs.min()) / (0.4 * (np.median(costs) - costs.min())))
    return weights / weights.sum()


@pytest.mark.parametrize("centre", ["weighted", "updated"])
@pytest.mark.parametrize("smoothing", [(0.0, 0.0), (0.2, 0.6)])
@pytest.mark.parametrize(
    ("kind", "options", "weigh"),
    [
        (samplers.CEM, {}, elite_weights),
        (samplers.ICEM, {}, elite_weights),
        (samplers.MPPI, {"lam": 0.4}, soft_weights),
    ],
)
def test_the_learning_rule(kind, options, weigh, smoothing, centre):
    """Equations 12 and 13, with the temperature falling over four generations."""
    gamma, prior = 0.3, 4.0**2
    options = options | {"mean_smoothing": smoothing[0], "variance_smoothing": smoothing[1]}
    options |= {"prior_std": 4.0, "prior_mean": -2.0, "centre": centre}
    sampler = kind(momentum=gamma, temperature=0.8, anneal=4, **options)
    sampler.reset(START, SIGMA, 101)
    mean, variance = START, np.full(3, SIGMA**2)
    for alpha in (0.8, 0.6):
        points, costs = generation(sampler)
        weights, pull = weigh(costs), variance / prior
        bar = weights @ points
        moved = bar + (pull * (-2 - bar) + gamma * (bar - mean)) / (1 + pull - gamma)
        s = weights @ (points - (bar if centre == "weighted" else moved)) ** 2
        slope, target = gamma + 1 - 2 * alpha, gamma * variance + s
        fitted = 2 * target / (slope + np.sqrt(slope**2 + 4 * target / prior))
        mean = moved + smoothing[0] * (mean - moved)
        variance = fitted + smoothing[1] * (variance - fitted)
        same(sampler.mean, mean), same(sampler.variance, variance)


def test_predictive_sampling_moves_to_its_best_candidate():
    (sampler := samplers.PredictiveSampling()).reset(START, SIGMA, 20)
    for _ in range(2):
        before = sampler.mean.clone()
        points, costs = generation(sampler)
        same(points[0], before), same(sampler.mean, points[costs.argmin()])


def test_multiscale_moves_by_the_gains_of_its_elites():
    (sampler := samplers.MultiScale(elite_fraction=0.1)).reset(START, SIGMA, 100)
    for _ in range(2):
        points, costs = generation(sampler)
        gains = np.maximum(np.sort(costs)[10] - costs, 0)
        same(sampler.mean, gains @ points / gains.sum())


class Cma:
    """Algorithm 1 of Braun et al. for a particle, with the corrections of docs/samplers.md."""

    def __init__(self, mean, n, pool):
        d, m = len(mean), n // 2
        raw, pooled = (np.log((k + 1) / 2 / np.arange(1, n + 1)) for k in (n, pool))
        self.mu = mu = pooled[:m].sum() ** 2 / (pooled[:m] ** 2).sum()
        self.a_1 = a_1 = 2 / ((d + 1.3) ** 2 + mu)
        self.a_m = a_m = 2 * (mu - 1.75 + 1 / mu) / ((d + 2) ** 2 + mu)
        self.a_s, self.a_c = (mu + 2) / (d + mu + 5), (4 + mu / d) / (d + 4 + 2 * mu / d)
        self.damping = 1 + 2 * max(0, math.sqrt((mu - 1) / (d + 1)) - 1) + self.a_s
        worst = raw[m:].sum() ** 2 / (raw[m:] ** 2).sum()
        against = min(1 + a_1 / a_m, 1 + 2 * worst / (mu + 2), (1 - a_1 - a_m) / (d * a_m))
        self.w = np.concatenate([raw[:m] / raw[:m].sum(), -against * raw[m:] / raw[m:].sum()])
        self.x, self.sigma, self.C, self.p_s, self.p_c = mean, SIGMA, np.eye(d), 0, 0

    def update(self, t, points, costs, push):
        d, w, a_s, a_c = len(self.x), self.w, self.a_s, self.a_c
        y = (points[costs.argsort()] - self.x) / self.sigma
        phi = self.sigma * w.clip(0) @ y + push
        whiten = np.linalg.inv(np.linalg.cholesky(self.C))
        chi = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))
        step = math.sqrt(self.mu) * phi / self.sigma
        self.p_s = (1 - a_s) * self.p_s + math.sqrt(a_s * (2 - a_s)) * whiten @ step
        length = np.linalg.norm(self.p_s)
        h = length / math.sqrt(1 - (1 - a_s) ** (2 * t)) < (1.4 + 2 / (d + 1)) * chi
        self.p_c = (1 - a_c) * self.p_c + h * math.sqrt(a_c * (2 - a_c)) * step
        scaled = np.where(w >= 0, w, w * d / ((y @ whiten.T) ** 2).sum(1))
        kept = 1 + self.a_1 * (1 - h) * a_c * (2 - a_c) - self.a_1 - self.a_m * w.sum()
        self.C = kept * self.C + self.a_1 * np.outer(self.p_c, self.p_c)
        self.C += self.a_m * (y.T * scaled) @ y
        self.sigma *= math.exp(a_s / self.damping * (length / chi - 1))
        self.x = self.x + phi


def test_cma_es():
    (sampler := samplers.CMAES()).reset(START, SIGMA, 8)
    plain = Cma(START, 8, 8)
    for t in (1, 2, 3):
        plain.update(t, *generation(sampler), 0)
        same(sampler.mean, plain.x), same(sampler.covariance(), plain.sigma**2 * plain.C)


@pytest.mark.parametrize(("fade", "pooled"), [(False, False), (True, False), (True, True)])
def test_sv_cma_es(fade, pooled):
    options = {"particles": 3, "repulsion": 4.0, "bandwidth": 5.0, "anneal": 4, "fade": fade}
    sampler = samplers.SVCMAES(**options, pooled_rates=pooled, free_leader=False)
    sampler.reset(START, SIGMA, 24)
    particles = [Cma(mean, 8, 24 if pooled else 8) for mean in sampler.means.numpy().copy()]
    for t in (1, 2, 3):
        points, costs = generation(sampler)
        gamma = 4 * max(math.log(4 / t), 0 if fade else 1)
        gaps = np.array([[a.x - b.x for b in particles] for a in particles])
        pushes = gamma / 3 * (gaps / 5 * np.exp(-(gaps**2).sum(-1, keepdims=True) / 10)).sum(1)
        for each, *own in zip(
            particles, np.split(points, 3), np.split(costs, 3), pushes, strict=True
        ):
            each.update(t, *own)
        covariances = sampler.shape * (SIGMA * sampler.step_size) ** 2
        same(sampler.means, [each.x for each in particles])
        same(covariances, [each.sigma**2 * each.C for each in particles])


def test_particles_fill_their_box_evenly():
    (sampler := samplers.SVCMAES(particles=2000, spread=4, box=True)).reset([1.0, -3.0], 0.5, 8000)
    found = np.quantile(sampler.means, [0, 0.25, 0.5, 1], axis=0)
    np.testing.assert_allclose(found, [[-1, -5], [0, -4], [1, -3], [3, -1]], atol=0.1)


def robustly_normalised(y):
    """Section 5.3.2 of the CAS-MORE paper."""
    y = (y - y.mean()) / y.std()
    inside = np.abs(y) < 3
    if kurtosis(y[inside]) > 0.55 and not inside.all():
        y[~inside] *= np.inf
        y[inside] = robustly_normalised(y[inside])
    return y.clip(y[inside].min(), y[inside].max())


def quadratic_model(points, targets, is_linear):
    """A and a of `x A x / 2 + a x`, by least squares."""
    i, j = np.tril_indices(3)
    features = np.column_stack([np.ones(len(points)), points, points[:, i] * points[:, j]])
    features[:, 4:] *= not is_linear
    weights, lower = np.linalg.lstsq(features, targets)[0], np.zeros((3, 3))
    lower[i, j] = weights[4:]
    return lower + lower.T, weights[1:4]


def within_bounds(mean, covariance, A, a, mean_bound, covariance_bound):
    """Sections 4.1.1 and 4.1.2, with each multiplier at which its bound is met."""
    precision = np.linalg.inv(covariance)

    def new_mean(multiplier):
        return np.linalg.solve(multiplier * precision + A, multiplier * precision @ mean - a)

    def new_covariance(multiplier):
        return np.linalg.inv(precision + A / multiplier)

    def mean_excess(multiplier):
        return (step := new_mean(multiplier) - mean) @ precision @ step / 2 - mean_bound

    def covariance_excess(multiplier):
        ratio = precision @ new_covariance(multiplier)
        return (ratio.trace() - 3 - np.linalg.slogdet(ratio)[1]) / 2 - covariance_bound

    least = max(0, -np.linalg.eigvals(covariance @ A).real.min()) + 1e-9
    fitted = new_covariance(brentq(covariance_excess, least, 1e6)) if A.any() else covariance
    return new_mean(brentq(mean_excess, least, 1e6)), fitted


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"size_rate": 0.1},
        {"entropy_loss": 0.3},
        {"normalisation": "standard"},
        {"normalisation": "standard", "elite_fraction": 0.25},
    ],
    ids=str,
)
def test_cas_more(options):
    def with_outliers(x):
        return cost(x) + np.concatenate([[1e3, 1e4, 1e6], np.zeros(len(x) - 3)])

    sampler = samplers.CASMORE(mean_bound=0.02, covariance_bound=0.01, queue=80, **options)
    sampler.reset(START, SIGMA, 40)
    mean, covariance, path, desired, seen = START, SIGMA**2 * np.eye(3), 0, 0, []
    c = 1 / (2 + 3**0.75)
    for _ in range(3):
        seen = [*seen[-1:], generation(sampler, with_outliers)]
        points, y = map(np.concatenate, zip(*seen, strict=True))
        y = y.clip(max=np.sort(y)[len(y) // 4]) if "elite_fraction" in options else y
        y = (y - y.mean()) / y.std() if "normalisation" in options else robustly_normalised(y)
        model = quadratic_model(points, y, "elite_fraction" in options)
        moved, fitted = within_bounds(mean, covariance, *model, 0.02, 0.01)
        values, axes = np.linalg.eigh(covariance)
        white = (axes / np.sqrt(values)) @ axes.T @ (moved - mean)
        path = (1 - c) * path + math.sqrt(c * (2 - c) / (2 * 0.02)) * white
        old, new = (1 - c) * desired, math.sqrt(c * (2 - c))
        desired = math.sqrt(old**2 + new**2 + 2 * old * new * math.cos(3 * math.pi / 8))
        delta = options.get("size_rate", 1) * (1 - np.linalg.norm(path) / desired)
        if "entropy_loss" in options:
            delta = 0.3 + math.log(np.linalg.det(fitted) / np.linalg.det(covariance)) / 2
        mean, covariance = moved, fitted * math.exp(-2 * delta / 3)
        # The sampler's root of the covariance is not symmetric, which turns the path a little.
        same(sampler.mean, mean, 1e-3), same(sampler.covariance(), covariance, 1e-3)


def es_step(points, costs, mean, best):
    """Equation 1 of the SGES paper for the best pairs, with their costs over their deviation."""
    pairs, directions = costs.reshape(2, -1), (points[: len(points) // 2] - mean) / SIGMA
    chosen = pairs.min(0).argsort()[:best]
    forward, backward = pairs[:, chosen] / pairs[:, chosen].std()
    return directions, (forward - backward) @ directions[chosen] / (2 * best)


@pytest.mark.parametrize(("momentum", "best"), [(0.0, 8), (0.9, 6)])
def test_es(momentum, best):
    options = {"momentum": momentum, "elite_fraction": best / 8}
    sampler = samplers.ES(learning_rate=0.7, shaping="standard", **options)
    sampler.reset(START, SIGMA, 16)
    mean, velocity = START, 0
    for _ in range(3):
        gradient = es_step(*generation(sampler), mean, best)[1]
        velocity = momentum * velocity + (1 - momentum) * gradient
        same(sampler.mean, mean := mean - 0.7 * SIGMA * velocity)


@pytest.mark.parametrize("published", [False, True])
def test_sges(published):
    """Algorithm 1. Which directions are guided is read off the candidates."""
    options = {"random_share": True, "complement": True, "warm_up": 6, "elite_fraction": 0.75}
    sampler = samplers.SGES(
        shaping="standard",
        learning_rate=0.1,
        subspace=3,
        share_rate=1.3,
        least_share=0.1,
        most_share=0.8,
        **(options if published else {}),
    )
    sampler.reset(mean := np.zeros(12), SIGMA, 32)
    gradients, alpha, counts, shares, lengths = [], 0.5, [], [], []
    for t in range(150):
        points, costs = generation(sampler, lambda x: np.sin(5 * x).sum(1))
        directions, gradient = es_step(points, costs, mean, 12 if published else 16)
        if t >= 3:
            basis = np.linalg.svd(np.transpose(gradients[-3:]), full_matrices=False).U
            within = ((directions @ basis) ** 2).sum(1) / (directions**2).sum(1)
            is_guided, better = within > 1 - 1e-9, costs.reshape(2, -1).min(0)
            is_warm = t >= 6 or not published
            assert is_warm or not is_guided.any()
            assert (within[~is_guided] < 1e-9).all() == (published and is_warm) or is_guided.all()
        if t >= 3 and is_warm:
            counts.append(is_guided.sum()), shares.append(alpha)
            lengths += list((directions[is_guided] ** 2).sum(1))
            grows = not is_guided.all() and (
                not is_guided.any() or better[is_guided].mean() < better[~is_guided].mean()
            )
            alpha = min(alpha * 1.3, 0.8) if grows else max(alpha / 1.3, 0.1)
        gradients.append(gradient)
        same(sampler.mean, mean := mean - 0.1 * SIGMA * gradient), same(sampler.share, alpha)
    expected = 16 * np.array(shares)
    assert np.ptp(shares) > 0.5
    # Squared lengths are chi-square with 12 degrees of freedom, and random counts are binomial.
    np.testing.assert_allclose([np.mean(lengths), np.var(lengths)], [12, 24], rtol=0.15)
    if published:
        scores = (counts - expected) / np.sqrt(expected * (1 - expected / 16))
        assert abs(scores.mean()) < 0.25 and abs(scores.std() - 1) < 0.2
    else:
        assert counts == list(expected.round())


def coupled(weights, x, sign):
    """Equations 6 and 7 of the GNN-ES paper, anchored at zero. Also gives each layer's input."""
    inputs = []
    for layer in weights[::sign]:
        hidden, (bias,), output = np.split(layer, [3, 4])
        inputs.append(z := x @ hidden + bias)
        x = x + sign * (np.maximum(z, 0.01 * z) - np.maximum(bias, 0.01 * bias)) @ output.T
    return x, inputs


def flow_density(x, mean, weights, covariance):
    return multivariate_normal(cov=covariance).pdf(coupled(weights, (x - mean) / SIGMA, -1)[0])


def adam_ascent(objective, weights, is_free, steps, rate):
    """With gradients from central differences."""
    first = second = 0
    for t in range(1, steps + 1):
        gradient = np.zeros_like(weights)
        for index in map(tuple, np.argwhere(is_free)):
            (nudge := np.zeros_like(weights))[index] = 1e-7
            gradient[index] = objective(weights + nudge) - objective(weights - nudge)
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        weights = weights + rate * first / (1 - 0.9**t) / np.sqrt(second / (1 - 0.999**t) + 1e-99)
    return weights


def test_gnn_es():
    """Algorithm 2 with equations 15 and 16. The latent xNES has a test of its own."""
    sampler = samplers.GNNES(coupling="mlp", tempering=1.0, hidden=4, epochs=2, history=2)
    sampler.reset(START, SIGMA, 10)
    is_free = mlp_flow.trainable(3, sampler.mean).expand_as(sampler.weights).numpy()
    utilities, past = np.log(6 / np.arange(1, 11)).clip(0), []
    for _ in range(3):
        mean, weights = sampler.mean.numpy().copy(), sampler.weights.numpy().copy()
        centre, drawn = sampler.latent.mean, (mean, weights, sampler.latent.covariance().numpy())
        points, costs = generation(sampler)
        past = [
            *past[-1:],
            (points, (utilities - utilities.mean())[costs.argsort().argsort()], drawn),
        ]
        step, biases = coupled(weights, (sampler.latent.mean - centre).numpy(), 1)
        mean, weights = mean + SIGMA * step, weights.copy()
        weights[:, 3] = biases
        x, u = (np.concatenate([each[i] for each in past]) for i in (0, 1))
        gains = u / sum(flow_density(x, *each[2]) for each in past)
        latent = sampler.latent.covariance().numpy()
        trained = adam_ascent(
            lambda w, x=x, g=gains, m=mean, c=latent: g @ flow_density(x, m, w, c),
            *(weights, is_free, 2, 1e-4),
        )
        same(sampler.mean, mean)
        # A bias whose unit is linear for all samples has no gradient but rounding.
        same(sampler.weights[:, 4:] * 1e4, trained[:, 4:] * 1e4, 1e-2)


def test_the_mlp_flow_is_a_bijection_with_autograds_gradient():
    noise = torch.randn(3, 7, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    weights, points, trace = noise * mlp_flow.trainable(3, noise), noise[0, :, :3], []
    network = mlp_flow.MlpFlow(weights.clone())
    same(images := network.forward(points), coupled(weights.numpy(), points.numpy(), 1)[0])
    same(network.inverse(images), points)
    free, moved = weights.clone().requires_grad_(), points.clone().requires_grad_()
    mlp_flow.MlpFlow(free).inverse(moved).sin().sum().backward()
    by_weights, by_points = network.gradient(trace, network.inverse(points, trace).cos())
    same(by_weights, free.grad), same(by_points, moved.grad)
    same(network.recentre(points[0]), images[0])
    same(network.forward(points - points[0]), images - images[0])


def test_sges_blends_its_directions_as_its_authors_do_for_the_swimmer():
    sampler = samplers.SGES(
        subspace=1, warm_up=2, share_rate=1.2, least_share=0.1, most_share=0.8, blend=True
    )
    sampler.reset(np.zeros(400), SIGMA, 2)
    alpha, last_best, errors, shares = 0.5, -np.inf, [], set()
    for t in range(60):
        mean, guide = sampler.mean.numpy(), sampler.gradients.numpy()
        points, costs = generation(sampler, lambda x: np.sin(5 * x).sum(1) - 30)
        if t >= 2:
            direction = points[0] - mean
            cosine = (
                abs(direction @ guide[:, 0]) / np.linalg.norm(direction) / np.linalg.norm(guide)
            )
            errors.append(cosine - alpha / np.hypot(alpha, 1 - alpha))
            best = -costs.min() / costs.std()
            alpha = np.clip(alpha * 1.2 if best > last_best else alpha / 1.2, 0.1, 0.8)
            last_best = best
            assert sampler.share == pytest.approx(alpha)
            shares.add(round(alpha, 3))
    # A random direction in 400 dimensions is nearly at a right angle to the guide.
    assert np.abs(errors).max() < 0.15 and abs(np.mean(errors)) < 0.02 and len(shares) > 2
