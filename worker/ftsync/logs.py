"""Log lines for people or for machines, with repeats held back and users' text kept inert."""

import logging
import sys
import time
from datetime import UTC, datetime

import orjson

from ftsync_producers.shared.terminal import inert

log = logging.getLogger("ftsync")

REPEAT_SECONDS = 30.0
MAX_REMEMBERED = 1000


class _RateLimit(logging.Filter):
    """Lets a repeated warning or error through twice a minute, with a count of those held back."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[tuple[object, ...], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        # Counts and durations differ from one repeat to the next, so only the words are compared.
        words = [str(a) for a in record.args or () if not isinstance(a, int | float)]
        key, now = (record.name, str(record.msg), *words), time.monotonic()
        last, held = self._seen.get(key, (-REPEAT_SECONDS, 0))
        if now - last < REPEAT_SECONDS:
            self._seen[key] = last, held + 1
            return False
        if len(self._seen) >= MAX_REMEMBERED:
            self._seen.clear()
        self._seen[key], record.repeats = (now, 0), held
        return True


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message, repeats = inert(record.getMessage()), getattr(record, "repeats", 0)
        trace = self.formatException(record.exc_info).split("\n") if record.exc_info else []
        if not self._as_json:
            held_back = f" ({repeats} more like this)" if repeats else ""
            line = f"{when} {record.levelname:7} {message}{held_back}"
            return "\n  ".join([line, *map(inert, trace)])
        fields = {
            "time": when,
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
        }
        extra = {"repeats": repeats, "traceback": list(map(inert, trace))}
        return orjson.dumps(
            fields | {"message": message} | {k: v for k, v in extra.items() if v}
        ).decode()


def configure(log_format: str = "text") -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(log_format == "json"))
    handler.addFilter(_RateLimit())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.INFO)
