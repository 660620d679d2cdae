//! The SQL of MySQL's defaults and generated columns.
//!
//! `information_schema` lists a default in the Basic Multilingual Plane, rounds a float, and cuts bytes short. The few that it
//! may have changed are read again from their tables.

use super::Reader;
use crate::schema::{Column, Form};
use crate::sql::tokens::{Class, Token, tokens};
use crate::sql::{Engine, Statement, escapes};
use crate::value::{Value, ValueRef, hex};

/// MariaDB lists a default as SQL. MySQL lists a constant bare, unless it is bits or bytes.
pub(super) fn of(engine: Engine, form: &Form, listed: &str, is_expression: bool) -> Option<String> {
    if engine == Engine::MariaDb || is_expression {
        return Some(expression(engine, listed)).filter(|default| default != "NULL");
    }
    Some(match form {
        Form::Integer { .. } if listed.starts_with("b'") => listed.to_owned(),
        Form::Bytes(_) if listed.starts_with("0x") => listed.to_owned(),
        _ => engine.constant(ValueRef::Text(listed)),
    })
}

/// MySQL lists an expression with its quotes escaped once more, and with a character for each of its bytes.
pub(super) fn expression(engine: Engine, listed: &str) -> String {
    if engine == Engine::MariaDb {
        return escapes::plain(listed);
    }
    let text = escapes::unescaped(listed);
    let bytes: Option<Vec<u8>> = text.chars().map(|character| u8::try_from(character).ok()).collect();
    let text = escapes::plain(&bytes.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or(text));
    match tokens(&text).as_slice() {
        [whole] if whole.class == Class::Group => whole.inside().to_owned(),
        _ => text,
    }
}

fn is_doubtful(column: &Column) -> bool {
    let Some(default) = &column.default else { return false };
    let is_constant = tokens(default).iter().all(|token| token.class != Class::Group);
    is_constant
        && match column.form {
            Form::Bytes(length) => length.is_some() || default.contains('?'),
            Form::Float { wide: false } => {
                default.contains('.') || default.bytes().filter(u8::is_ascii_digit).count() > 5
            }
            _ => default.contains('?') || default.starts_with("_utf8mb4"),
        }
}

/// A user who may not read a table keeps what was listed.
pub(super) async fn correct(reader: &mut Reader<'_>, schema: &str) {
    let engine = reader.inspection.engine();
    for ((_, name), draft) in reader.drafts.iter_mut().filter(|((home, _), _)| home == schema) {
        let table = format!("{}.{}", engine.quote(schema), engine.quote(name));
        let mut definition: Option<String> = None;
        for column in draft.table.columns.iter_mut().filter(|column| is_doubtful(column)) {
            let text = format!(
                "SELECT DEFAULT(t.{}) FROM (SELECT 1) AS one LEFT JOIN (SELECT * FROM {table} LIMIT 0) AS t ON FALSE",
                engine.quote(&column.name)
            );
            let mut value = first_row(reader.connection.rows(Statement::plain(text)).await).pop().unwrap_or_default();
            // MySQL answers NULL for a column that takes none, but prints its exact bytes in the table's definition.
            if value.is_null() && engine == Engine::MySql {
                if definition.is_none() {
                    let row =
                        first_row(reader.connection.rows(Statement::plain(format!("SHOW CREATE TABLE {table}"))).await);
                    definition = row.get(1).and_then(|text| text.as_ref().to_text()).map(|text| escapes::plain(&text));
                }
                value = definition.as_deref().and_then(|text| shown_default(text, column)).unwrap_or_default();
            }
            if !value.is_null() {
                column.default = Some(constant(engine, &value));
            }
        }
    }
}

fn first_row<D>(answer: crate::Result<(D, Vec<Vec<Value>>)>) -> Vec<Value> {
    answer.ok().and_then(|(_, rows)| rows.into_iter().next()).unwrap_or_default()
}

fn shown_default(definition: &str, column: &Column) -> Option<Value> {
    let items = tokens(tokens(definition).iter().find(|token| token.class == Class::Group)?.inside());
    let is_own = |item: &&[Token<'_>]| {
        item.first().is_some_and(|name| name.class == Class::QuotedName && name.unquoted() == column.name)
    };
    let default =
        items.split(|token| token.is(",")).find(is_own)?.iter().skip_while(|token| !token.is("DEFAULT")).nth(1)?;
    let bytes: Vec<u8> = match default.text.strip_prefix("0x") {
        Some(digits) => {
            let byte = |at: usize| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
            (0..digits.len()).step_by(2).map(byte).collect::<Option<_>>()?
        }
        None if default.class == Class::Text => escapes::unescaped(default.inside()).into_bytes(),
        None => return None,
    };
    match column.form {
        Form::Bytes(_) => Some(Value::Bytes(bytes)),
        _ => String::from_utf8(bytes).ok().map(Value::Text),
    }
}

/// The form in which the servers would list this constant as an expression.
fn constant(engine: Engine, value: &Value) -> String {
    match value {
        Value::Bytes(bytes) if bytes.iter().all(|&byte| matches!(byte, b' '..=b'~') && byte != b'\\') => {
            engine.constant(ValueRef::text(bytes))
        }
        Value::Bytes(bytes) => format!("0x{}", hex(bytes)),
        Value::Float(number) => number.to_string(),
        _ => engine.constant(value.as_ref()),
    }
}
