"""Meta-World's pick-place. Try it with `zoplan view envs/meta_world`."""

from .agent import make_agent, make_env

task = make_agent(make_env("pick-place"), "pick-place").task
