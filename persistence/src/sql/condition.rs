//! The text of a filter.

use super::comparison::{among, equals, is_null};
use super::scope::{Operand, Resolved, Scope};
use super::{Engine, Sql};
use crate::error::{Error, Result};
use crate::model::{ForeignKeyId, Path, Role};
use crate::query::{Comparison, Condition, Node, Pattern};
use crate::value::{Key, SqlType, Value};

/// The escape character of LIKE patterns. A backslash would need a different literal in each of MySQL's modes.
const ESCAPE: char = '!';

impl Scope<'_> {
    pub(super) fn condition(&mut self, sql: &mut Sql, condition: &Condition) -> Result<()> {
        match condition {
            Condition::And(parts) => self.junction(sql, parts, " AND ", "TRUE"),
            Condition::Or(parts) => self.junction(sql, parts, " OR ", "FALSE"),
            Condition::Not(inner) => {
                let outer = std::mem::replace(&mut self.nulls_zero_dates, true);
                self.condition(sql.push("NOT ("), inner)?;
                self.nulls_zero_dates = outer;
                sql.push(")");
                Ok(())
            }
            Condition::Compare(left, comparison, right) => self.compare(sql, left, *comparison, right),
            Condition::In(subject, candidates) => self.is_in(sql, subject, candidates),
            Condition::Class(class) => {
                self.context.mapping.entity_of(class)?;
                sql.absorb(
                    self.of_class(&self.alias, self.entity, class).unwrap_or_else(|| self.sql().push("TRUE").clone()),
                );
                Ok(())
            }
            Condition::IsNull(subject) => self.resolve(subject).map(|subject| is_null(sql, &subject.operands)),
            Condition::Matches(subject, pattern, text) => self.matches(sql, subject, *pattern, text),
            Condition::Any(path, condition) => self.members(sql.push("EXISTS "), "1", *path, condition),
            Condition::InSubquery(subject, select) => {
                let subjects: Vec<Sql> = self.resolve(subject)?.operands.iter().map(Operand::comparable).collect();
                sql.tuple(&subjects).push(" IN ").absorb(self.subquery(select, true)?.0);
                Ok(())
            }
            Condition::Ancestry(foreign_key, keys) => {
                self.ancestry(sql, *foreign_key, keys);
                Ok(())
            }
            Condition::Raw(expression) => {
                sql.expression(expression);
                Ok(())
            }
        }
    }

    /// Long lists are halved, because SQLite limits the depth of an expression and counts each operator as a level.
    fn junction(&mut self, sql: &mut Sql, parts: &[Condition], operator: &str, empty: &str) -> Result<()> {
        match parts {
            [] => _ = sql.push(empty),
            [only] => self.condition(sql, only)?,
            _ => {
                let (left, right) = parts.split_at(parts.len() / 2);
                self.junction(sql.push("("), left, operator, empty)?;
                self.junction(sql.push(operator), right, operator, empty)?;
                sql.push(")");
            }
        }
        Ok(())
    }

    fn compare(&mut self, sql: &mut Sql, left: &Node, comparison: Comparison, right: &Node) -> Result<()> {
        let Resolved { operands, entity } = self.resolve(left)?;
        if right.is_given() {
            let values = self.values(right, entity)?;
            if !matches!(comparison, Comparison::Equal | Comparison::NotEqual) {
                operands
                    .iter()
                    .zip(values.iter().flatten())
                    .try_for_each(|(operand, value)| check_ordered(operand, value))?;
            }
            compare_with_values(sql, &operands, comparison, values);
            return Ok(());
        }
        let forms = |(own, other): (&Operand, Operand)| {
            own.in_common_with(&other).unwrap_or_else(|| [own.comparable(), other.comparable()]).into()
        };
        let (subjects, others): (Vec<Sql>, Vec<Sql>) =
            operands.iter().zip(self.resolve(right)?.operands).map(forms).unzip();
        match (subjects.as_slice(), others.as_slice()) {
            ([subject], [other]) => sql.append(subject).push(comparison.operator()).append(other),
            _ => sql.tuple(&subjects).push(comparison.operator()).tuple(&others),
        };
        Ok(())
    }

    fn is_in(&mut self, sql: &mut Sql, subject: &Node, candidates: &[Node]) -> Result<()> {
        if let [Node::Parameter(name)] = candidates
            && self.bound(name)?.iter().all(|bound| !matches!(bound, Node::Parameter(_)))
        {
            return self.is_in(sql, subject, self.bound(name)?);
        }
        if !candidates.iter().all(Node::is_given) {
            let equals = |candidate: &Node| Condition::Compare(subject.clone(), Comparison::Equal, candidate.clone());
            return self.condition(sql, &Condition::Or(candidates.iter().map(equals).collect()));
        }
        let Resolved { operands, entity } = self.resolve(subject)?;
        let rows: Vec<Vec<Value>> =
            candidates.iter().filter_map(|node| self.values(node, entity).transpose()).collect::<Result<_>>()?;
        let has_null = rows.iter().flatten().any(Value::is_null);
        among(sql.push("("), &operands, rows);
        if has_null {
            is_null(sql.push(" OR "), &operands);
        }
        sql.push(")");
        Ok(())
    }

    fn matches(&mut self, sql: &mut Sql, subject: &Node, pattern: Pattern, text: &Node) -> Result<()> {
        let (operands, values) = (self.resolve(subject)?.operands, self.values(text, None)?);
        let ([subject], Some([Value::Text(text)])) = (operands.as_slice(), values.as_deref()) else {
            return Err(Error::invalid_operation("A text pattern has to be a value, not another attribute."));
        };
        let (before, after) = match pattern {
            Pattern::Like => ("", ""),
            Pattern::Contains => ("%", "%"),
            Pattern::StartsWith => ("", "%"),
            Pattern::EndsWith => ("%", ""),
        };
        let is_foreign = subject.storage.limits.lacks_characters_of(&Value::Text(text.clone()));
        sql.absorb(if is_foreign { subject.in_unicode() } else { subject.sql.clone() });
        // SQLite's LIKE ignores case where its `=` does not, so the literal forms use GLOB.
        if sql.engine == Engine::Sqlite && pattern != Pattern::Like && !subject.storage.inexact {
            let escape = |character: char| {
                if "*?[".contains(character) { format!("[{character}]") } else { character.to_string() }
            };
            let (before, after) = (before.replace('%', "*"), after.replace('%', "*"));
            sql.push(" GLOB ").string(format!("{before}{}{after}", text.chars().map(escape).collect::<String>()));
            return Ok(());
        }
        let is_text =
            subject.storage.ty == SqlType::Text && (subject.storage.cast.is_none() || subject.storage.inexact);
        if sql.engine == Engine::Postgres && !is_text {
            sql.readable(&subject.storage).push("::text");
        }
        sql.push(" LIKE ");
        sql.string(format!("{before}{}{after}", like_pattern(text, pattern == Pattern::Like)))
            .push(&format!(" ESCAPE '{ESCAPE}'"));
        Ok(())
    }

    fn ancestry(&mut self, sql: &mut Sql, foreign_key: ForeignKeyId, keys: &[Key]) {
        let (table, reference) =
            (&self.context.schema.tables[self.entity.table()], &self.context.schema.foreign_keys[foreign_key].columns);
        let (key, start) = (table.primary_key(), self.columns("a", self.entity.table(), table.primary_key()));
        sql.columns(&self.alias, table, key).push(" IN (WITH RECURSIVE chain(own, next) AS (SELECT ");
        let step = |sql: &mut Sql| {
            _ = sql
                .columns("a", table, key)
                .push(", ")
                .columns("a", table, reference)
                .push(" FROM ")
                .table(table)
                .push(" AS a")
        };
        step(sql);
        among(sql.push(" WHERE "), &start, keys.iter().map(Key::values).collect());
        step(sql.push(" UNION SELECT "));
        sql.push(" JOIN chain ON ").columns("a", table, key).push(" = chain.next) SELECT own FROM chain)");
    }

    /// A subquery that gives `output` for the members of a collection that satisfy `condition`.
    pub(super) fn members(&mut self, sql: &mut Sql, output: &str, path: Path, condition: &Condition) -> Result<()> {
        let (member, _, owner) = self.follow(path)?;
        let (mapping, schema) = (self.context.mapping, self.context.schema);
        let target =
            mapping.target(&member.role).ok_or_else(|| Error::invalid_operation("`any` needs an association."))?;
        let (mut inner, mut filter) = (self.nested(target), self.sql());
        inner.condition(&mut filter, condition)?;
        if let Some(condition) = member.target.and_then(|class| inner.of_class(&inner.alias, target, class)) {
            filter.push(" AND ").absorb(condition);
        }
        if let Some(condition) = inner.default_condition()? {
            filter.push(" AND ").absorb(condition);
        }
        inner.source(sql.push("(SELECT ").push(output).push(" FROM "));
        let (foreign_key, child) = match member.role {
            Role::Linked { link, side } => {
                let (link, alias) = (&mapping.links[link], format!("{}l", inner.alias));
                sql.push(" JOIN ").table(&schema.tables[link.table]).push(" AS ").push(&alias).push(" ON ");
                inner.references(sql, &schema.foreign_keys[link.foreign_keys[1 - side]], &alias, &inner.alias);
                (link.foreign_keys[side], alias)
            }
            Role::Inverse { foreign_key, .. } => (foreign_key, inner.alias.clone()),
            _ => return Err(Error::invalid_operation("`any` needs a collection.")),
        };
        inner.references(sql.append(&inner.joins).push(" WHERE "), &schema.foreign_keys[foreign_key], &child, &owner);
        sql.push(" AND ").absorb(filter).push(")");
        Ok(())
    }
}

