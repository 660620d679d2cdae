//! Dates and times as ISO text, for the engines that store or send them so.
//!
//! The written form, `2024-02-29 13:05:00.250`, is the one that SQLite's own functions use, and it sorts as text.

pub(crate) const SECONDS_PER_DAY: i64 = 86_400;
pub(crate) const NANOS: i64 = 1_000_000_000;

/// The seconds of the years 0 to 9999, which SQLite's functions and MySQL's columns cover.
pub(crate) const FOUR_DIGIT_YEARS: std::ops::RangeInclusive<i64> = -62_167_219_200..=253_402_300_799;

const DAYS_PER_400_YEARS: i64 = 146_097;
const MONTH_LENGTHS: [i64; 12] = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];

fn month_length(year: i64, month: i64) -> i64 {
    let leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    MONTH_LENGTHS[month as usize - 1] + i64::from(month == 2 && leap)
}

fn first_day_of(year: i64) -> i64 {
    let leap_days = |year: i64| year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    365 * (year - 1970) + leap_days(year - 1) - leap_days(1969)
}

/// Days since 1970-01-01, if there is such a date.
pub(crate) fn days(year: i64, month: i64, day: i64) -> Option<i64> {
    let valid = (1..=12).contains(&month) && (1..=month_length(year, month)).contains(&day);
    valid.then(|| first_day_of(year) + (1..month).map(|earlier| month_length(year, earlier)).sum::<i64>() + day - 1)
}

fn civil(days: i64) -> (i64, i64, i64) {
    let mut year = 1971 + (days * 400).div_euclid(DAYS_PER_400_YEARS);
    while first_day_of(year) > days {
        year -= 1;
    }
    let (mut month, mut rest) = (1, days - first_day_of(year));
    while rest >= month_length(year, month) {
        rest -= month_length(year, month);
        month += 1;
    }
    (year, month, rest + 1)
}

pub(crate) fn format_date(days: impl Into<i64>) -> String {
    let (year, month, day) = civil(days.into());
    format!("{}{:04}-{month:02}-{day:02}", if year < 0 { "-" } else { "" }, year.abs())
}

pub(crate) fn format_time(nanos: i64) -> String {
    let (seconds, fraction) = (nanos / NANOS, nanos % NANOS);
    let whole = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    match fraction {
        0 => whole,
        _ if fraction % 1_000_000 == 0 => format!("{whole}.{:03}", fraction / 1_000_000),
        _ if fraction % 1000 == 0 => format!("{whole}.{:06}", fraction / 1000),
        _ => format!("{whole}.{fraction:09}"),
    }
}

pub(crate) fn format(seconds: i64, nanos: u32) -> String {
    let time = seconds.rem_euclid(SECONDS_PER_DAY) * NANOS + i64::from(nanos);
    format!("{} {}", format_date(seconds.div_euclid(SECONDS_PER_DAY)), format_time(time))
}

fn number(digits: &str) -> Option<i64> {
    digits.parse().ok().filter(|_| digits.len() <= 9 && digits.bytes().all(|digit| digit.is_ascii_digit()))
}

/// Nanoseconds since midnight of `HH:MM[:SS[.fraction]]`.
pub(crate) fn parse_time(text: &str) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let (fraction, excess) = fraction.split_at_checked(9).unwrap_or((fraction, ""));
    if !excess.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let mut parts = whole.splitn(3, ':');
    let (hour, minute) = (number(parts.next()?)?, number(parts.next()?)?);
    let second = parts.next().map_or(Some(0), number)?;
    let nanos = number(fraction)? * 10_i64.pow(9 - fraction.len() as u32);
    (hour < 24 && minute < 60 && second < 60).then(|| (hour * 3600 + minute * 60 + second) * NANOS + nanos)
}

/// Seconds east of UTC of `Z`, `UTC`, `+HH`, `+HHMM` or `+HH:MM`.
fn parse_offset(text: &str) -> Option<i64> {
    let sign = match text.as_bytes() {
        b"" | b"Z" | b"z" | b"UTC" => return Some(0),
        [b'+', ..] => 1,
        [b'-', ..] => -1,
        _ => return None,
    };
    let (hours, rest) = text[1..].split_at_checked(2)?;
    let minutes = if rest.is_empty() { "00" } else { rest.strip_prefix(':').unwrap_or(rest) };
    let hours = number(hours).filter(|&hours| hours < 24)?;
    let minutes = number(minutes).filter(|&count| count < 60 && minutes.len() == 2)?;
    Some(sign * (hours * 3600 + minutes * 60))
}

/// A date with an optional time and offset, as it was written.
pub(crate) struct Written {
    pub(crate) days: i64,
    /// Nanoseconds since midnight.
    pub(crate) time: i64,
    /// Seconds east of UTC.
    pub(crate) offset: i64,
}

/// The year needs four digits, since `16-12-25` may mean several dates.
pub(crate) fn parse_written(text: &str) -> Option<Written> {
    let (date, rest) = text.split_once(['T', ' ']).unwrap_or((text, "00:00"));
    let (sign, date) = date.strip_prefix('-').map_or((1, date), |date| (-1, date));
    let (year, month_and_day) = date.split_once('-').filter(|(year, _)| year.len() >= 4)?;
    let (month, day) = month_and_day.split_once('-')?;
    let days = days(sign * number(year)?, number(month)?, number(day)?)?;
    let (time, offset) = rest.split_at(rest.find(['Z', 'z', '+', '-', ' ']).unwrap_or(rest.len()));
    Some(Written { days, time: parse_time(time)?, offset: parse_offset(offset.trim())? })
}

/// Seconds and nanoseconds since 1970 of a date, with an optional time and offset.
pub(crate) fn parse(text: &str) -> Option<(i64, u32)> {
    let Written { days, time, offset } = parse_written(text)?;
    Some((days * SECONDS_PER_DAY + time / NANOS - offset, (time % NANOS) as u32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_day_of_three_millennia_survives_a_round_trip() {
        for day in (-800_000..400_000).step_by(7) {
            let seconds = day * SECONDS_PER_DAY + 3723;
            assert_eq!(parse(&format(seconds, 5000)), Some((seconds, 5000)));
        }
        assert_eq!(format(951_782_400, 0), "2000-02-29 00:00:00");
    }

    #[test]
    fn offsets_count_and_impossible_dates_are_refused() {
        assert_eq!(parse("1970-01-01T02:00:00.5+01:30"), Some((1800, 500_000_000)));
        for text in [
            "2023-02-29",
            "2023-13-01",
            "2023-01-01 24:00",
            "0000-00-00",
            "soon",
            "2023-01-01 1:2 é",
            "16-12-25",
            "2023-01-01T00:00+99:99",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
