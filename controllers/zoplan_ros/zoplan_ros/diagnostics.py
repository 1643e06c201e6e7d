"""What the controller's node says about itself."""

import time
from collections.abc import Collection

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from zoplan import Report

_SHOWN_SECONDS = 5.0


class Refusals:
    """Keeps each topic's last refusal for a few seconds, even if good messages follow."""

    def __init__(self) -> None:
        self._last = dict[str, tuple[float, str]]()
        self._logged = dict[str, float]()

    def add(self, topic: str, error: Exception) -> str:
        """Return the text to log, which is empty if the topic was in the log within a second."""
        now = time.monotonic()
        text = f"Refused a message on {topic}. {error}"
        self._last[topic] = now, text
        if topic in self._logged and now - self._logged[topic] < 1:
            return ""
        self._logged[topic] = now
        return text

    def recent(self) -> list[str]:
        """Return the refusals of the last few seconds."""
        now = time.monotonic()
        return [text for then, text in self._last.values() if now - then <= _SHOWN_SECONDS]


def diagnosis(
    report: Report, lack: str, refusals: list[str], estimated: Collection[str]
) -> DiagnosticStatus:
    """Return the node's status. `lack` says why the state is incomplete, and shows in a fault."""
    levels = DiagnosticStatus
    warnings = [*filter(None, [report.warning]), *refusals]
    is_ok = report.status == "ok"
    level = levels.ERROR
    if is_ok or report.status == "waiting":
        level = levels.OK if is_ok and not warnings else levels.WARN
    values = {name: value for name, value in vars(report).items() if name != "terms"}
    values |= {f"term {name}": value for name, value in report.terms.items()}
    values["estimated velocities"] = ", ".join(sorted(estimated))
    sentences = [f"{report.status}.", report.reason, "" if is_ok else lack, *warnings]
    return DiagnosticStatus(
        level=level,
        message=" ".join(filter(None, sentences)),
        values=[KeyValue(key=name, value=str(value)) for name, value in values.items()],
    )
