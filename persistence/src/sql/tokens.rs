//! Splits SQL text into tokens, as far as comparing and editing definitions needs.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    /// A keyword, a bare name or a number.
    Word,
    QuotedName,
    Text,
    /// Parentheses with all that they hold.
    Group,
    Symbol,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Token<'a> {
    pub(crate) class: Class,
    pub(crate) text: &'a str,
    /// Where it starts in the text that was split.
    pub(crate) start: usize,
}

impl<'a> Token<'a> {
    pub(crate) fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    pub(crate) fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// What stands between the quotes or the parentheses.
    pub(crate) fn inside(&self) -> &'a str {
        match self.class {
            Class::Word | Class::Symbol => self.text,
            _ => self.text.get(1..self.text.len() - 1).unwrap_or_default(),
        }
    }

    /// The name or the text that it stands for.
    pub(crate) fn unquoted(&self) -> String {
        match self.text.get(..1) {
            Some(quote @ ("'" | "\"" | "`")) => self.inside().replace(&quote.repeat(2), quote),
            _ => self.inside().to_owned(),
        }
    }
}

/// The outermost tokens, without comments.
pub(crate) fn tokens(text: &str) -> Vec<Token<'_>> {
    let (mut found, mut at, mut depth, mut opened) = (Vec::new(), 0, 0_usize, 0);
    while let Some(first) = text[at..].chars().next() {
        let (class, length) = measure(&text[at..], first);
        match first {
            '(' => (opened, depth) = (if depth == 0 { at } else { opened }, depth + 1),
            ')' if depth > 0 => {
                depth -= 1;
                let group = Token { class: Class::Group, text: &text[opened..=at], start: opened };
                found.extend((depth == 0).then_some(group));
            }
            _ if depth > 0 => {}
            _ => found.extend(class.map(|class| Token { class, text: &text[at..at + length], start: at })),
        }
        at += length;
    }
    found
}

/// The class and the length of the token that `rest` starts with. Space and comments have no class.
fn measure(rest: &str, first: char) -> (Option<Class>, usize) {
    let through = |end: &str, from: usize| rest[from..].find(end).map_or(rest.len(), |at| from + at + end.len());
    let is_word = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '_' | '$') || !letter.is_ascii();
    match first {
        '\'' | '"' | '`' => {
            let quote = &rest[..1];
            let mut length = through(quote, 1);
            while rest[length..].starts_with(quote) {
                length = through(quote, length + 1);
            }
            (Some(if first == '\'' { Class::Text } else { Class::QuotedName }), length)
        }
        '[' => (Some(Class::QuotedName), through("]", 1)),
        '-' if rest.starts_with("--") => (None, through("\n", 2)),
        '/' if rest.starts_with("/*") => (None, through("*/", 2)),
        _ if first.is_ascii_whitespace() => (None, 1),
        _ if is_word(first) => {
            let continues = |letter: char| is_word(letter) || letter == '.' && first.is_ascii_digit();
            (Some(Class::Word), rest.find(|letter| !continues(letter)).unwrap_or(rest.len()))
        }
        _ => (Some(Class::Symbol), 1),
    }
}

/// The tokens at every depth, without the parentheses.
pub(crate) fn flattened(text: &str) -> Vec<Token<'_>> {
    let (mut open, mut flat) = (tokens(text), Vec::new());
    open.reverse();
    while let Some(token) = open.pop() {
        match token.class {
            Class::Group => open.extend(tokens(token.inside()).into_iter().rev()),
            _ => flat.push(token),
        }
    }
    flat
}

/// Whether text that is put between parentheses stays there. Text that may use an engine's own escapes is not judged.
#[cfg(feature = "subset")]
pub(crate) fn is_enclosed(text: &str) -> bool {
    !tokens(text).iter().any(|token| token.is(")") || token.is(";")) || text.contains(['\\', '$'])
}

/// Whether an expression has this name in it.
pub(crate) fn mentions(expression: &str, name: &str) -> bool {
    flattened(expression).iter().any(|token| token.class != Class::Text && token.unquoted().eq_ignore_ascii_case(name))
}

/// An expression without what engines add or respell when they store one: casts, parentheses, quotes and synonyms.
pub(crate) fn essence(expression: &str) -> Vec<String> {
    const TYPE_WORDS: [&str; 8] = ["varying", "precision", "with", "without", "time", "zone", "[]", "."];
    let mut tokens = flattened(expression).into_iter().peekable();
    let mut words = Vec::new();
    while let Some(token) = tokens.next() {
        if token.is(":") && tokens.next_if(|next| next.is(":")).is_some() {
            tokens.next();
            let is_size = |next: &Token<'_>| next.class == Class::Word && next.text.parse::<u32>().is_ok();
            while let Some(part) = tokens.next_if(|next| is_size(next) || TYPE_WORDS.iter().any(|word| next.is(word))) {
                tokens.next_if(|_| part.is("."));
            }
            continue;
        }
        let word = if token.class == Class::Text { token.unquoted() } else { token.unquoted().to_lowercase() };
        let signed = word.strip_prefix('-').filter(|digits| digits.parse::<f64>().is_ok());
        words.extend(signed.map(|_| "-".to_owned()));
        words.push(match (token.class, signed.unwrap_or(&word)) {
            (Class::Word, "interval") => continue,
            (Class::Word, "true") => "1".to_owned(),
            (Class::Word, "false") => "0".to_owned(),
            (Class::Word, "now" | "localtimestamp") => "current_timestamp".to_owned(),
            (Class::Word, "curdate") => "current_date".to_owned(),
            (Class::Word, "lcase") => "lower".to_owned(),
            (Class::Word, "ucase") => "upper".to_owned(),
            (Class::Word, "length") => "octet_length".to_owned(),
            (_, number) if crate::value::decimal::is_plain(number) => crate::value::decimal::trim(number).to_owned(),
            (_, other) => other.to_owned(),
        });
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_comments_hide_parentheses() {
        let found = tokens("a /* ( */ ('x)', [b)] -- )\n) \"c\"\"d\" 1.5");
        let texts: Vec<&str> = found.iter().map(|token| token.text).collect();
        assert_eq!(texts, ["a", "('x)', [b)] -- )\n)", "\"c\"\"d\"", "1.5"]);
        assert_eq!(found[2].unquoted(), "c\"d");
    }

    #[test]
    fn an_expression_equals_what_engines_make_of_it() {
        let same = [
            ("lower(name)", "lower((name)::character varying(20))"),
            ("-1.50", "'-1.5'::numeric"),
            ("'new'", "'new'::shop.status"),
            ("CURRENT_TIMESTAMP", "now()"),
            ("a * 2", "(`a` * 2)"),
        ];
        for (written, stored) in same {
            assert_eq!(essence(written), essence(stored));
        }
        assert_ne!(essence("'New'"), essence("'new'::text"));
        assert_ne!(essence("a * 2"), essence("(a)::integer * 3"));
    }
}
