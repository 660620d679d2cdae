//! The columns that a migration adds, alters and drops.

use super::changes::Judge;
use crate::model::{self, TableId};
use crate::schema::compare::Pair;
use crate::schema::{Column, Comparison, Form, Identity, Index, ddl};
use crate::sql::Engine;
use crate::sql::tokens::essence;
use crate::value::SqlType;

pub(super) struct Addition {
    pub(super) column: usize,
    pub(super) sql_type: String,
    pub(super) fill: Option<Fill>,
}

/// What the existing rows get.
pub(super) enum Fill {
    /// The value of a field that nobody has set.
    Constant(String),
    Given(String),
}

pub(super) struct Alteration<'a> {
    declared: &'a model::Column,
    pub(super) position: usize,
    pub(super) actual: &'a Column,
    pub(super) sql_type: Option<String>,
    pub(super) nullable: Option<bool>,
    pub(super) default: Option<&'a str>,
    /// The engine starts to number it, or to accept given numbers.
    pub(super) counts: bool,
    /// It stops being generated, and keeps its values.
    pub(super) stores: bool,
    /// The values that PostgreSQL's enum gains.
    pub(super) labels: Vec<&'static str>,
    /// What replaces NULL.
    pub(super) fill: Option<String>,
}

impl Fill {
    pub(super) fn sql(&self) -> &str {
        let (Self::Constant(sql) | Self::Given(sql)) = self;
        sql
    }
}

/// A column that gets another expression is dropped and added again.
pub(super) fn unpair_recomputed(comparison: &mut Comparison<'_>) {
    for pair in comparison.pairs.iter_mut().flatten().filter(|pair| pair.has_constraints()) {
        for (column, paired) in comparison.stored.tables[pair.id].columns.iter().zip(&mut pair.columns) {
            let differs = |at: &mut usize| {
                let actual = pair.actual.columns[*at].generated.as_deref().map(essence);
                column.computed.as_deref().is_some_and(|wanted| Some(essence(wanted)) != actual)
            };
            paired.take_if(differs);
        }
    }
}

pub(super) fn dropped(pair: &Pair<'_>, judge: &mut Judge<'_>) -> Vec<usize> {
    let table = pair.actual;
    let dropped: Vec<usize> =
        pair.unmapped_columns().filter(|&at| !judge.keeps(&table.name, Some(&table.columns[at].name))).collect();
    for column in dropped.iter().map(|&at| &table.columns[at]).filter(|column| column.generated.is_none()) {
        judge.lose(&table.name, Some(&column.name), "would be dropped");
    }
    dropped
}

/// `indexes` are those that stay.
pub(super) fn changed<'a>(
    comparison: &'a Comparison<'a>,
    pair: &'a Pair<'a>,
    indexes: &[&Index],
    judge: &mut Judge<'_>,
) -> (Vec<Addition>, Vec<Alteration<'a>>) {
    let (table, types) = (&comparison.stored.tables[pair.id], comparison.declared_types(pair.id));
    let mut missing = comparison.missing_columns(pair);
    missing.retain(|&column| !judge.keeps(&pair.actual.name, Some(&table.columns[column].name)));
    let add = |column: usize| Addition {
        column,
        sql_type: types[column].clone(),
        fill: fill(comparison, pair.id, column, judge),
    };
    let (added, mut altered) = (missing.into_iter().map(add).collect(), Vec::new());
    for ((declared, sql_type), paired) in table.columns.iter().zip(types).zip(&pair.columns) {
        let Some(position) = paired.filter(|_| !judge.keeps(&pair.actual.name, Some(&declared.name))) else { continue };
        let mut alteration = Alteration::of(declared, position, &pair.actual.columns[position]);
        let is_indexed = indexes.iter().any(|index| index.columns.contains(&position));
        alteration.retype(comparison, pair, sql_type, is_indexed, judge);
        let is_key = pair.actual.primary_key().is_some_and(|key| key.columns.contains(&position));
        let has_zero_date = alteration.actual.has_zero_date(comparison.engine());
        alteration.nullable.take_if(|nullable| if *nullable { has_zero_date } else { is_key });
        alteration.fill =
            judge.fill(&comparison.name(pair.id), &declared.name).filter(|_| alteration.nullable == Some(false));
        altered.extend((!alteration.is_empty()).then_some(alteration));
    }
    (added, altered)
}

