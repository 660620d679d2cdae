//! Carries out the declared renames on an inspection, and gives their statements.

use super::MigrationOptions;
use crate::error::{Error, Result};
use crate::model::{Mapping, TableId};
use crate::schema::{Comparison, Inspection, Name, choose};
use crate::sql::Engine;

pub(super) fn apply(inspection: &mut Inspection, mapping: &Mapping, options: &MigrationOptions) -> Result<Vec<String>> {
    let mut statements = Vec::new();
    for (from, to) in &options.tables {
        let renamed = rename_table(inspection, mapping, from, to);
        statements.extend(renamed.map_err(|error| error.context(format!("Cannot rename `{from}` to `{to}`")))?);
    }
    for (table, from, to) in &options.columns {
        let renamed = rename_column(inspection, mapping, table, from, to);
        statements.extend(renamed.map_err(|error| error.context(format!("Cannot rename `{table}.{from}` to `{to}`")))?);
    }
    Ok(statements)
}

fn model_table(comparison: &Comparison<'_>, name: &str) -> Result<TableId> {
    let names: Vec<String> = comparison.pairs.keys().map(|id| comparison.name(id).to_string()).collect();
    choose(&names, name, "The model has no table").map(TableId::from)
}

fn rename_table(inspection: &mut Inspection, mapping: &Mapping, from: &str, to: &str) -> Result<Vec<String>> {
    let (comparison, engine) = (Comparison::new(mapping, inspection), inspection.engine());
    let id = model_table(&comparison, to)?;
    if comparison.pairs[id].is_some() {
        return Ok(Vec::new());
    }
    let (position, to) = (inspection.position(from)?, comparison.name(id));
    let from = inspection.tables[position].name.clone();
    let default = inspection.search_path.first().cloned().unwrap_or_default();
    let home = to.schema.as_ref().unwrap_or(&default);
    let (renamed, old) = (inspection.name(home, &to.name), from.quoted(engine));
    let mut statements = Vec::new();
    if renamed.schema != from.schema {
        if engine == Engine::Sqlite {
            return Err(Error::invalid_input("SQLite cannot move a table to another database."));
        }
        statements.push(format!("CREATE SCHEMA IF NOT EXISTS {}", engine.quote(home)));
    }
    if engine.is_mysql() {
        statements.push(format!("RENAME TABLE {old} TO {}", to.quoted(engine)));
    } else {
        statements
            .extend((from.name != to.name).then(|| format!("ALTER TABLE {old} RENAME TO {}", engine.quote(&to.name))));
        let current = Name { name: to.name.clone(), ..from.clone() }.quoted(engine);
        statements.extend(
            (renamed.schema != from.schema).then(|| format!("ALTER TABLE {current} SET SCHEMA {}", engine.quote(home))),
        );
    }
    // InnoDB renames the constraints that it named itself.
    for name in inspection.tables[position].foreign_keys.iter_mut().filter_map(|key| key.name.as_mut()) {
        if let Some(number) = name.strip_prefix(&format!("{}_ibfk_", from.name)).filter(|_| engine.is_mysql()) {
            *name = format!("{}_ibfk_{number}", to.name);
        }
    }
    inspection.tables[position].name = renamed;
    inspection.index_names();
    Ok(statements)
}

fn rename_column(
    inspection: &mut Inspection,
    mapping: &Mapping,
    table: &str,
    from: &str,
    to: &str,
) -> Result<Option<String>> {
    let (comparison, engine) = (Comparison::new(mapping, inspection), inspection.engine());
    let id = model_table(&comparison, table)?;
    let names: Vec<String> = comparison.stored.tables[id].columns.iter().map(|column| column.name.clone()).collect();
    let wanted = choose(&names, to, &format!("The model's `{table}` has no column"))?;
    let Some(pair) = comparison.pairs[id].as_ref().filter(|pair| pair.columns[wanted].is_none()) else {
        return Ok(None);
    };
    let (position, column) = (pair.position, pair.actual.position(from)?);
    let table = &mut inspection.tables[position];
    let [old, new] = [&table.columns[column].name, &names[wanted]].map(|name| engine.quote(name));
    table.columns[column].name.clone_from(&names[wanted]);
    for other in &mut table.columns {
        other.clauses = other.clauses.replace(&old, &new);
        other.generated = other.generated.take().map(|expression| expression.replace(&old, &new));
    }
    Ok(Some(format!("ALTER TABLE {} RENAME COLUMN {old} TO {new}", table.name.quoted(engine))))
}
