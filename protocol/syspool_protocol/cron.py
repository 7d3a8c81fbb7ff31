"""When a cron expression ticks. The compiler checks with this, and the server fires by it."""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

_LONGEST = 256
_NICKNAMES = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
# Dates and weekdays repeat every 28 years, and cronsim looks 50 ahead of any start.
_ANY_MOMENT = datetime(2001, 1, 1, tzinfo=UTC)


@cache
def zone_names() -> frozenset[str]:
    """Less `localtime`, which replicas could disagree on."""
    return frozenset(available_timezones() - {"localtime"})


def zone_named(name: str) -> tzinfo:
    """Raises ValueError for a name that is not in the IANA database."""
    if name == "UTC":
        return UTC
    if name not in zone_names():
        raise ValueError(f"there is no time zone `{name}`")
    return ZoneInfo(name)


@dataclass(frozen=True)
class Cron:
    fields: tuple[str, ...]  # second, minute, hour, day of the month, month, day of the week

    @classmethod
    def parse(cls, expression: str) -> "Cron":
        """Raises ValueError, with the reason, if it is malformed or would never tick."""
        if len(expression) > _LONGEST:
            raise ValueError(f"the cron expression is longer than {_LONGEST} characters")
        fields = _NICKNAMES.get(expression.strip(), expression).split()
        if len(fields) not in (5, 6):
            raise ValueError(
                f"a cron expression has 5 fields, or 6 with seconds first, not {len(fields)}"
            )
        cron = cls(("0", *fields)[-6:])
        try:
            first = cron.tick_after(_ANY_MOMENT, UTC)
        except CronSimError as error:
            raise ValueError(f"the cron expression has a {str(error).lower()} field") from None
        except (ValueError, TypeError, AssertionError):  # how cronsim meets `1#2/3` and the like
            raise ValueError("the cron expression is malformed") from None
        if first is None:
            raise ValueError("the cron expression never fires: no date matches it")
        return cron

    def tick_after(self, moment: datetime, zone: tzinfo) -> datetime | None:
        """The first tick later than `moment`, in UTC.

        Where the clocks change, a fixed time of day ticks once that day. An expression whose hour
        or minute starts with `*` follows real time instead. This is Debian's rule, which cronsim
        keeps only for five fields, so the seconds are added here.
        """
        seconds = self._seconds()
        # From the minute before, since the one that `moment` is in may have seconds left.
        start = datetime.fromtimestamp(moment.timestamp() // 60 * 60 - 1, zone)
        for minute in CronSim(" ".join(self.fields[1:]), start):
            for second in seconds:
                tick = datetime.fromtimestamp(minute.timestamp() + second, UTC)
                if tick > moment:
                    return tick
        return None

    def _seconds(self) -> list[int]:
        return sorted(CronSim(f"{self.fields[0]} * * * * *", _ANY_MOMENT).seconds)
