//! Order, paging and locks. NULL is the smallest value on every engine.

use super::comparison::is_null;
use super::scope::{Operand, Scope};
use super::{Engine, Sql};
use crate::error::Result;
use crate::query::{Comparison, Cursor, Lock, Select, Wait};
use crate::value::{SqlType, Storage, Value};

pub(super) struct Level {
    pub(super) operand: Operand,
    descending: bool,
}

impl Level {
    /// What a cursor holds for this level. It has to tell apart all that the order does, which the field may not.
    fn mark(&self) -> Operand {
        let operand = self.operand.clone();
        let is_float = matches!(operand.ty, SqlType::Real | SqlType::Double);
        match operand.storage.ty {
            // MySQL sorts an enum by its labels' places, but compares it with text as text.
            _ if operand.sql.engine.is_mysql() && !operand.storage.labels.is_empty() => {
                let sql = Sql::new(operand.sql.engine).push("(").append(&operand.sql).push(" + 0)").clone();
                Operand { sql, storage: Storage::new(SqlType::BigInt), ty: SqlType::BigInt, ..operand }
            }
            _ if operand.has_times_of_day() => Operand { ty: SqlType::DateTime, ..operand },
            ty @ (SqlType::Double | SqlType::Decimal) if is_float => Operand { ty, ..operand },
            _ => operand,
        }
    }

    /// Whether it has both NULL and the zero date, which sort apart and are read alike.
    fn has_two_kinds_of_null(&self) -> bool {
        self.operand.nullable && self.operand.may_be_zero_date()
    }

    /// Adds the output that a cursor is made from, and returns its type.
    pub(super) fn write_mark(&self, sql: &mut Sql) -> SqlType {
        let mark = self.mark();
        if self.has_two_kinds_of_null() {
            sql.push("CAST(").append(&mark.sql).push(" AS CHAR)");
            return SqlType::Text;
        }
        sql.append(&mark.sql).readable(&mark.storage);
        mark.ty
    }

    /// Starts the condition that a row is beyond `json` at this level, or else equal to it and as the next level says.
    /// Returns how many parentheses that leaves open.
    fn write_after(&self, sql: &mut Sql, json: &serde_json::Value) -> Result<usize> {
        let (operand, descending) = (self.mark(), self.descending);
        sql.push("(");
        if self.has_two_kinds_of_null() && json.as_str().is_some_and(|text| text.starts_with("0000-00-00")) {
            sql.append(&operand.sql).push(if descending { " IS NULL OR " } else { " > 0 OR " });
            sql.append(&operand.sql).push(" = 0 AND ");
            return Ok(1);
        }
        let value = Value::from_json(json, operand.ty).ok_or_else(Cursor::invalid)?;
        if value.is_null() {
            sql.push(if descending { "" } else { "NOT " });
            match self.has_two_kinds_of_null() {
                true => _ = sql.push("(").append(&operand.sql).push(" <=> NULL)"),
                false => is_null(sql, std::slice::from_ref(&operand)),
            }
            sql.push(if descending { " AND " } else { " OR " });
            return Ok(1);
        }
        if descending && (operand.nullable || operand.storage.zero_date) {
            is_null(sql, std::slice::from_ref(&operand));
            sql.push(" OR ");
        }
        // The first comparison alone lets an index start at the cursor.
        let reached = if descending { Comparison::AtMost } else { Comparison::AtLeast };
        let beyond = if descending { Comparison::Less } else { Comparison::Greater };
        operand.compare(sql, reached, value.clone());
        operand.compare(sql.push(" AND ("), beyond, value);
        sql.push(" OR ");
        Ok(2)
    }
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
        if levels.len() != cursor.0.len() {
            return Err(Cursor::invalid());
        }
        let mut sql = self.sql();
        let mut open = 0;
        for (level, json) in levels.iter().zip(&cursor.0) {
            open += level.write_after(&mut sql, json)?;
        }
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
