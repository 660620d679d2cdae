//! A migration for PostgreSQL or MySQL, which alter tables in place.
//!
//! Foreign keys go first and come last, so that the steps between them need no order among tables. One that stays but
//! rests on a changed column or index is lifted for that time.

use super::changes::{Changes, TableChange};
use super::columns::{Addition, Alteration, Fill};
use crate::model;
use crate::schema::{Action, ForeignKey, Form, Index, Inspection, Name, Table, ddl};
use crate::sql::Engine;
use crate::sql::tokens::{Class, tokens};
use crate::value::ValueRef;

/// Outside strict mode, MySQL would cut a value to fit its new column.
/// Under `NO_ZERO_DATE`, a table whose default is the zero date cannot be altered at all.
const STRICT: &str =
    "SET sql_mode = CONCAT(REPLACE(REPLACE(@@sql_mode, 'NO_ZERO_DATE', ''), 'TRADITIONAL', ''), ',STRICT_ALL_TABLES')";

struct Writer<'a> {
    engine: Engine,
    change: &'a TableChange<'a>,
    name: String,
    steps: &'a mut Vec<String>,
}

pub(super) fn script(changes: &Changes<'_>, mut steps: Vec<String>) -> String {
    let (comparison, engine) = (changes.comparison, changes.engine());
    let (inspection, stored) = (comparison.inspection, &comparison.stored);
    let lifted: Vec<(usize, &ForeignKey)> =
        changes.surviving_references().filter(|&(table, key)| is_lifted(changes, table, key)).collect();
    let dropped = changes
        .tables
        .iter()
        .flat_map(|change| change.dropped_references.iter().map(|&key| (change.pair.position, key)));
    let orphaned = changes
        .dropped
        .iter()
        .flat_map(|&table| inspection.tables[table].foreign_keys.iter().map(move |key| (table, key)));
    for (table, key) in dropped.chain(orphaned).chain(lifted.iter().copied()) {
        let (table, name) =
            (inspection.tables[table].name.quoted(engine), engine.quote(key.name.as_deref().unwrap_or_default()));
        steps.push(format!(
            "ALTER TABLE {table} DROP {} {name}",
            if engine.is_mysql() { "FOREIGN KEY" } else { "CONSTRAINT" }
        ));
    }
    let [tables, constraints] = ddl::statements(&inspection.dialect, stored, &changes.created);
    steps.extend(tables.into_iter().map(|(_, statement)| statement));
    let each = |steps: &mut Vec<String>, write: fn(&mut Writer<'_>)| {
        for change in &changes.tables {
            write(&mut Writer { engine, change, name: change.pair.actual.name.quoted(engine), steps });
        }
    };
    each(&mut steps, |writer| writer.reshape());
    steps.extend(changes.seeds.iter().cloned());
    each(&mut steps, |writer| writer.finish());
    steps.extend(
        changes.dropped.iter().map(|&table| format!("DROP TABLE {}", inspection.tables[table].name.quoted(engine))),
    );
    // These keep their names, which the engine could otherwise give to the new ones.
    steps.extend(lifted.into_iter().map(|(table, key)| restore(inspection, &inspection.tables[table], key)));
    steps.extend(constraints.into_iter().map(|(_, statement)| statement));
    let added = changes.tables.iter().flat_map(|change| &change.added_references);
    steps.extend(added.map(|&id| ddl::add_constraint(engine, stored, &stored.foreign_keys[id])));
    if engine.is_mysql() && changes.tables.iter().any(|change| !change.altered.is_empty() || !change.added.is_empty()) {
        steps.insert(0, STRICT.to_owned());
    }
    super::join(&steps)
}

