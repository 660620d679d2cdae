//! The differences between a model and a database that would break a read or a commit.
//!
//! A column may be stricter than its field in size, since a value beyond it is refused like any other invalid one.

use super::compare::Pair;
use super::{Column, Comparison, Form, Identity, Index, ddl};
use crate::error::{Difference, DifferenceKind};
use crate::model;
use crate::model::TableId;
use crate::sql::Engine;
use crate::value::{SqlType, ValueRef};

const ADOPT: &str = "or call `Model::adopt_constraints`";

struct Check<'a> {
    comparison: &'a Comparison<'a>,
    pair: &'a Pair<'a>,
    table: &'a model::Table,
    found: &'a mut Vec<Difference>,
}

pub(crate) fn differences(comparison: &Comparison<'_>) -> Vec<Difference> {
    let missing = |id: TableId| {
        let (table, label) = (comparison.name(id).to_string(), &comparison.stored.tables[id].label);
        let message =
            format!("{label}: the table `{table}` does not exist. Create it, or name another with `table = \"…\"`.");
        Difference { kind: DifferenceKind::MissingTable, table, columns: Vec::new(), message }
    };
    let mut found: Vec<Difference> = comparison.missing_tables().into_iter().map(missing).collect();
    for pair in comparison.pairs.iter().flatten() {
        let mut check = Check { comparison, pair, table: &comparison.stored.tables[pair.id], found: &mut found };
        check.transactions();
        check.columns();
        if pair.has_constraints() {
            check.keys();
            check.references();
        }
    }
    found
}

