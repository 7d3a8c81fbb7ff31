from syspool_worker import failure_streaks
from syspool_worker.failure_streaks import FailureStreak


def test_idle_passes_between_failures_do_not_end_a_streak_but_a_quiet_time_does(monkeypatch):
    streak = FailureStreak()
    for error in ("no", None, None, "never", None):
        streak.note(1, error)
    assert (streak.failures, streak.error) == (2, "never")
    monkeypatch.setattr(failure_streaks, "QUIET_SECONDS", -1)
    streak.note(1, None)
    assert streak.failures == 0


def test_a_success_of_a_later_version_ends_it_at_once():
    streak = FailureStreak()
    streak.note(2, "no")
    streak.note(1, None)  # a pass of the replaced version, ending late
    assert streak.failures == 1
    streak.note(3, None)
    assert streak.failures == 0
