//! Creates the source's tables in a target, with their keys, indexes and foreign keys.
//!
//! They go through the same statements as a model's tables. Within one engine a column keeps its type, and across
//! engines it gets the nearest that holds its values.

use super::Subset;
use super::convert::{rounds, typed};
use super::pages::Export;
use super::target::{counterpart, name_on};
use crate::driver::Connection;
use crate::error::Result;
use crate::model::{self, OnDelete, Schema};
use crate::schema::{Action, Column, Form, Inspection, Name, Table, ddl, same_columns};
use crate::sql::tokens::{Class, essence, flattened};
use crate::sql::{Engine, Sql};
use crate::value::{SqlType, Value, ValueRef, decimal};

/// MySQL's row has room for only a few `VARCHAR`s that are longer, and its `DECIMAL` has these limits.
const MYSQL_LENGTH: u32 = 768;
const MYSQL_DECIMAL: (u32, u32) = (65, 30);

impl Subset {
    /// `created` gets the name of each table as soon as it exists.
    pub(super) async fn create_tables(
        &mut self,
        connection: &mut Connection,
        target: &Inspection,
        created: &mut Vec<String>,
    ) -> Result<()> {
        let (engine, mut source) = (target.engine(), self.source.scope.inspection.clone());
        let is_missing = |at: &usize| {
            source.tables[*at].holds_data() && counterpart(&source, target, &source.tables[*at].name).is_none()
        };
        let missing: Vec<usize> = (0..source.tables.len()).filter(is_missing).collect();
        match (source.engine(), engine) {
            (Engine::Postgres, Engine::Postgres) => {
                self.create_types(connection, target, &mut source, &missing).await?
            }
            (Engine::Sqlite, Engine::Postgres | Engine::MySql | Engine::MariaDb) => {
                for &table in &missing {
                    self.settle_forms(table, &mut source.tables[table]).await?;
                }
            }
            _ => {}
        }
        let tables = source.tables.iter().map(|table| describe(&source, engine, table));
        let mut schema = Schema { tables: tables.collect(), ..Schema::default() };
        let is_there = |at: usize| {
            missing.contains(&at)
                || target.find(source.tables[at].name.schema.as_deref(), &source.tables[at].name.name).is_some()
        };
        for &at in &missing {
            source.tables[at]
                .foreign_keys
                .iter()
                .filter(|key| is_there(key.target))
                .for_each(|key| add_reference(&mut schema, &source, engine, at, key));
        }
        let ids: Vec<model::TableId> = missing.iter().map(|&at| at.into()).collect();
        for (id, statement) in ddl::statements(&target.dialect, &schema, &ids).concat() {
            let table = usize::from(id);
            connection
                .control(&statement)
                .await
                .map_err(|error| error.context(format!("Cannot create `{}`", source.tables[table].name)))?;
            created.extend(
                statement
                    .starts_with("CREATE TABLE")
                    .then(|| Sql::new(engine).table(&schema.tables[id]).finish(None).text),
            );
        }
        Ok(())
    }

    /// Creates PostgreSQL's enums. A column of another type that the target lacks becomes text.
    async fn create_types(
        &mut self,
        connection: &mut Connection,
        target: &Inspection,
        source: &mut Inspection,
        missing: &[usize],
    ) -> Result<()> {
        let engine = Engine::Postgres;
        for known in source.enums.iter().filter(|known| target.enums.iter().all(|there| there.name != known.name)) {
            if let Some(schema) = &known.name.schema {
                connection.control(&format!("CREATE SCHEMA IF NOT EXISTS {}", engine.quote(schema))).await?;
            }
            let labels: Vec<String> = known.labels.iter().map(|label| engine.constant(ValueRef::Text(label))).collect();
            connection
                .control(&format!("CREATE TYPE {} AS ENUM ({})", known.name.quoted(engine), labels.join(", ")))
                .await?;
        }
        for &table in missing {
            for (at, column) in source.tables[table]
                .columns
                .iter_mut()
                .enumerate()
                .filter(|(_, column)| matches!(column.form, Form::Other(_) | Form::Enum(_)))
            {
                let ty = column.base_type.take().unwrap_or_else(|| column.sql_type.clone());
                let (_, found) = connection
                    .rows(
                        Sql::new(engine)
                            .push("SELECT 1 WHERE to_regtype(")
                            .string(&ty)
                            .push(") IS NOT NULL")
                            .finish(None),
                    )
                    .await?;
                if found.is_empty() {
                    self.warn(format!(
                        "`{}` is created as text, since the target has no type `{ty}`",
                        self.source.scope.label(table, &[at])
                    ));
                }
                column.sql_type = if found.is_empty() { "text".to_owned() } else { ty };
            }
        }
        Ok(())
    }

