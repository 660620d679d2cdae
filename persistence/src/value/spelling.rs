//! Columns that may hold one value in several spellings, such as a UUID in capitals or a date with a `T`.
//!
//! The engine compares the spellings, so a search for a value has to allow for each. A sample of the column's rows says
//! which spelling to write, and whether an index can still find and sort its values.

use super::{SqlType, Storage, Value, ValueRef, calendar};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]

pub(crate) enum SpellingKind {
    Uuid,
    Date,
    Instant,
    Time,
    Decimal,
    Bool,
    /// Text in a column that also holds numbers.
    Text,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Spelling {
    pub(crate) kind: SpellingKind,
    /// The column has an index, and every sampled spelling is among those that are looked up there.
    pub(crate) searchable: bool,
    /// The quoted names of the table and the column, if it is searchable and comes first in its index.
    pub(crate) index: Option<(String, String)>,
    /// The column has an index, and the sampled spellings sort as their values do.
    pub(crate) sorted: bool,
    /// Some sampled row is not spelled as Envelope would write it.
    pub(crate) irregular: bool,
    /// The column's collation holds capitals equal to small letters.
    pub(crate) ignores_case: bool,
}

/// How a UUID or an instant is written to a column of text.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Style {
    pub(crate) capitals: bool,
    pub(crate) without_dashes: bool,
    /// A `T` stands between the date and the time.
    pub(crate) with_t: bool,
}

impl SpellingKind {
    pub(crate) fn of(field: SqlType) -> Option<Self> {
        Some(match field {
            SqlType::Uuid => Self::Uuid,
            SqlType::Date => Self::Date,
            SqlType::DateTime | SqlType::Timestamp => Self::Instant,
            SqlType::Time => Self::Time,
            SqlType::Decimal => Self::Decimal,
            SqlType::Bool => Self::Bool,
            SqlType::Text => Self::Text,
            _ => return None,
        })
    }

    /// Whether an index is searched for this spelling of its value.
    pub(crate) fn is_common(self, stored: ValueRef<'_>) -> bool {
        match (self, stored) {
            (Self::Uuid, ValueRef::Bytes(bytes)) => bytes.len() == 16,
            (Self::Uuid, ValueRef::Text(text)) => {
                let style = Style::of(self, stored);
                stored.to_uuid().is_some_and(|id| style.spell(&Value::Uuid(id)).as_deref() == Some(text))
            }
            (Self::Date, ValueRef::Text(text)) => {
                stored.to_date().is_some_and(|days| text.starts_with(&calendar::format_date(days)) && is_year(text))
            }
            (Self::Instant, ValueRef::Text(text)) => stored.to_instant().is_some_and(|(seconds, _)| {
                text.replacen('T', " ", 1).starts_with(&calendar::format(seconds, 0)) && is_year(text)
            }),
            (Self::Time, ValueRef::Text(text)) => stored
                .to_time()
                .is_some_and(|nanos| text.starts_with(&calendar::format_time(nanos - nanos % calendar::NANOS))),
            (Self::Decimal, ValueRef::Text(text)) => {
                let digits = text.trim_start_matches('-');
                super::decimal::is_plain(text) && (!digits.starts_with('0') || digits.starts_with("0.") || text == "0")
            }
            (Self::Text, ValueRef::Bytes(_)) => false,
            (Self::Bool | Self::Text, _) => true,
            _ => false,
        }
    }
}

impl Spelling {
    /// The spelling of a column of which no row has been seen yet.
    pub(crate) fn unsampled(kind: SpellingKind, is_indexed: bool) -> Box<Self> {
        Box::new(Self {
            kind,
            searchable: is_indexed,
            index: None,
            sorted: is_indexed,
            irregular: false,
            ignores_case: false,
        })
    }

    /// Whether the column's index would put `value` in the wrong place.
    pub(super) fn would_missort(&self, value: &Value) -> bool {
        let is_dated = matches!(self.kind, SpellingKind::Date | SpellingKind::Instant);
        let is_far = |(seconds, _): (i64, u32)| !calendar::FOUR_DIGIT_YEARS.contains(&seconds);
        self.sorted && is_dated && value.as_ref().to_instant().is_some_and(is_far)
    }
}

impl Storage {
    /// Learns from some of the column's values how to write, find and sort the others. Where `any_type` can be stored in any
    /// column, as on SQLite, text keeps its spelling even if the sample is regular, since any writer may add another.
    pub(crate) fn learn_spelling(&mut self, field: SqlType, sample: &[ValueRef<'_>], any_type: bool) {
        let Some(mut spelling) = self.spelling.take() else { return };
        let kind = spelling.kind;
        self.follow_majority(kind, sample, any_type);
        let is_number = self.ty.is_integer() || self.ty == SqlType::Double;
        let is_text =
            !is_number && self.ty != SqlType::Bytes && !matches!(kind, SpellingKind::Bool | SpellingKind::Text);
        spelling.irregular = !sample.iter().all(|&stored| self.would_write(field, stored, spelling.ignores_case));
        spelling.searchable &= !is_number && sample.iter().all(|&stored| kind.is_common(stored));
        spelling.index.take_if(|_| !spelling.searchable);
        // Other writers give the fraction of a second a fixed number of places, which sorts as well.
        let sorts = |&stored: &ValueRef<'_>| {
            Style::of(kind, stored) == self.style && stored.to_text().is_some_and(|text| !text.ends_with(['Z', 'z']))
        };
        spelling.sorted = match kind {
            SpellingKind::Text => true,
            SpellingKind::Decimal | SpellingKind::Bool => false,
            SpellingKind::Instant => spelling.searchable && sample.iter().all(sorts),
            _ => spelling.searchable && !spelling.irregular,
        };
        self.spelling = (spelling.irregular || any_type && is_text).then_some(spelling);
    }

