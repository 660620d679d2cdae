//! Compares a column with given values, so that one value and a list of them find the same rows.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use super::rows::List;
use super::scope::Operand;
use super::{Engine, Sql};
use crate::query::Comparison;
use crate::value::calendar::SECONDS_PER_DAY;
use crate::value::{Spelling, SpellingKind, SqlType, Storage, Value, ValueRef, decimal};

impl Comparison {
    pub(super) fn operator(self) -> &'static str {
        match self {
            Self::Equal => " = ",
            Self::NotEqual => " <> ",
            Self::Less => " < ",
            Self::AtMost => " <= ",
            Self::Greater => " > ",
            Self::AtLeast => " >= ",
        }
    }

    fn holds_for(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::AtLeast => order.is_ge(),
        }
    }
}

impl Operand {
    fn new_sql(&self) -> Sql {
        Sql::new(self.sql.engine)
    }

    fn canonical(&self) -> Sql {
        self.new_sql().canonical(&self.storage, &mut |sql| _ = sql.append(&self.sql)).clone()
    }

    fn is_unsorted(&self) -> bool {
        self.storage.spelling.as_ref().is_some_and(|spelling| !spelling.sorted)
    }

    /// The form that is compared with other expressions, and computed with. SQLite keeps exact decimals as text.
    pub(super) fn comparable(&self) -> Sql {
        let mut sql = self.new_sql();
        match (sql.engine, self.ty, self.storage.ty) {
            (Engine::Sqlite, SqlType::Decimal, _) if !self.storage.approximate => {
                sql.push("CAST(").append(&self.sql).push(" AS NUMERIC)")
            }
            (Engine::Postgres, _, SqlType::Json) => sql.append(&self.sql).push("::jsonb"),
            (_, SqlType::Date | SqlType::Time | SqlType::DateTime | SqlType::Timestamp, _) if self.is_unsorted() => {
                sql.absorb(self.canonical())
            }
            _ => sql.append(&self.sql),
        };
        sql
    }

    /// The form that sorts by value.
    pub(super) fn sortable(&self) -> Sql {
        if self.is_unsorted() { self.canonical() } else { self.comparable() }
    }

    /// The form that is compared with [`given`](Self::given) values.
    pub(super) fn subject(&self) -> Sql {
        if self.storage.spelling.is_some() { self.canonical() } else { self.comparable() }
    }

    fn compared_storage(&self) -> Storage {
        let storage = self.storage.of_canonical();
        Storage { cast: storage.cast.filter(|_| storage.ty != SqlType::Json), ..storage }
    }

    /// The servers keep microseconds, and each has its own ways to drop the rest.
    fn within_precision(&self, value: Value) -> Value {
        let is_timed = matches!(value, Value::Time(_) | Value::DateTime(..) | Value::Timestamp(..));
        let micros = || Storage { scale: Some(6), ..Storage::new(SqlType::Timestamp) }.round(&value);
        (is_timed && self.sql.engine != Engine::Sqlite).then(micros).flatten().unwrap_or(value)
    }

    /// A value to be compared with the [`subject`](Self::subject).
    pub(super) fn given(&self, value: Value) -> Sql {
        let storage = self.compared_storage();
        let whole_digits = || value.as_ref().to_decimal().and_then(|digits| decimal::magnitude(&digits)).unwrap_or(0);
        let number_type =
            (storage.ty == SqlType::Decimal).then(|| (self.sql.engine.spec().decimal_type)(whole_digits()));
        let mut sql = self.new_sql();
        match number_type.flatten() {
            Some(name) => sql.push("CAST(").value(value, &storage).push(&format!(" AS {name})")),
            None => sql.value(self.within_precision(value), &storage),
        };
        sql
    }

    /// The subject in a character set that has every character.
    pub(super) fn in_unicode(&self) -> Sql {
        self.new_sql().push("CONVERT(").append(&self.sql).push(" USING utf8mb4) COLLATE utf8mb4_bin").clone()
    }

