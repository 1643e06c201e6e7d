import numpy as np
import pytest

import zoplan
from tests.models import slider
from zoplan.app.running.plants import make_plant
from zoplan.physics.compiled import cache, compile_process, library


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Gains an entry for each compilation, starting from an empty cache."""
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(library, "_LOADED", type(library._LOADED)())
    calls, compile_kernel = [], compile_process.compile_kernel
    monkeypatch.setattr(
        compile_process, "compile_kernel", lambda *a: calls.append(a) or compile_kernel(*a)
    )
    return calls


def speed_in_a_new_process(model):
    library._LOADED.clear()
    traj = zoplan.Simulator(model, "compiled").rollout(zoplan.State(), np.ones((1, 1, 1)))
    return traj.qvel.item()


def test_only_new_physics_compiles(compilations):
    assert speed_in_a_new_process(slider()) == pytest.approx(0.02)
    assert speed_in_a_new_process(slider()) == pytest.approx(0.02)
    assert len(compilations) == 1
    assert speed_in_a_new_process(slider(joint='armature="1"')) == pytest.approx(0.01)
    assert len(compilations) == 2


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-1] + b"\x55"])
def test_a_damaged_entry_is_rebuilt(compilations, damage):
    speed_in_a_new_process(slider())
    (entry,) = cache.cache_folder().iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        assert speed_in_a_new_process(slider()) == pytest.approx(0.02)
    assert len(compilations) == 2


def test_a_folder_that_cannot_be_made_only_costs_the_cache(compilations):
    cache.cache_folder().write_text("a file is in the way")
    assert speed_in_a_new_process(slider()) == pytest.approx(0.02)


def test_a_new_reacher_target_is_reached_without_compiling(compilations):
    planner = zoplan.Planner(zoplan.load_task("reacher-hard"), samples=128)
    for seed in range(3):
        plant = make_plant("reacher-hard", planner.task, seed, 120)
        planner.reset(plant.model)
        for _ in range(120):
            plant.step(planner.act(plant.data))
        assert plant.episode_return() > 30
    assert len(compilations) == 1
