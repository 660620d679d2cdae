//! Rust names for the names of a database.

use foldhash::HashSet;
use heck::{ToSnakeCase, ToUpperCamelCase};

const KEYWORDS: &str = "abstract as async await become box break const continue do dyn else enum extern false final fn \
    for gen if impl in let loop macro match mod move mut override priv pub ref return static struct trait true try type \
    typeof unsafe unsized use virtual where while yield";
/// These cannot be raw identifiers.
const RESERVED: [&str; 4] = ["self", "super", "crate", "Self"];

/// The names that are taken in one place.
#[derive(Default)]
pub(super) struct Scope {
    taken: HashSet<String>,
    of_types: bool,
}

impl Scope {
    pub(super) fn of_types() -> Self {
        Self { of_types: true, ..Self::default() }
    }

    /// Each field also has a constant in capitals, so fields have to differ in those.
    fn key(&self, name: &str) -> String {
        if self.of_types { name.to_owned() } else { name.to_uppercase() }
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.taken.contains(&self.key(name))
    }

    /// The first of `choices` that is free, or else the last with a number.
    pub(super) fn claim(&mut self, choices: &[String]) -> String {
        let (last, joint) =
            (choices.last().map_or("", |last| last.trim_end_matches('_')), if self.of_types { "" } else { "_" });
        let numbered = (2..).map(|number| format!("{last}{joint}{number}"));
        let name = choices.iter().cloned().chain(numbered).find(|name| !self.has(name)).unwrap_or_default();
        self.taken.insert(self.key(&name));
        name
    }
}

/// Without the characters that an identifier cannot have, or that the compiler warns about.
fn letters(name: &str) -> String {
    let is_usual = |letter: char| !"ªµºĲĳĿŀŉſ".contains(letter) && !('\u{f900}'..='\u{ffff}').contains(&letter);
    let is_letter = |letter: char| letter.is_ascii_digit() || unicode_ident::is_xid_start(letter) && is_usual(letter);
    name.replace(|letter| !is_letter(letter), " ")
}

/// `word` leads a name that cannot start as it does.
pub(super) fn pascal(name: &str, word: &str) -> String {
    match letters(name).to_upper_camel_case() {
        name if name.starts_with(char::is_alphabetic) && !RESERVED.contains(&name.as_str()) => name,
        name => format!("{word}{name}"),
    }
}

pub(super) fn snake(name: &str) -> String {
    match letters(name).to_snake_case() {
        name if name.is_empty() => "column".to_owned(),
        name if RESERVED.contains(&name.as_str()) => name + "_",
        name if name.starts_with(char::is_alphabetic) => name,
        name => format!("column_{name}"),
    }
}

/// A field's name as source code has it.
pub(super) fn identifier(name: &str) -> String {
    if KEYWORDS.split(' ').any(|keyword| keyword == name) { format!("r#{name}") } else { name.to_owned() }
}

/// By the common rules of English. A name that looks plural already stays.
pub(super) fn plural(name: &str) -> String {
    let ends = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
    let irregular = [("person", "people"), ("child", "children")];
    if let Some((stem, many)) = irregular.iter().find_map(|(one, many)| Some((name.strip_suffix(one)?, many))) {
        return format!("{stem}{many}");
    }
    match name.strip_suffix('y') {
        _ if ends(&["ss", "us", "x", "z", "ch", "sh"]) => format!("{name}es"),
        _ if ends(&["s", "people", "children", "data"]) || !name.ends_with(|last: char| last.is_ascii_alphabetic()) => {
            name.to_owned()
        }
        Some(stem) if !stem.ends_with(['a', 'e', 'i', 'o', 'u']) => format!("{stem}ies"),
        _ => format!("{name}s"),
    }
}
