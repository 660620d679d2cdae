//! The terms that are no column: values, aggregates, arithmetic, subqueries and sea-query's expressions.

use std::fmt;

use sea_query::{MysqlQueryBuilder, PostgresQueryBuilder, QueryBuilder, SqlWriter, SqliteQueryBuilder};

use super::scope::{Operand, Resolved, Scope};
use super::select::Purpose;
use super::{Engine, Sql};
use crate::error::{Error, Result};
use crate::query::{Aggregate, Node, Select};
use crate::value::{ColumnType, SqlType, Storage, Value};

/// SQLite computes with decimals as floats. Rounding to this many places removes the noise that adds.
const SQLITE_PLACES: u32 = 9;

impl Operand {
    fn computed(sql: Sql, ty: SqlType, nullable: bool) -> Self {
        Self { sql, storage: Storage { approximate: true, ..Storage::new(ty) }, ty, nullable }
    }
}

impl Scope<'_> {
    pub(super) fn compute(&mut self, node: &Node) -> Result<Resolved> {
        let mut sql = self.sql();
        let operands = match node {
            Node::Aggregate(_, None) => vec![Operand::computed(sql.push("count(*)").clone(), SqlType::BigInt, false)],
            Node::Aggregate(function, Some(argument)) => vec![self.aggregate(*function, argument)?],
            Node::Arithmetic(left, operator, right) => vec![self.arithmetic(left, operator, right)?],
            Node::Size(path, condition) => {
                self.members(&mut sql, "count(*)", *path, condition)?;
                vec![Operand::computed(sql, SqlType::BigInt, false)]
            }
            Node::Subquery(select) => {
                let (sql, inner) = self.subquery(select, false)?;
                let outer = |inner: Operand| {
                    // A decimal has become a float on its way out.
                    let spelling = inner.storage.spelling.clone().filter(|_| inner.ty != SqlType::Decimal);
                    Operand {
                        sql: sql.clone(),
                        nullable: true,
                        storage: Storage { spelling, ..inner.storage },
                        ty: inner.ty,
                    }
                };
                inner.into_iter().take(1).map(outer).collect()
            }
            Node::Raw(expression, ty) => vec![Operand::computed(sql.expression(expression).clone(), *ty, true)],
            Node::Path(_) | Node::Values(_) | Node::Entity(_) | Node::Parameter(_) => {
                let literal = |value: Value| {
                    Operand::computed(self.sql().literal(value.clone()).clone(), value.sql_type(), value.is_null())
                };
                self.values(node, None)?.into_iter().flatten().map(literal).collect()
            }
        };
        Ok(Resolved { operands, entity: None })
    }

    fn single(&mut self, node: &Node) -> Result<Operand> {
        let [operand] = <[Operand; 1]>::try_from(self.resolve(node)?.operands).map_err(|_| {
            Error::invalid_operation("A key of several columns cannot be computed with. Use one of its attributes.")
        })?;
        Ok(operand)
    }

    fn aggregate(&mut self, function: Aggregate, argument: &Node) -> Result<Operand> {
        let outer = std::mem::replace(&mut self.nulls_zero_dates, function != Aggregate::Maximum);
        let argument = self.single(argument)?;
        self.nulls_zero_dates = outer;
        let argument = if function == Aggregate::CountDistinct { argument.unified() } else { argument };
        let mut sql = self.sql();
        let (call, ty) = match (function, argument.ty) {
            (Aggregate::Count, _) => ("count(", SqlType::BigInt),
            (Aggregate::CountDistinct, _) => ("count(DISTINCT ", SqlType::BigInt),
            (Aggregate::Sum, SqlType::Real) => ("sum(", SqlType::Double),
            (Aggregate::Sum, ty) => ("sum(", if ty.is_integer() { SqlType::BigInt } else { ty }),
            (Aggregate::Average, ty) => ("avg(", if ty == SqlType::Decimal { ty } else { SqlType::Double }),
            (Aggregate::Minimum, ty) => ("min(", ty),
            (Aggregate::Maximum, ty) => ("max(", ty),
        };
        // MySQL would round an average of integers to four places, and PostgreSQL would add up `real` as `real`.
        let widened = ty == SqlType::Double && argument.ty != ty;
        let (before, after) = match sql.engine {
            Engine::Postgres if widened => ("(", ")::float8"),
            Engine::MySql | Engine::MariaDb if widened => ("CAST(", " AS DOUBLE)"),
            // MariaDB would send the digits of the result as its bits.
            _ if argument.storage.is_bit_field => ("", " + 0"),
            _ => ("", ""),
        };
        sql.push(call).push(before).absorb(argument.comparable()).push(after).push(")");
        Ok(match function {
            Aggregate::Minimum | Aggregate::Maximum => {
                let spelling = argument.storage.spelling.clone().filter(|_| ty != SqlType::Decimal);
                Operand {
                    sql,
                    nullable: true,
                    storage: Storage { approximate: true, spelling, ..argument.storage },
                    ty,
                }
            }
            Aggregate::Count | Aggregate::CountDistinct => Operand::computed(sql, ty, false),
            Aggregate::Sum | Aggregate::Average => Operand::computed(self.denoised(sql, ty), ty, true),
        })
    }

    fn arithmetic(&mut self, left: &Node, operator: &str, right: &Node) -> Result<Operand> {
        let (left, mut sql) = (self.single(left)?, self.sql());
        let right = match self.values(right, None)?.and_then(|mut values| values.pop()) {
            Some(value) => {
                Operand::computed(Operand::computed(self.sql(), left.ty, false).given(value), left.ty, false)
            }
            None => self.single(right)?,
        };
        sql.push("(").absorb(left.comparable()).push(operator).absorb(right.comparable()).push(")");
        Ok(Operand::computed(self.denoised(sql, left.ty), left.ty, left.nullable || right.nullable))
    }

    fn denoised(&self, sql: Sql, ty: SqlType) -> Sql {
        match (sql.engine, ty) {
            (Engine::Sqlite, SqlType::Decimal) => {
                self.sql().push("round(").absorb(sql).push(&format!(", {SQLITE_PLACES})")).clone()
            }
            _ => sql,
        }
    }

    /// A subquery in parentheses, and its columns.
    pub(super) fn subquery(&mut self, select: &Select, list: bool) -> Result<(Sql, Vec<Operand>)> {
        let mut inner = self.nested(self.context.mapping.entity_of(select.entity)?);
        let (text, outputs) = inner.projection(select, &[], if list { Purpose::List } else { Purpose::Compare })?;
        Ok((self.sql().push("(").absorb(text).push(")").clone(), outputs.concat()))
    }
}

