//! The calls that read, and those that drop what was read.

use std::collections::BTreeSet;

use envelope_orm::{Conflict, Error, Passivated, Result};

use super::calls::Call;
use super::checks::Expect;
use super::client::{HIDDEN, Part};
use super::run::{Check, Run};
use super::world::{Field, Kind, Name};
use crate::support::*;

impl Run<'_> {
    /// Checks the entities after a call whose only allowed failure is a conflict.
    pub fn after_read<T>(&mut self, result: Result<T>, expect: Expect) -> Result<Option<T>, String> {
        match result {
            Ok(value) => self.check(expect).map(|()| Some(value)),
            Err(error) if error.kind() == ErrorKind::Conflict => {
                self.check(if expect == Expect::Earlier { expect } else { Expect::AnyRead })?;
                self.note_conflicts(error.conflicts()).map(|()| None)
            }
            Err(error) => Err(error.to_string()),
        }
    }

    /// Checks that each conflict is real, and notes the row that it has shown.
    pub fn note_conflicts(&mut self, conflicts: &[Conflict]) -> Check {
        for conflict in conflicts {
            let is_named = |(kind, key): &(Kind, i64)| {
                format!("{kind:?}") == conflict.entity && conflict.key == [envelope_orm::Value::Int(*key)]
            };
            let name = self.names.iter().find(|(key, _)| is_named(key)).map(|(_, &name)| name);
            let Some(name) = name.filter(|name| self.stale.contains(name)) else {
                return Err(format!("no one else has changed the row of {conflict:?}"));
            };
            self.log.push(format!("  conflict on {name:?}"));
            let theirs = self.visible.rows.get(&name);
            if conflict.deleted != theirs.is_none() || !conflict.deleted && conflict.attributes.is_empty() {
                return Err(format!("{conflict:?} does not describe {theirs:?}"));
            }
            self.note_conflict(name);
        }
        Ok(())
    }

    pub fn note_conflict(&mut self, name: Name) {
        let mut theirs = self.visible.rows.get(&name).cloned();
        if let (Some(row), Some(shown)) = (&mut theirs, self.shown.get(&name)) {
            row.fields.retain(|field, _| !field.is_lazy() || shown.fields.contains_key(field));
        }
        self.conflicts.insert(name, theirs);
    }

    /// A filter on one class makes Envelope treat the whole hierarchy as filtered.
    pub fn filters(&self, kind: Kind) -> bool {
        self.is_filtered && (kind == Kind::Item || self.site.shop.is_hierarchy())
    }

    pub fn is_hidden(&self, name: Name) -> bool {
        self.is_filtered && name.kind() == Kind::Item && self.visible.field(name, Field::Number) == Some(&vec![HIDDEN])
    }

    /// Whether a read of the database gives the entity.
    fn is_reached(&self, name: Name) -> bool {
        self.visible.has(name)
            && !self.is_hidden(name)
            && !self.pending.is(name, |intent| intent.is_removed || intent.replaces)
    }

    pub async fn find(&mut self, call: &Call) -> Check {
        let Some((name, key)) = self.choose_row(call, 0, call.kind) else { return Ok(()) };
        self.log.push(format!("find {name:?}"));
        let asks_anyway = self.filters(call.kind) && !self.is_new(name);
        let expected = self.shown.contains_key(&name) && !asks_anyway || self.is_reached(name);
        let result = self.client.find(call.kind, key).await;
        match self.after_read(result, Expect::AnyRead)? {
            Some(is_found) if is_found != expected => Err(format!("found: {is_found}")),
            _ => Ok(()),
        }
    }

    pub async fn query(&mut self, kind: Kind, with_graph: bool) -> Check {
        self.log
            .push(format!("query {kind:?}{}", if with_graph && kind == Kind::Cart { " with its graph" } else { "" }));
        let rows = self.visible.rows.keys().copied();
        let expected: BTreeSet<Name> = rows.filter(|&name| name.kind() == kind && self.is_reached(name)).collect();
        let result = self.client.query(kind, with_graph).await;
        match self.after_read(result, Expect::Rows(expected.clone()))? {
            Some(found) if !BTreeSet::from_iter(found.iter().copied().map(Name)).eq(&expected) => {
                Err(format!("it gave {found:?}"))
            }
            _ => Ok(()),
        }
    }

    pub async fn load(&mut self, call: &Call) -> Check {
        let parts = match call.kind {
            Kind::Cart => {
                vec![(Kind::Cart, Part::Field(call.choose(1, [Field::Note, Field::List, Field::Picks]).unwrap()))]
            }
            Kind::Picture => vec![(Kind::Cart, Part::Field(Field::Cover))],
            Kind::Item => vec![(Kind::Cart, Part::Members(Kind::Item)), (Kind::Item, Part::Field(Field::Cart))],
            Kind::Tag => vec![(Kind::Cart, Part::Members(Kind::Tag)), (Kind::Tag, Part::Members(Kind::Cart))],
            kind => vec![(Kind::Cart, Part::Members(kind))],
        };
        let (kind, part) = call.choose(2, parts).unwrap();
        let Some(name) = call.choose(0, self.tracked(kind)) else { return Ok(()) };
        self.log.push(format!("load {name:?} {part:?}"));
        let target = match part {
            Part::Field(field @ (Field::Cart | Field::Cover)) => self.value(name, field).into_iter().flatten().next(),
            _ => None,
        };
        let may_be_gone = |name: Name| !self.visible.has(name) || self.pending.is(name, |intent| intent.is_removed);
        let may_be_missing = may_be_gone(name) || target.map(Name).is_some_and(may_be_gone);
        let result = match self.client.load(name, part).await {
            Err(error) if error.kind() == ErrorKind::NotFound && may_be_missing => return self.check(Expect::AnyRead),
            result => result,
        };
        let Some(shown) = self.after_read(result, Expect::AnyRead)?.and(self.shown.get(&name)) else { return Ok(()) };
        match part {
            Part::Field(field) if shown.fields.contains_key(&field) => Ok(()),
            Part::Members(kind) if shown.members.contains_key(&kind) => Ok(()),
            _ => Err("it is not loaded".into()),
        }
    }

    pub async fn refresh(&mut self, name: Name, locks: bool) -> Check {
        self.log.push(format!("{} {name:?}", if locks { "lock" } else { "refresh" }));
        let result = if locks { self.client.lock(name).await } else { self.client.refresh(name).await };
        self.transaction.is_irreplaceable |= locks;
        let result = match result {
            Err(error) if error.kind() == ErrorKind::NotFound && !self.visible.has(name) => {
                return self.check(Expect::AnyRead);
            }
            Ok(()) if !self.visible.has(name) => return Err("the row is gone".into()),
            result => result,
        };
        // An edit keeps the old value that guards it.
        let is_clean = !self.pending.is(name, |intent| !intent.is_idle());
        if result.is_ok() && is_clean && !self.in_transaction() {
            self.stale.remove(&name);
            if self.shown[&name].members.keys().any(|kind| matches!(kind, Kind::Cart | Kind::Tag)) {
                self.stale_links
                    .retain(|pair| pair.0 != name && pair.1 != name || self.pending.links.contains_key(pair));
            }
        }
        self.after_read(result, Expect::Rows([name].into())).map(drop)
    }

    pub fn toggle_filter(&mut self) -> Check {
        self.is_filtered = !self.is_filtered;
        self.log.push(format!("filter: {}", self.is_filtered));
        if self.is_filtered {
            self.client.set_filter();
        } else {
            self.client.uow().lift_default_filter("shown");
        }
        self.check(Expect::NoRead)
    }

    pub fn evict(&mut self, call: &Call) -> Check {
        let Some(name) = call.choose(0, self.tracked(call.kind)) else { return Ok(()) };
        self.log.push(format!("evict {name:?}"));
        let is_evicted = self.client.evict(name).is_ok();
        self.check(if is_evicted { Expect::Eviction } else { Expect::NoRead })
    }

    pub fn evict_clean(&mut self) -> Check {
        self.log.push("evict_clean".into());
        self.client.uow().evict_clean();
        self.check(Expect::Eviction)
    }

    pub async fn passivate(&mut self) -> Check {
        self.log.push("passivate".into());
        let may_refuse = self.in_transaction()
            || self.transaction.was_lost_to_a_failure
            || self.pending.entities.values().any(|intent| intent.is_removed && intent.stays_if_hidden);
        let state = match self.client.uow().passivate() {
            Err(error) if error.kind() == ErrorKind::InvalidOperation && may_refuse => {
                return self.check(Expect::NoRead);
            }
            state => state.and_then(|state| Passivated::from_bytes(&state.to_bytes())),
        };
        let db = if self.has_listener { &self.site.listened } else { &self.site.plain };
        let activated = async { db.activate_with_conflicts(state?).await };
        let (uow, conflicts) = activated.await.map_err(|error: Error| error.to_string())?;
        self.client = (self.site.shop.client)(uow);
        self.is_filtered = false;
        self.conflicts.clear();
        self.note_rollback();
        self.shown.clear();
        self.lasting_handles.clear();
        self.check(Expect::Earlier)?;
        self.note_conflicts(&conflicts)
    }
}