    /// SQLite's columns hold anything, so each gets its declared type and size only if the subset's values fit that.
    async fn settle_forms(&mut self, at: usize, table: &mut Table) -> Result<()> {
        let candidates = |column: &Column| {
            let sized = Some(Form::parse(Engine::Postgres, &column.sql_type))
                .filter(|sized| sized.is_like(&column.form) && column.sql_type.contains('('));
            let declared = Some(column.form.clone()).filter(|form| *form != Form::Any);
            let numbers = [Form::Integer { bits: 64, signed: true }, Form::Float { wide: true }]
                .into_iter()
                .filter(|_| self.closure.rows[at] > 0);
            sized
                .filter(|form| matches!(form, Form::Text(_) | Form::Decimal(_)))
                .into_iter()
                .chain(declared)
                .chain(numbers)
                .chain([Form::Text(None), Form::Bytes(None)])
                .collect()
        };
        let mut forms: Vec<Vec<Form>> = table.columns.iter().map(candidates).collect();
        let mut pages = self.pages(at, (self.closure.rows[at] == 0).then(Vec::new)).await?;
        while let Some(page) = self.next_page(&mut pages, &Export::default()).await? {
            for (_, row) in page {
                for ((forms, column), value) in
                    forms.iter_mut().zip(&table.columns).zip(row).filter(|(_, value)| !value.is_null())
                {
                    let value = typed(value, &column.form);
                    forms.retain(|form| holds(form, &value));
                }
            }
        }
        table
            .columns
            .iter_mut()
            .zip(forms)
            .for_each(|(column, forms)| column.form = forms.into_iter().next().unwrap_or(Form::Text(None)));
        Ok(())
    }
}

fn holds(form: &Form, value: &Value) -> bool {
    match (form, value) {
        (Form::Text(_), Value::Bytes(_)) => false,
        (Form::Text(length), Value::Text(text)) => length.is_none_or(|length| text.chars().count() <= length as usize),
        (Form::Text(length), _) => length.is_none(),
        (Form::Decimal(Some((digits, places))), Value::Decimal(text)) => {
            let whole = text.trim_start_matches(['-', '0']).split('.').next().unwrap_or_default();
            !rounds(form, value) && whole.len() as u32 + places <= *digits
        }
        (Form::Json, Value::Json(text)) => serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok(),
        (Form::Float { .. }, Value::Int(number)) => number.unsigned_abs() < 1 << 53,
        (Form::Bytes(_), Value::Text(_)) => true,
        _ => value.sql_type() == form.sql_type(),
    }
}

fn describe(source: &Inspection, to: Engine, table: &Table) -> model::Table {
    let (from, Name { schema, name }) = (source.engine(), name_on(to, source, &table.name));
    let primary = table.primary_key().map(|key| key.columns.clone()).unwrap_or_default();
    let mut keys = vec![primary.clone()];
    for key in table.keys() {
        keys.extend((!keys.iter().any(|known| same_columns(known, &key.columns))).then(|| key.columns.clone()));
    }
    let column = |(at, column): (usize, &Column)| {
        let mut described = describe_column(from, to, column);
        described.nullable &= !primary.contains(&at);
        described.generated = primary == [at] && column.identity.is_some() && described.ty.is_integer();
        described.holds_count = described.generated;
        // MySQL would otherwise hold values equal that the source keeps apart.
        described.distinguishes =
            !from.is_mysql() && keys.iter().any(|key| key.contains(&at)) && column.collation.is_none();
        described
    };
    let columns: Vec<model::Column> = table.columns.iter().enumerate().map(column).collect();
    // MySQL cannot index unbounded values, and PostgreSQL's plain index does not take every type.
    let is_indexable = |&at: &usize| match (to, columns[at].ty) {
        (Engine::Postgres, _) => !matches!(table.columns[at].form, Form::Json | Form::Other(_)),
        (Engine::MySql | Engine::MariaDb, SqlType::Text | SqlType::Bytes | SqlType::Json) => {
            columns[at].length.is_some()
        }
        _ => true,
    };
    let is_portable =
        |index: &&crate::schema::Index| !index.unique && index.is_plain() && index.columns.iter().all(is_indexable);
    let indexes: indexmap::IndexSet<Vec<usize>> =
        table.indexes.iter().filter(is_portable).map(|index| index.columns.clone()).collect();

    model::Table { schema, name, columns, keys, indexes: indexes.into_iter().collect(), ..model::Table::default() }
}

