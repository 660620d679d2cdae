//! The entities of each field type, behind one trait that speaks in `Value`s.

use std::collections::{BTreeMap, BTreeSet};

use envelope_orm::{Result, Value};
use futures_util::TryStreamExt;
use futures_util::future::LocalBoxFuture;

use crate::support::*;

pub enum Search {
    Equal(Value),
    Among(Vec<Value>),
    Outside(Vec<Value>),
}

type Call<'a, T> = LocalBoxFuture<'a, T>;

/// `Cell` has the field as a column, and `Keyed` as its key.
pub trait Field: Sync {
    fn name(&self) -> &'static str;
    fn model(&self) -> Model;
    /// The value as the field holds it, if it can.
    fn adopt(&self, value: &Value) -> Option<Value>;

    fn add(&self, uow: &mut UnitOfWork, id: i64, value: &Value);
    fn set(&self, uow: &mut UnitOfWork, id: i64, value: &Value);
    fn tracked(&self, uow: &UnitOfWork) -> BTreeMap<i64, Value>;
    fn load<'a>(&self, uow: &'a mut UnitOfWork) -> Call<'a, ()>;
    fn read<'a>(&self, db: &'a Database, as_stream: bool) -> Call<'a, Result<BTreeMap<i64, Value>>>;
    fn search<'a>(&self, db: &'a Database, search: Search) -> Call<'a, Result<BTreeSet<i64>>>;
    /// The keys in the order of the field, all at once and then by cursor.
    fn pages<'a>(&self, db: &'a Database, descending: bool) -> Call<'a, [Vec<i64>; 2]>;
    fn count_distinct<'a>(&self, db: &'a Database) -> Call<'a, usize>;
    fn upsert<'a>(&self, uow: &'a mut UnitOfWork, rows: Vec<(i64, Value)>) -> Call<'a, Result<()>>;
    fn update_all<'a>(&self, db: &'a Database, id: i64, value: Value) -> Call<'a, Result<u64>>;

    fn add_key(&self, uow: &mut UnitOfWork, key: &Value);
    fn remove_key(&self, uow: &mut UnitOfWork, key: &Value);
    /// Edits every tracked `Keyed`, and returns their keys.
    fn raise_notes(&self, uow: &mut UnitOfWork) -> Vec<Value>;
    fn find_note<'a>(&self, uow: &'a mut UnitOfWork, key: Value) -> Call<'a, Option<i32>>;
    /// Gives each the note 7.
    fn upsert_keys<'a>(&self, uow: &'a mut UnitOfWork, keys: Vec<Value>) -> Call<'a, Result<()>>;

    /// Whether no column may round it.
    fn is_always_exact(&self) -> bool {
        matches!(self.name(), "bool" | "uuid")
    }
}

fn typed<T: ColumnType>(value: &Value) -> T {
    T::from_value(value.as_ref()).unwrap()
}

