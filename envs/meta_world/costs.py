"""A cost for each of Meta-World's 50 tasks. Each is a function of the state and the goal."""

from collections.abc import Callable

from torch import Tensor

from zoplan import Trajectories
from zoplan.costs import approach, distance, upright

from .blocks import FRONT, LEFT, RIGHT, UP, Terms, carry, hand, joint_error, over, shifted, shove

LAST_JOINT = 9  # the first after the arm's and the fingers', which some models leave unnamed


def assembly(traj: Trajectories, goal: Tensor) -> Terms:
    error = approach(traj.site("RoundNut").pos, shifted(goal, z=-0.06), UP, 0.1, 0.02)
    tilt = upright(traj.body("RoundNut").quat)
    return carry(traj, traj.site("RoundNut-8").pos, error + 0.3 * tilt)


def basketball(traj: Trajectories, goal: Tensor) -> Terms:
    ball = traj.body("bsktball").pos
    return carry(
        traj, shifted(ball, z=-0.01), approach(ball, shifted(goal, z=0.05), FRONT, 0.12, 0.025)
    )


def bin_picking(traj: Trajectories, goal: Tensor) -> Terms:
    cube = traj.body("obj").pos
    return carry(traj, cube, approach(cube, shifted(goal, z=0.03), UP, 0.1, 0.04), 0.1)


def box_close(traj: Trajectories, goal: Tensor) -> Terms:
    lid = traj.body("top_link").pos
    # The handle is too thin to clamp, so the planner is left to find a use for the fingers.
    error = approach(lid, shifted(goal, z=-0.03), UP, 0.05)
    return {"reach": approach(hand(traj), shifted(lid, z=0.065)), "goal": 2 * error}


def button_press(traj: Trajectories, goal: Tensor) -> Terms:
    button = shifted(traj.body("button").pos, y=-0.193)
    return shove(traj, shifted(button, z=-0.02), distance(button, goal), FRONT)


def button_press_topdown(traj: Trajectories, goal: Tensor) -> Terms:
    button = shifted(traj.body("button").pos, z=0.193)
    return shove(traj, button, distance(button, goal))


def button_press_wall(traj: Trajectories, goal: Tensor) -> Terms:
    button = shifted(traj.body("button").pos, y=-0.193)
    return shove(traj, shifted(button, y=-0.015), distance(button, goal), UP, 0.12)


def coffee_button(traj: Trajectories, goal: Tensor) -> Terms:
    button = traj.site("buttonStart").pos
    return shove(traj, shifted(button, z=-0.02), distance(button, goal), FRONT)


def coffee_mug(traj: Trajectories, goal: Tensor) -> Terms:
    mug = traj.body("obj").pos
    return carry(
        traj, shifted(mug, z=0.05), distance(mug, goal) + 0.3 * upright(traj.body("obj").quat)
    )


def dial_turn(traj: Trajectories, goal: Tensor) -> Terms:
    dial = traj.body("dial").pos
    angle = traj.joint("knob_Joint_1").qpos - 0.9
    tip = (
        dial
        + angle.sin() * dial.new_tensor([0.05, 0, 0])
        - angle.cos() * dial.new_tensor([0, 0.05, 0])
    )
    return shove(
        traj, shifted(tip, z=0.045), joint_error(traj, "knob_Joint_1", 3.14, 0.05), UP, 0.05
    )


def disassemble(traj: Trajectories, goal: Tensor) -> Terms:
    error = distance(traj.site("RoundNut").pos, shifted(goal, z=0.06))
    tilt = upright(traj.body("RoundNut").quat)
    return carry(traj, traj.site("RoundNut-8").pos, error + 0.3 * tilt)


def door_close(traj: Trajectories, goal: Tensor) -> Terms:
    handle = traj.geom("handle").pos
    return shove(traj, handle, distance(handle, goal), UP, 0.15)


def door_lock(traj: Trajectories, goal: Tensor) -> Terms:
    lever = traj.site("lockStartLock").pos
    return shove(traj, lever, distance(lever, goal))


