//! The types of `jiff`. `Zoned` is left out, because no engine keeps the name of a zone.

use jiff::civil::{Date, DateTime, Time};
use jiff::{SignedDuration, Timestamp};

use super::calendar::{NANOS, SECONDS_PER_DAY};
use super::column_type::column_type;
use super::{Value, ValueRef};

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

/// Whole seconds and a positive fraction. Before 1970, `jiff` makes both negative.
fn split(duration: SignedDuration) -> (i64, u32) {
    let nanos = duration.as_nanos();
    (nanos.div_euclid(NANOS.into()) as i64, nanos.rem_euclid(NANOS.into()) as u32)
}

fn since_epoch(value: ValueRef<'_>) -> Option<SignedDuration> {
    let (seconds, nanos) = value.to_instant()?;
    SignedDuration::from_secs(seconds).checked_add(SignedDuration::from_nanos(nanos.into()))
}

fn civil(value: ValueRef<'_>) -> Option<DateTime> {
    EPOCH.checked_add(since_epoch(value)?).ok()
}

column_type!(
    Timestamp,
    Timestamp,
    |this| {
        let (seconds, nanos) = split(this.as_duration());
        Value::Timestamp(seconds, nanos)
    },
    |value| since_epoch(value).and_then(|duration| Self::from_duration(duration).ok())
);
column_type!(
    DateTime,
    DateTime,
    |this| {
        let (seconds, nanos) = split(this.duration_since(EPOCH));
        Value::DateTime(seconds, nanos)
    },
    |value| civil(value)
);
column_type!(
    Date,
    Date,
    |this| Value::Date((this.duration_since(EPOCH.date()).as_secs() / SECONDS_PER_DAY) as i32),
    |value| value.to_date().and_then(|days| civil(ValueRef::Date(days))).map(DateTime::date)
);
column_type!(Time, Time, |this| Value::Time(this.duration_since(Time::midnight()).as_nanos() as i64), |value| {
    value.to_time().and_then(|nanos| Time::midnight().checked_add(SignedDuration::from_nanos(nanos)).ok())
});