impl Check<'_> {
    fn report(&mut self, kind: DifferenceKind, columns: Vec<String>, problem: impl std::fmt::Display) {
        let (table, label) = (self.comparison.name(self.pair.id).to_string(), &self.table.label);
        let message = format!("{label}: `{}` of the table `{table}` {problem}.", columns.join("`, `"));
        self.found.push(Difference { kind, table, columns, message });
    }

    fn transactions(&mut self) {
        if self.pair.actual.lacks_transactions {
            let (table, label) = (self.comparison.name(self.pair.id).to_string(), &self.table.label);
            let message = format!(
                "{label}: the table `{table}` cannot roll back, so only one row can be committed at a time. Convert it with \
                 `ALTER TABLE … ENGINE = InnoDB`."
            );
            self.found.push(Difference { kind: DifferenceKind::NoTransactions, table, columns: Vec::new(), message });
        }
    }

    fn declared(&self, columns: &[usize]) -> Vec<String> {
        columns.iter().map(|&column| self.table.columns[column].name.clone()).collect()
    }

    fn actual(&self, columns: &[usize]) -> Vec<String> {
        columns.iter().map(|&column| self.pair.actual.columns[column].name.clone()).collect()
    }

    fn columns(&mut self) {
        let (comparison, pair) = (self.comparison, self.pair);
        for column in comparison.missing_columns(pair) {
            let problem = "does not exist. Add the column, or give the field the column's name";
            self.report(DifferenceKind::MissingColumn, self.declared(&[column]), problem);
        }
        for (at, declared) in comparison.declared_types(pair.id).iter().enumerate() {
            let Some(actual) = pair.columns[at].map(|column| &pair.actual.columns[column]) else { continue };
            let (column, is_table) = (&self.table.columns[at], pair.has_constraints());
            let is_key = self.table.primary_key().contains(&at);
            let problems = [
                (
                    DifferenceKind::Type,
                    misfit(comparison.engine(), column, &comparison.form_of(declared, actual), actual),
                ),
                (
                    DifferenceKind::Nullability,
                    nullability(comparison.engine(), column, actual).filter(|_| is_table && !is_key),
                ),
                (DifferenceKind::Generation, generation(column, actual, is_key).filter(|_| is_table)),
            ];
            for (kind, problem) in problems.into_iter().filter_map(|(kind, problem)| Some((kind, problem?))) {
                self.report(kind, self.declared(&[at]), problem);
            }
        }
        for column in pair.unmapped_columns().filter(|&column| pair.actual.columns[column].needs_value()) {
            let problem = "is NOT NULL and has no default, so no row can be inserted. Add a field for it";
            self.report(DifferenceKind::UnmappedColumn, self.actual(&[column]), problem);
        }
    }

    fn keys(&mut self) {
        let (comparison, pair) = (self.comparison, self.pair);
        let indexes: Vec<&Index> = pair.actual.indexes.iter().collect();
        for key in comparison.missing_keys(pair, &indexes).into_iter().map(|key| &self.table.keys[key]) {
            if pair.actual_columns(key).is_some() {
                let problem = "is a key in the model, but not in the database. Add the constraint";
                self.report(DifferenceKind::MissingConstraint, self.declared(key), problem);
            }
        }
        let declared: Vec<Vec<usize>> = self.table.keys.iter().filter_map(|key| pair.actual_columns(key)).collect();
        for index in comparison.undeclared_keys(pair) {
            let is_implied = declared.iter().any(|key| key.iter().all(|column| index.columns.contains(column)));
            let advice = match pair.model_columns(&index.columns) {
                _ if is_implied => continue,
                Some(_) => format!("Declare it `unique`, {ADOPT}"),
                // A commit never writes these columns, so it cannot make them clash.
                None if !index.columns.iter().any(|column| pair.columns.contains(&Some(*column))) => continue,
                None => "Map all of its columns, and declare it `unique`".to_owned(),
            };
            let problem =
                format!("is unique, which the model does not know, so a commit may write in the wrong order. {advice}");
            self.report(DifferenceKind::UndeclaredConstraint, self.actual(&index.columns), problem);
        }
    }

    fn references(&mut self) {
        let (comparison, pair) = (self.comparison, self.pair);
        for id in comparison.missing_references(pair).into_iter().filter(|&id| comparison.ends(id).is_some()) {
            let key = &comparison.stored.foreign_keys[id];
            let problem = format!(
                "has no foreign key to `{}`. Add it, or give `{}` `constraint = false`",
                comparison.name(key.target),
                key.label
            );
            self.report(DifferenceKind::MissingConstraint, self.declared(&key.columns), problem);
        }
        for (actual, declared) in comparison.undeclared_references(pair) {
            let target = &comparison.inspection.tables[actual.target].name;
            let problem = match declared.map(|id| &comparison.stored.foreign_keys[id]) {
                Some(key) if key.constrained => format!(
                    "is {}DEFERRABLE with ON DELETE {}, unlike `{}`. Correct its `deferrable` or `on_delete`, {ADOPT}",
                    if actual.deferrable { "" } else { "NOT " },
                    actual.on_delete.sql(),
                    key.label
                ),
                _ => format!(
                    "has a foreign key to `{target}`, which the model does not know, so a commit may write in the wrong \
                     order. Map it as a `Ref` with a constraint, {ADOPT}"
                ),
            };
            self.report(DifferenceKind::UndeclaredConstraint, self.actual(&actual.columns), problem);
        }
    }
}

impl Column {
    pub(crate) fn needs_value(&self) -> bool {
        !self.nullable && self.default.is_none() && self.generated.is_none() && self.identity.is_none()
    }

    /// Whether it takes no NULL, and MySQL's zero date stands for that.
    pub(crate) fn has_zero_date(&self, engine: Engine) -> bool {
        engine.is_mysql()
            && matches!(self.form, Form::Date | Form::DateTime(_) | Form::Timestamp(_))
            && !self.nullable
            && self.default.as_ref().is_some_and(|default| default.starts_with("'0000-00-00"))
    }
}

fn nullability(engine: Engine, column: &model::Column, actual: &Column) -> Option<String> {
    match (column.nullable, actual.nullable) {
        _ if actual.generated.is_some() => None,
        (false, true) => Some("takes NULL, which its field cannot hold. Make the field an `Option`".to_owned()),
        (true, false) if actual.has_zero_date(engine) => None,
        (true, false) if !column.read_only && column.default.is_none() => {
            Some("is NOT NULL, but its field can be empty. Make the field required".to_owned())
        }
        _ => None,
    }
}