def door_open(traj: Trajectories, goal: Tensor) -> Terms:
    handle = traj.geom("handle").pos
    return shove(traj, shifted(handle, 0.03, 0.05, -0.02), distance(handle, goal))


def door_unlock(traj: Trajectories, goal: Tensor) -> Terms:
    lever = traj.site("lockStartUnlock").pos
    return shove(traj, shifted(lever, x=-0.02), distance(lever, goal), (-1, -1, 0), 0.08)


def drawer_close(traj: Trajectories, goal: Tensor) -> Terms:
    handle = shifted(traj.body("drawer_link").pos, y=-0.16)
    return shove(traj, handle, distance(handle, goal), UP, 0.12)


def drawer_open(traj: Trajectories, goal: Tensor) -> Terms:
    handle = shifted(traj.body("drawer_link").pos, y=-0.16)
    return shove(traj, shifted(handle, y=0.035, z=-0.02), distance(handle, goal))


def faucet_close(traj: Trajectories, goal: Tensor) -> Terms:
    handle = traj.site("handleStartClose").pos
    return shove(traj, shifted(handle, z=-0.02), distance(handle, goal), RIGHT, 0.05)


def faucet_open(traj: Trajectories, goal: Tensor) -> Terms:
    handle = traj.site("handleStartOpen").pos
    return shove(traj, shifted(handle, z=-0.02), distance(handle, goal), LEFT, 0.05)


def hammer(traj: Trajectories, goal: Tensor) -> Terms:
    nail = traj.body("nail_link").pos
    return shove(traj, shifted(nail, z=-0.02), joint_error(traj, "NailSlideJoint", 0.11), FRONT)


def hand_insert(traj: Trajectories, goal: Tensor) -> Terms:
    cube = traj.body("obj").pos
    return carry(traj, shifted(cube, z=-0.01), approach(cube, goal, UP, 0.05))


def handle_press(traj: Trajectories, goal: Tensor) -> Terms:
    handle = traj.site("handleStart").pos
    return shove(traj, handle, distance(handle, goal))


def handle_pull(traj: Trajectories, goal: Tensor) -> Terms:
    handle = traj.site("handleRight").pos
    return carry(traj, shifted(handle, z=-0.03), joint_error(traj, LAST_JOINT, 0.0, 4.0))


def handle_pull_side(traj: Trajectories, goal: Tensor) -> Terms:
    handle = traj.site("handleCenter").pos
    return carry(traj, shifted(handle, x=-0.05, z=-0.01), joint_error(traj, LAST_JOINT, 0.0, 4.0))


def lever_pull(traj: Trajectories, goal: Tensor) -> Terms:
    knob = traj.site("leverStart").pos
    return shove(traj, shifted(knob, z=-0.05), distance(knob, goal), (0, -1, -1), 0.05)


def move_object(traj: Trajectories, goal: Tensor) -> Terms:
    puck = traj.body("obj").pos
    return carry(traj, puck, distance(puck, goal))


def move_over_wall(traj: Trajectories, goal: Tensor) -> Terms:
    puck = traj.body("obj").pos
    return carry(traj, puck, distance(puck, goal) + 2 * over(puck, 0.17, 0.84))


def peg_insert_side(traj: Trajectories, goal: Tensor) -> Terms:
    error = approach(traj.site("pegHead").pos, goal, RIGHT, 0.11, 0.018)
    peg = traj.body("peg")
    return carry(traj, shifted(peg.pos, z=-0.005), error + upright(peg.quat), is_thin=True)


def peg_unplug_side(traj: Trajectories, goal: Tensor) -> Terms:
    plug = traj.site("pegEnd").pos
    return carry(traj, shifted(plug, z=-0.01), 2 * distance(plug, goal))


def plate_slide(traj: Trajectories, goal: Tensor) -> Terms:
    plate = traj.geom("puck").pos
    return shove(traj, shifted(plate, z=0.01), distance(plate, goal), UP, 0.05)