fn is_lifted(changes: &Changes<'_>, table: usize, key: &ForeignKey) -> bool {
    let is_mysql = changes.engine().is_mysql();
    [(table, &key.columns, is_mysql), (key.target, &key.target_columns, true)].into_iter().any(
        |(table, columns, needs_index)| {
            changes.change_of(table).is_some_and(|change| {
                let disturbs = |altered: &Alteration<'_>| altered.sql_type.is_some() || is_mysql;
                change.altered.iter().any(|altered| columns.contains(&altered.position) && disturbs(altered))
                    || needs_index
                        && change
                            .dropped_indexes
                            .iter()
                            .any(|index| columns.iter().all(|column| index.columns.contains(column)))
            })
        },
    )
}

fn restore(inspection: &Inspection, table: &Table, key: &ForeignKey) -> String {
    let (engine, target) = (inspection.engine(), &inspection.tables[key.target]);
    let action = |event: &str, action: Action| {
        if action == Action::NoAction { String::new() } else { format!(" ON {event} {}", action.sql()) }
    };
    format!(
        "ALTER TABLE {} ADD CONSTRAINT {} FOREIGN KEY ({}) REFERENCES {} ({}){}{}{}{}",
        table.name.quoted(engine),
        engine.quote(key.name.as_deref().unwrap_or_default()),
        table.quoted(engine, &key.columns),
        target.name.quoted(engine),
        target.quoted(engine, &key.target_columns),
        action("DELETE", key.on_delete),
        action("UPDATE", key.on_update),
        if key.deferrable { " DEFERRABLE" } else { "" },
        if key.initially_deferred { " INITIALLY DEFERRED" } else { "" },
    )
}

