//! Changes a generated model several times over, and migrates a filled database after each change.

use std::any::TypeId;
use std::cell::RefCell;

use envelope_orm::__private::{
    AttributeDescriptor, Datum, Descriptor, Field, Heritage, Object, OnDelete, Reader, Shape, kind,
};
use envelope_orm::schema::MigrationOptions;
use fastrand::Rng;

use crate::property::numbered;
use crate::support::*;

on_every_engine!(a_changed_model_migrates_with_no_difference_left_and_no_row_lost);

const TABLES: usize = 4;
const ROWS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Small,
    Integer,
    Big,
    Decimal(u32),
    Double,
    Text(Option<u32>),
    Date,
    Reference(usize, OnDelete),
}

#[derive(Debug, Clone)]
struct Column {
    name: String,
    kind: Kind,
    optional: bool,
    unique: bool,
    index: bool,
    default: Option<&'static str>,
    /// What each row holds.
    values: Vec<Option<String>>,
}

#[derive(Debug, Clone)]
struct Table {
    name: String,
    generated: bool,
    wide_key: bool,
    rows: usize,
    columns: Vec<Column>,
}

struct Case {
    rng: Rng,
    names: usize,
    tables: Vec<Option<Table>>,
    options: MigrationOptions,
    /// The names that have had a change which no other may follow in the same migration.
    settled: Vec<String>,
}

thread_local!(static DESCRIPTORS: RefCell<[Option<&'static Descriptor>; TABLES]> = const { RefCell::new([None; TABLES]) });

/// Stands for table `N` in a model. No row is ever read into it.
struct Numbered<const N: usize>;

impl<const N: usize> Entity for Numbered<N> {
    type Key = i64;

    fn descriptor() -> &'static Descriptor {
        DESCRIPTORS.with_borrow(|all| all[N].unwrap())
    }

    fn read(_: &mut Reader<'_>) -> envelope_orm::Result<Self> {
        Ok(Self)
    }
}

impl<const N: usize> Object for Numbered<N> {
    fn class(&self) -> Option<&'static Descriptor> {
        None
    }

    fn write(&self, _: usize, _: &mut Vec<Datum>) {}

    fn assign(&mut self, _: usize, _: &mut Reader<'_>) -> envelope_orm::Result<()> {
        Ok(())
    }
}

fn plain<T: ColumnType>(optional: bool) -> fn() -> Shape {
    if optional { <Option<T> as Field<kind::Column>>::shape } else { <T as Field<kind::Column>>::shape }
}

fn reference<const N: usize>(optional: bool) -> fn() -> Shape {
    if optional {
        <Option<Ref<Numbered<N>>> as Field<kind::Reference>>::shape
    } else {
        <Ref<Numbered<N>> as Field<kind::Reference>>::shape
    }
}

impl Column {
    fn descriptor(&self) -> AttributeDescriptor {
        let shape = match self.kind {
            Kind::Small => plain::<i16>,
            Kind::Integer => plain::<i32>,
            Kind::Big => plain::<i64>,
            Kind::Decimal(_) => plain::<rust_decimal::Decimal>,
            Kind::Double => plain::<f64>,
            Kind::Text(_) => plain::<String>,
            Kind::Date => plain::<chrono::NaiveDate>,
            Kind::Reference(target, _) => [reference::<0>, reference::<1>, reference::<2>, reference::<3>][target],
        };
        let name: &'static str = self.name.clone().leak();
        let mut attribute = AttributeDescriptor::new("Numbered", name, shape(self.optional));
        (attribute.columns, attribute.unique, attribute.index, attribute.default) =
            (vec![name].leak(), self.unique, self.index, self.default);
        match self.kind {
            Kind::Decimal(digits) => (attribute.length, attribute.scale) = (Some(digits), Some(2)),
            Kind::Text(length) => attribute.length = length,
            Kind::Reference(_, action) => attribute.on_delete = action,
            _ => {}
        }
        attribute
    }

    /// A value that no other row has, and its SQL.
    fn value(&self, row: usize) -> (String, String) {
        let text = match self.kind {
            Kind::Text(_) => format!("é'{row}"),
            Kind::Date => format!("2024-02-0{row}"),
            Kind::Decimal(_) | Kind::Double => format!("{row}.25"),
            _ => row.to_string(),
        };
        (text.clone(), format!("'{}'", text.replace('\'', "''")))
    }
}

