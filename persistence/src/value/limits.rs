//! The values that a column refuses.
//!
//! An engine judges a value by the way it arrives: one that it refuses as a parameter may become NULL or `?` in a list,
//! or be cut to fit outside strict mode. So each value is judged here, once for every path.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::de::IgnoredAny;

use super::{Value, calendar, decimal};

/// What a column takes, among the values of its type. The default takes all.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Limits {
    pub(crate) integers: Option<RangeInclusive<i64>>,
    /// Integers inside that range which the engine would take for others, as MySQL's `YEAR` takes 24 for 2024. For a date,
    /// the seconds of a day that the engine's calendar lacks.
    pub(crate) gap: Option<RangeInclusive<i64>>,
    pub(crate) floats: Floats,
    /// A number is below ten to this power.
    pub(crate) whole_digits: Option<i32>,
    pub(crate) unsigned: bool,
    /// The first and the last second of a date or an instant.
    pub(crate) seconds: Option<RangeInclusive<i64>>,
    pub(crate) characters: Option<usize>,
    pub(crate) bytes: Option<usize>,
    pub(crate) refuses_nul: bool,
    /// The characters of a character set that lacks some.
    pub(crate) repertoire: Option<Arc<Repertoire>>,
    /// Text has to be a JSON document.
    pub(crate) json: bool,
    /// Text that looks like a number is stored as that number, as SQLite's type affinity does.
    pub(crate) parses_numbers: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(
    not(all(feature = "sqlite", feature = "mysql")),
    allow(dead_code, reason = "each engine makes only its own")
)]
pub(crate) enum Floats {
    #[default]
    All,
    NotNan,
    Finite,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Repertoire {
    name: String,
    /// In rising order. `None` for all of the Basic Multilingual Plane.
    characters: Option<Vec<char>>,
}

impl Repertoire {
    #[cfg(any(feature = "mysql", test))]
    pub(crate) fn new(name: &str, characters: Option<Vec<char>>) -> Self {
        Self { name: name.to_owned(), characters }
    }

    fn has(&self, character: char) -> bool {
        self.characters.as_ref().map_or(character <= '\u{ffff}', |known| known.binary_search(&character).is_ok())
    }
}

impl Limits {
    /// Those of an integer of this many bits, as far as an `i64` reaches.
    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub(crate) fn of_integer(bits: u32, is_signed: bool) -> Self {
        let largest = i64::MAX >> 63_u32.saturating_sub(bits - u32::from(is_signed));
        Self { integers: Some(if is_signed { -largest - 1 } else { 0 }..=largest), ..Self::default() }
    }

    /// Whether a glance shows that the column takes `value`. If not, [`objection`](Self::objection) decides.
    #[inline]
    pub(crate) fn plainly_allow(&self, value: &Value) -> bool {
        match value {
            Value::Null | Value::Bool(_) => true,
            Value::Int(number) => {
                self.gap.is_none() && self.integers.as_ref().is_none_or(|range| range.contains(number))
            }
            Value::Float(number) => number.is_finite() && !self.unsigned && self.whole_digits.is_none(),
            Value::Text(text) => {
                !(self.json || self.parses_numbers || self.refuses_nul && text.as_bytes().contains(&0))
                    && self.repertoire.is_none()
                    && self.characters.or(self.bytes).is_none_or(|most| text.len() <= most)
            }
            _ => false,
        }
    }

    /// Why the column does not take an encoded value, in words that follow "which".
    pub(crate) fn objection(&self, value: &Value) -> Option<String> {
        match value {
            Value::Int(number) => self.to_integer(*number),
            Value::Float(number) if !number.is_finite() => match self.floats {
                Floats::Finite => Some("holds finite numbers only".to_owned()),
                Floats::NotNan if number.is_nan() => Some("cannot hold NaN".to_owned()),
                _ => None,
            },
            Value::Float(number) => self.to_digits(&number.to_string()),
            Value::Decimal(digits) => self.to_digits(digits),
            Value::Text(text) => self.to_text(text).or_else(|| self.to_number_as_text(text)),
            Value::Json(text) if self.refuses_nul && has_escaped_nul(text) => self.to_text("\0"),
            Value::Json(text) => self.to_text(text).or_else(|| self.to_number_as_document(text)),
            Value::Bytes(bytes) => self.to_size(bytes.len()),
            Value::Date(_) | Value::DateTime(..) | Value::Timestamp(..) => self.to_instant(value),
            _ => None,
        }
    }

    /// Whether a date, an instant or a float comes before or after all that the column can hold. NaN comes after.
    pub(crate) fn beyond(&self, value: &Value) -> Option<Ordering> {
        if let Value::Float(number) = value {
            let is_refused = !number.is_finite() && self.objection(value).is_some();
            return is_refused.then_some(if *number < 0.0 { Ordering::Less } else { Ordering::Greater });
        }
        let range = self.seconds.as_ref()?;
        let is_dated = matches!(value, Value::Date(_) | Value::DateTime(..) | Value::Timestamp(..));
        let (seconds, _) = value.as_ref().to_instant().filter(|_| is_dated)?;
        (!range.contains(&seconds)).then(|| seconds.cmp(range.start()))
    }

    /// Whether `value` is text with a character that the column's character set lacks.
    pub(crate) fn lacks_characters_of(&self, value: &Value) -> bool {
        matches!(value, Value::Text(text) | Value::Json(text) if self.lacking_character(text).is_some())
    }

