//! Reads the SQL that MySQL and MariaDB print, whose strings have backslash escapes.

/// The text that the inside of a string stands for.
pub(crate) fn unescaped(inside: &str) -> String {
    let mut text = String::with_capacity(inside.len());
    let mut characters = inside.chars().peekable();
    while let Some(character) = characters.next() {
        text.push(match character {
            '\\' => match characters.next() {
                Some('0') => '\0',
                Some('n') => '\n',
                Some('r') => '\r',
                Some('Z') => '\x1a',
                other => other.unwrap_or('\\'),
            },
            '\'' => characters.next_if_eq(&'\'').unwrap_or('\''),
            _ => character,
        });
    }
    text
}

/// The same SQL as a person would write it: a quote in a string is doubled, and no string says that it is UTF-8.
pub(crate) fn plain(sql: &str) -> String {
    let mut text = String::with_capacity(sql.len());
    let mut quote: Option<char> = None;
    let mut characters = sql.chars().peekable();
    while let Some(character) = characters.next() {
        match (quote, character) {
            (Some('\''), '\\') => {
                text.push(if characters.peek() == Some(&'\'') { '\'' } else { '\\' });
                text.extend(characters.next());
                continue;
            }
            (Some(open), _) if open == character => quote = None,
            (None, '`' | '"') => quote = Some(character),
            (None, '\'') => {
                let introducers = ["_utf8mb4", "_utf8mb3", "_utf8", "_ascii"];
                let introducer = introducers.into_iter().find(|introducer| text.ends_with(introducer));
                text.truncate(text.len() - introducer.map_or(0, str::len));
                quote = Some(character);
            }
            _ => {}
        }
        text.push(character);
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_ends_where_mysql_ends_it() {
        assert_eq!(
            plain(r"concat(_utf8mb4'it\'s \\',`a'_utf8`,_binary'\n')"),
            r"concat('it''s \\',`a'_utf8`,_binary'\n')"
        );
        assert_eq!(unescaped(r"it''s \\n\n"), "it's \\n\n");
    }
}
