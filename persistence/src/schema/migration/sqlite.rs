//! A migration for SQLite, which rebuilds a table for all but the simplest changes.
//!
//! Dropping a table fires the `ON DELETE` actions of its children, and foreign keys can only be switched off outside a
//! transaction. So such a file opts out of the migrator's transaction and opens its own.

use super::changes::{Changes, TableChange};
use super::columns::{Addition, Alteration};
use crate::schema::definition::{Clause, ColumnText, Definition, Rule};
use crate::schema::{Name, Table, ddl, same_columns};
use crate::sql::Engine;
use crate::sql::tokens::mentions;
use crate::value::ValueRef;

const ENGINE: Engine = Engine::Sqlite;
const HEADER: &str = "-- no-transaction\n\
    -- Tables are dropped with foreign keys off, so that their children keep their rows. Stop at the first error, and\n\
    -- then close the connection, which undoes everything.\n\n";
const CHECK: &str =
    "CREATE TEMP TABLE envelope_check (broken CONSTRAINT \"a foreign key is violated\" CHECK (broken = 0))";

pub(super) fn script(changes: &Changes<'_>, mut steps: Vec<String>) -> String {
    let (inspection, stored) = (changes.comparison.inspection, &changes.comparison.stored);
    let (rebuilt, simple): (Vec<&TableChange<'_>>, Vec<_>) =
        changes.tables.iter().partition(|change| needs_rebuild(change));
    let [tables, _] = ddl::statements(&inspection.dialect, stored, &changes.created);
    let loose = changes
        .tables
        .iter()
        .flat_map(|change| change.dropped_indexes.iter().map(move |index| (change.pair.actual, index)));
    let loose = loose.filter(|(_, index)| !index.constraint);
    steps.extend(loose.map(|(table, index)| {
        format!("DROP INDEX {}", Name { name: index.name.clone(), ..table.name.clone() }.quoted(ENGINE))
    }));
    steps.extend(tables.into_iter().map(|(_, statement)| statement));
    steps.extend(changes.seeds.iter().cloned());
    for change in simple {
        let name = change.pair.actual.name.quoted(ENGINE);
        steps.extend(
            change
                .added
                .iter()
                .map(|added| format!("ALTER TABLE {name} ADD COLUMN {}", render(&new_column(change, added)))),
        );
    }
    rebuilt.iter().for_each(|change| rebuild(changes, change, &mut steps));
    steps.extend(
        changes.dropped.iter().map(|&table| format!("DROP TABLE {}", inspection.tables[table].name.quoted(ENGINE))),
    );
    for change in &changes.tables {
        // The name may still be that of an index whose table or columns have been renamed since.
        let create = |(columns, unique): &(Vec<usize>, bool)| {
            let mut statement = ddl::create_index(ENGINE, change.table, columns, *unique);
            let all = || inspection.tables.iter().flat_map(|table| &table.indexes);
            while all().any(|index| statement.contains(&format!("{} ON ", ENGINE.quote(&index.name)))) {
                statement = statement.replacen("\" ON ", "'\" ON ", 1);
            }
            statement
        };
        steps.extend(change.added_indexes.iter().map(create));
    }
    if rebuilt.is_empty() && changes.dropped.is_empty() {
        return super::join(&steps);
    }
    verify(changes, &rebuilt, &mut steps);
    let (first, last) = (["PRAGMA foreign_keys = OFF", "BEGIN IMMEDIATE"], ["COMMIT", "PRAGMA foreign_keys = ON"]);
    HEADER.to_owned() + &super::join(&[&first.map(str::to_owned), steps.as_slice(), &last.map(str::to_owned)].concat())
}

fn needs_rebuild(change: &TableChange<'_>) -> bool {
    let is_simple = |added: &Addition| {
        let column = &change.table.columns[added.column];
        column.nullable && column.default.is_none() && column.computed.is_none() && added.fill.is_none()
    };
    !change.added.iter().all(is_simple)
        || !change.altered.is_empty()
        || !change.dropped.is_empty()
        || change.adds_primary_key
        || change.dropped_indexes.iter().any(|index| index.constraint)
        || !change.dropped_references.is_empty()
        || !change.added_references.is_empty()
}

fn text(text: &str) -> String {
    ENGINE.constant(ValueRef::Text(text))
}

fn rebuild(changes: &Changes<'_>, change: &TableChange<'_>, steps: &mut Vec<String>) {
    let (actual, definition) = (change.pair.actual, redefine(changes, change));
    let draft = Name { name: format!("{} (rebuilt)", actual.name.name), ..actual.name.clone() };
    let (old, new) = (actual.name.quoted(ENGINE), draft.quoted(ENGINE));
    let constraints = definition.constraints.iter().map(|clause| clause.text.clone());
    let items: Vec<String> = definition.columns.iter().map(render).chain(constraints).collect();
    steps.push(
        format!("CREATE TABLE {new} (\n    {}\n) {}", items.join(",\n    "), definition.options).trim_end().to_owned(),
    );
    if Definition::parse(&actual.sql).clauses().chain(definition.clauses()).filter(|clause| counts(clause)).count() == 2
    {
        let counters = Name { name: "sqlite_sequence".to_owned(), ..actual.name.clone() }.quoted(ENGINE);
        let (from, to) = (text(&actual.name.name), text(&draft.name));
        steps.push(format!("INSERT INTO {counters} SELECT {to}, seq FROM {counters} WHERE name = {from}"));
    }
    let (columns, values): (Vec<String>, Vec<String>) = copied(change).into_iter().unzip();
    // A clause of the table's own, such as ON CONFLICT REPLACE, would otherwise drop rows.
    steps.push(format!("INSERT OR ABORT INTO {new} ({})\nSELECT {} FROM {old}", columns.join(", "), values.join(", ")));
    steps.push(format!("DROP TABLE {old}"));
    // The newer way to rename refuses while a view names the table that was just dropped.
    steps.push("PRAGMA legacy_alter_table = ON".to_owned());
    steps.push(format!("ALTER TABLE {new} RENAME TO {}", ENGINE.quote(&actual.name.name)));
    steps.push("PRAGMA legacy_alter_table = OFF".to_owned());
    let indexes = actual
        .indexes
        .iter()
        .filter(|index| !change.dropped_indexes.iter().any(|dropped| std::ptr::eq(*dropped, *index)));
    steps.extend(
        indexes.filter_map(|index| index.sql.as_ref()).chain(&actual.triggers).map(|sql| recreate(actual, sql)),
    );
}

fn counts(clause: &Clause) -> bool {
    clause.rule == Rule::Primary
        && crate::sql::tokens::flattened(&clause.text).iter().any(|token| token.is("AUTOINCREMENT"))
}

/// SQLite stores an index or a trigger without the name of its database, and may end it with a comment.
fn recreate(table: &Table, sql: &str) -> String {
    let all = crate::sql::tokens::tokens(sql);
    let name =
        all.iter().skip_while(|token| !token.is("INDEX") && !token.is("TRIGGER")).nth(1).map_or(0, |token| token.start);
    let schema = table.name.schema.as_ref().map(|schema| ENGINE.quote(schema) + ".").unwrap_or_default();
    format!("{}{schema}{}", &sql[..name], &sql[name..all.last().map_or(sql.len(), |token| token.end())])
}

/// Each column of the new table that gets a value, and that value.
fn copied(change: &TableChange<'_>) -> Vec<(String, String)> {
    let mut copied = Vec::new();
    for (position, column) in
        change.pair.actual.columns.iter().enumerate().filter(|(at, _)| !change.dropped.contains(at))
    {
        let (name, altered) =
            (ENGINE.quote(&column.name), change.altered.iter().find(|altered| altered.position == position));
        let value = altered
            .and_then(|altered| altered.fill.as_ref())
            .map_or_else(|| name.clone(), |fill| format!("coalesce({name}, {fill})"));
        if column.generated.is_none() || altered.is_some_and(|altered| altered.stores) {
            copied.push((name, value));
        }
    }
    let filled =
        change.added.iter().filter_map(|added| Some((&change.table.columns[added.column].name, added.fill.as_ref()?)));
    copied.extend(filled.map(|(name, fill)| (ENGINE.quote(name), fill.sql().to_owned())));
    copied
}

fn render(column: &ColumnText) -> String {
    let (name, clauses) = (ENGINE.quote(&column.name), column.clauses.iter().map(|clause| clause.text.as_str()));
    [name.as_str(), &column.sql_type]
        .into_iter()
        .chain(clauses)
        .filter(|part| !part.is_empty())
        .collect::<Vec<&str>>()
        .join(" ")
}

fn new_column(change: &TableChange<'_>, added: &Addition) -> ColumnText {
    let column = &change.table.columns[added.column];
    let text = format!("(c {}{})", added.sql_type, ddl::column_clauses(ENGINE, column));
    let parsed = Definition::parse(&text).columns.pop();
    let (sql_type, clauses) = parsed.map(|parsed| (parsed.sql_type, parsed.clauses)).unwrap_or_default();
    ColumnText { name: column.name.clone(), sql_type, clauses }
}

/// The table's own text, with the changes made to it.
fn redefine(changes: &Changes<'_>, change: &TableChange<'_>) -> Definition {
    let (actual, table, stored) = (change.pair.actual, change.table, &changes.comparison.stored);
    let mut definition = Definition::parse(&actual.sql);
    let gone: Vec<&str> = change.dropped.iter().map(|&column| actual.columns[column].name.as_str()).collect();
    let row_id = table.generated_key().filter(|&key| {
        ddl::is_row_id(ENGINE, &table.columns[key])
            && (change.adds_primary_key || change.altered.iter().any(|altered| altered.counts))
    });
    definition.retain(|clause| {
        let columns: Vec<usize> = clause.columns.iter().filter_map(|name| actual.find(ENGINE, name)).collect();
        let target = changes.comparison.inspection.find(actual.name.schema.as_deref(), &clause.argument);
        match clause.rule {
            Rule::Primary if row_id.is_some() => false,
            Rule::Primary | Rule::Unique => !change.dropped_indexes.iter().any(|index| {
                index.constraint
                    && index.primary == (clause.rule == Rule::Primary)
                    && same_columns(&index.columns, &columns)
            }),
            Rule::References => {
                !change.dropped_references.iter().any(|key| key.columns == columns && Some(key.target) == target)
            }
            Rule::Check => !gone.iter().any(|name| mentions(&clause.argument, name)),
            _ => true,
        }
    });
    change.altered.iter().for_each(|altered| alter(&mut definition.columns[altered.position], altered));
    definition.columns.retain(|column| !gone.contains(&column.name.as_str()));
    definition.columns.extend(change.added.iter().map(|added| new_column(change, added)));
    match row_id.map(|key| &table.columns[key].name) {
        Some(name) => {
            definition.options =
                if mentions(&definition.options, "STRICT") { "STRICT".to_owned() } else { String::new() };
            for column in definition.columns.iter_mut().filter(|column| column.name.eq_ignore_ascii_case(name)) {
                column.clauses.retain(|clause| clause.rule != Rule::Primary);
                column.clauses.push(Clause::new(Rule::Primary, "PRIMARY KEY AUTOINCREMENT"));
                "INTEGER".clone_into(&mut column.sql_type);
            }
        }
        None if change.adds_primary_key => {
            let key = format!("PRIMARY KEY ({})", ddl::names(ENGINE, table, table.primary_key()));
            definition.constraints.push(Clause::new(Rule::Primary, key));
        }
        None => {}
    }
    let references =
        change.added_references.iter().map(|&id| ddl::constraint(ENGINE, stored, &stored.foreign_keys[id]));
    definition.constraints.extend(references.map(|text| Clause::new(Rule::References, text)));
    definition
}

fn alter(column: &mut ColumnText, altered: &Alteration<'_>) {
    let mut replace = |rule: Rule, text: Option<String>| {
        column.clauses.retain(|clause| clause.rule != rule);
        column.clauses.extend(text.map(|text| Clause::new(rule, text)));
    };
    if let Some(nullable) = altered.nullable {
        replace(Rule::Null, (!nullable).then(|| "NOT NULL".to_owned()));
    }
    if let Some(default) = altered.default {
        replace(Rule::Default, Some(format!("DEFAULT ({default})")));
    }
    if altered.stores {
        replace(Rule::Generated, None);
    }
    if let Some(sql_type) = &altered.sql_type {
        column.sql_type.clone_from(sql_type);
    }
}

/// Makes the migration fail if it has broken a reference, a view or a trigger.
fn verify(changes: &Changes<'_>, rebuilt: &[&TableChange<'_>], steps: &mut Vec<String>) {
    let is_affected = |change: &&TableChange<'_>| {
        !change.added_references.is_empty()
            || change.altered.iter().any(|altered| altered.sql_type.is_some() || altered.fill.is_some())
    };
    let checks: Vec<String> = rebuilt
        .iter()
        .copied()
        .filter(is_affected)
        .map(|change| {
            let name = &change.pair.actual.name;
            let (table, schema) = (text(&name.name), text(name.schema.as_deref().unwrap_or("main")));
            format!("INSERT INTO envelope_check SELECT count(*) FROM pragma_foreign_key_check({table}, {schema})")
        })
        .collect();
    if !checks.is_empty() {
        steps.extend([CHECK.to_owned()].into_iter().chain(checks).chain(["DROP TABLE envelope_check".to_owned()]));
    }
    let loses = !changes.dropped.is_empty() || rebuilt.iter().any(|change| !change.dropped.is_empty());
    if let Some(table) = changes.tables.first().map(|change| change.table).filter(|_| loses) {
        let column = ddl::names(ENGINE, table, &table.primary_key()[..1]);
        let reason = "-- Any rename makes SQLite check every view and trigger.";
        steps.push(format!("{reason}\nALTER TABLE {} RENAME COLUMN {column} TO {column}", ddl::name(ENGINE, table)));
    }
}