impl Writer<'_> {
    fn alter(&mut self, action: String) {
        self.steps.push(format!("ALTER TABLE {} {action}", self.name));
    }

    fn alter_column(&mut self, column: &str, action: &str) {
        self.alter(format!("ALTER COLUMN {} {action}", self.engine.quote(column)));
    }

    fn drop_columns(&mut self, generated: bool) {
        let columns = self.change.dropped.iter().map(|&column| &self.change.pair.actual.columns[column]);
        for column in columns.filter(|column| column.generated.is_some() == generated) {
            self.alter(format!("DROP COLUMN {}", self.engine.quote(&column.name)));
        }
    }

    /// The steps that may still read the columns that go.
    fn reshape(&mut self) {
        let change = self.change;
        change.dropped_indexes.iter().for_each(|index| self.drop_index(index));
        self.drop_columns(true);
        change
            .added
            .iter()
            .filter(|added| change.table.columns[added.column].computed.is_none())
            .for_each(|added| self.add(added));
        for altered in &change.altered {
            if let Some(fill) = &altered.fill {
                let column = self.engine.quote(&altered.actual.name);
                self.steps.push(format!("UPDATE {} SET {column} = {fill} WHERE {column} IS NULL", self.name));
            }
            match self.engine {
                Engine::Postgres => self.alter_in_steps(altered),
                _ if altered.counts && change.adds_primary_key => {}
                _ => self.redefine(altered, altered.counts || self.keeps_numbers(altered.position)),
            }
        }
    }

    fn finish(&mut self) {
        let (change, engine) = (self.change, self.engine);
        self.drop_columns(false);
        change
            .added
            .iter()
            .filter(|added| change.table.columns[added.column].computed.is_some())
            .for_each(|added| self.add(added));
        let is_inline =
            engine.is_mysql() && change.added.iter().any(|added| ddl::counts(&change.table.columns[added.column]));
        if change.adds_primary_key && !is_inline {
            self.alter(format!("ADD PRIMARY KEY ({})", ddl::names(engine, change.table, change.table.primary_key())));
            change
                .altered
                .iter()
                .filter(|altered| altered.counts && engine.is_mysql())
                .for_each(|altered| self.redefine(altered, true));
        }
        self.steps.extend(
            change
                .added_indexes
                .iter()
                .map(|(columns, unique)| ddl::create_index(engine, change.table, columns, *unique)),
        );
    }

    /// MySQL numbers a column only while an index starts with it.
    fn keeps_numbers(&self, position: usize) -> bool {
        let column = &self.change.pair.actual.columns[position];
        let loses_key =
            self.change.dropped_indexes.iter().any(|index| index.primary && index.columns.contains(&position));
        column.identity.is_some() && column.sequence.is_none() && !loses_key
    }

    fn drop_index(&mut self, index: &Index) {
        let (engine, table) = (self.engine, self.change.pair.actual);
        match engine {
            Engine::Postgres if index.constraint => {
                self.alter(format!("DROP CONSTRAINT {}", engine.quote(&index.name)))
            }
            Engine::Postgres => self
                .steps
                .push(format!("DROP INDEX {}", Name { name: index.name.clone(), ..table.name.clone() }.quoted(engine))),
            _ if index.primary => {
                let numbered =
                    index.columns.iter().map(|&column| &table.columns[column]).find(|column| column.identity.is_some());
                let plain = numbered
                    .map(|column| format!("MODIFY {} {} NOT NULL, ", engine.quote(&column.name), column.sql_type));
                self.alter(format!("{}DROP PRIMARY KEY", plain.unwrap_or_default()));
            }
            _ => self.alter(format!("DROP INDEX {}", engine.quote(&index.name))),
        }
    }

    fn add(&mut self, added: &Addition) {
        let (engine, column) = (self.engine, &self.change.table.columns[added.column]);
        let name = engine.quote(&column.name);
        let define =
            |column: &model::Column| format!("{name} {}{}", added.sql_type, ddl::column_clauses(engine, column));
        match &added.fill {
            None if engine.is_mysql() && ddl::counts(column) => {
                self.alter(format!("ADD COLUMN {} PRIMARY KEY", define(column)))
            }
            None => self.alter(format!("ADD COLUMN {}", define(column))),
            Some(Fill::Constant(value)) => {
                self.alter(format!("ADD COLUMN {} DEFAULT ({value})", define(column)));
                self.alter_column(&column.name, "DROP DEFAULT");
            }
            Some(Fill::Given(value)) => {
                self.alter(format!("ADD COLUMN {}", define(&model::Column { nullable: true, ..column.clone() })));
                self.steps.push(format!("UPDATE {} SET {name} = {value}", self.name));
                match engine {
                    _ if column.nullable => {}
                    Engine::Postgres => self.alter_column(&column.name, "SET NOT NULL"),
                    _ => self.alter(format!("MODIFY {}", define(column))),
                }
            }
        }
    }

    /// PostgreSQL changes one property at a time.
    fn alter_in_steps(&mut self, altered: &Alteration<'_>) {
        let (engine, actual) = (self.engine, altered.actual);
        let (name, text) = (engine.quote(&actual.name), |text: &str| engine.constant(ValueRef::Text(text)));
        for label in &altered.labels {
            let ty = actual.base_type.as_ref().unwrap_or(&actual.sql_type);
            self.steps.push(format!("ALTER TYPE {ty} ADD VALUE IF NOT EXISTS {}", text(label)));
        }
        if altered.stores {
            self.alter_column(&actual.name, "DROP EXPRESSION");
        }
        let mut default = altered.default.map(str::to_owned);
        if let Some(sql_type) = &altered.sql_type {
            let (old, new) = (&actual.form, Form::parse(engine, sql_type));
            // A cast would cut text that is too long, where the plain change refuses it.
            let conversion = match (old, &new) {
                (Form::DateTime(_), Form::Timestamp(_)) | (Form::Timestamp(_), Form::DateTime(_)) => {
                    format!(" USING {name} AT TIME ZONE 'UTC'")
                }
                (Form::Bool, Form::Integer { .. }) | (Form::Integer { .. }, Form::Bool) => {
                    format!(" USING {name}::integer::{sql_type}")
                }
                (_, Form::Text(_)) => String::new(),
                _ if old.is_like(&new) && !matches!(new, Form::Other(_)) => String::new(),
                (Form::Enum(_), _) => format!(" USING {name}::text::{sql_type}"),
                _ => format!(" USING {name}::{sql_type}"),
            };
            if let Some(own) = actual.default.as_ref().filter(|_| !conversion.is_empty()) {
                self.alter_column(&actual.name, "DROP DEFAULT");
                default = default.or_else(|| {
                    Some(format!("({own})::text::{sql_type}")).filter(|_| old.fits_in(&new) && *old != Form::Bool)
                });
            }
            let collation =
                actual.collation.as_ref().filter(|_| matches!(new, Form::Text(_))).map(|own| format!(" COLLATE {own}"));
            self.alter_column(&actual.name, &format!("TYPE {sql_type}{}{conversion}", collation.unwrap_or_default()));
            if let (Some(sequence), Some(_), Form::Integer { .. }) = (&actual.sequence, &actual.default, new) {
                self.steps.push(format!("ALTER SEQUENCE {sequence} AS {sql_type}"));
            }
        }
        if let Some(default) = default {
            self.alter_column(&actual.name, &format!("SET DEFAULT ({default})"));
        }
        if let Some(nullable) = altered.nullable {
            self.alter_column(&actual.name, if nullable { "DROP NOT NULL" } else { "SET NOT NULL" });
        }
        if altered.counts && actual.identity.is_some() {
            self.alter_column(&actual.name, "SET GENERATED BY DEFAULT");
        } else if altered.counts {
            self.alter_column(&actual.name, "ADD GENERATED BY DEFAULT AS IDENTITY");
            let sequence = format!("pg_get_serial_sequence({}, {})", text(&self.name), text(&actual.name));
            self.steps.push(format!("SELECT setval({sequence}, max({name})) FROM {} WHERE {name} > 0", self.name));
        }
    }

    /// MySQL takes a whole definition, so all that stays is said again.
    fn redefine(&mut self, altered: &Alteration<'_>, numbered: bool) {
        let (engine, actual) = (self.engine, altered.actual);
        let sql_type = altered.sql_type.as_ref().unwrap_or(&actual.sql_type);
        let form = Form::parse(engine, sql_type);
        let mut text = format!("MODIFY {} {sql_type}", engine.quote(&actual.name));
        let is_text = matches!(form, Form::Text(_) | Form::Enum(_) | Form::Other(_))
            && !sql_type.to_uppercase().contains(" COLLATE ");
        if let Some(collation) = actual.collation.as_ref().filter(|_| is_text) {
            text += &format!(" COLLATE {}", engine.quote(collation));
        }
        match actual.generated.as_ref().filter(|_| !altered.stores) {
            Some(expression) => text += &format!(" GENERATED ALWAYS AS ({expression}) STORED"),
            None => text += if altered.nullable.unwrap_or(actual.nullable) { " NULL" } else { " NOT NULL" },
        }
        let own = actual.default.as_deref().filter(|_| actual.form.is_like(&form) || actual.form.fits_in(&form));
        // In parentheses, MySQL would make an expression of a constant. Only unbounded types need that.
        let is_constant = |default: &str| {
            tokens(default).last().is_some_and(|token| token.class == Class::Text) && tokens(default).len() <= 2
        };
        let is_unbounded = matches!(form, Form::Text(None) | Form::Bytes(None) | Form::Json);
        match (altered.default, own) {
            (None, Some(own)) if is_constant(own) && !is_unbounded => text += &format!(" DEFAULT {own}"),
            (Some(default), _) | (None, Some(default)) => text += &format!(" DEFAULT ({default})"),
            (None, None) => {}
        }
        if altered.counts {
            // A key of 0 would otherwise be given another number.
            self.steps.push("SET sql_mode = CONCAT(@@sql_mode, ',NO_AUTO_VALUE_ON_ZERO')".to_owned());
        }
        self.alter(format!("{text}{}{}", if numbered { " AUTO_INCREMENT" } else { "" }, actual.clauses));
    }
}