/// Refuses text that is no value of the column's type, since it has no place in that type's order.
fn check_ordered(operand: &Operand, value: &Value) -> Result<()> {
    let encoded = operand.storage.encode(value.clone());
    if matches!(encoded, Value::Text(_)) && !operand.storage.holds(&encoded) {
        let (column, ty) = (operand.sql.clone().finish(None).text, operand.storage.ty);
        return Err(Error::invalid_value(format!(
            "{value} cannot be compared with {column}, which holds values of the kind {ty:?}."
        )));
    }
    Ok(())
}

/// `values` is `None` for an entity that has no row yet.
fn compare_with_values(sql: &mut Sql, operands: &[Operand], comparison: Comparison, values: Option<Vec<Value>>) {
    let negation = if comparison == Comparison::NotEqual { "NOT " } else { "" };
    let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
    match (operands, values) {
        (_, None) => _ = sql.push(negation).push("FALSE"),
        (_, Some(values)) if is_equality && values.iter().all(Value::is_null) => is_null(sql.push(negation), operands),
        ([operand], Some(mut values)) => operand.compare(sql, comparison, values.pop().unwrap_or_default()),
        (_, Some(values)) if is_equality => {
            equals(sql.push(negation).push("("), operands, values);
            sql.push(")");
        }
        (_, Some(values)) => {
            let subjects: Vec<Sql> = operands.iter().map(Operand::subject).collect();
            let given: Vec<Sql> = operands.iter().zip(values).map(|(operand, value)| operand.given(value)).collect();
            sql.tuple(&subjects).push(comparison.operator()).tuple(&given);
        }
    }
}

/// `text` for LIKE with [`ESCAPE`]. If it has `wildcards`, they are kept unless a backslash escapes them.
fn like_pattern(text: &str, wildcards: bool) -> String {
    let (mut pattern, mut characters) = (String::with_capacity(text.len()), text.chars());
    while let Some(character) = characters.next() {
        let (character, literal) = match character {
            '\\' if wildcards => (characters.next().unwrap_or('\\'), true),
            _ => (character, !wildcards),
        };
        pattern.extend((character == ESCAPE || literal && matches!(character, '%' | '_')).then_some(ESCAPE));
        pattern.push(character);
    }
    pattern
}