impl Table {
    fn add_to<const N: usize>(&self, model: Model) -> Model {
        let mut key = AttributeDescriptor::new(
            "Numbered",
            "id",
            if self.wide_key { plain::<i64>(false) } else { plain::<i32>(false) },
        );
        (key.id, key.generated) = (true, self.generated);
        let descriptor = Descriptor {
            name: ["T0", "T1", "T2", "T3"][N],
            type_id: TypeId::of::<Numbered<N>>(),
            table: Some(self.name.clone().leak()),
            schema: None,
            naming: None,
            declared: [key].into_iter().chain(self.columns.iter().map(Column::descriptor)).collect::<Vec<_>>().leak(),
            heritage: Heritage::default(),
            uniques: &[],
            indexes: &[],
            graphs: &[],
            consistency: None,
            default: || None,
            read: |_| Ok(Box::new(Numbered::<N>)),
        };
        DESCRIPTORS.with_borrow_mut(|all| all[N] = Some(Box::leak(Box::new(descriptor))));
        model.with::<Numbered<N>>()
    }
}

impl Case {
    fn model(&self) -> Model {
        let adders = [Table::add_to::<0>, Table::add_to::<1>, Table::add_to::<2>, Table::add_to::<3>];
        self.tables
            .iter()
            .zip(adders)
            .fold(model![], |model, (table, add)| table.iter().fold(model, |model, table| add(table, model)))
    }

    fn name(&mut self) -> String {
        self.names += 1;
        let name = format!("{}{}", self.rng.choice(["n", "Select ", "a\"b`"]).unwrap(), self.names);
        self.settled.push(name.clone());
        name
    }

    fn with(&mut self, option: impl FnOnce(MigrationOptions) -> MigrationOptions) {
        self.options = option(std::mem::take(&mut self.options));
    }

    fn add_column(&mut self, at: usize, table: &mut Table) {
        let target = self.rng.usize(..TABLES);
        let can_refer = target == at || self.tables[target].as_ref().is_some_and(|other| other.rows >= table.rows);
        let kinds = [
            Kind::Small,
            Kind::Integer,
            Kind::Decimal(8),
            Kind::Double,
            Kind::Text(Some(10)),
            Kind::Text(None),
            Kind::Date,
        ];
        let kind = if can_refer && self.rng.bool() {
            Kind::Reference(target, OnDelete::NoAction)
        } else {
            self.rng.choice(kinds).unwrap()
        };
        // A required reference leads to an earlier table, so that the test can insert rows.
        let optional = self.rng.bool() || matches!(kind, Kind::Reference(..)) && target >= at;
        let mut column = Column {
            name: self.name(),
            kind,
            optional,
            unique: false,
            index: self.rng.bool(),
            default: None,
            values: Vec::new(),
        };
        let (value, sql) = column.value(1);
        let value = match (self.rng.u8(..3), kind) {
            (0, Kind::Integer | Kind::Small) => Some(column.default.insert("7").to_string()),
            (1, _) if optional => None,
            (1, Kind::Integer | Kind::Double) => Some("0".to_owned()),
            _ => {
                self.with(|options| options.fill(format!("{}.{}", table.name, column.name), sql));
                Some(value)
            }
        };
        column.values = vec![value; table.rows];
        table.columns.push(column);
    }

    fn change_column(&mut self, at: usize, table: &mut Table) {
        let position = self.rng.usize(..table.columns.len());
        let column = &mut table.columns[position];
        let (path, is_settled) = (format!("{}.{}", table.name, column.name), self.settled.contains(&column.name));
        let is_distinct = |values: &[Option<String>]| {
            (1..values.len()).all(|row| values[row].is_none() || !values[..row].contains(&values[row]))
        };
        match (self.rng.u8(..8), column.kind) {
            _ if is_settled => {}
            (0, _) => {
                self.with(|options| options.allow_loss_of(path));
                table.columns.remove(position);
            }
            (1, _) => {
                let (old, new) = (column.name.clone(), self.name());
                self.with(|options| options.rename_column(&table.name, old, &new));
                column.name = new;
            }
            (2, Kind::Reference(target, action))
                if column.optional && (target >= at || action == OnDelete::SetNull) => {}
            (2, _) if column.optional && !column.unique => {
                let (value, sql) = column.value(1);
                column.values.iter_mut().for_each(|own| _ = own.get_or_insert(value.clone()));
                self.with(|options| options.fill(path, sql));
                self.settled.push(column.name.clone());
                column.optional = false;
            }
            (2, _) => column.optional = true,
            (3, _) => column.unique = !column.unique && is_distinct(&column.values),
            (4, _) => column.index = !column.index,
            (5, Kind::Integer | Kind::Big) => column.default = self.rng.choice(["7", "-8"]),
            (5, Kind::Text(_)) => column.default = Some("'it''s'"),
            (_, Kind::Reference(target, _)) => {
                let actions = [OnDelete::NoAction, OnDelete::Cascade, OnDelete::SetNull];
                column.kind = Kind::Reference(target, actions[self.rng.usize(..2 + usize::from(column.optional))]);
            }
            (_, Kind::Small) => column.kind = self.rng.choice([Kind::Integer, Kind::Big]).unwrap(),
            (_, Kind::Integer) => column.kind = Kind::Big,
            (_, Kind::Decimal(digits)) => column.kind = Kind::Decimal(digits + 2),
            (_, Kind::Text(Some(length))) => column.kind = Kind::Text(self.rng.bool().then_some(length + 5)),
            _ => {}
        }
    }