    /// Whether no row can equal `value`, though the engine might take it for a value that one does.
    pub(crate) fn rule_out(&self, value: &Value) -> bool {
        match value {
            Value::Text(text) => self.to_number_as_text(text).is_some(),
            Value::Float(_) => self.beyond(value).is_some(),
            // A float column holds larger numbers than the integers that it is sure to keep.
            Value::Int(_) if self.parses_numbers => false,
            Value::Json(_) | Value::Bytes(_) => false,
            _ => self.objection(value).is_some(),
        }
    }

    fn lacking_character(&self, text: &str) -> Option<(char, &str)> {
        let repertoire = self.repertoire.as_deref()?;
        Some((text.chars().find(|&character| !repertoire.has(character))?, &repertoire.name))
    }

    fn to_integer(&self, number: i64) -> Option<String> {
        if let Some(gap) = self.gap.as_ref().filter(|gap| gap.contains(&number)) {
            return Some(format!("holds nothing from {} to {}", gap.start(), gap.end()));
        }
        let range = self.integers.as_ref().filter(|range| !range.contains(&number))?;
        Some(format!("holds {} to {}", range.start(), range.end()))
    }

    fn to_instant(&self, value: &Value) -> Option<String> {
        let (seconds, _) = value.as_ref().to_instant()?;
        if self.gap.as_ref().is_some_and(|gap| gap.contains(&seconds)) {
            return Some("has no such day".to_owned());
        }
        let range = self.seconds.as_ref().filter(|range| !range.contains(&seconds))?;
        Some(format!("holds {} to {}", calendar::format(*range.start(), 0), calendar::format(*range.end(), 0)))
    }

    fn to_digits(&self, digits: &str) -> Option<String> {
        if self.unsigned && decimal::trim(digits).starts_with('-') {
            return Some("holds no negative numbers".to_owned());
        }
        let most = self.whole_digits.filter(|&most| decimal::magnitude(digits).is_some_and(|own| own > most))?;
        Some(format!("holds numbers below 1e{most}"))
    }

    fn to_size(&self, size: usize) -> Option<String> {
        self.bytes.filter(|&most| size > most).map(|most| format!("holds at most {most} bytes"))
    }

    fn to_text(&self, text: &str) -> Option<String> {
        if self.refuses_nul && text.contains('\0') {
            return Some("cannot hold the character NUL".to_owned());
        }
        if let Some((character, name)) = self.lacking_character(text) {
            return Some(format!("has the character set {name}, without {character:?}"));
        }
        if let Some(most) = self.characters.filter(|&most| text.len() > most && text.chars().count() > most) {
            return Some(format!("holds at most {most} characters"));
        }
        if self.json && serde_json::from_str::<IgnoredAny>(text).is_err() {
            return Some("holds JSON only".to_owned());
        }
        self.to_size(text.len())
    }

    /// The number is read back as text, which has to be the same.
    fn to_number_as_text(&self, text: &str) -> Option<String> {
        let stored = self.stored_number(text).filter(|stored| stored != text)?;
        Some(format!("has a numeric type and would store {stored}"))
    }

    fn to_number_as_document(&self, text: &str) -> Option<String> {
        self.to_number_as_text(text).filter(|_| !text.contains(['.', 'e', 'E']))
    }

    /// The text of the number that the column would make of `text`.
    fn stored_number(&self, text: &str) -> Option<String> {
        let bare = text.trim_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
        if !self.parses_numbers || bare.contains(|next: char| next.is_alphabetic() && !matches!(next, 'e' | 'E')) {
            return None;
        }
        if let Some(integer) = bare.parse::<i64>().ok().filter(|&integer| self.to_integer(integer).is_none()) {
            return Some(integer.to_string());
        }
        // SQLite writes a float with 15 digits, and with an exponent if it is very large or small.
        let float: f64 = bare.parse().ok()?;
        let is_plain = float == 0.0 || (1e-4..1e15).contains(&float.abs());
        let short: f64 = format!("{float:.14e}").parse().ok()?;
        Some(if is_plain { (short + 0.0).to_string() } else { format!("{short:.1e}…") })
    }
}

fn has_escaped_nul(document: &str) -> bool {
    document.contains("\\u0000") && document.replace("\\\\", "").contains("\\u0000")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_numeric_column_takes_only_the_text_that_comes_back() {
        let limits = Limits { parses_numbers: true, ..Limits::default() };
        let takes = |text: &str| limits.objection(&Value::Text(text.into())).is_none();
        assert!(["1234", "-1.5", "", "inf", "12 a", "0x10", "e"].into_iter().all(takes));
        assert!(!["01234", "1.50", " 1", "+1", "1e3", ".5", "-0", "99999999999999999999"].into_iter().any(takes));
    }

    #[test]
    fn a_glance_allows_nothing_that_has_an_objection() {
        let repertoire = Some(Arc::new(Repertoire::new("utf8mb3", None)));
        let narrow = Limits { characters: Some(2), integers: Some(0..=9), unsigned: true, ..Limits::default() };
        for limits in [narrow, Limits { repertoire, floats: Floats::Finite, ..Limits::default() }] {
            let texts = ["ab", "abc", "éé", "😀"].map(|text| Value::Text(text.into()));
            let numbers = [Value::Int(9), Value::Int(10), Value::Float(-1.0), Value::Float(f64::INFINITY)];
            let refused: Vec<&Value> =
                texts.iter().chain(&numbers).filter(|value| limits.objection(value).is_some()).collect();
            assert!(refused.len() >= 2 && !refused.iter().any(|value| limits.plainly_allow(value)));
        }
    }
}
