"""dm_control's benchmark tasks: one module per domain, with its reward, cost and settings."""

import os

_VARIANTS = {
    "acrobot": ("swingup", "swingup_sparse"),
    "ball_in_cup": ("catch",),
    "cartpole": ("balance", "balance_sparse", "swingup", "swingup_sparse"),
    "cheetah": ("run",),
    "finger": ("spin", "turn_easy", "turn_hard"),
    "fish": ("upright", "swim"),
    "hopper": ("stand", "hop"),
    "humanoid": ("stand", "walk", "run"),
    "manipulator": ("bring_ball",),
    "pendulum": ("swingup",),
    "point_mass": ("easy",),
    "quadruped": ("walk", "run"),
    "reacher": ("easy", "hard"),
    "swimmer": ("swimmer6", "swimmer15"),
    "walker": ("stand", "walk", "run"),
}
TASK_NAMES = tuple(f"{domain}-{v}" for domain, variants in _VARIANTS.items() for v in variants)


def task_name(written: str) -> str:
    """Return a built-in name in lower case, unless a task's folder has the name as it is typed."""
    is_built_in = written.lower() in TASK_NAMES
    is_folder = is_built_in and os.path.isfile(os.path.join(written, "task.py"))
    return written.lower() if is_built_in and not is_folder else written