    /// Writes UUIDs and instants as most rows have them.
    fn follow_majority(&mut self, kind: SpellingKind, sample: &[ValueRef<'_>], any_type: bool) {
        let most = |has: &dyn Fn(ValueRef<'_>) -> bool, lacks: &dyn Fn(ValueRef<'_>) -> bool| {
            sample.iter().filter(|&&stored| has(stored)).count()
                > sample.iter().filter(|&&stored| lacks(stored)).count()
        };
        let with = |test: fn(&u8) -> bool| move |stored: ValueRef<'_>| matches!(stored, ValueRef::Text(text) if text.as_bytes().iter().any(test));
        let is_blob = |stored: ValueRef<'_>| matches!(stored, ValueRef::Bytes(bytes) if bytes.len() == 16);
        let is_text = with(|_| true);
        match kind {
            SpellingKind::Uuid => {
                let has_dashes = with(|&byte| byte == b'-');
                self.style.capitals = most(&with(u8::is_ascii_uppercase), &with(u8::is_ascii_lowercase));
                self.style.without_dashes |= most(&|stored| is_text(stored) && !has_dashes(stored), &has_dashes);
                if any_type && most(&is_blob, &is_text) {
                    self.ty = SqlType::Bytes;
                } else if most(&is_text, &is_blob) {
                    self.ty = SqlType::Text;
                }
            }
            SpellingKind::Instant if matches!(self.ty, SqlType::DateTime | SqlType::Timestamp) => {
                let has_t = |stored: ValueRef<'_>| Style::of(kind, stored).with_t;
                if most(&has_t, &|stored| !has_t(stored)) {
                    (self.ty, self.style.with_t) = (SqlType::Text, true);
                }
            }
            _ => {}
        }
    }

    /// Whether a stored value is spelled as Envelope would write it. One that cannot be read does not count.
    fn would_write(&self, field: SqlType, stored: ValueRef<'_>, ignores_case: bool) -> bool {
        let Some(written) = stored.convert(field).map(|value| self.encode(value)) else { return true };
        match (written.as_ref(), stored) {
            (ValueRef::Bool(_) | ValueRef::Int(_), ValueRef::Int(_)) | (ValueRef::Float(_), ValueRef::Float(_)) => true,
            (ValueRef::Bytes(bytes), _) => stored == ValueRef::Bytes(bytes),
            (ValueRef::Bool(_), _) => false,
            (written, ValueRef::Text(text)) => written
                .to_text()
                .is_some_and(|written| written == text || ignores_case && written.eq_ignore_ascii_case(text)),
            _ => false,
        }
    }
}

/// Whether text starts with a year of four digits. Other years do not sort as text.
fn is_year(text: &str) -> bool {
    text.find('-') == Some(4)
}

impl Style {
    /// The style of a stored value.
    pub(crate) fn of(kind: SpellingKind, stored: ValueRef<'_>) -> Self {
        match (kind, stored) {
            (SpellingKind::Uuid, ValueRef::Text(text)) => Self {
                capitals: text.bytes().any(|letter| letter.is_ascii_uppercase()),
                without_dashes: !text.contains('-'),
                with_t: false,
            },
            (SpellingKind::Instant, ValueRef::Text(text)) => {
                Self { with_t: text.as_bytes().get(10) == Some(&b'T'), ..Self::default() }
            }
            _ => Self::default(),
        }
    }

    /// The text of a UUID or an instant.
    pub(crate) fn spell(self, value: &Value) -> Option<String> {
        let text = value.as_ref().to_text()?;
        match value {
            Value::Uuid(_) => {
                let text = if self.without_dashes { text.replace('-', "") } else { text.into_owned() };
                Some(if self.capitals { text.to_uppercase() } else { text })
            }
            Value::DateTime(..) | Value::Timestamp(..) if self.with_t => Some(text.replace(' ', "T")),
            _ => Some(text.into_owned()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_is_written_as_most_of_its_rows_are() {
        let learn = |sample: &[&str]| {
            let spelling = Some(Spelling::unsampled(SpellingKind::Uuid, true));
            let mut storage = Storage { spelling, ..Storage::new(SqlType::Text) };
            storage.learn_spelling(
                SqlType::Uuid,
                &Vec::from_iter(sample.iter().map(|text| ValueRef::Text(text))),
                false,
            );
            (storage.encode(Value::Uuid([0xab; 16])), storage.spelling.is_some())
        };
        let (capitals, small) = ("0F".repeat(16), "0f".repeat(16));
        assert_eq!(learn(&[&capitals]), (Value::Text("AB".repeat(16)), false));
        assert_eq!(learn(&[&capitals, &small, &small]), (Value::Text("ab".repeat(16)), true));
    }

    #[test]
    fn only_spellings_that_start_as_the_written_one_are_common() {
        let is_common = |text: &str| SpellingKind::Instant.is_common(ValueRef::Text(text));
        assert!(
            ["2024-02-29 13:05:00", "2024-02-29T13:05:00.250Z", "2024-02-29 13:05:00+00:00"].into_iter().all(is_common)
        );
        assert!(!["2024-02-29 13:05", "2024-02-29T14:05:00+01:00", "20245-02-28 13:05:00"].into_iter().any(is_common));
    }
}
