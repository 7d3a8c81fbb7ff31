import json

from syspool_protocol.logs import JsonFormatter, get_logger


def test_a_record_is_one_line_whatever_its_fields_hold(caplog):
    get_logger("part").warning("refused", reason="a\nb\x1b\ud800", level="forged", id=2**63 - 1)
    line = JsonFormatter().format(caplog.records[0])
    assert line.isascii() and line.isprintable()
    record = json.loads(line)
    del record["time"]
    assert record == {
        "level": "warning",
        "logger": "part",
        "event": "refused",
        "reason": "a\nb\x1b\ud800",
        "id": 2**63 - 1,
    }
