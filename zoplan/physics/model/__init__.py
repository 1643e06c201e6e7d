"""MuJoCo models and their states: loading, watching for edits, and random variation."""

from zoplan.physics.mujoco_version import check_usable_version

check_usable_version()  # before any module asks for a name that an old MuJoCo lacks
