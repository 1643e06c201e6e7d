"""The commands and their flags. Each imports what it needs, so that help comes at once."""

import contextlib
import os
import signal
import sys
from collections.abc import Sequence
from dataclasses import make_dataclass
from pathlib import Path
from typing import Any, Union

import tyro

from zoplan.app.flags import Flags, OfPlant
from zoplan.physics.notices import sharing_warnings
from zoplan.tasks.suite import TASK_NAMES, task_name


def list_tasks() -> None:
    """Print the names of the built-in tasks."""
    print("\n".join(TASK_NAMES))


def run(
    task: str,
    /,
    planner: Flags,
    robot: OfPlant,
    steps: int = 1000,
    json: bool = False,
    video: Path | None = None,
    report: Path | None = None,
    record: Path | None = None,
    dataset: str | None = None,
    episodes: int = 1,
) -> None:
    """Drive one episode, then print its return, the tick times and the back end.

    Args:
        task: A name from `zoplan list`, a Gymnasium id, or the path of a task.py or its folder.
        steps: Control ticks in the episode, unless an environment ends it sooner.
        json: Print one JSON object instead.
        video: Write an .mp4 or a .gif. It needs no display.
        report: Write one HTML page with the return, cost terms, controls, states and tick times.
        record: Write a new MCAP file, for `zoplan replay`.
        dataset: Save an environment's episodes as a new Minari data set, such as hopper/planned-v0.
        episodes: How many episodes that data set gets. Their seeds count up from --seed.
    """
    from zoplan.app.running.outputs import prepared
    from zoplan.errors import check_integer

    check_integer("--episodes", episodes, 1)
    if episodes > 1 and (dataset is None or video or report or record):
        raise ValueError("--episodes needs --dataset, and no --video, --report or --record.")
    with prepared(video, report, record) as outputs:
        from zoplan.app.display import print_episode, print_json, progress
        from zoplan.app.running.datasets import Dataset
        from zoplan.app.running.episode import run_episode
        from zoplan.app.running.setups import load

        name, setup, rehearsal = task_name(task), planner.setup(), robot.rehearsal()
        loaded = load(name)
        stored = None if dataset is None else Dataset(dataset, loaded)
        first_seed = setup.settings.get("seed", loaded.settings.get("seed", 0))
        for episode in range(episodes):
            own = setup.with_settings(seed=first_seed + episode) if episode else setup
            with progress(name, steps) as advance:
                summary = run_episode(
                    name, own, steps, advance, loaded, outputs.record, rehearsal, stored
                )
            (print_json if json else print_episode)(summary)
        if stored is not None:
            print(f"Saved {dataset} in {stored.path}", file=sys.stderr)
        if outputs.record is not None:
            outputs.write(outputs.record)


def view(
    task: str,
    /,
    planner: Flags,
    robot: OfPlant,
    port: int = 0,
    output: Path = Path("settings.toml"),
    record: Path | None = None,
) -> None:
    """Watch and tune a planner in the browser, until Ctrl-C. Only this machine can connect.

    Args:
        task: A name from `zoplan list`, a Gymnasium id, or the path of a task.py or its folder.
        port: On the loopback interface. With 0, the first free one from 8080.
        output: Where Save writes the settings. If that exists, a number is added to its name.
        record: Write a new MCAP file, for `zoplan replay`.
    """
    from zoplan.app.running.outputs import check_new_file, check_writable
    from zoplan.errors import check_integer

    check_integer("--port", port, 0, 65535)
    # The default is not checked, so that viewing works in any folder.
    if output != Path("settings.toml"):
        check_writable(output, "--output")
    if record is not None:
        check_new_file(record, "--record")
    from zoplan.app.viewer.session import run_view

    run_view(task_name(task), planner.setup(), port, output, record, robot.rehearsal())