/// What the existing rows get in a new column, unless the engine supplies it.
fn fill(comparison: &Comparison<'_>, id: TableId, at: usize, judge: &mut Judge<'_>) -> Option<Fill> {
    let (table, name) = (&comparison.stored.tables[id], comparison.name(id));
    let column = &table.columns[at];
    if let Some(given) = judge.fill(&name, &column.name) {
        return Some(Fill::Given(given));
    }
    if column.nullable || column.default.is_some() || column.computed.is_some() || ddl::counts(column) {
        return None;
    }
    let map = comparison.mapping.entities.get(id.entity()).filter(|_| table.discriminator == Some(at));
    let value = match map {
        Some(map) => map.discriminator.as_ref().and_then(|classes| classes.value_of(map.descriptor)).cloned(),
        None => {
            let is_reference =
                table.foreign_keys.iter().any(|&key| comparison.stored.foreign_keys[key].columns.contains(&at));
            (!is_reference && !table.keys.contains(&vec![at])).then(|| column.zero())
        }
    };
    if value.is_none() {
        judge.refuse(format!(
            "the existing rows need a value for the new column `{name}.{}`. Give one with `fill`, or make the field an `Option`.",
            column.name
        ));
    }
    value.map(|value| Fill::Constant(comparison.engine().constant(value.as_ref())))
}

/// The statement that gives the existing entities their rows in a new table, if they need one there.
pub(super) fn seed(comparison: &Comparison<'_>, id: TableId, judge: &mut Judge<'_>) -> Option<String> {
    let spreads =
        comparison.mapping.entities.iter().filter_map(|map| Some((map.descriptor, &map.spread.as_ref()?.parts)));
    let mut secondary =
        spreads.filter(|(root, parts)| parts.iter().any(|part| part.table == id && part.class == *root && !part.exact));
    let (engine, tables) = (comparison.engine(), &comparison.stored.tables);
    let owners = secondary
        .next()?
        .1
        .iter()
        .map(|part| part.table)
        .filter(|&owner| tables[owner].principal && comparison.pairs[owner].is_some());
    let owners: Vec<&model::Table> = owners.map(|owner| &tables[owner]).collect();
    let (table, mut columns, mut values) = (&tables[id], tables[id].primary_key().to_vec(), String::new());
    for at in (0..table.columns.len()).filter(|at| !owners.is_empty() && !table.primary_key().contains(at)) {
        if let Some(fill) = fill(comparison, id, at, judge) {
            columns.push(at);
            values += &format!(", {}", fill.sql());
        }
    }
    let insert = |owner: &&model::Table| {
        let (key, list) = (ddl::names(engine, owner, owner.primary_key()), ddl::names(engine, table, &columns));
        format!(
            "INSERT INTO {} ({list}) SELECT {key}{values} FROM {}",
            ddl::name(engine, table),
            ddl::name(engine, owner)
        )
    };
    Some(owners.iter().map(insert).collect::<Vec<String>>().join(";\n")).filter(|text| !text.is_empty())
}

