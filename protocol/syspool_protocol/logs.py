"""Structured logs: one JSON object a line on standard error.

    log = get_logger(__name__)
    log.info("listening", url=url)

writes `{"time": ..., "level": "info", "logger": ..., "event": "listening", "url": ...}`.
Records of libraries take the same form, with their message as the event.
"""

import json
import logging
import sys
from datetime import UTC, datetime

_CHATTY_LIBRARIES = ("httpx", "httpcore", "uvicorn")


class EventLogger:
    """`event` is a fixed name to search for; whatever varies goes in the fields."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger

    def debug(self, event: str, /, **fields: object) -> None:
        self._logger.debug(event, extra={"fields": fields})

    def info(self, event: str, /, **fields: object) -> None:
        self._logger.info(event, extra={"fields": fields})

    def warning(self, event: str, /, **fields: object) -> None:
        self._logger.warning(event, extra={"fields": fields})

    def error(self, event: str, /, **fields: object) -> None:
        self._logger.error(event, extra={"fields": fields})

    def exception(self, event: str, /, **fields: object) -> None:
        """An error, with the traceback of the exception being handled."""
        self._logger.exception(event, extra={"fields": fields})


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "event": record.getMessage(),
        }
        for name, value in getattr(record, "fields", {}).items():
            line.setdefault(name, value)
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        # ASCII only, so that a user's text can neither break the line nor drive a terminal.
        return json.dumps(line, default=str)


def get_logger(name: str) -> EventLogger:
    return EventLogger(logging.getLogger(name))


def configure_logging(level: int | str = logging.INFO) -> None:
    """Send all of this process's logs and warnings to standard error as JSON."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging._srcfile = None  # as its manual advises: no record shows where it was made
    logging.captureWarnings(True)
    for library in _CHATTY_LIBRARIES:
        logging.getLogger(library).setLevel(logging.WARNING)