    /// Writes the condition that the operand compares so with `value`.
    pub(super) fn compare(&self, sql: &mut Sql, comparison: Comparison, value: Value) {
        if let (Value::Date(day), true) = (&value, self.has_times_of_day()) {
            return self.compare_day(sql, comparison, *day);
        }
        let limits = &self.storage.limits;
        let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
        let encoded = self.storage.encode(value.clone());
        let beyond = limits.beyond(&encoded).map(Ordering::reverse);
        // An expression's type may be narrower than its values, so only text or an integer column's limit is judged by it.
        let has_other_type =
            (matches!(encoded, Value::Text(_)) || limits.integers.is_some()) && !self.storage.holds(&encoded);
        let is_no_value = has_other_type || limits.rule_out(&encoded);
        sql.push("(");
        if let Some(order) = beyond.or((is_equality && is_no_value).then_some(Ordering::Less)) {
            // Every row has the same answer, unless it is NULL.
            sql.append(&self.sql).push(if comparison.holds_for(order) { " = " } else { " <> " }).append(&self.sql);
        } else if limits.gap.is_some() && self.storage.ty.is_integer() && is_no_value {
            // Beside a `YEAR`, MySQL would take the number for a year too.
            sql.append(&self.sql).push(" + 0").push(comparison.operator()).literal(encoded);
        } else if self.storage.ty == SqlType::Date && self.storage.is_too_fine(&value) {
            sql.append(&self.sql).push(comparison.operator()).literal(self.within_precision(value));
        } else if limits.lacks_characters_of(&encoded) {
            sql.absorb(self.in_unicode()).push(comparison.operator()).literal(encoded);
        } else if !is_equality && self.storage.spelling.as_ref().is_some_and(|own| own.kind == SpellingKind::Text) {
            sql.append(&self.sql).push(comparison.operator()).literal(value);
        } else {
            let given = self.given(value.clone());
            match comparison {
                Comparison::Equal => {
                    sql.narrow(&self.storage, &mut |sql| _ = sql.append(&self.sql), &mut |sql| _ = sql.append(&given));
                }
                Comparison::NotEqual => {}
                _ => self.narrow_range(sql, comparison, value),
            }
            sql.absorb(self.subject()).push(comparison.operator()).absorb(given);
        }
        if self.may_be_zero_date() && comparison != Comparison::Equal {
            sql.push(" AND ").append(&self.sql).push(" <> 0");
        }
        sql.push(")");
    }

    /// Whether a date's column also holds times of day, which the field drops.
    pub(super) fn has_times_of_day(&self) -> bool {
        let is_instant =
            matches!(self.storage.ty, SqlType::DateTime | SqlType::Timestamp | SqlType::BigInt | SqlType::Double);
        self.ty == SqlType::Date && is_instant && self.storage.spelling.is_none()
    }

    /// Compares with a whole day, in a way that an index can serve.
    fn compare_day(&self, sql: &mut Sql, comparison: Comparison, day: i32) {
        let instant = Self { ty: SqlType::DateTime, ..self.clone() };
        let (start, end) = (Value::Date(day), Value::Date(day.saturating_add(1)));
        match comparison {
            Comparison::Less | Comparison::AtLeast => instant.compare(sql, comparison, start),
            Comparison::AtMost => instant.compare(sql, Comparison::Less, end),
            Comparison::Greater => instant.compare(sql, Comparison::AtLeast, end),
            Comparison::Equal => {
                instant.compare(sql.push("("), Comparison::AtLeast, start);
                instant.compare(sql.push(" AND "), Comparison::Less, end);
                sql.push(")");
            }
            Comparison::NotEqual => {
                instant.compare(sql.push("("), Comparison::Less, start);
                instant.compare(sql.push(" OR "), Comparison::AtLeast, end);
                sql.push(")");
            }
        }
    }

    /// The day of a column that [`has_times_of_day`](Self::has_times_of_day).
    fn day(&self) -> Self {
        let mut sql = self.new_sql();
        match self.storage.ty {
            SqlType::BigInt => sql.push("date(").append(&self.sql).push(", 'unixepoch')"),
            _ => sql.push("date(").append(&self.sql).push(")"),
        };
        let mut storage = Storage::new(SqlType::Date);
        // The first day counts though the column may lack its start.
        let days = |seconds: &RangeInclusive<i64>| {
            seconds.start() - seconds.start().rem_euclid(SECONDS_PER_DAY)..=*seconds.end()
        };
        storage.limits.seconds = self.storage.limits.seconds.as_ref().map(days);
        storage.limits.gap = self.storage.limits.gap.clone();
        Self { sql, storage, ..self.clone() }
    }

    /// Whether it is a date of MySQL's whose field can be empty, as it is for the zero date.
    pub(super) fn may_be_zero_date(&self) -> bool {
        let is_dated = matches!(self.storage.ty, SqlType::Date | SqlType::DateTime);
        self.sql.engine.is_mysql() && is_dated && (self.nullable || self.storage.zero_date)
    }

    /// Itself, with one spelling for each value.
    pub(super) fn unified(self) -> Self {
        match self.storage.spelling.as_ref().filter(|spelling| spelling.irregular) {
            Some(_) => Self { sql: self.canonical(), storage: self.storage.of_canonical(), ..self },
            None => self,
        }
    }

    /// Forms of the two that are equal if their values are, unless they have those already.
    pub(super) fn in_common_with(&self, other: &Self) -> Option<[Sql; 2]> {
        let is_irregular =
            |operand: &Self| operand.storage.spelling.as_ref().is_some_and(|spelling| spelling.irregular);
        let is_spelled =
            self.ty == SqlType::Uuid || self.storage.spelling.is_some() || other.storage.spelling.is_some();
        let is_alike = (self.storage.ty, self.storage.style) == (other.storage.ty, other.storage.style);
        let differs = is_spelled && (!is_alike || is_irregular(self) || is_irregular(other));
        let kind = SpellingKind::of(self.ty).filter(|_| differs && self.ty == other.ty)?;
        Some([self, other].map(|operand| {
            let (before, after) = (operand.sql.engine.spec().uuid_as_text)(operand.storage.ty);
            let storage = Storage { spelling: Some(Spelling::unsampled(kind, false)), ..Storage::new(SqlType::Text) };
            operand
                .new_sql()
                .canonical(&storage, &mut |sql| _ = sql.push(before).append(&operand.sql).push(after))
                .clone()
        }))
    }