def plate_slide_side(traj: Trajectories, goal: Tensor) -> Terms:
    plate = traj.geom("puck").pos
    return shove(traj, shifted(plate, x=0.075, z=-0.005), 0.3 * distance(plate, goal), UP, 0.06)


def reach(traj: Trajectories, goal: Tensor) -> Terms:
    return {"reach": approach(hand(traj), goal, UP, 0.15)}


def shelf_place(traj: Trajectories, goal: Tensor) -> Terms:
    cube = traj.body("obj").pos
    return carry(traj, cube, approach(cube, shifted(goal, z=-0.005), FRONT, 0.16, 0.025))


def soccer(traj: Trajectories, goal: Tensor) -> Terms:
    ball = traj.body("soccer_ball").pos
    return shove(traj, ball, distance(ball, goal), FRONT, 0.03)


def stick_pull(traj: Trajectories, goal: Tensor) -> Terms:
    handle = traj.site("insertion").pos
    aim = approach(traj.site("stick_end").pos, shifted(handle, x=0.03), LEFT, 0.07, 0.035)
    return carry(
        traj,
        shifted(traj.body("stick").pos, x=-0.02),
        0.6 * aim + 1.5 * distance(handle[..., :2], goal[:2]),
    )


def stick_push(traj: Trajectories, goal: Tensor) -> Terms:
    jug = shifted(traj.site("insertion").pos, y=0.09)
    aim = approach(traj.site("stick_end").pos, shifted(jug, x=-0.06, z=-0.05), LEFT, 0.03)
    return carry(traj, traj.body("stick").pos, aim + distance(jug, goal))


def window_close(traj: Trajectories, goal: Tensor) -> Terms:
    handle = shifted(traj.site("handleCloseStart").pos, z=-0.03)
    return shove(traj, handle, joint_error(traj, "window_slide", 0.0), RIGHT, 0.05)


def window_open(traj: Trajectories, goal: Tensor) -> Terms:
    handle = shifted(traj.site("handleOpenStart").pos, z=-0.03)
    return shove(traj, handle, joint_error(traj, "window_slide", 0.2), LEFT, 0.05)


_TASKS: dict[Callable[[Trajectories, Tensor], Terms], str] = {
    assembly: "assembly",
    basketball: "basketball",
    bin_picking: "bin-picking",
    box_close: "box-close",
    button_press: "button-press",
    coffee_button: "coffee-button",
    button_press_topdown: "button-press-topdown button-press-topdown-wall",
    button_press_wall: "button-press-wall",
    move_object: "pick-out-of-hole pick-place push push-back sweep sweep-into",
    hand_insert: "hand-insert",
    move_over_wall: "pick-place-wall push-wall",
    coffee_mug: "coffee-pull coffee-push",
    dial_turn: "dial-turn",
    disassemble: "disassemble",
    door_close: "door-close",
    door_lock: "door-lock",
    door_open: "door-open",
    door_unlock: "door-unlock",
    drawer_close: "drawer-close",
    drawer_open: "drawer-open",
    faucet_close: "faucet-close",
    faucet_open: "faucet-open",
    hammer: "hammer",
    handle_press: "handle-press handle-press-side",
    handle_pull: "handle-pull",
    handle_pull_side: "handle-pull-side",
    lever_pull: "lever-pull",
    peg_insert_side: "peg-insert-side",
    peg_unplug_side: "peg-unplug-side",
    plate_slide: "plate-slide plate-slide-back plate-slide-back-side",
    plate_slide_side: "plate-slide-side",
    reach: "reach reach-wall",
    shelf_place: "shelf-place",
    soccer: "soccer",
    stick_pull: "stick-pull",
    stick_push: "stick-push",
    window_close: "window-close",
    window_open: "window-open",
}
COSTS = dict(sorted((name, cost) for cost, names in _TASKS.items() for name in names.split()))
