"""The constants of `MultiScale`, which its torch code and its compiled code share."""

# Band 0 holds the wide candidates. The others hold sizes, and are equally wide on a log scale.
BANDS = 8
FIXED_SHARE = 0.4  # this share of the population has sizes that do not adapt to success
SHARE_RATE = 0.1  # the learning rate of the bands' shares
MOMENTUM = 0.3  # the wide mean overshoots its elites by this share of its step
# These are the variance floors of the covariance over the knots, within a knot, and the full one.
FLOORS = (1e-3, 1e-3, 1e-2)
SHORTEST = 1e-15  # a step below this length has no direction
