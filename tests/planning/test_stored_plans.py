"""Plans that an earlier release pickled, under other module names, still load."""

import gzip
import pickle
from pathlib import Path

import pytest

import zoplan

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize(
    ("name", "cost", "action", "position"),
    [
        ("plain", 6.368432998657227, 1.2366539984941483, 0.20420382604748016),
        ("servo", 6.338260650634766, 5.0, 0.20654439306517058),
        ("limited", 6.399648666381836, 0.011608997732400934, 0.2000467091797851),
    ],
)
def test_a_stored_plan_gives_what_it_gave_when_it_was_made(name, cost, action, position):
    plan = pickle.loads(gzip.decompress((STORED / f"{name}_plan.pickle.gz").read_bytes()))
    for each in (plan, pickle.loads(pickle.dumps(plan))):
        found = (each.cost, each.action(2.025)[0], each.qpos[-1, 0])
        assert found == pytest.approx((cost, action, position), rel=1e-12)


def test_a_state_and_the_settings_of_samplers_that_the_release_pickled():
    state, stein, mppi = pickle.loads(gzip.decompress((STORED / "objects.pickle.gz").read_bytes()))
    assert isinstance(state, zoplan.State) and list(state.qpos) == [1.0, 2.0]
    assert isinstance(stein, zoplan.samplers.SVCMAES) and stein.particles == 2
    assert isinstance(mppi, zoplan.samplers.MPPI)