fn generation(column: &model::Column, actual: &Column, is_key: bool) -> Option<String> {
    let is_supplied = actual.default.is_some() || actual.identity.is_some();
    let problem = if actual.generated.is_some() || actual.identity == Some(Identity::Always) && !is_key {
        (!column.read_only).then_some("is always generated by the database. Mark its field `read_only`")
    } else if column.computed.is_some() {
        Some("is a generated column in the model, but a plain one in the database")
    } else if ddl::counts(column) {
        (!is_supplied).then_some("is a generated key in the model, but the database does not number it")
    } else {
        (column.default.is_some() && !is_supplied).then_some("has a default in the model, but none in the database")
    };
    problem.map(str::to_owned)
}

/// `expected` is the form that `create_schema` would give the column.
fn misfit(engine: Engine, column: &model::Column, expected: &Form, actual: &Column) -> Option<String> {
    let stray = |labels: Vec<&str>, place: &str| {
        (!labels.is_empty()).then(|| format!("`{}`, which {place}", labels.join("`, `")))
    };
    let labels: Vec<&str> = actual.labels.iter().map(String::as_str).collect();
    if !labels.is_empty() && !column.variants.is_empty() {
        let unread =
            stray(labels.iter().copied().filter(|label| !column.variants.contains(label)).collect(), "its field lacks");
        let unwritten =
            stray(column.variants.iter().copied().filter(|name| !labels.contains(name)).collect(), "the column lacks");
        let both: Vec<String> = unread.into_iter().chain(unwritten).collect();
        return (!both.is_empty())
            .then(|| format!("and its field differ in {}. Give them the same values", both.join(", and ")));
    }
    let problem = match &actual.form {
        form if form == expected => return None,
        form if !represents(engine, column.ty, form) => format!("cannot hold a field of the kind {:?}", column.ty),
        form if engine != Engine::Sqlite
            && !form.fits_in(expected)
            && column.ty.is_integer()
            && form.largest().is_some_and(|largest| column.read(ValueRef::Int(largest)).is_err()) =>
        {
            "holds numbers that are too large for its field".to_owned()
        }
        form if column.canonical.is_some()
            && column.length.is_some()
            && form.is_like(expected)
            && !expected.fits_in(form) =>
        {
            "is smaller than the model says".to_owned()
        }
        _ => return None,
    };
    Some(format!("has the type `{}`, which {problem}. Change the field or the column", actual.sql_type))
}

/// Whether a column of this form stores the values of a field of the kind `ty`.
fn represents(engine: Engine, ty: SqlType, form: &Form) -> bool {
    let (is_sqlite, is_postgres) = (engine == Engine::Sqlite, engine == Engine::Postgres);
    let is_instant = matches!(ty, SqlType::Date | SqlType::DateTime | SqlType::Timestamp);
    let is_float = matches!(ty, SqlType::Real | SqlType::Double);
    match form {
        Form::Any => true,
        Form::Bool => ty == SqlType::Bool || ty.is_integer() && !is_postgres,
        Form::Integer { .. } => ty.is_integer() || ty == SqlType::Bool || is_sqlite && is_instant,
        Form::Float { .. } => is_float || ty == SqlType::Decimal || is_sqlite && is_instant,
        Form::Decimal(size) if ty.is_integer() || ty == SqlType::Bool => size.is_none_or(|(_, places)| places == 0),
        Form::Decimal(_) => is_float || ty == SqlType::Decimal || is_sqlite && is_instant,
        Form::Text(length) => match ty {
            SqlType::Uuid => length.is_none_or(|length| length >= 32),
            SqlType::Text | SqlType::Json => true,
            _ => is_sqlite && (is_instant || matches!(ty, SqlType::Time | SqlType::Decimal)),
        },
        Form::Bytes(length) => ty == SqlType::Bytes || ty == SqlType::Uuid && length.is_none_or(|length| length >= 16),
        Form::Date | Form::DateTime(_) | Form::Timestamp(_) => is_instant || is_sqlite && ty == SqlType::Text,
        Form::Time(_) => ty == SqlType::Time || is_sqlite && ty == SqlType::Text,
        Form::Uuid | Form::Json | Form::Enum(_) | Form::Other(_) => ty == form.sql_type() || ty == SqlType::Text,
    }
}