impl Sql {
    pub(super) fn expression(&mut self, expression: &sea_query::Expr) -> &mut Self {
        let mut writer = Writer(Self::new(self.engine));
        match self.engine {
            Engine::Sqlite => SqliteQueryBuilder.prepare_expr(expression, &mut writer),
            Engine::Postgres => PostgresQueryBuilder.prepare_expr(expression, &mut writer),
            Engine::MySql | Engine::MariaDb => MysqlQueryBuilder.prepare_expr(expression, &mut writer),
        }
        self.push("(").absorb(writer.0).push(")")
    }
}

/// Lets sea-query write into a statement. Values of the basic types are bound, and it escapes the others itself.
struct Writer(Sql);

impl fmt::Write for Writer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.push(text);
        Ok(())
    }
}

impl fmt::Display for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.clone().finish(None).text)
    }
}

impl SqlWriter for Writer {
    fn push_param<T: QueryBuilder>(&mut self, value: sea_query::Value, builder: &T) {
        use sea_query::Value as Sea;
        // PostgreSQL's functions take `int`, to which it does not narrow a `bigint` by itself.
        let narrow = self.0.engine == Engine::Postgres && matches!(value, Sea::Int(Some(_)));
        let value = match value {
            Sea::Bool(Some(value)) => value.to_value(),
            Sea::Int(Some(value)) => value.to_value(),
            Sea::BigInt(Some(value)) => value.to_value(),
            Sea::Double(Some(value)) => value.to_value(),
            Sea::String(Some(value)) => Value::Text(value),
            Sea::Bytes(Some(value)) => Value::Bytes(value),
            other => return builder.write_value(self, &other).unwrap_or_default(),
        };
        self.0.literal(value).push(if narrow { "::int4" } else { "" });
    }

    fn as_writer(&mut self) -> &mut dyn fmt::Write {
        self
    }
}
