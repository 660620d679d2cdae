//! The types of `time`. An `OffsetDateTime` is stored as its instant, and read back in UTC.

use time::{Date, Duration, OffsetDateTime, PrimitiveDateTime, Time};

use super::calendar::SECONDS_PER_DAY;
use super::column_type::column_type;
use super::{Value, ValueRef};

fn instant(value: ValueRef<'_>) -> Option<OffsetDateTime> {
    let (seconds, nanos) = value.to_instant()?;
    OffsetDateTime::from_unix_timestamp(seconds).ok()?.replace_nanosecond(nanos).ok()
}

column_type!(OffsetDateTime, Timestamp, |this| Value::Timestamp(this.unix_timestamp(), this.nanosecond()), |value| {
    instant(value)
});
column_type!(
    PrimitiveDateTime,
    DateTime,
    |this| Value::DateTime(this.assume_utc().unix_timestamp(), this.nanosecond()),
    |value| instant(value).map(|instant| Self::new(instant.date(), instant.time()))
);
column_type!(
    Date,
    Date,
    |this| Value::Date((this.midnight().assume_utc().unix_timestamp() / SECONDS_PER_DAY) as i32),
    |value| value.to_date().and_then(|days| instant(ValueRef::Date(days))).map(OffsetDateTime::date)
);
column_type!(Time, Time, |this| Value::Time((*this - Time::MIDNIGHT).whole_nanoseconds() as i64), |value| {
    value.to_time().map(|nanos| Time::MIDNIGHT + Duration::nanoseconds(nanos))
});
