//! The rules, resolved against the database's tables.
//!
//! A partitioned table counts as one, with its partitions' foreign keys. An inheriting table counts as its own, and
//! takes on the references, subjects and rules of those above it.

use super::{Direction, Follow, Rules, TableRows};
use crate::driver::Connection;
use crate::error::{Error, Result};
use crate::model::Mapping;
use crate::schema::{self, Comparison, Inspection, Table, TableKind, choose, same_columns};
use crate::sql::Engine;

pub(super) struct Scope {
    pub(super) inspection: Inspection,
    pub(super) associations: Vec<Association>,
    pub(super) seeds: Vec<Seed>,
    pub(super) follow: Follow,
}

/// A subject.
pub(super) struct Seed {
    pub(super) tables: Vec<usize>,
    pub(super) condition: Option<Condition>,
    pub(super) limit: Option<u64>,
}

#[derive(Clone)]
pub(super) struct Condition {
    /// The table that it was written for.
    pub(super) table: usize,
    pub(super) sql: String,
}

#[derive(Clone, Default)]
pub(super) struct Association {
    pub(super) child: usize,
    pub(super) columns: Vec<usize>,
    pub(super) parent: usize,
    pub(super) parent_columns: Vec<usize>,
    name: Option<String>,
    pub(super) constrained: bool,
    pub(super) to_parents: bool,
    pub(super) to_children: bool,
    pub(super) condition: Option<Condition>,
    /// The columns whose NULL ends the reference and nothing else. There are none if it is required.
    pub(super) clearable: Vec<usize>,
}

impl Scope {
    pub(super) async fn read(connection: &mut Connection, mapping: &Mapping, rules: &Rules) -> Result<Self> {
        let inspection = match rules.schemas.is_empty() {
            true => schema::inspect_for(connection, mapping).await?,
            false => schema::inspect(connection, &rules.schemas, false).await?,
        };
        let mut scope = Self { inspection, associations: Vec::new(), seeds: Vec::new(), follow: rules.follow };
        scope.add_subjects(rules)?;
        for association in [scope.declared(), scope.modelled(mapping), scope.given(rules)?].concat() {
            scope.add(&association);
        }
        scope.apply(rules)?;
        Ok(scope)
    }

    pub(super) fn engine(&self) -> Engine {
        self.inspection.engine()
    }

    pub(super) fn table(&self, position: usize) -> &Table {
        &self.inspection.tables[position]
    }

    pub(super) fn summary(&self, rows: impl Iterator<Item = (usize, u64)>) -> Vec<TableRows> {
        rows.filter(|(_, rows)| *rows > 0)
            .map(|(table, rows)| TableRows { table: self.table(table).name.to_string(), rows })
            .collect()
    }

    /// Columns as the rules name them.
    pub(super) fn label(&self, table: usize, columns: &[usize]) -> String {
        let table = self.table(table);
        format!(
            "{}.{}",
            table.name,
            columns.iter().map(|&column| table.columns[column].name.as_str()).collect::<Vec<&str>>().join(",")
        )
    }

    pub(super) fn data_table(&self, name: &str) -> Result<usize> {
        let position = self.inspection.position(name)?;
        match self.table(position).kind {
            TableKind::Table | TableKind::Partitioned => Ok(position),
            TableKind::Partition => {
                let whole = &self.table(self.whole(position)).name;
                Err(Error::invalid_input(format!(
                    "`{name}` is a partition. Name its table `{whole}`, with a condition."
                )))
            }
            TableKind::View | TableKind::External => Err(Error::invalid_input(format!(
                "`{name}` is a view, or a virtual or foreign table. Name a plain table."
            ))),
        }
    }

    /// The table and the columns of `table.first,second`.
    pub(super) fn columns(&self, name: &str) -> Result<(usize, Vec<usize>)> {
        let resolve = |(at, _): (usize, &str)| {
            let (table, columns) = (self.data_table(name[..at].trim())?, &name[at + 1..]);
            let one = self.table(table).position(columns).map(|column| vec![column]);
            Ok((
                table,
                one.or_else(|_| columns.split(',').map(|column| self.table(table).position(column.trim())).collect())?,
            ))
        };
        let unqualified =
            || Err(Error::invalid_input(format!("`{name}` names no column. Write it as `table.column`.")));
        name.rmatch_indices('.')
            .map(resolve)
            .reduce(|first: Result<_>, next| first.or_else(|error| next.map_err(|_| error)))
            .unwrap_or_else(unqualified)
    }

