"""Sets up logging as text or JSON, with repeats suppressed and control characters escaped."""

import logging
import sys
import time
from datetime import UTC, datetime

import orjson

from ftsync_producers.shared.terminal import escape_controls

log = logging.getLogger("ftsync")

REPEAT_SECONDS = 30.0
MAX_REMEMBERED = 1000


class _RateLimit(logging.Filter):
    """Passes a repeated warning or error once in REPEAT_SECONDS, and counts the suppressed repeats."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[tuple[object, ...], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        # Ignore numeric arguments, since counts and durations differ from one repeat to the next.
        words = [str(a) for a in record.args or () if not isinstance(a, int | float)]
        key, now = (record.name, str(record.msg), *words), time.monotonic()
        last, suppressed = self._seen.get(key, (-REPEAT_SECONDS, 0))
        if now - last < REPEAT_SECONDS:
            self._seen[key] = last, suppressed + 1
            return False
        if len(self._seen) >= MAX_REMEMBERED:
            self._seen.clear()
        self._seen[key], record.repeats = (now, 0), suppressed
        return True


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message, repeats = escape_controls(record.getMessage()), getattr(record, "repeats", 0)
        trace = self.formatException(record.exc_info).split("\n") if record.exc_info else []
        if not self._as_json:
            suffix = f" ({repeats} more like this)" if repeats else ""
            line = f"{when} {record.levelname:7} {message}{suffix}"
            return "\n  ".join([line, *map(escape_controls, trace)])
        fields = {
            "time": when,
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": message,
        }
        optional = {"repeats": repeats, "traceback": list(map(escape_controls, trace))}
        return orjson.dumps(fields | {k: v for k, v in optional.items() if v}).decode()


def configure(log_format: str = "text") -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(log_format == "json"))
    handler.addFilter(_RateLimit())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.INFO)
