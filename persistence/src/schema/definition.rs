//! SQLite's `CREATE TABLE`, split into columns and clauses that keep their own text.
//!
//! A rebuild edits these pieces, so what a model cannot say about a table survives it.

use crate::sql::tokens::{Class, Token, tokens};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    Primary,
    Unique,
    /// `NULL` or `NOT NULL`.
    Null,
    Check,
    Default,
    Collate,
    References,
    Generated,
}

#[derive(Debug, Clone)]
pub(super) struct Clause {
    pub(super) rule: Rule,
    pub(super) name: Option<String>,
    pub(super) text: String,
    /// The columns of a key.
    pub(super) columns: Vec<String>,
    /// A collation, the table that is referenced, or an expression.
    pub(super) argument: String,
}

#[derive(Debug, Clone)]
pub(super) struct ColumnText {
    pub(super) name: String,
    pub(super) sql_type: String,
    pub(super) clauses: Vec<Clause>,
}

#[derive(Debug, Default)]
pub(super) struct Definition {
    pub(super) columns: Vec<ColumnText>,
    pub(super) constraints: Vec<Clause>,
    /// `STRICT` and `WITHOUT ROWID`.
    pub(super) options: String,
}

impl Definition {
    pub(super) fn parse(sql: &str) -> Self {
        let outer = tokens(sql);
        let Some(at) = outer.iter().position(|token| token.class == Class::Group) else { return Self::default() };
        let (body, options) = (outer[at].inside(), outer[at + 1..].iter().map(|token| token.text));
        let mut definition = Self { options: options.collect::<Vec<&str>>().join(" "), ..Self::default() };
        for item in tokens(body).split(|token| token.is(",")).filter(|item| !item.is_empty()) {
            if ["CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "FOREIGN"].iter().any(|word| item[0].is(word)) {
                definition.constraints.extend(clauses(body, item, None).1);
            } else {
                let name = item[0].unquoted();
                let (sql_type, clauses) = clauses(body, &item[1..], Some(&name));
                definition.columns.push(ColumnText { name, sql_type, clauses });
            }
        }
        definition
    }

    /// Every clause, in the order of the text.
    pub(super) fn clauses(&self) -> impl Iterator<Item = &Clause> {
        self.columns.iter().flat_map(|column| &column.clauses).chain(&self.constraints)
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Clause) -> bool) {
        self.columns.iter_mut().for_each(|column| column.clauses.retain(&keep));
        self.constraints.retain(keep);
    }
}

impl Clause {
    pub(super) fn new(rule: Rule, text: impl Into<String>) -> Self {
        Self { rule, name: None, text: text.into(), columns: Vec::new(), argument: String::new() }
    }

    pub(super) fn has(&self, keyword: &str) -> bool {
        tokens(&self.text).iter().any(|token| token.is(keyword))
    }
}

/// The rule whose first word is the token at `at`.
fn rule_at(item: &[Token<'_>], at: usize) -> Option<Rule> {
    let follows = |words: &[&str]| at > 0 && words.iter().any(|word| item[at - 1].is(word));
    Some(match item[at].text.to_ascii_uppercase().as_str() {
        _ if follows(&["CONSTRAINT"]) => return None,
        "PRIMARY" => Rule::Primary,
        "UNIQUE" => Rule::Unique,
        "NOT" if item.get(at + 1).is_some_and(|next| next.is("NULL")) => Rule::Null,
        "NULL" if !follows(&["NOT", "SET", "DEFAULT"]) => Rule::Null,
        "CHECK" => Rule::Check,
        "DEFAULT" if !follows(&["SET"]) => Rule::Default,
        "COLLATE" => Rule::Collate,
        "FOREIGN" => Rule::References,
        "REFERENCES" if at < 3 || !item[at - 3].is("FOREIGN") => Rule::References,
        "GENERATED" => Rule::Generated,
        "AS" if !follows(&["ALWAYS"]) => Rule::Generated,
        _ => return None,
    })
}

/// The text before the first clause, and the clauses. `column` is the one that they are written on, if any.
fn clauses(body: &str, item: &[Token<'_>], column: Option<&str>) -> (String, Vec<Clause>) {
    let text =
        |part: &[Token<'_>]| part.first().zip(part.last()).map_or("", |(first, last)| &body[first.start..last.end()]);
    let start_of = |at: usize| if at >= 2 && item[at - 2].is("CONSTRAINT") { at - 2 } else { at };
    let starts: Vec<(usize, Rule)> =
        (0..item.len()).filter_map(|at| Some((start_of(at), rule_at(item, at)?))).collect();
    let ends = starts.iter().skip(1).map(|(start, _)| *start).chain([item.len()]);
    let clause = |(&(start, rule), end): (&(usize, Rule), usize)| {
        let part = &item[start..end];
        let after = |word: &str| part.iter().skip_while(|token| !token.is(word)).nth(1).map(Token::unquoted);
        let group = part.iter().find(|token| token.class == Class::Group).map_or("", Token::inside);
        let listed = || {
            tokens(group).split(|token| token.is(",")).filter_map(|part| part.first().map(Token::unquoted)).collect()
        };
        Clause {
            rule,
            name: after("CONSTRAINT"),
            text: text(part).to_owned(),
            columns: column.map_or_else(listed, |column| vec![column.to_owned()]),
            argument: after("COLLATE").or_else(|| after("REFERENCES")).unwrap_or_else(|| group.to_owned()),
        }
    };
    let before = &item[..starts.first().map_or(item.len(), |(start, _)| *start)];
    (text(before).to_owned(), starts.iter().zip(ends).map(clause).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clauses_keep_their_text() {
        let definition = Definition::parse(
            "CREATE TABLE [a(b] (\"check\" NUMERIC(5, 2) NOT NULL DEFAULT NULL, -- a, b\n \
             p CONSTRAINT up REFERENCES t ON DELETE SET DEFAULT NOT DEFERRABLE COLLATE NOCASE, g AS (p || ',') STORED, \
             PRIMARY KEY (p DESC, [check]) FOREIGN KEY (g) REFERENCES u (x)) WITHOUT ROWID",
        );
        let types: Vec<_> = definition.columns.iter().map(|column| (&*column.name, &*column.sql_type)).collect();
        assert_eq!(types, [("check", "NUMERIC(5, 2)"), ("p", ""), ("g", "")]);
        let texts: Vec<&str> = definition.clauses().map(|clause| clause.text.as_str()).collect();
        let reference = "CONSTRAINT up REFERENCES t ON DELETE SET DEFAULT NOT DEFERRABLE";
        assert_eq!(texts[..5], ["NOT NULL", "DEFAULT NULL", reference, "COLLATE NOCASE", "AS (p || ',') STORED"]);
        assert_eq!(definition.constraints[0].columns, ["p", "check"]);
        assert_eq!((&*definition.constraints[1].argument, &*definition.options), ("u", "WITHOUT ROWID"));
    }
}
