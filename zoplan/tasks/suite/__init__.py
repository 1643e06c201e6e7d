"""dm_control's benchmark tasks: one module per domain, with its reward, cost and settings."""

_VARIANTS = {
    "acrobot": ("swingup", "swingup_sparse"),
    "cartpole": ("balance", "balance_sparse", "swingup", "swingup_sparse"),
    "cheetah": ("run",),
    "hopper": ("stand", "hop"),
    "pendulum": ("swingup",),
    "reacher": ("easy", "hard"),
    "walker": ("stand", "walk", "run"),
}
TASK_NAMES = tuple(f"{domain}-{v}" for domain, variants in _VARIANTS.items() for v in variants)
