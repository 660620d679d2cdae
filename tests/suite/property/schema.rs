//! Random schemas.

use std::fmt;

use envelope_orm::__private::{OnDelete, Strategy};
use fastrand::Rng;

pub const MOST_TABLES: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum KeyKind {
    Assigned,
    Generated,
    Composite,
    Text,
}

#[derive(Debug, Clone)]
pub struct Reference {
    pub target: usize,
    pub nullable: bool,
    pub one_to_one: bool,
    pub constrained: bool,
    pub deferrable: bool,
    /// It references the target's `code`, not its primary key.
    pub by_code: bool,
    pub on_delete: OnDelete,
}

/// Besides its key and references, a table has an unconstrained `uid` that tells its rows apart, a number `code`, a
/// short text `name` and a `version`.
#[derive(Debug, Clone)]
pub struct Table {
    pub key: KeyKind,
    pub versioned: bool,
    pub unique_code: bool,
    pub nullable_code: bool,
    pub unique_name: bool,
    /// `name` is unique together with the first reference, or with `code` if there is none.
    pub unique_pair: bool,
    pub references: Vec<Reference>,
    /// The other end of its many-to-many.
    pub link: Option<usize>,
    /// With one, it is three classes: an abstract root, a subclass with the references, and below that the class of the
    /// rows with an odd `uid`.
    pub strategy: Option<Strategy>,
}

pub struct Schema(pub Vec<Table>);

impl Reference {
    pub fn is_binding(&self) -> bool {
        self.constrained && !self.nullable
    }
}

impl Schema {
    pub fn generate(rng: &mut Rng) -> Self {
        let count = rng.usize(1..=MOST_TABLES);
        let table = |_| Table {
            key: rng
                .choice([KeyKind::Assigned, KeyKind::Generated, KeyKind::Generated, KeyKind::Composite, KeyKind::Text])
                .unwrap(),
            versioned: rng.bool(),
            unique_code: rng.bool(),
            nullable_code: rng.u8(..3) == 0,
            unique_name: rng.u8(..3) == 0,
            unique_pair: rng.u8(..4) == 0,
            references: Vec::new(),
            strategy: None,
            link: (rng.u8(..4) == 0).then(|| rng.usize(..count)),
        };
        let mut tables: Vec<Table> = (0..count).map(table).collect();
        for owner in 0..count {
            for _ in 0..rng.usize(..=2) {
                let (target, nullable, constrained) = (rng.usize(..count), rng.u8(..5) < 3, rng.u8(..8) > 0);
                let actions = [
                    OnDelete::NoAction,
                    OnDelete::NoAction,
                    OnDelete::Cascade,
                    if nullable { OnDelete::SetNull } else { OnDelete::NoAction },
                ];
                let reference = Reference {
                    target,
                    nullable,
                    one_to_one: rng.u8(..6) == 0,
                    constrained,
                    deferrable: constrained && rng.u8(..5) == 0,
                    by_code: tables[target].unique_code && !tables[target].nullable_code && rng.u8(..4) == 0,
                    on_delete: rng.choice(actions).filter(|_| constrained).unwrap_or(OnDelete::NoAction),
                };
                tables[owner].references.push(reference);
            }
        }
        Self(tables)
    }

    pub fn with_hierarchies(mut self, rng: &mut Rng) -> Self {
        for table in &mut self.0 {
            let strategies = [Strategy::TablePerClass, Strategy::SingleTable, Strategy::Joined];
            table.strategy = rng.choice(strategies).filter(|_| rng.u8(..4) > 0);
            table.unique_pair &= table.strategy != Some(Strategy::Joined) || table.references.is_empty();
        }
        self
    }

    /// All rows of a table or a hierarchy, in SQL.
    pub fn relation(&self, table: usize) -> String {
        let key = self.key_columns(table).join(", ");
        match self.0[table].strategy {
            Some(Strategy::TablePerClass) => format!("(SELECT * FROM m{table} UNION ALL SELECT * FROM u{table})"),
            Some(Strategy::Joined) => format!("(SELECT * FROM t{table} JOIN m{table} USING ({key}))"),
            _ => format!("t{table}"),
        }
    }

    pub fn key_columns(&self, table: usize) -> &'static [&'static str] {
        if self.0[table].key == KeyKind::Composite { &["id", "part"] } else { &["id"] }
    }

    /// The columns of the target that a reference holds.
    pub fn referenced(&self, reference: &Reference) -> &'static [&'static str] {
        if reference.by_code { &["code"] } else { self.key_columns(reference.target) }
    }
}

impl fmt::Display for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, table)| writeln!(f, "t{index}: {table:?}"))
    }
}