impl<'a> Alteration<'a> {
    fn of(declared: &'a model::Column, position: usize, actual: &'a Column) -> Self {
        let stores = actual.generated.is_some() && !declared.read_only;
        let is_plain = actual.generated.is_none() || stores;
        let is_new = |default: &&str| actual.default.as_deref().is_none_or(|own| essence(own) != essence(default));
        let lacks_numbers = ddl::counts(declared) && actual.identity.is_none() && actual.default.is_none();
        Self {
            declared,
            position,
            actual,
            sql_type: None,
            nullable: Some(declared.nullable).filter(|&nullable| is_plain && nullable != actual.nullable),
            default: declared.default.as_deref().filter(is_new),
            counts: lacks_numbers
                || actual.identity == Some(Identity::Always) && !declared.generated && !declared.read_only,
            stores,
            labels: Vec::new(),
            fill: None,
        }
    }

    fn is_empty(&self) -> bool {
        let redefines = self.sql_type.is_some() || self.nullable.is_some() || self.default.is_some();
        !redefines && !self.counts && !self.stores && self.labels.is_empty()
    }

    /// Gives the column the type `wanted`, unless it has that already or the model does not ask for it.
    fn retype(
        &mut self,
        comparison: &Comparison<'_>,
        pair: &Pair<'_>,
        wanted: String,
        is_indexed: bool,
        judge: &mut Judge<'_>,
    ) {
        let (engine, declared, old) = (comparison.engine(), self.declared, &self.actual.form);
        let new = comparison.form_of(&wanted, self.actual);
        let is_open = declared.sql_type.is_none() && declared.length.is_none();
        if matches!(old, Form::Enum(_)) && (new == *old || is_open && declared.ty == SqlType::Text) {
            return self.extend_enum(engine);
        }
        // MySQL bounds the text that it indexes, at a length that the model has no opinion on.
        let is_bounded =
            engine.is_mysql() && is_open && old.is_like(&new) && matches!(new, Form::Text(_) | Form::Bytes(_));
        let is_unbounded = |form: &Form| matches!(form, Form::Text(None) | Form::Bytes(None));
        let stays = match (is_bounded, is_unbounded(old), is_unbounded(&new)) {
            (true, true, _) | (true, _, true) => is_indexed,
            (true, ..) => !old.fits_in(&new),
            // A reference may be wider than the key that it holds, as long as the engine takes that.
            _ => {
                *old == Form::Any
                    || declared.canonical.is_none() && !engine.is_mysql() && old.is_like(&new) && new.fits_in(old)
            }
        };
        if new == *old || stays {
            return;
        }
        let (table, from) = (&pair.actual.name, &self.actual.sql_type);
        let is_binary = |form: &Form| matches!(form, Form::Bytes(_)) || *form == Form::Uuid && engine == Engine::Sqlite;
        let is_instant = |form: &Form| matches!(form, Form::Date | Form::DateTime(_) | Form::Timestamp(_));
        let is_number = |form: &Form| matches!(form, Form::Integer { .. } | Form::Float { .. } | Form::Decimal(_));
        if is_binary(old) != is_binary(&new) || is_number(old) && is_instant(&new) || is_instant(old) && is_number(&new)
        {
            judge.refuse(format!(
                "`{table}.{}` cannot be converted from `{from}` to `{wanted}`. Declare `sql_type = {from:?}`, or map a new \
                 column and `fill` it from this one.",
                declared.name
            ));
        } else if !old.fits_in(&new) && !is_bounded && self.actual.generated.is_none() {
            judge.lose(
                table,
                Some(&declared.name),
                &format!("would change from `{from}` to `{wanted}`, which does not hold all its values"),
            );
        }
        self.sql_type = Some(wanted);
    }

    fn extend_enum(&mut self, engine: Engine) {
        let known = &self.actual.labels;
        let new = self.declared.variants.iter().copied().filter(|variant| !known.iter().any(|label| label == variant));
        self.labels = new.collect();
        if engine.is_mysql() && !self.labels.is_empty() {
            let quote = |label: &str| format!("'{}'", label.replace('\\', "\\\\").replace('\'', "''"));
            let all: Vec<String> = known.iter().map(String::as_str).chain(self.labels.drain(..)).map(quote).collect();
            self.sql_type = Some(format!("ENUM({})", all.join(", ")));
        }
    }
}