fn describe_column(from: Engine, to: Engine, column: &Column) -> model::Column {
    let (length, scale) = match column.form {
        Form::Text(length) | Form::Bytes(length) => {
            (length.filter(|&length| length > 0 && (!to.is_mysql() || length <= MYSQL_LENGTH)), None)
        }
        Form::Decimal(size) => size
            .filter(|&(digits, places)| !to.is_mysql() || digits <= MYSQL_DECIMAL.0 && places <= MYSQL_DECIMAL.1)
            .unzip(),
        Form::Time(places) | Form::DateTime(places) | Form::Timestamp(places) => (None, Some(places.min(6))),
        _ => (None, None),
    };
    let is_mariadb_only = matches!(column.sql_type.as_str(), "uuid" | "inet4" | "inet6");
    let is_same = from == to || from.is_mysql() && to.is_mysql() && !is_mariadb_only;
    let collation = column.collation.as_deref().filter(|_| to != Engine::Postgres);
    let collation = collation.map(|name| if from == to { name } else { (to.spec().nearest_collation)(name) });
    let collation = collation.map(|name| format!(" COLLATE {}", to.quote(name)));
    let own = format!("{}{}", column.base_type.as_ref().unwrap_or(&column.sql_type), collation.unwrap_or_default());
    let default = column.default.as_ref().and_then(|default| match from == to && to.is_mysql() {
        true => column.sequence.is_none().then(|| default.clone()),
        false => portable_default(to, column, default),
    });
    model::Column {
        nullable: column.nullable,
        length,
        scale,
        sql_type: is_same.then(|| own.into()),
        computed: column.generated.clone().filter(|_| is_same).map(Into::into),
        default: default.map(Into::into),
        ..model::Column::new(column.name.clone(), column.form.sql_type())
    }
}

/// A default that any engine understands: a constant, or the current time.
fn portable_default(engine: Engine, column: &Column, default: &str) -> Option<String> {
    let text = flattened(default).first().filter(|token| token.class == Class::Text).map(|token| token.unquoted());
    let constant = match (essence(default).as_slice(), text) {
        ([now] | [now, _], _)
            if now == "current_timestamp" && matches!(column.form, Form::DateTime(_) | Form::Timestamp(_)) =>
        {
            return Some("CURRENT_TIMESTAMP".to_owned());
        }
        ([_], Some(text)) => text,
        (words, _) => Some(words.concat()).filter(|number| decimal::is_plain(number))?,
    };
    ValueRef::Text(&constant).convert(column.form.sql_type()).map(|value| engine.constant(value.as_ref()))
}

fn add_reference(
    schema: &mut Schema,
    source: &Inspection,
    engine: Engine,
    table: usize,
    key: &crate::schema::ForeignKey,
) {
    let id = model::TableId::from(table);
    let target_id = model::TableId::from(key.target);
    let own = |target: &usize| Some(key.columns[key.target_columns.iter().position(|column| column == target)?]);
    let arrange = |(index, targets): (usize, &Vec<usize>)| {
        let columns = targets
            .iter()
            .map(own)
            .collect::<Option<Vec<usize>>>()
            .filter(|columns| columns.len() == key.columns.len())?;
        Some((index, columns))
    };
    let Some((index, columns)) = schema.tables[target_id].keys.iter().enumerate().find_map(arrange) else { return };
    // Across engines, both ends get one type, as MySQL demands.
    for (&column, &target) in key.columns.iter().zip(&key.target_columns).filter(|_| source.engine() != engine) {
        let model::Column { ty, length, scale, distinguishes, holds_count, .. } =
            schema.tables[target_id].columns[target];
        let column = &mut schema.tables[id].columns[column];
        (column.ty, column.length, column.scale) = (ty, length, scale);
        (column.distinguishes, column.holds_count) = (distinguishes, holds_count);
    }
    let on_delete = match key.on_delete {
        Action::Cascade => OnDelete::Cascade,
        Action::SetNull if columns.iter().all(|&column| schema.tables[id].columns[column].nullable) => {
            OnDelete::SetNull
        }
        _ => OnDelete::NoAction,
    };
    let reference = model::ForeignKey::new(id, columns, target_id, String::new());
    schema.add_foreign_key(model::ForeignKey { key: index, on_delete, deferrable: key.deferrable, ..reference });
}
