//! Compares what the entities and `related` show with the model, after each call.

use std::collections::{BTreeMap, BTreeSet};

use super::client::Shown;
use super::run::{Check, Run};
use super::world::{Field, Kind, Name};

/// Which values the entities may show that another user has changed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Expect {
    /// Those from before the call.
    NoRead,
    /// The same, and clean entities may be gone.
    Eviction,
    /// Those from before the call, or the present ones.
    AnyRead,
    /// The same, but the columns of these rows were read.
    Rows(BTreeSet<Name>),
    /// Any that the row has had.
    Earlier,
}

impl Run<'_> {
    pub fn check(&mut self, expect: Expect) -> Check {
        self.client.uow().check_invariants()?;
        let mut names = self.names.clone();
        names.extend(self.visible.rows.iter().map(|(&name, row)| ((name.kind(), row.key), name)));
        let now = self.client.observe(&names)?;
        let before = std::mem::replace(&mut self.shown, now);
        self.check_tracked(&before, &expect)?;
        for (&name, shown) in &self.shown {
            self.check_fields(name, shown, before.get(&name), &expect)?;
            shown.members.iter().try_for_each(|(&kind, members)| self.check_members(name, kind, members))?;
        }
        let conflicted = self.client.conflicted();
        self.conflicts.retain(|name, _| conflicted.iter().any(|key| self.names.get(key) == Some(name)));
        if expect == Expect::Eviction {
            self.lasting_handles.retain(|name, _| self.shown.contains_key(name) || !before.contains_key(name));
        }
        if !self.in_transaction() {
            let stored = self.shown.iter().filter(|&(&name, _)| !self.pending.is(name, |intent| intent.is_new));
            self.lasting_handles.extend(stored.map(|(&name, shown)| (name, shown.handle)));
        }
        Ok(())
    }

    fn check_tracked(&self, before: &BTreeMap<Name, Shown>, expect: &Expect) -> Check {
        for (&name, intent) in &self.pending.entities {
            let is_tracked = self.shown.contains_key(&name);
            if intent.is_removed && is_tracked {
                return Err(format!("{name:?} was removed, and is tracked"));
            }
            if !intent.is_removed && !intent.is_idle() && !is_tracked {
                return Err(format!("{name:?} is gone with its edits"));
            }
        }
        for (&name, shown) in before {
            let may_go = !self.visible.has(name) || self.pending.is(name, |intent| intent.is_removed);
            let may_change = *expect == Expect::Earlier || self.is_new(name);
            match self.shown.get(&name) {
                None if !may_go && *expect != Expect::Eviction && !self.transaction.upserted.contains(&name) => {
                    return Err(format!("{name:?} is no longer tracked"));
                }
                Some(now) if now.handle != shown.handle && !may_change => {
                    return Err(format!("{name:?} has another handle"));
                }
                _ => {}
            }
        }
        for (&name, shown) in self.shown.iter().filter(|(name, _)| !self.is_new(**name) && !self.stale.contains(name)) {
            if self.visible.rows.get(&name).map(|row| (row.key, row.version)) != Some((shown.key, shown.version)) {
                return Err(format!("{name:?} shows {shown:?}, and its row is {:?}", self.visible.rows.get(&name)));
            }
        }
        Ok(())
    }

    fn check_fields(&self, name: Name, shown: &Shown, before: Option<&Shown>, expect: &Expect) -> Check {
        for &field in name.kind().fields() {
            let value = shown.fields.get(&field);
            let stored = self.visible.field(name, field);
            let is_unchanged = value == before.and_then(|before| before.fields.get(&field));
            let is_right = match (self.pending.edit(name, field), value, expect) {
                (_, None, _) if name.kind() == Kind::Label => true,
                (Some(_), None, _) => false,
                (Some(edit), Some(value), _) => *value == edit.value,
                (None, None, Expect::NoRead | Expect::Eviction) => is_unchanged,
                (None, None, _) => true,
                (None, Some(_), _) if !self.stale.contains(&name) => value == stored,
                (None, Some(_), Expect::NoRead | Expect::Eviction) => is_unchanged,
                (None, Some(value), _) if *value == field.blank() && self.may_be_blank(name, field) => true,
                (None, Some(_), Expect::Rows(read)) if read.contains(&name) && !field.is_lazy() => value == stored,
                (None, Some(value), Expect::Earlier) => self.history.contains(&(name, field, value.clone())),
                (None, Some(value), _) if before.is_none() => self.history.contains(&(name, field, value.clone())),
                (None, Some(_), _) => is_unchanged || value == stored,
            };
            if !is_right {
                return Err(format!(
                    "{name:?}.{field:?} shows {value:?}; the row has {stored:?}; {:?}",
                    self.pending.edit(name, field)
                ));
            }
        }
        Ok(())
    }

    /// A deleted row has no elements, and a stale reference is cleared with the target that it shows.
    fn may_be_blank(&self, name: Name, field: Field) -> bool {
        match field {
            Field::Cover => self.site.shop.rules(Kind::Picture).on_delete_clears,
            Field::Cart => self.site.shop.rules(name.kind()).on_delete_clears,
            _ => field.is_lazy() && !self.visible.has(name),
        }
    }

    fn check_members(&self, owner: Name, kind: Kind, members: &BTreeSet<Name>) -> Check {
        let candidates =
            self.visible.rows.keys().chain(self.shown.keys()).chain(members).filter(|name| name.kind() == kind);
        let expected: BTreeMap<Name, Option<bool>> =
            candidates.map(|&name| (name, self.is_member(owner, name))).collect();
        let may_be_hidden = self.filters(kind);
        if kind == Kind::Receipt {
            // Of several receipts, the last to come is shown.
            let claim = |name: &Name| self.pending.entities.get(name).and_then(|intent| intent.claim);
            let possible = expected.iter().filter(|(_, is_member)| **is_member != Some(false)).map(|(&name, _)| name);
            let certain = Vec::from_iter(possible.clone().filter(|name| expected[name].is_some() && !may_be_hidden));
            let last = certain.iter().copied().max_by_key(claim).filter(|_| self.site.shop.rules(kind).removes_orphans);
            let is_right = match members.first() {
                None => certain.is_empty(),
                Some(shown) => {
                    possible.clone().any(|name| name == *shown) && last.is_none_or(|last| claim(shown) >= claim(&last))
                }
            };
            return if is_right { Ok(()) } else { Err(format!("{owner:?} shows {members:?}, not {expected:?}")) };
        }
        for (name, is_member) in expected {
            let is_shown = members.contains(&name);
            if is_member.is_some_and(|is_member| is_member != is_shown) && (is_shown || !may_be_hidden) {
                return Err(format!("{owner:?} shows {members:?}, which is wrong about {name:?}"));
            }
            let other_side = self.shown.get(&name).and_then(|shown| shown.members.get(&owner.kind()));
            if !may_be_hidden && other_side.is_some_and(|others| others.contains(&owner) != is_shown) {
                return Err(format!("{owner:?} and {name:?} disagree about their link"));
            }
        }
        Ok(())
    }

    /// `None` if that depends on when it was read.
    fn is_member(&self, owner: Name, member: Name) -> Option<bool> {
        if self.pending.is(member, |intent| intent.is_removed) {
            return Some(false);
        }
        if matches!(member.kind(), Kind::Cart | Kind::Tag) {
            let pair = (owner.min(member), owner.max(member));
            let is_linked = self.pending.links.get(&pair).copied().unwrap_or(self.visible.links.contains(&pair));
            let is_there = self.visible.has(member) || self.shown.contains_key(&member);
            // The database's cascade may have taken a row by a reference that another user had changed.
            let is_taken = |name: Name| self.stale.contains(&name) && !self.visible.has(name);
            return (!self.stale_links.contains(&pair) && !is_taken(owner) && !is_taken(member))
                .then_some(is_linked && is_there);
        }
        let is_known = self.pending.edit(member, Field::Cart).is_some()
            || self.shown.get(&member).is_some_and(|shown| shown.fields.contains_key(&Field::Cart));
        // Under a filter, a collection shows what its read found, and the entities that it left out are not read again.
        match is_known && !(self.is_filtered && self.stale.contains(&member)) {
            true => Some(self.value(member, Field::Cart) == Some(vec![owner.0])),
            false if self.stale.contains(&member) => None,
            false => Some(self.visible.field(member, Field::Cart) == Some(&vec![owner.0])),
        }
    }
}
