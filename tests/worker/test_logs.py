import json

from ftsync import logs


def test_json_lines_hold_back_repeats_and_keep_text_inert(capsys, monkeypatch):
    logs.configure("json")
    for number in range(5):
        logs.log.error("Shard %d: %s", number, "bad\nFORGED \x1b[0m")
    logs.log.error("Shard %d: %s", 0, "another fault")
    monkeypatch.setattr(logs, "REPEAT_SECONDS", 0)
    logs.log.error("Shard %d: %s", 0, "bad\nFORGED \x1b[0m")
    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert [(line["level"], line["message"], line.get("repeats")) for line in lines] == [
        ("error", "Shard 0: bad\\nFORGED \\x1b[0m", None),
        ("error", "Shard 0: another fault", None),
        ("error", "Shard 0: bad\\nFORGED \\x1b[0m", 4),
    ]