    /// The partitioned table that a table is a partition of, or else itself.
    fn whole(&self, table: usize) -> usize {
        match (self.table(table).kind, self.table(table).parents.first()) {
            (TableKind::Partition, Some(&parent)) => self.whole(parent),
            _ => table,
        }
    }

    /// A table, and those that inherit from it at any depth.
    pub(super) fn family(&self, table: usize) -> Vec<usize> {
        let (mut family, mut next) = (vec![table], 0);
        while let Some(&above) = family.get(next) {
            let tables = self
                .inspection
                .tables
                .iter()
                .enumerate()
                .filter(|(_, below)| below.holds_data() && below.parents.contains(&above));
            family
                .extend(tables.map(|(below, _)| below).filter(|below| !family.contains(below)).collect::<Vec<usize>>());
            next += 1;
        }
        family
    }

    /// The columns of `to` that have the names of these columns of `from`.
    pub(super) fn namesakes(&self, from: usize, columns: &[usize], to: usize) -> Option<Vec<usize>> {
        columns
            .iter()
            .map(|&column| self.table(to).find(self.engine(), &self.table(from).columns[column].name))
            .collect()
    }

    fn add_subjects(&mut self, rules: &Rules) -> Result<()> {
        if rules.subjects.is_empty() {
            return Err(Error::invalid_input("A subset needs a subject. Name a table to start from."));
        }
        for subject in &rules.subjects {
            let table = self.data_table(&subject.table)?;
            let condition = subject.condition.clone().map(|sql| Condition { table, sql });
            self.seeds.push(Seed { tables: self.family(table), condition, limit: subject.limit });
        }
        Ok(())
    }

    fn declared(&self) -> Vec<Association> {
        let tables = self.inspection.tables.iter().enumerate();
        let keys = tables.flat_map(|(child, table)| table.foreign_keys.iter().map(move |key| (child, key)));
        let association = |(child, key): (usize, &schema::ForeignKey)| Association {
            name: key.name.clone(),
            constrained: true,
            ..Association::between((child, key.columns.clone()), (key.target, key.target_columns.clone()))
        };
        keys.map(association).collect()
    }

    fn modelled(&self, mapping: &Mapping) -> Vec<Association> {
        let comparison = Comparison::new(mapping, &self.inspection);
        let association = |(id, key): (crate::model::ForeignKeyId, &crate::model::ForeignKey)| {
            let ((columns, parent, parent_columns), pair) =
                (comparison.ends(id)?, comparison.pairs[key.table].as_ref()?);
            Some(Association::between((pair.position, columns), (parent, parent_columns)))
        };
        comparison.stored.foreign_keys.iter_enumerated().filter_map(association).collect()
    }

    fn given(&self, rules: &Rules) -> Result<Vec<Association>> {
        let resolve = |from: &str, to: &str| {
            let (child, parent) = match (self.columns(from)?, self.data_table(to)) {
                (child, Ok(table)) => (child, (table, self.table(table).row_key().unwrap_or_default().to_vec())),
                (child, Err(error)) => (child, if to.contains('.') { self.columns(to)? } else { return Err(error) }),
            };
            let (own, other) = (child.1.len(), parent.1.len());
            let unequal = || {
                Error::invalid_input(format!(
                    "It has {own} column(s) at one end and {other} at the other. Name as many at both."
                ))
            };
            (own == other).then(|| Association::between(child, parent)).ok_or_else(unequal)
        };
        let given = |(from, to): &(String, String)| {
            resolve(from, to).map_err(|error| error.context(format!("The reference from `{from}` to `{to}`")))
        };
        rules.references.iter().map(given).collect()
    }

    /// Adds an association between whole tables, for its table and for each that inherits from it.
    fn add(&mut self, given: &Association) {
        let (whole, parent) = (self.whole(given.child), self.whole(given.parent));
        for child in self.family(whole) {
            let Some(columns) = self.namesakes(given.child, &given.columns, child) else { continue };
            let Some(parent_columns) = self.namesakes(given.parent, &given.parent_columns, parent) else { continue };
            let new = Association {
                child,
                columns,
                parent,
                parent_columns,
                constrained: given.constrained && child == whole,
                ..given.clone()
            };
            let holds_data = self.table(child).holds_data() && self.table(parent).holds_data();
            match self.associations.iter_mut().find(|known| known.is_like(&new)) {
                Some(known) => known.constrained |= new.constrained,
                None => self.associations.extend(holds_data.then_some(new)),
            }
        }
    }