    /// Lets an index serve one end of a range, up to the part in which the spellings differ. Adds an `AND`.
    fn narrow_range(&self, sql: &mut Sql, comparison: Comparison, value: Value) {
        let Some(spelling) = self.storage.spelling.as_ref().filter(|spelling| spelling.sorted) else { return };
        let is_lower_bound = comparison.holds_for(Ordering::Greater);
        let shared = match spelling.kind {
            SpellingKind::Date => 10,
            SpellingKind::Instant => 19,
            SpellingKind::Time => 8,
            _ => {
                sql.append(&self.sql).push(comparison.operator()).value(value, &self.storage).push(" AND ");
                return;
            }
        };
        let text = self.storage.style.spell(&value).filter(|text| spelling.kind.is_common(ValueRef::Text(text)));
        if let Some(start) = text.as_deref().and_then(|text| text.get(..shared)) {
            let (operator, end) = if is_lower_bound { (" >= ", "") } else { (" < ", "~") };
            sql.append(&self.sql).push(operator).string(format!("{start}{end}")).push(" AND ");
        }
    }

    /// Lets an index serve a list of values. Adds an `AND`.
    fn narrow_list(&self, sql: &mut Sql, values: impl Iterator<Item = Value>) {
        let Some((table, column)) = self.storage.spelling.as_ref().and_then(|spelling| spelling.index.as_ref()) else {
            return;
        };
        let storage = self.compared_storage();
        let stored = format!("s.{column}");
        sql.append(&self.sql).push(" IN (SELECT ").push(&stored).push(" FROM ");
        sql.rows(List::of(&[&storage], values.map(|value| vec![value])));
        sql.push(sql.engine.spec().list_join).push(table).push(" AS s WHERE ");
        sql.narrow(&self.storage, &mut |sql| _ = sql.push(&stored), &mut |sql| _ = sql.cell(0, &storage));
        sql.push("TRUE) AND ");
    }
}

/// A reference of several columns is empty as soon as one of them is NULL. MySQL's zero date reads as NULL.
pub(super) fn is_null(sql: &mut Sql, operands: &[Operand]) {
    sql.push("(");
    for (index, operand) in operands.iter().enumerate() {
        sql.separate(index, " OR ").append(&operand.sql).push(" IS NULL");
        if sql.engine.is_mysql() && matches!(operand.storage.ty, SqlType::Date | SqlType::DateTime) {
            sql.push(" OR ").append(&operand.sql).push(" = 0");
        }
    }
    sql.push(")");
}

/// Writes the condition that each operand equals its value.
pub(super) fn equals(sql: &mut Sql, operands: &[Operand], row: Vec<Value>) {
    for (index, (operand, value)) in operands.iter().zip(row).enumerate() {
        operand.compare(sql.separate(index, " AND "), Comparison::Equal, value);
    }
}

/// Tests for being one of `rows`. Those that the columns cannot hold are left out, since a NULL would spoil `NOT IN`.
pub(super) fn among(sql: &mut Sql, operands: &[Operand], mut rows: Vec<Vec<Value>>) {
    rows.retain(|row| !row.iter().any(Value::is_null));
    if rows.is_empty() {
        sql.push("FALSE");
        return;
    }
    let by_day =
        |operand: &Operand| if operand.has_times_of_day() && rows.len() > 1 { operand.day() } else { operand.clone() };
    let operands: &[Operand] = &Vec::from_iter(operands.iter().map(by_day));
    let storages: Vec<Storage> = operands.iter().map(Operand::compared_storage).collect();
    let fits = |row: &Vec<Value>| row.iter().zip(&storages).all(|(value, storage)| storage.can_seek(value));
    rows.retain(fits);
    match rows.len() {
        // Like a comparison, this is NULL for NULL.
        0 => _ = sql.append(&operands[0].sql).push(" IS NULL AND NULL"),
        1 => equals(sql, operands, rows.remove(0)),
        _ => {
            for (index, operand) in operands.iter().enumerate() {
                rows.iter_mut().for_each(|row| row[index] = operand.within_precision(std::mem::take(&mut row[index])));
                operand.narrow_list(sql, rows.iter().map(|row| row[index].clone()));
            }
            let subjects: Vec<Sql> = operands.iter().map(Operand::subject).collect();
            sql.is_in(&subjects, List::of(&storages.iter().collect::<Vec<&Storage>>(), rows.into_iter()));
        }
    }
}
