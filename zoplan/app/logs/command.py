"""`zoplan identify`: reads the files, fits, and writes the results."""

from collections.abc import Sequence
from pathlib import Path

from zoplan.app.logs.log_files import read_logs
from zoplan.app.running.outputs import check_writable
from zoplan.errors import check_choice
from zoplan.files import replacing
from zoplan.identification.fitting import identify
from zoplan.identification.result import Fit
from zoplan.physics.model.mjcf import included_files, read_spec
from zoplan.robots.urdf.loading import load_urdf


def identify_files(
    model: Path,
    logs: Sequence[Path],
    output: Path | None,
    report: Path | None,
    columns: Sequence[str],
    only: Sequence[str],
    fixed: Sequence[str],
) -> Fit:
    """Fit the model in an MJCF or URDF file. The paths to write are checked first."""
    if not logs:
        raise ValueError("Name at least one log after the model: a CSV file or a recording.")
    is_urdf = model.suffix.lower() == ".urdf"
    spec = load_urdf(model).spec.copy() if is_urdf else read_spec(model)
    inputs = [model, *logs, *([] if is_urdf else included_files(model))]
    for flag, path in (("--output", output), ("--report", report)):
        if path is not None:
            check_writable(path, flag)
            if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
                raise ValueError(f"{flag} names the input {path}. Choose another file.")
    if output is not None:
        check_choice("ending for --output", output.suffix.lower(), (".xml", ".mjcf"))
    if report is not None:
        check_choice("ending for --report", report.suffix.lower(), (".html", ".htm"))
    fit = identify(spec, read_logs(spec, logs, columns), only=only or None, fixed=fixed)
    if output is not None:
        fit.save(output)
    if report is not None:
        from zoplan.app.logs.fit_report import fit_page

        with replacing(report) as draft:
            draft.write_text(fit_page(fit, model.name), "utf-8", "replace")
    return fit
