//! Order, paging and locks. NULL is the smallest value on every engine.

use super::comparison::is_null;
use super::scope::{Operand, Scope};
use super::{Engine, Sql};
use crate::error::Result;
use crate::query::{Comparison, Cursor, Lock, Select, Wait};
use crate::value::Value;

pub(super) struct Level {
    pub(super) operand: Operand,
    descending: bool,
}

impl Scope<'_> {
    /// A page of entities is ordered by the key last, so that no row is on two pages or on none.
    pub(super) fn levels(&mut self, select: &Select) -> Result<Vec<Level>> {
        let mut levels: Vec<Level> = Vec::new();
        for sort in &select.order {
            levels.extend(
                self.resolve(&sort.by)?
                    .operands
                    .into_iter()
                    .map(|operand| Level { operand, descending: sort.descending }),
            );
        }
        if (select.is_paged() || select.after.is_some()) && !select.distinct && !select.is_aggregate() {
            let descending = levels.last().is_some_and(|level| level.descending);
            for operand in self.key(&self.alias, self.entity).operands {
                if levels.iter().all(|level| !level.operand.sql.same_text(&operand.sql)) {
                    levels.push(Level { operand, descending });
                }
            }
        }
        Ok(levels)
    }

    /// The condition that a row comes after the cursor: it is beyond it at some level, and equal at those before.
    pub(super) fn after(&self, levels: &[Level], cursor: &Cursor) -> Result<Sql> {
        let values = levels.iter().zip(&cursor.0).map(|(level, json)| Value::from_json(json, level.operand.ty));
        let values: Vec<Value> =
            values.collect::<Option<_>>().filter(|_| levels.len() == cursor.0.len()).ok_or_else(Cursor::invalid)?;
        let mut sql = self.sql();
        for (Level { operand, descending }, value) in levels.iter().zip(values) {
            let operands = std::slice::from_ref(operand);
            sql.push("(");
            if value.is_null() {
                is_null(sql.push(if *descending { "" } else { "NOT " }), operands);
                sql.push(if *descending { " AND " } else { " OR " });
                continue;
            }
            if *descending && (operand.nullable || operand.storage.zero_date) {
                is_null(&mut sql, operands);
                sql.push(" OR ");
            }
            // The first comparison alone lets an index start at the cursor.
            let reached = if *descending { Comparison::AtMost } else { Comparison::AtLeast };
            let beyond = if *descending { Comparison::Less } else { Comparison::Greater };
            operand.compare(&mut sql, reached, value.clone());
            operand.compare(sql.push(" AND ("), beyond, value);
            sql.push(" OR ");
        }
        let open = levels.len() + cursor.0.iter().filter(|value| !value.is_null()).count();
        sql.push("FALSE").push(&")".repeat(open));
        Ok(sql)
    }
}

impl Sql {
    pub(super) fn order_by(&mut self, levels: &[Level]) -> &mut Self {
        for (index, Level { operand, descending }) in levels.iter().enumerate() {
            self.push(if index == 0 { " ORDER BY " } else { ", " }).absorb(operand.sortable()).push(if *descending {
                " DESC"
            } else {
                ""
            });
            if operand.nullable && self.engine == Engine::Postgres {
                self.push(if *descending { " NULLS LAST" } else { " NULLS FIRST" });
            }
        }
        self
    }

    /// SQLite and MySQL take no OFFSET without a LIMIT.
    pub(super) fn paging(&mut self, select: &Select) -> &mut Self {
        if select.is_paged() {
            self.push(" LIMIT ").number(select.limit.unwrap_or(u64::MAX));
        }
        if select.offset > 0 {
            self.push(" OFFSET ").number(select.offset);
        }
        self
    }

    pub(super) fn lock(&mut self, lock: Option<Lock>) -> &mut Self {
        let spec = self.engine.spec();
        let Some(Lock { exclusive, wait }) = lock.filter(|_| !spec.exclusive_lock.is_empty()) else { return self };
        self.push(if exclusive { spec.exclusive_lock } else { spec.shared_lock });
        self.push(match wait {
            Wait::Block => "",
            Wait::Fail => " NOWAIT",
            Wait::Skip => " SKIP LOCKED",
        })
    }
}
