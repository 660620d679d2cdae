//! Reads the text of a graph.
//!
//! ```text
//! tree   = [ branch { "," branch } [ "," ] ]
//! branch = name [ "[" tree "]" ] [ "{" tree "}" ] | "as" class "{" tree "}"
//! ```

use super::{Branch, Tree};
use crate::error::{Error, Result};
use crate::model::{Descriptor, Owner};

const MOST_BYTES: usize = 16 << 10;
const MOST_LEVELS: usize = 16;

struct Parser<'t> {
    text: &'t str,
    rest: &'t str,
    /// The compiler has checked the text. A name that is no attribute is then a skipped field, with nothing to load.
    trusted: bool,
}

pub(super) fn untrusted(entity: &'static Descriptor, text: &str) -> Result<Tree> {
    if text.len() > MOST_BYTES {
        return Err(Error::invalid_input(format!(
            "The graph has {} bytes, and at most {MOST_BYTES} are allowed.",
            text.len()
        )));
    }
    Parser { text, rest: text, trusted: false }.tree(Owner::of(entity), 1, None)
}

pub(super) fn trusted(entity: &'static Descriptor, text: &str) -> Tree {
    Parser { text, rest: text, trusted: true }.tree(Owner::of(entity), 1, None).unwrap_or_default()
}

impl<'t> Parser<'t> {
    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start();
        self.rest.chars().next()
    }

    fn take(&mut self, expected: char) -> bool {
        let found = self.peek() == Some(expected);
        self.rest = if found { &self.rest[1..] } else { self.rest };
        found
    }

    fn error(&self, problem: &str) -> Error {
        let position = self.text[..self.text.len() - self.rest.len()].chars().count() + 1;
        Error::invalid_input(format!("At position {position} of the graph: {problem}"))
    }

    fn expected(&mut self, what: &str) -> Error {
        let found = self.peek().map_or_else(|| "the end".to_owned(), |found| format!("{found:?}"));
        self.error(&format!("expected {what}, found {found}."))
    }

    /// Reads up to and including `close`, or to the end of the text.
    fn tree(&mut self, owner: Owner, level: usize, close: Option<char>) -> Result<Tree> {
        if level > MOST_LEVELS && !self.trusted {
            return Err(self.error(&format!("at most {MOST_LEVELS} levels are allowed.")));
        }
        let mut tree = Tree::default();
        while self.peek() != close {
            self.branch(owner, level, &mut tree)?;
            if !self.take(',') && self.peek() != close {
                return Err(self.expected(&close.map_or_else(|| "`,`".to_owned(), |close| format!("`,` or `{close}`"))));
            }
        }
        close.into_iter().for_each(|close| _ = self.take(close));
        Ok(tree)
    }

    /// The name that comes next, and what follows it.
    fn name(&self) -> (&'t str, &'t str) {
        self.rest
            .split_at(self.rest.find(|next: char| !next.is_alphanumeric() && next != '_').unwrap_or(self.rest.len()))
    }

    fn cast(&mut self, owner: Owner, level: usize, tree: &mut Tree) -> Result<()> {
        let (name, rest) = self.name();
        let subclass = owner
            .subclass(name)
            .or_else(|problem| if self.trusted { Ok(Owner::default()) } else { Err(self.error(&problem)) })?;
        self.rest = rest;
        if !self.take('{') {
            return Err(self.expected("`{`"));
        }
        let inner = self.tree(subclass, level + 1, Some('}'))?;
        subclass.class.into_iter().zip([inner]).for_each(|(class, inner)| tree.unite(inner.only_for(class)));
        Ok(())
    }

    fn branch(&mut self, owner: Owner, level: usize, tree: &mut Tree) -> Result<()> {
        let (name, rest) = self.name();
        if name == "as" && rest.trim_start().starts_with(|next: char| next.is_alphabetic() || next == '_') {
            self.rest = rest.trim_start();
            return self.cast(owner, level, tree);
        }
        let index = match owner.position(name) {
            _ if name.is_empty() => return Err(self.expected("the name of an attribute")),
            Err(problem) if !self.trusted => return Err(self.error(&problem)),
            found => found.ok(),
        };
        let Owner { name: owner, attributes, .. } = owner;
        self.rest = rest;
        let (shape, trusted) = (index.map(|index| (attributes[index].shape)()), self.trusted);
        let mut subgraph = |open: char, close: char, inside: Option<Owner>, what: &str| match inside
            .or(trusted.then_some(Owner::default()))
        {
            _ if self.peek() != Some(open) => Ok(None),
            Some(inside) => {
                self.take(open);
                self.tree(inside, level + 1, Some(close)).map(Some)
            }
            None => Err(self.error(&format!("`{owner}.{name}` has no {what}, so it takes no `{open}`."))),
        };
        let keys = subgraph('[', ']', shape.as_ref().and_then(|shape| shape.inside_keys()), "keys with attributes")?;
        let inner = subgraph('{', '}', shape.as_ref().and_then(|shape| shape.inside()), "attributes of its own")?;
        let branch = Branch { bare: inner.is_none(), inner: inner.unwrap_or_default(), keys, ..Branch::default() };
        if let Some(index) = index {
            tree.add(index, branch);
        }
        Ok(())
    }
}
