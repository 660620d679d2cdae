//! The types of `chrono`. A zoned time is stored as its instant, and read back in UTC.

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Timelike, Utc};

use super::calendar::{NANOS, SECONDS_PER_DAY};
use super::column_type::column_type;
use super::{Value, ValueRef};

/// `chrono` counts a leap second as more than a second of nanoseconds, which no engine stores.
fn nanos(time: &impl Timelike) -> u32 {
    time.nanosecond().min(999_999_999)
}

fn instant(value: ValueRef<'_>) -> Option<DateTime<Utc>> {
    value.to_instant().and_then(|(seconds, nanos)| DateTime::from_timestamp(seconds, nanos))
}

column_type!(DateTime<Utc>, Timestamp, |this| Value::Timestamp(this.timestamp(), nanos(this)), |value| instant(value));
column_type!(DateTime<FixedOffset>, Timestamp, |this| Value::Timestamp(this.timestamp(), nanos(this)), |value| {
    instant(value).map(|instant| instant.fixed_offset())
});
column_type!(NaiveDateTime, DateTime, |this| Value::DateTime(this.and_utc().timestamp(), nanos(this)), |value| {
    instant(value).map(|instant| instant.naive_utc())
});
column_type!(
    NaiveDate,
    Date,
    |this| Value::Date((this.and_time(NaiveTime::MIN).and_utc().timestamp() / SECONDS_PER_DAY) as i32),
    |value| value.to_date().and_then(|days| instant(ValueRef::Date(days))).map(|instant| instant.date_naive())
);
column_type!(
    NaiveTime,
    Time,
    |this| Value::Time(i64::from(this.num_seconds_from_midnight()) * NANOS + i64::from(nanos(this))),
    |value| {
        let time =
            |nanos: i64| Self::from_num_seconds_from_midnight_opt((nanos / NANOS) as u32, (nanos % NANOS) as u32);
        value.to_time().and_then(time)
    }
);