    /// The associations that a name stands for, and the table that it names.
    fn named(&self, name: &str) -> Result<(Vec<usize>, usize)> {
        let by_constraint = self
            .associations
            .iter()
            .filter(|known| known.name.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(name)));
        let mut owners: Vec<&Association> = by_constraint.filter(|known| known.constrained).collect();
        if let Ok((table, columns)) = self.columns(name) {
            owners = self
                .associations
                .iter()
                .filter(|known| known.child == table && same_columns(&known.columns, &columns))
                .collect();
        }
        let labels =
            || self.associations.iter().map(|known| self.label(known.child, &known.columns)).collect::<Vec<String>>();
        let owner = match owners.as_slice() {
            [] => &self.associations[choose(&labels(), name, "The database has no association")?],
            [first, rest @ ..] if rest.iter().all(|other| other.child == first.child) => first,
            _ => {
                return Err(Error::invalid_input(format!(
                    "Several tables have a constraint `{name}`. Name it as `table.column`."
                )));
            }
        };
        let family = self.family(owner.child);
        let is_named = |known: &Association| {
            let columns =
                self.namesakes(owner.child, &owner.columns, known.child).filter(|_| family.contains(&known.child));
            columns.is_some_and(|columns| same_columns(&columns, &known.columns))
        };
        Ok(((0..self.associations.len()).filter(|&at| is_named(&self.associations[at])).collect(), owner.child))
    }

    fn apply(&mut self, rules: &Rules) -> Result<()> {
        for (name, direction) in &rules.directions {
            for at in self.named(name)?.0 {
                self.associations[at].to_parents &= matches!(direction, Direction::Parents | Direction::Both);
                self.associations[at].to_children &= matches!(direction, Direction::Children | Direction::Both);
            }
        }
        for (name, sql) in &rules.conditions {
            let (named, table) = self.named(name)?;
            for at in named {
                let earlier = self.associations[at].condition.take();
                let sql = earlier.map_or_else(|| sql.clone(), |earlier| format!("({}\n) AND ({sql}\n)", earlier.sql));
                self.associations[at].condition = Some(Condition { table, sql });
            }
        }
        for at in 0..self.associations.len() {
            let (own, table) = (&self.associations[at], self.table(self.associations[at].child));
            let is_shared = |column: &usize| {
                self.associations.iter().enumerate().any(|(other_at, other)| {
                    other.parent == own.child && other.parent_columns.contains(column)
                        || other_at != at && other.child == own.child && other.columns.contains(column)
                })
            };
            let is_free = |column: &usize| {
                table.columns[*column].nullable && table.columns[*column].generated.is_none() && !is_shared(column)
            };
            let clearable: Vec<usize> = own.columns.iter().copied().filter(is_free).collect();
            let own = &mut self.associations[at];
            (own.to_parents, own.to_children) =
                (own.to_parents || clearable.is_empty(), own.to_children && rules.follow != Follow::Parents);
            own.clearable = clearable;
        }
        Ok(())
    }

    /// Whether a limit may have taken some of a table's equal rows, and left others. On MySQL they come together.
    pub(super) fn is_sampled(&self, table: usize) -> bool {
        !self.engine().is_mysql() && self.seeds.iter().any(|seed| seed.limit.is_some() && seed.tables.contains(&table))
    }

    /// The tables that could get rows.
    pub(super) fn reachable(&self) -> Vec<usize> {
        let mut reached = vec![false; self.inspection.tables.len()];
        self.seeds.iter().flat_map(|seed| &seed.tables).for_each(|&table| reached[table] = true);
        for (down, up) in [(true, false), (self.follow == Follow::All, true)] {
            let step = |reached: &[bool], to: &Association| match (reached[to.child], reached[to.parent]) {
                (false, true) if down && to.to_children => Some(to.child),
                (true, false) if up && to.to_parents => Some(to.parent),
                _ => None,
            };
            while let Some(table) = self.associations.iter().find_map(|association| step(&reached, association)) {
                reached[table] = true;
            }
        }
        (0..reached.len()).filter(|&table| reached[table]).collect()
    }
}

impl Association {
    fn between((child, columns): (usize, Vec<usize>), (parent, parent_columns): (usize, Vec<usize>)) -> Self {
        Self { child, columns, parent, parent_columns, to_parents: true, to_children: true, ..Self::default() }
    }

    fn is_like(&self, other: &Self) -> bool {
        let has = |pair: (&usize, &usize)| other.columns.iter().zip(&other.parent_columns).any(|own| own == pair);
        (self.child, self.parent, self.columns.len()) == (other.child, other.parent, other.columns.len())
            && self.columns.iter().zip(&self.parent_columns).all(has)
    }

    /// A constraint needs its parent, but the rules leave that out.
    pub(super) fn is_cut(&self) -> bool {
        self.constrained && !self.to_parents
    }
}
