"""Progress lines."""

import time

from catweights.base.messages import progress


def test_progress_gives_the_time_left(monkeypatch, caplog):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    with progress("Counting", 8) as advance:
        for now[0] in (5.0, 30.0):
            advance(1)
    assert caplog.messages == ["Counting: 25%, about 0:01:30 left"]
