//! What the application has asked for, and no flush has made final.

use std::collections::BTreeMap;

use super::world::{Field, Name, Pair, Value};

#[derive(Debug, Clone, Default)]
pub struct Intents {
    pub entities: BTreeMap<Name, Intent>,
    /// The last call on each pair.
    pub links: BTreeMap<Pair, bool>,
}

#[derive(Debug, Clone, Default)]
pub struct Intent {
    /// It has no row. All its values are in `edits`.
    pub is_new: bool,
    /// It is new, and has the key of a stored entity that was removed.
    pub replaces: bool,
    /// It is new, because another user has deleted its row and `Ours` was chosen.
    pub is_inserted_again: bool,
    pub is_removed: bool,
    /// It was removed by its key under the default filter.
    pub stays_if_hidden: bool,
    pub is_raised: bool,
    /// It is new, and an association with a cart has ended.
    pub was_let_go: bool,
    /// When a receipt was last given to a cart.
    pub claim: Option<usize>,
    pub edits: BTreeMap<Field, Edit>,
    /// What each reference was last assigned, even if that was no change.
    pub assigned: BTreeMap<Field, Value>,
}

#[derive(Debug, Clone)]
pub struct Edit {
    pub value: Value,
    /// The value that the entity showed before, if it had one.
    pub read: Option<Value>,
    pub is_by_key: bool,
}

impl Intent {
    pub fn is_idle(&self) -> bool {
        !(self.is_new || self.is_removed || self.is_raised) && self.edits.is_empty()
    }

    pub fn edit(&mut self, field: Field, edit: Edit) {
        self.assigned.extend(field.target().map(|_| (field, edit.value.clone())));
        let read = self.edits.remove(&field).map_or(edit.read, |earlier| earlier.read);
        self.edits.insert(field, Edit { read: read.filter(|_| !self.is_new), ..edit });
    }

    /// An edit that was set back is none.
    pub fn drop_idle_edits(&mut self) {
        self.edits.retain(|_, edit| edit.read.as_ref() != Some(&edit.value));
    }
}

impl Intents {
    pub fn of(&mut self, name: Name) -> &mut Intent {
        self.entities.entry(name).or_default()
    }

    pub fn is(&self, name: Name, test: impl Fn(&Intent) -> bool) -> bool {
        self.entities.get(&name).is_some_and(test)
    }

    pub fn edit(&self, name: Name, field: Field) -> Option<&Edit> {
        self.entities.get(&name)?.edits.get(&field)
    }

    /// Adds what was asked for later.
    pub fn append(&mut self, later: Self) {
        self.links.extend(later.links);
        for (name, later) in later.entities {
            let intent = self.of(name);
            if later.is_removed {
                intent.stays_if_hidden = later.stays_if_hidden && (intent.stays_if_hidden || !intent.is_removed);
            }
            intent.is_new |= later.is_new;
            intent.replaces |= later.replaces;
            intent.is_inserted_again |= later.is_inserted_again;
            intent.is_removed |= later.is_removed;
            intent.is_raised |= later.is_raised;
            intent.was_let_go |= later.was_let_go;
            intent.claim = later.claim.or(intent.claim);
            later.edits.into_iter().for_each(|(field, edit)| intent.edit(field, edit));
            intent.assigned.extend(later.assigned);
        }
    }
}
