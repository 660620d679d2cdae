//! Reads the application's own SQL, as far as telling whether it may have effects needs.
//!
//! Names are also taken from strings and comments, where a function's body or dynamic SQL has them. A name too many costs
//! only a look into the catalog.

use std::collections::BTreeSet;

use super::Engine;
use super::tokens::{Class, flattened};

/// A lowercase name or an operator in a statement.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name {
    pub(crate) text: String,
    /// A parenthesis follows it.
    pub(crate) is_called: bool,
}

/// Whether a `SELECT` says itself that it takes locks or makes a table.
pub(crate) fn locks_or_writes(text: &str) -> bool {
    let is_keyword = |word: &str| ["FOR", "LOCK", "INTO"].iter().any(|keyword| word.eq_ignore_ascii_case(keyword));
    // Where engines end a string at different places, a keyword in one counts too.
    match text.contains(['\\', '$', '#']) && text.contains('\'') || text.contains("/*!") {
        true => text.split(|next: char| !is_in_word(next)).any(is_keyword),
        false => flattened(text).iter().any(|token| token.class == Class::Word && is_keyword(token.text)),
    }
}

/// Whether the SQL of a view or a function has a locking clause, as the engines print it, or runs SQL that it has put together.
pub(crate) fn locks_or_executes(body: &str) -> bool {
    let body = body.to_uppercase();
    ["FOR UPDATE", "FOR SHARE", "FOR NO KEY UPDATE", "FOR KEY SHARE", "EXECUTE "]
        .iter()
        .any(|clause| body.contains(clause))
}

/// Whether it calls a built-in function that changes the session, assigns a variable, or may hide a call.
pub(crate) fn changes_session(engine: Engine, text: &str, names: &BTreeSet<Name>) -> bool {
    let functions = engine.spec().effects.as_ref().map(|effects| effects.functions).unwrap_or_default();
    // What these stand for cannot be told from the text: a name with escapes or accents, and what a comment hides.
    let has_accents = || names.iter().any(|name| name.is_called && !name.text.is_ascii());
    let is_opaque =
        if engine.is_mysql() { text.contains("/*!") || has_accents() } else { text.to_lowercase().contains("u&\"") };
    is_opaque
        || engine.is_mysql() && text.contains(":=")
        || names.iter().any(|name| name.is_called && functions.contains(&name.text.as_str()))
}

pub(crate) fn names(text: &str) -> BTreeSet<Name> {
    let text = text.to_lowercase();
    let name_at = |name: &str, end: usize| {
        let rest = text[end..].trim_start_matches(['"', '`']).trim_start();
        Name {
            text: name.to_owned(),
            is_called: rest.starts_with('(') || rest.starts_with("/*") || rest.starts_with("--"),
        }
    };
    let end_of = |part: &str| part.as_ptr().addr() - text.as_ptr().addr() + part.len();
    let words = text.split(|next: char| !is_in_word(next)).filter(|word| word.parse::<u64>().is_err());
    let words =
        words.chain(text.split(|next: char| !is_in_word(next) && next != '$').filter(|word| word.contains('$')));
    let operators = text.split(|next: char| !"+-*/<>=~!@#%^&|?".contains(next));
    let mut names: BTreeSet<Name> =
        words.chain(operators).filter(|part| !part.is_empty()).map(|part| name_at(part, end_of(part))).collect();
    let quoted = flattened(&text).into_iter().filter(|token| token.class == Class::QuotedName);
    names.extend(quoted.map(|token| name_at(&token.unquoted(), end_of(token.text))));
    names
}

fn is_in_word(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_' || !character.is_ascii()
}

impl super::Statement {
    /// Whether it is a `SELECT` whose own words neither lock nor write.
    pub(crate) fn is_plain_query(&self) -> bool {
        self.operation().eq_ignore_ascii_case("SELECT") && !locks_or_writes(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_are_found_however_they_are_written() {
        let found = names(r#"SELECT Shop.Charge (1), "pay now"(total), ARRAY[f/**/(2)] FROM account"#);
        let called: Vec<&str> = found.iter().filter(|name| name.is_called).map(|name| name.text.as_str()).collect();
        assert!(["charge", "pay now", "f"].iter().all(|name| called.contains(name)), "{called:?}");
        assert!(!called.contains(&"total") && !called.contains(&"account"));
    }

    #[test]
    fn a_keyword_in_a_string_is_no_lock() {
        assert!(locks_or_writes("SELECT * FROM (SELECT 1 FROM t FOR/**/UPDATE) AS s"));
        assert!(!locks_or_writes("SELECT 'put into words', \"for\" FROM t"));
    }
}