    fn change(&mut self) {
        let at = self.rng.usize(..TABLES);
        let Some(mut table) = self.tables[at].take() else {
            let mut table =
                Table { name: self.name(), generated: self.rng.bool(), wide_key: false, rows: 0, columns: Vec::new() };
            (0..self.rng.usize(1..5)).for_each(|_| self.add_column(at, &mut table));
            return self.tables[at] = Some(table);
        };
        // Other options name a table, so it is renamed or dropped only before its first change.
        let is_untouched = !self.settled.contains(&table.name);
        self.settled.push(table.name.clone());
        let others = self.tables.iter().flatten().flat_map(|other| &other.columns);
        let is_referenced =
            others.into_iter().any(|column| matches!(column.kind, Kind::Reference(target, _) if target == at));
        match self.rng.u8(..12) {
            0 if is_untouched && !is_referenced && self.tables.iter().any(Option::is_some) => {
                return self.with(|options| options.allow_loss_of(table.name));
            }
            1 | 2 if is_untouched => {
                let (old, new) = (table.name, self.name());
                self.with(|options| options.rename_table(old, &new));
                table.name = new;
            }
            3 => table.generated = true,
            4 => table.wide_key = true,
            5 | 6 => self.add_column(at, &mut table),
            _ if table.columns.is_empty() => {}
            _ => self.change_column(at, &mut table),
        }
        self.tables[at] = Some(table);
    }

    /// Gives each new table its rows. References to later tables stay NULL.
    async fn fill(&mut self, t: &TestDb) {
        for (at, table) in self.tables.iter_mut().enumerate().filter_map(|(at, table)| Some((at, table.as_mut()?))) {
            for row in table.rows + 1..=ROWS {
                let (mut names, mut values) = ("id".to_owned(), row.to_string());
                for column in &mut table.columns {
                    let is_null =
                        column.optional && row == 2 || matches!(column.kind, Kind::Reference(target, _) if target > at);
                    let (value, sql) = column.value(row);
                    column.values.push((!is_null).then_some(value));
                    names += &format!(", {}", quote(&column.name));
                    values += &format!(", {}", if is_null { "NULL" } else { &sql });
                }
                t.execute(&format!("INSERT INTO {} ({names}) VALUES ({values})", quote(&table.name))).await;
            }
            table.rows = ROWS;
        }
    }

    async fn assert_rows(&self, t: &TestDb) {
        let plain = |text: &str| text.parse::<f64>().map_or_else(|_| text.to_owned(), |number| number.to_string());
        for table in self.tables.iter().flatten() {
            assert_eq!(t.count(&quote(&table.name)).await, table.rows);
            for column in &table.columns {
                let stored =
                    t.rows(&format!("SELECT {} FROM {} ORDER BY id", quote(&column.name), quote(&table.name))).await;
                let expected = column.values.iter().map(|value| plain(value.as_deref().unwrap_or("NULL")));
                assert_eq!(
                    Vec::from_iter(stored.iter().map(|text| plain(text))),
                    Vec::from_iter(expected),
                    "{column:?}"
                );
            }
        }
    }
}

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

async fn a_changed_model_migrates_with_no_difference_left_and_no_row_lost(t: TestDb) {
    for seed in numbered(8) {
        let options = MigrationOptions::new();
        let mut case =
            Case { rng: Rng::with_seed(seed), names: 0, tables: vec![None; TABLES], options, settled: Vec::new() };
        TestDb::with(t.engine, async |t| {
            for round in 0..5 {
                println!("case {seed}, round {round}");
                (0..8).for_each(|_| case.change());
                super::migrate(&t, case.model(), std::mem::take(&mut case.options)).await.close().await;
                case.assert_rows(&t).await;
                case.fill(&t).await;
                case.settled.clear();
            }
        })
        .await;
    }
}
