//! Who points where, and who is linked to whom.
//!
//! The inverse side of a reference is never stored: its members are the entities whose references lead to it. What a
//! borrower did to an entity's references is filed at the next call that may change anything. Only one mutable borrow
//! exists at a time, so at most one entity waits for that, and readers look at that one directly.

mod links;

use std::collections::BTreeSet;

use foldhash::HashMap;
pub(super) use links::{Links, Pair, PairState, PendingLink, pair};
use typed_index_collections::TiVec;

use super::Slot;
use crate::model::{ForeignKeyId, LinkId, Mapping};
use crate::value::Key;

/// What a reference says about its target.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Slot(Slot),
    Key { via: u16, key: Key, stored: bool },
}

pub(super) type Children = HashMap<Target, BTreeSet<Slot>>;

pub(super) struct Relationships {
    /// For each foreign key, who points where. It is built when it is first needed.
    children: TiVec<ForeignKeyId, Option<Children>>,
    links: TiVec<LinkId, Links>,
    /// The entity that was last borrowed mutably, and where its references pointed before.
    lent: Option<Slot>,
    former_targets: Vec<Option<Target>>,
    claims: u64,
}

impl Relationships {
    pub(super) fn new(mapping: &Mapping) -> Self {
        Self {
            children: mapping.relations.iter().map(|_| None).collect(),
            links: mapping.links.iter().map(|_| Links::default()).collect(),
            lent: None,
            former_targets: Vec::new(),
            claims: 0,
        }
    }

    #[inline]
    pub(super) fn children(&self, foreign_key: ForeignKeyId) -> Option<&Children> {
        self.children[foreign_key].as_ref()
    }

    pub(super) fn set_children(&mut self, foreign_key: ForeignKeyId, children: Children) {
        self.children[foreign_key] = Some(children);
    }

    #[inline]
    pub(super) fn move_child(&mut self, id: ForeignKeyId, child: Slot, before: Option<Target>, after: Option<Target>) {
        let Some(children) = &mut self.children[id] else { return };
        if let Some(before) = before
            && children.get_mut(&before).is_some_and(|siblings| siblings.remove(&child) && siblings.is_empty())
        {
            children.remove(&before);
        }
        if let Some(after) = after {
            children.entry(after).or_default().insert(child);
        }
    }

    /// Takes out the children that name `parent` by its handle.
    pub(super) fn take_children(&mut self, foreign_key: ForeignKeyId, parent: Slot) -> BTreeSet<Slot> {
        let children = self.children[foreign_key].as_mut();
        children.and_then(|children| children.remove(&Target::Slot(parent))).unwrap_or_default()
    }

    pub(super) fn links(&self, link: LinkId) -> &Links {
        &self.links[link]
    }

    pub(super) fn links_mut(&mut self, link: LinkId) -> &mut Links {
        &mut self.links[link]
    }

    /// The changes of all link tables that are not flushed.
    pub(super) fn pending_links(&self) -> impl Iterator<Item = (LinkId, Pair, PendingLink)> {
        let tables = self.links.iter_enumerated();
        tables.flat_map(|(link, table)| table.pending().map(move |(pair, pending)| (link, pair, pending)))
    }

    #[inline]
    pub(super) fn lent(&self) -> Option<Slot> {
        self.lent
    }

    /// `targets` are those of the entity's references, in their order. One that is not filed yet has none.
    #[inline]
    pub(super) fn start_loan(&mut self, slot: Slot, targets: impl Iterator<Item = Option<Target>>) {
        self.former_targets.clear();
        self.former_targets.extend(targets);
        self.lent = Some(slot);
    }

    #[inline]
    pub(super) fn end_loan(&mut self) -> Option<Slot> {
        self.lent.take()
    }

    pub(super) fn former_target(&self, index: usize) -> Option<&Target> {
        self.former_targets.get(index)?.as_ref()
    }

    #[inline]
    pub(super) fn take_former_target(&mut self, index: usize) -> Option<Target> {
        self.former_targets.get_mut(index)?.take()
    }

    /// The number for a [`Claim`](super::marks::ReferenceMark::Claim).
    pub(super) fn next_claim(&mut self) -> u64 {
        self.claims = self.claims.saturating_add(1);
        self.claims
    }

    /// Makes the claims from now on outrank one that was made elsewhere.
    pub(super) fn skip_claims(&mut self, number: u64) {
        self.claims = self.claims.max(number);
    }
}
