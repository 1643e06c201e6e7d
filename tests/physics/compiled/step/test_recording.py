"""Many channels at once, which the kernel records in loops and in sections."""

import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from zoplan.physics.batch.channels import parse_channels
from zoplan.physics.compiled.codegen.emit import emit
from zoplan.physics.compiled.model import batches
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.spec import KernelSpec
from zoplan.physics.compiled.step.rollout import trace_rollout

OWNERS = ("world", "cart", "box")  # still, sliding and turning
SENSORS = {
    "touch": '<touch site="{}"',
    "contact": '<contact site="{}" data="found force"',
    "force": '<force site="{}"',
    "ray": '<rangefinder site="{}"',
    "relative": '<framepos objtype="site" objname="{}" reftype="site" refname="box0"',
}


def studded(count, kinds, away=0):
    """Return a model with `count` sites on each body, and sensors of these kinds on them."""
    random = np.random.default_rng(0)

    def sites(owner, x=0):
        for i in range(count):
            pos = " ".join(map(str, random.uniform(-0.1, 0.1, 3) + np.eye(3)[0] * x))
            quat = " ".join(map(str, random.normal(size=4)))
            yield f'<site name="{owner}{i}" pos="{pos}" quat="{quat}" size="{0.05 + i / 400}"/>'

    sensors = (
        f'{SENSORS[kind].format(f"{owner}{i}")} name="{kind}-{owner}{i}"/>'
        for i in range(count)
        for kind, owners in kinds.items()
        for owner in owners
    )
    return from_xml(f"""
    <mujoco><worldbody><geom type="plane" size="0 0 1"/>{"".join(sites("world", away))}
      <body pos="{away + 1} 0 .099"><joint type="slide" axis="0 0 1"/><geom size=".1"/>
        {"".join(sites("cart"))}</body>
      <body pos="{away} 0 .098" euler="1 2 30"><freejoint/><geom type="box" size=".1 .1 .1"/>
        {"".join(sites("box"))}</body>
    </worldbody><sensor>{"".join(sensors)}</sensor></mujoco>""")


def sensor_names(model):
    return [model.sensor(i).name for i in range(model.nsensor)]


def both_rollouts(model, record):
    return [
        zoplan.Simulator(model, backend, 1).rollout(zoplan.State(), np.zeros((2, 3, 0)), record)
        for backend in ("compiled", "mujoco")
    ]


def test_like_sensors_each_read_their_own_site():
    kinds = dict.fromkeys(SENSORS, ("box",)) | {"touch": OWNERS, "ray": OWNERS}
    model = studded(34, kinds)
    names = sensor_names(model)
    found, expected = both_rollouts(model, [f"sensor.{name}" for name in names])
    for name in names:
        np.testing.assert_allclose(
            found.sensor(name), expected.sensor(name), 2e-3, 2e-3, False, name
        )
    for kind in SENSORS:
        readings = {expected.sensor(f"{kind}-box{i}")[0, 0, 0].item() for i in range(34)}
        assert len(readings) > 1


@pytest.mark.parametrize("count", [12, 40], ids=["in sections", "in loops"])
def test_many_poses_stay_precise_far_from_the_origin(count):
    model = studded(count, {}, away=50_000)
    record = [f"site.{model.site(i).name}.{a}" for i in range(model.nsite) for a in ("pos", "mat")]
    found, expected = both_rollouts(model, record)
    for site in range(model.nsite):
        np.testing.assert_allclose(found.site(site).pos, expected.site(site).pos, 0, 2e-5)
        np.testing.assert_allclose(found.site(site).mat, expected.site(site).mat, 0, 2e-5)


def test_the_code_does_not_grow_with_like_sensors():
    def lines(count):
        model = studded(count, {"touch": ["box"]})
        channels = parse_channels(model, tuple(f"sensor.{name}" for name in sensor_names(model)))
        return emit(trace_rollout(Description(model), KernelSpec(channels)), 8).text.count("\n")

    assert lines(400) < 1.01 * lines(40)


@pytest.mark.parametrize(
    ("limit", "words"), [("MAX_ENTRIES", "12 numbers"), ("MAX_SEARCHES", "4 touch, contact")]
)
def test_too_many_channels_are_refused(limit, words, monkeypatch):
    monkeypatch.setattr(batches, limit, 3)
    model = studded(4, {"force": ["box"]})
    with pytest.raises(zoplan.UnsupportedModelError, match=f"recording {words}.*the limit is 3"):
        both_rollouts(model, [f"sensor.{name}" for name in sensor_names(model)])
