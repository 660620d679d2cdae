//! The standard library's instant.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::Value;
use super::column_type::column_type;

const NANOS: i128 = 1_000_000_000;

fn instant(time: SystemTime) -> Value {
    let since = time.duration_since(UNIX_EPOCH).map(|after| after.as_nanos().cast_signed());
    let nanos = since.unwrap_or_else(|before| -before.duration().as_nanos().cast_signed());
    Value::Timestamp(nanos.div_euclid(NANOS) as i64, nanos.rem_euclid(NANOS) as u32)
}

fn time((seconds, nanos): (i64, u32)) -> Option<SystemTime> {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let second = if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    second?.checked_add(Duration::from_nanos(nanos.into()))
}

column_type!(SystemTime, Timestamp, |this| instant(*this), |value| value.to_instant().and_then(time));

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_before_1970_keeps_its_fraction() {
        let early = UNIX_EPOCH - Duration::from_millis(1250);
        assert_eq!(instant(early), Value::Timestamp(-2, 750_000_000));
        assert_eq!(time((-2, 750_000_000)), Some(early));
    }
}