def replay(
    recording: Path,
    /,
    video: Path | None = None,
    report: Path | None = None,
    view: bool = False,
    port: int = 0,
    task: str | None = None,
    json: bool = False,
) -> None:
    """Summarise a recording, also one that a crash has cut off, and show it again.

    Args:
        recording: From `run --record`, `view --record` or `Controller(record=...)`.
        video: Write an .mp4 or a .gif.
        report: Write one HTML page.
        view: Play it in the browser, until Ctrl-C.
        port: For that, on the loopback interface. With 0, the first free one from 8080.
        task: Take the model from this task, for a recording from another version of MuJoCo.
        json: Print one JSON object instead.
    """
    from zoplan.app.display import print_facts, print_json
    from zoplan.app.media.summary import facts, figures
    from zoplan.app.running.outputs import model_of, prepared
    from zoplan.errors import check_integer
    from zoplan.recording.reader import load_recording

    check_integer("--port", port, 0, 65535)
    loaded = load_recording(recording)
    with prepared(video, report) as outputs:
        if json:
            print_json(figures(loaded))
        else:
            print_facts(facts(loaded))
        outputs.write(recording, task)
    if view:
        from zoplan.app.viewer.playback import play

        play(loaded, model_of(loaded, task), port)


def bench(
    tasks: tuple[str, ...] = (),
    /,
    *,
    planner: Flags,
    robot: OfPlant,
    seeds: int = 5,
    steps: int = 1000,
    workers: int | None = None,
    ray: str | None = None,
    json: bool = False,
) -> None:
    """Run tasks on several seeds, and print a table of their returns. If killed, it resumes.

    Args:
        tasks: Names, Gymnasium ids or paths. By default, all the built-in tasks.
        seeds: Episodes per task. Their seeds count up from --seed.
        steps: Control ticks per episode.
        workers: Local processes, which share the cores. By default the cores over --threads.
        ray: Use the Ray cluster at this address instead: auto, or HOST:PORT.
        json: Print JSON instead, with every episode.
    """
    from zoplan.app.display import print_bench, print_json, progress
    from zoplan.app.experiments.bench import run_bench

    names = tuple(map(task_name, tasks)) or TASK_NAMES
    with progress("bench", len(names) * seeds) as advance:
        rows = run_bench(
            names, planner.setup(), seeds, steps, advance, workers, ray, robot.rehearsal()
        )
    (print_json if json else print_bench)(rows)


def tune(
    task: str,
    /,
    planner: Flags,
    output: Path = Path("tuned.toml"),
    tick_ms: float | None = None,
    candidates: int = 80,
    population: int = 10,
    search: str = "cma-es",
    seeds: int = 2,
    check_seeds: int = 5,
    steps: int = 1000,
    workers: int | None = None,
    ray: str | None = None,
    retime: bool = False,
    json: bool = False,
) -> None:
    """Search for better settings, and write them for `run --config`. If killed, it resumes.

    Args:
        task: A name from `zoplan list`, a Gymnasium id, or the path of a task.py or its folder.
        output: The settings file to write. It must not exist yet.
        tick_ms: The time that a tick may take on this machine. By default the control period.
        candidates: How many settings to try.
        population: How many of them at a time.
        search: The sampler that proposes them.
        seeds: Episodes for each.
        check_seeds: Episodes on other seeds, on which the winner is compared with the start.
        steps: Control ticks per episode.
        workers: Local processes. By default, one per core.
        ray: Use the Ray cluster at this address instead: auto, or HOST:PORT.
        retime: Measure this machine's speed again, instead of using what the cache has.
        json: Print one JSON object instead.
    """
    from zoplan.app.display import print_json, print_tuning, progress
    from zoplan.app.experiments.tuning.search import Budget, tune
    from zoplan.app.running.config import as_text
    from zoplan.app.running.outputs import check_new_file

    task = task_name(task)
    budget = Budget(candidates, population, search, seeds, check_seeds, steps)
    check_new_file(output, "--output")
    with progress("tune", budget.episodes) as advance:
        winner, result = tune(task, planner.setup(), budget, tick_ms, retime, workers, ray, advance)
    output.write_text(as_text(winner), "utf-8")
    (print_json if json else print_tuning)(result | {"output": str(output)})