macro_rules! fields {
    ($($name:ident $column:ident: $ty:ty,)*) => {
        pub static ALL: &[&dyn Field] = &[$(&$name::Paths),*];

        #[entity]
        pub struct Probe {
            #[id]
            id: i64,
            $($column: Option<$ty>,)*
        }

        $(pub mod $name {
            use super::*;

            #[entity]
            pub struct Cell {
                #[id]
                id: i64,
                held: Option<$ty>,
            }

            #[entity]
            pub struct Keyed {
                #[id]
                held: $ty,
                note: i32,
            }

            pub struct Paths;

            impl Field for Paths {
                fn name(&self) -> &'static str {
                    &stringify!($column)["of_".len()..]
                }

                fn model(&self) -> Model {
                    model![Cell, Keyed]
                }

                fn adopt(&self, value: &Value) -> Option<Value> {
                    <$ty>::from_value(value.as_ref()).ok().map(|held| ColumnType::to_value(&held))
                }

                fn add(&self, uow: &mut UnitOfWork, id: i64, value: &Value) {
                    uow.add(Cell { id, held: typed(value) });
                }

                fn set(&self, uow: &mut UnitOfWork, id: i64, value: &Value) {
                    let cell = uow.tracked::<Cell>().into_iter().find(|&cell| uow[cell].id == id).unwrap();
                    uow[cell].held = typed(value);
                }

                fn tracked(&self, uow: &UnitOfWork) -> BTreeMap<i64, Value> {
                    uow.tracked::<Cell>().into_iter().map(|cell| (uow[cell].id, uow[cell].held.to_value())).collect()
                }

                fn load<'a>(&self, uow: &'a mut UnitOfWork) -> Call<'a, ()> {
                    Box::pin(async { _ = uow.query::<Cell>().all().await.unwrap() })
                }

                fn read<'a>(&self, db: &'a Database, as_stream: bool) -> Call<'a, Result<BTreeMap<i64, Value>>> {
                    Box::pin(async move {
                        let query = db.query::<Cell>();
                        let cells: Vec<Cell> = if as_stream { query.stream().try_collect().await? } else { query.all().await? };
                        Ok(cells.iter().map(|cell| (cell.id, cell.held.to_value())).collect())
                    })
                }

                fn search<'a>(&self, db: &'a Database, search: Search) -> Call<'a, Result<BTreeSet<i64>>> {
                    let filter = match search {
                        Search::Equal(value) => Cell::HELD.eq(typed::<$ty>(&value)),
                        Search::Among(values) => Cell::HELD.is_in(values.iter().map(typed::<$ty>)),
                        Search::Outside(values) => Cell::HELD.not_in(values.iter().map(typed::<$ty>)),
                    };
                    Box::pin(async { Ok(db.query::<Cell>().filter(filter).all().await?.iter().map(|cell| cell.id).collect()) })
                }

                fn pages<'a>(&self, db: &'a Database, descending: bool) -> Call<'a, [Vec<i64>; 2]> {
                    let query = move || db.query::<Cell>().order_by(if descending { Cell::HELD.desc() } else { Cell::HELD.asc() });
                    Box::pin(async move {
                        let all = Vec::from_iter(query().page(100).await.unwrap().items.iter().map(|cell| cell.id));
                        let (mut paged, mut cursor) = (Vec::new(), None);
                        while paged.len() < all.len() && (paged.is_empty() || cursor.is_some()) {
                            let page = query().after(cursor).page(1).await.unwrap();
                            paged.extend(page.items.iter().map(|cell| cell.id));
                            cursor = page.next.map(|next| next.to_string().parse().unwrap());
                        }
                        [all, paged]
                    })
                }

                fn count_distinct<'a>(&self, db: &'a Database) -> Call<'a, usize> {
                    Box::pin(async { db.query::<Cell>().select(Cell::HELD).distinct().all().await.unwrap().len() })
                }

                fn upsert<'a>(&self, uow: &'a mut UnitOfWork, rows: Vec<(i64, Value)>) -> Call<'a, Result<()>> {
                    let cells = rows.into_iter().map(|(id, value)| Cell { id, held: typed(&value) });
                    Box::pin(async { uow.upsert(cells).await.map(drop) })
                }

                fn update_all<'a>(&self, db: &'a Database, id: i64, value: Value) -> Call<'a, Result<u64>> {
                    Box::pin(db.query::<Cell>().filter(Cell::ID.eq(id)).set(Cell::HELD, typed::<$ty>(&value)).update_all())
                }

                fn add_key(&self, uow: &mut UnitOfWork, key: &Value) {
                    uow.add(Keyed { held: typed(key), note: 0 });
                }

                fn remove_key(&self, uow: &mut UnitOfWork, key: &Value) {
                    uow.remove_by_key::<Keyed>(typed::<$ty>(key));
                }

                fn raise_notes(&self, uow: &mut UnitOfWork) -> Vec<Value> {
                    let rows = uow.tracked::<Keyed>();
                    rows.iter().for_each(|&row| uow[row].note += 1);
                    rows.iter().map(|&row| ColumnType::to_value(&uow[row].held)).collect()
                }

                fn find_note<'a>(&self, uow: &'a mut UnitOfWork, key: Value) -> Call<'a, Option<i32>> {
                    Box::pin(async move { uow.find::<Keyed>(typed::<$ty>(&key)).await.unwrap().map(|row| uow[row].note) })
                }

                fn upsert_keys<'a>(&self, uow: &'a mut UnitOfWork, keys: Vec<Value>) -> Call<'a, Result<()>> {
                    let rows = keys.into_iter().map(|key| Keyed { held: typed(&key), note: 7 });
                    Box::pin(async { uow.upsert(rows).await.map(drop) })
                }
            }
        })*
    };
}

// The other integers and the types of `time` and `jiff` become the same values as these do.
fields! {
    flag of_bool: bool,
    short of_i16: i16,
    long of_i64: i64,
    unsigned of_u64: u64,
    single of_f32: f32,
    double of_f64: f64,
    exact of_decimal: rust_decimal::Decimal,
    text of_string: String,
    blob of_bytes: Vec<u8>,
    day of_date: chrono::NaiveDate,
    clock of_time: chrono::NaiveTime,
    naive of_datetime: chrono::NaiveDateTime,
    instant of_timestamp: chrono::DateTime<chrono::Utc>,
    token of_uuid: uuid::Uuid,
    document of_json: serde_json::Value,
}