def identify(
    model: Path,
    logs: tuple[Path, ...] = (),
    /,
    output: Path | None = None,
    report: Path | None = None,
    columns: tuple[str, ...] = (),
    only: tuple[str, ...] = (),
    fixed: tuple[str, ...] = (),
    json: bool = False,
) -> None:
    """Fit a model to logs of the real robot, and print what they determine.

    Args:
        model: An MJCF or URDF file.
        logs: Recordings, or CSV files with columns named time, ctrl.ACTUATOR, and SENSOR or
            qpos.JOINT.
        output: Write the fitted model as MJCF.
        report: Write one HTML page with the values, and plots of measured and predicted readings.
        columns: Other names of columns, as in tau1=ctrl.shoulder stamp_s=time.
        only: The parameters to fit, as in mass.arm damping delay. By default, all.
        fixed: The parameters to leave as they are.
        json: Print one JSON object instead.
    """
    from zoplan.app.display import print_fit
    from zoplan.app.logs.command import identify_files

    print_fit(identify_files(model, logs, output, report, columns, only, fixed), json)


def doctor(
    model: str | None = None,
    /,
    period: float | None = None,
    horizon: float | None = None,
    contacts: str | None = None,
    threads: int | None = None,
    floating_base: bool = False,
    package_dirs: tuple[Path, ...] = (),
    json: bool = False,
) -> None:
    """Check the installation, or else a model: its back end, accuracy, speed and samples.

    Args:
        model: An MJCF or URDF file, a name from `zoplan list`, or a task.py or its folder.
        period: Seconds between ticks. By default the task's, or 0.02.
        horizon: Seconds to look ahead. By default the task's, or what suits the model.
        contacts: For the costly pairs of geoms: exact, capsules or drop.
        threads: Rollout threads. By default, one per core.
        floating_base: Let a URDF's root link move freely.
        package_dirs: Where the packages of a URDF's meshes are.
        json: Print one JSON object instead.
    """
    from zoplan.app.display import print_checks, print_findings, print_json, print_robot

    if model is None:
        from zoplan.app.installation import FAILED, check_installation

        if (period, horizon, contacts, threads) != (None,) * 4 or floating_base or package_dirs:
            raise ValueError("Those flags need a model. Without one, only --json is taken.")
        checks = check_installation()
        (print_json if json else print_checks)(checks)
        if any(check["verdict"] == FAILED for check in checks.values()):
            sys.exit(1)
        return
    from zoplan.app.doctor import compare_with_pinocchio, examine
    from zoplan.robots.urdf.loading import load_urdf

    robot = None
    robot_findings = dict[str, Any]()
    if model.lower().endswith((".urdf", ".xacro")):
        robot = load_urdf(model, floating_base, package_dirs)
        robot_findings = {"notes": list(robot.notes), "pinocchio": compare_with_pinocchio(robot)}
        if not json:  # at once, since a note may explain why the rest fails
            print_robot(robot_findings)
    elif floating_base or package_dirs:
        raise ValueError("--floating-base and --package-dirs are for files that end in .urdf.")
    with contextlib.redirect_stdout(sys.stderr):
        findings = examine(task_name(model), period, horizon, contacts, threads, robot)
    (print_json if json else print_findings)(findings | robot_findings)
    if robot_findings and robot_findings["pinocchio"]["agrees"] is False:
        sys.exit(1)


def _dispatch(arguments: Sequence[str]) -> None:
    """Parse the arguments and run their command.

    tyro gets only that command's function. Given them all at once, it would import typeguard and
    start a third slower.
    """
    functions: list[Any] = [run, view, replay, bench, tune, identify, doctor]
    commands = {"list": list_tasks} | {f.__name__: f for f in functions}
    if arguments and (name := arguments[0]) in commands:
        config = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)
        tyro.cli(commands[name], prog=f"zoplan {name}", args=arguments[1:], config=config)
        return
    # With no command, only their names and summaries are needed, for the help or the error.
    titles: Any = tuple(
        make_dataclass(name, [], namespace={"__doc__": (function.__doc__ or "").split("\n")[0]})
        for name, function in commands.items()
    )
    description = "Sampling-based model-predictive control on compiled MuJoCo rollouts."
    tyro.cli(Union[titles], prog="zoplan", description=description, args=arguments)  # noqa: UP007


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    # SIGTERM unwinds like Ctrl-C, so that helper processes end and drafts are removed.
    usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with sharing_warnings():
            _dispatch(sys.argv[1:] if arguments is None else arguments)
    except BrokenPipeError:
        return 1
    except (ValueError, OSError, ModuleNotFoundError) as error:
        if os.environ.get("ZOPLAN_TRACEBACK"):
            raise
        print(f"zoplan: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        signal.signal(signal.SIGTERM, usual)
    return 0
