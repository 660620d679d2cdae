//! The calls that change entities, each made on the unit of work and noted in the model.

use envelope_orm::Resolution;
use serde_json::json;

use super::calls::{self, Call};
use super::checks::Expect;
use super::client::Target;
use super::intents::{Edit, Intent};
use super::outcomes::Refusal;
use super::run::{Check, Run};
use super::world::{Field, Kind, Name, Value};

/// The kind of the entity that an edit changes, and that of the one which it connects it with.
pub fn kinds_of(edit: calls::Edit, call: &Call) -> [Kind; 2] {
    match (edit, call.kind) {
        (calls::Edit::Add | calls::Edit::Number | calls::Edit::Remove, kind) => [kind; 2],
        (calls::Edit::Note | calls::Edit::List, _) => [Kind::Cart; 2],
        (calls::Edit::Picks, _) | (calls::Edit::Link, Kind::Cart | Kind::Picture) => [Kind::Cart, Kind::Tag],
        (calls::Edit::Point, Kind::Cart | Kind::Picture) => [Kind::Cart, Kind::Picture],
        (calls::Edit::Point, Kind::Receipt) => [Kind::Receipt, Kind::Cart],
        (calls::Edit::Point, _) => [Kind::Item, Kind::Cart],
        (calls::Edit::Link, Kind::Tag) => [Kind::Tag, Kind::Cart],
        (calls::Edit::Link, Kind::Label) => [Kind::Cart, Kind::Label],
        (calls::Edit::Link, _) => [Kind::Cart, Kind::Item],
    }
}

impl Run<'_> {
    pub async fn edit(&mut self, edit: calls::Edit, call: &Call) -> Check {
        let [kind, other] = kinds_of(edit, call);
        match (edit, call.choose(0, self.tracked(kind))) {
            (calls::Edit::Add, _) => {
                let name = Name::new(kind, self.next_number());
                self.add(name, self.site.key_for(name), call.number(1));
            }
            (_, None) => return Ok(()),
            (calls::Edit::Number, Some(name)) => self.set(name, Field::Number, vec![call.number(1)]),
            (calls::Edit::Note, Some(cart)) => {
                let is_known = self.is_known(cart, Field::Note);
                let note = if is_known && call.one_in(1, 2) { call.number(2) } else { self.next_number() };
                self.set(cart, Field::Note, vec![note]);
            }
            (calls::Edit::List, Some(cart)) => {
                let mut list = self.shown[&cart].fields.get(&Field::List).cloned().unwrap_or_default();
                match call.number(1) {
                    0 if self.is_known(cart, Field::List) => drop(list.pop()),
                    1 => list = vec![self.next_number()],
                    _ => list.push(self.next_number()),
                }
                self.set(cart, Field::List, list);
            }
            (calls::Edit::Picks, Some(cart)) => self.pick(cart, self.choose_target(call, other)),
            (calls::Edit::Point, Some(name)) => self.point(name, self.choose_target(call, other)),
            (calls::Edit::Link, Some(owner)) => {
                let Some(member) = call.choose(1, self.tracked(other)) else { return Ok(()) };
                self.link(owner, member, call.one_in(2, 2)).await?;
            }
            (calls::Edit::Remove, Some(name)) => {
                self.log.push(format!("remove {name:?}"));
                self.client.remove(name);
                self.pending.of(name).is_removed = true;
            }
        }
        self.check(Expect::NoRead)
    }

    /// Whether a lazy field was read. One that was not is given values that no row has, so that its write can be told.
    fn is_known(&self, name: Name, field: Field) -> bool {
        let layers = [&self.transaction.flushed, &self.pending];
        let is_blind = layers.iter().any(|intents| intents.edit(name, field).is_some_and(|edit| edit.read.is_none()));
        self.shown[&name].fields.contains_key(&field) && (self.is_new(name) || !is_blind)
    }

    fn choose_target(&self, call: &Call, kind: Kind) -> Option<Target> {
        let tracked = call.choose(1, self.tracked(kind));
        match call.draws[2] % 8 {
            0 | 1 => None,
            2 => self.choose_row(call, 1, kind).map(|(name, key)| Target::Key(name, key)),
            3 => tracked
                .map(|name| Target::Key(name, self.shown[&name].key))
                .filter(|key| !matches!(key, Target::Key(_, 0))),
            _ => tracked.map(Target::Handle),
        }
    }

    fn add(&mut self, name: Name, key: i64, number: i64) {
        self.log.push(format!("add {name:?} with {number}"));
        self.client.add(name, key, number);
        self.pending.of(name).is_new = true;
        for &field in name.kind().fields() {
            let value = if field == Field::Number { vec![number] } else { field.blank() };
            self.pending.of(name).edit(field, Edit { value, read: None, is_by_key: false });
        }
    }

    fn set(&mut self, name: Name, field: Field, value: Value) {
        self.log.push(format!("set {name:?}.{field:?} = {value:?}"));
        self.client.set(name, field, &value);
        self.note_edit(name, field, value, false);
    }

    fn pick(&mut self, cart: Name, tag: Option<Target>) {
        let Some(mut picks) = self.shown[&cart].fields.get(&Field::Picks).cloned() else { return };
        self.log.push(format!("pick {cart:?} {tag:?}"));
        self.client.pick(cart, tag);
        match tag {
            Some(Target::Handle(tag) | Target::Key(tag, _)) => picks.push(tag.0),
            None => drop(picks.pop()),
        }
        self.note_edit(cart, Field::Picks, picks, false);
    }

    fn point(&mut self, name: Name, target: Option<Target>) {
        let field = if name.kind() == Kind::Cart { Field::Cover } else { Field::Cart };
        self.log.push(format!("point {name:?} at {target:?}"));
        self.client.point(name, field, target.as_slice());
        let value = target.into_iter().map(|(Target::Handle(name) | Target::Key(name, _))| name.0).collect();
        self.note_edit(name, field, value, matches!(target, Some(Target::Key(..))));
    }

    async fn link(&mut self, owner: Name, member: Name, wanted: bool) -> Check {
        // A label does not show its cart, so the model knows it only while the label is up to date.
        if member.kind() == Kind::Label && self.stale.contains(&member) && !self.is_new(member) {
            return self.refresh(member, false).await;
        }
        self.log.push(format!("{} {owner:?} {member:?}", if wanted { "link" } else { "unlink" }));
        self.client.link(owner, member, wanted).map_err(|error| error.to_string())?;
        if matches!(member.kind(), Kind::Cart | Kind::Tag) {
            self.pending.links.insert((owner.min(member), owner.max(member)), wanted);
        } else if (self.value(member, Field::Cart) == Some(vec![owner.0])) != wanted {
            self.note_edit(member, Field::Cart, Vec::from_iter(wanted.then_some(owner.0)), false);
        }
        Ok(())
    }

    /// What a field holds now, if it is loaded.
    pub fn value(&self, name: Name, field: Field) -> Option<Value> {
        let unseen = self.visible.field(name, field).filter(|_| name.kind() == Kind::Label);
        let edited = self.pending.edit(name, field).map(|edit| &edit.value);
        edited.or_else(|| self.shown.get(&name)?.fields.get(&field)).or(unseen).cloned()
    }

    fn note_edit(&mut self, name: Name, field: Field, value: Value, is_by_key: bool) {
        let read = self.value(name, field);
        if read.as_ref() != Some(&value) {
            let former = read.iter().flatten().next().copied().map(Name);
            match field {
                Field::Cover => former.into_iter().for_each(|picture| self.note_let_go(picture)),
                Field::Cart if value.is_empty() => self.note_let_go(name),
                Field::Cart => self.pending.of(name).claim = Some(self.log.len()),
                _ => {}
            }
        }
        if name.kind() != Kind::Label || field == Field::Number {
            self.shown.entry(name).and_modify(|shown| _ = shown.fields.insert(field, value.clone()));
        }
        self.pending.of(name).edit(field, Edit { value, read, is_by_key });
        self.pending.of(name).drop_idle_edits();
    }

    fn note_let_go(&mut self, name: Name) {
        if self.is_new(name) || self.transaction.flushed.is(name, |intent| intent.is_new) {
            self.pending.of(name).was_let_go = true;
        }
    }

    pub fn replace(&mut self, call: &Call) -> Check {
        let is_untouched = |name: &Name| {
            let is_named =
                self.pending.entities.contains_key(name) || self.transaction.flushed.entities.contains_key(name);
            !is_named && self.lasting_handles.contains_key(name)
        };
        let kind = if call.kind == Kind::Receipt { Kind::Receipt } else { Kind::Item };
        let Some(name) = call.choose(0, self.tracked(kind).filter(is_untouched)) else { return Ok(()) };
        self.log.push(format!("remove {name:?}"));
        self.client.remove(name);
        self.add(name, self.shown[&name].key, call.number(1));
        self.pending.of(name).replaces = true;
        self.check(Expect::NoRead)
    }

    pub fn remove_by_key(&mut self, call: &Call) -> Check {
        let Some((name, key)) = self.choose_row(call, 0, call.kind) else { return Ok(()) };
        self.log.push(format!("remove_by_key {name:?}"));
        self.client.remove_by_key(call.kind, key);
        let is_filtered = self.filters(call.kind) && !self.is_new(name);
        let intent = self.pending.of(name);
        intent.stays_if_hidden = is_filtered && (intent.stays_if_hidden || !intent.is_removed);
        intent.is_removed = true;
        self.check(Expect::NoRead)
    }

    pub fn mend(&mut self, call: &Call) -> Check {
        let Some(Refusal(name, field)) = self.refusal.take() else { return Ok(()) };
        // Where two rows have one target, the edited one is to blame.
        let rivals = self.tracked(name.kind()).filter(|&other| self.value(other, field) == self.value(name, field));
        let edited = rivals.filter(|&other| self.pending.edit(other, field).is_some());
        let name = call.choose(0, edited).unwrap_or(name);
        match field {
            _ if !self.shown.contains_key(&name) || name.kind() == Kind::Label => {}
            Field::Picks => self.pick(name, None),
            Field::Cart | Field::Cover => self.point(name, None),
            _ => {}
        }
        self.check(Expect::NoRead)
    }

    pub fn borrow(&mut self, call: &Call) -> Check {
        let Some(name) = call.choose(0, self.tracked(call.kind)) else { return Ok(()) };
        self.log.push(format!("borrow {name:?}"));
        self.client.borrow(name);
        self.check(Expect::NoRead)
    }

    pub fn raise_version(&mut self, call: &Call) -> Check {
        let Some(name) = self.choose_stored(call).filter(|_| self.site.shop.is_versioned()) else { return Ok(()) };
        self.log.push(format!("raise_version {name:?}"));
        self.client.raise_version(name).map_err(|error| error.to_string())?;
        self.pending.of(name).is_raised = true;
        self.check(Expect::NoRead)
    }

    /// Copies a cart with its items, edits the copy as a client would, and merges it.
    pub async fn copy_and_merge(&mut self, call: &Call) -> Check {
        let Some(cart) = self.choose_stored(&Call { kind: Kind::Cart, ..*call }) else { return Ok(()) };
        self.log.push(format!("copy {cart:?}"));
        let copied = self.client.copy(cart).await;
        let Some(mut copy) = self.after_read(copied, Expect::AnyRead)? else { return Ok(()) };
        let Some(shown) = self.shown.get(&cart).cloned() else { return Ok(()) };
        let items = Vec::from_iter(shown.members[&Kind::Item].iter().copied());
        let expected = (json!(shown.fields[&Field::Number][0]), json!(shown.fields[&Field::List]), Some(items.len()));
        if (copy["n"].clone(), copy["list"].clone(), copy["items"].as_array().map(Vec::len)) != expected {
            return Err(format!("the copy {copy} is not {shown:?}"));
        }
        // A merge reads the rows again, and would take back what another user has done since these were read.
        if items
            .iter()
            .chain([&cart])
            .chain(&self.visible.holders(Field::Cart, cart))
            .any(|&name| self.is_new(name) || self.is_hidden(name) || self.stale.contains(&name))
        {
            return Ok(());
        }
        let mut edits = vec![(cart, Field::Number, vec![call.number(1)])];
        copy["n"] = json!(call.number(1));
        if call.one_in(1, 2) {
            edits.push((cart, Field::List, vec![self.next_number()]));
            copy["list"] = json!([self.counter]);
        }
        if let Some(item) = call.choose(2, items) {
            let listed = copy["items"].as_array_mut().unwrap();
            let place = listed.iter().position(|listed| listed["id"] == self.shown[&item].key).unwrap();
            if call.one_in(2, 2) {
                edits.push((item, Field::Cart, Vec::new()));
                listed.remove(place);
            } else {
                edits.push((item, Field::Number, vec![call.number(3)]));
                listed[place]["n"] = json!(call.number(3));
            }
        }
        self.log.push(format!("merge {edits:?}"));
        let merged = self.client.merge(copy).await;
        if merged.is_ok() {
            edits.into_iter().for_each(|(name, field, value)| self.note_edit(name, field, value, false));
        }
        self.after_read(merged, Expect::AnyRead).map(drop)
    }

    pub fn resolve(&mut self, call: &Call) -> Check {
        let resolution = if call.one_in(1, 2) { Resolution::Ours } else { Resolution::Theirs };
        let open = self.conflicts.keys().copied().filter(|&name| self.shown.contains_key(&name) && !self.is_new(name));
        let Some(name) = call.choose(0, open).filter(|_| call.one_in(2, 2)) else {
            return self.resolve_all(resolution);
        };
        match self.conflicts[&name].as_ref().map(|row| row.fields[&Field::Number].clone()) {
            None if name.kind() == Kind::Label => return self.resolve_all(resolution),
            Some(number) if call.one_in(3, 3) => {
                self.log.push(format!("take_theirs {name:?}"));
                self.client.take_their_number(name).map_err(|error| error.to_string())?;
                self.note_edit(name, Field::Number, number, false);
            }
            _ => {}
        }
        self.log.push(format!("resolve {name:?} {resolution:?}"));
        self.client.resolve(name, resolution).map_err(|error| error.to_string())?;
        self.note_resolution(name, resolution)?;
        self.check(Expect::Earlier)
    }

    pub fn resolve_all(&mut self, mut resolution: Resolution) -> Check {
        let names = Vec::from_iter(self.conflicts.keys().copied());
        if self.client.conflicted().len() != names.len() {
            return Err(format!("the errors have named only {names:?}"));
        }
        // The model does not know which cart a deleted label would come back to.
        if self.conflicts.iter().any(|(name, theirs)| name.kind() == Kind::Label && theirs.is_none()) {
            resolution = Resolution::Theirs;
        }
        self.log.extend((!names.is_empty()).then(|| format!("resolve_all {resolution:?} {names:?}")));
        self.client.uow().resolve_all(resolution).map_err(|error| error.to_string())?;
        names.into_iter().try_for_each(|name| self.note_resolution(name, resolution))?;
        self.check(Expect::Earlier)
    }

    /// A resolution decides what both sides changed, and keeps what only one did.
    fn note_resolution(&mut self, name: Name, resolution: Resolution) -> Check {
        let Some(theirs) = self.conflicts.remove(&name).unwrap() else { return self.note_deletion(name, resolution) };
        let after = self.client.observe(&self.names)?;
        // The link of a removed entity to a deleted one need not come back with it.
        if self.pending.is(name, |intent| intent.is_removed) {
            let is_broken = |&&(cart, tag): &&(Name, Name)| {
                (cart == name || tag == name) && !(self.visible.has(cart) && self.visible.has(tag))
            };
            self.stale_links.extend(self.pending.links.keys().filter(is_broken));
        }
        let intent = self.pending.of(name);
        if resolution == Resolution::Theirs {
            if intent.replaces {
                *intent = Intent::default();
            }
            intent.is_removed = false;
        }
        for (field, edit) in std::mem::take(&mut intent.edits) {
            if !intent.is_new && theirs.fields.get(&field) == Some(&edit.value) {
                continue;
            }
            let theirs =
                theirs.fields.get(&field).filter(|&theirs| edit.read.as_ref().is_some_and(|read| read != theirs));
            let is_kept = || after.get(&name).and_then(|shown| shown.fields.get(&field)) == Some(&edit.value);
            match resolution {
                Resolution::Theirs if theirs.is_some() || edit.read.is_none() && !is_kept() => {}
                _ => _ = intent.edits.insert(field, Edit { read: theirs.cloned().or(edit.read), ..edit }),
            }
        }
        intent.drop_idle_edits();
        Ok(())
    }

    fn note_deletion(&mut self, name: Name, resolution: Resolution) -> Check {
        let is_back = self.client.observe(&self.names)?.contains_key(&name);
        let intent = self.pending.of(name);
        match (resolution, self.shown.get(&name)) {
            _ if intent.replaces => intent.replaces = false,
            (Resolution::Ours, None) => {}
            // One that was never edited was only going to be taken by a cascade.
            (Resolution::Ours, Some(shown)) if is_back || !intent.is_idle() => {
                intent.was_let_go = intent.edits.get(&Field::Cart).is_some_and(|edit| edit.value.is_empty());
                intent.is_new = true;
                intent.is_inserted_again = true;
                for &field in name.kind().fields() {
                    let shown = shown.fields.get(&field).cloned().unwrap_or(field.blank());
                    let edit = intent.edits.entry(field).or_insert(Edit { value: shown, read: None, is_by_key: false });
                    edit.read = None;
                    intent.assigned.extend(field.target().map(|_| (field, edit.value.clone())));
                }
            }
            _ => {
                intent.is_removed = true;
                // The stored entities that were moved to it go back, and it takes only new ones with it.
                for intent in self.pending.entities.values_mut().filter(|intent| !intent.is_new) {
                    intent.edits.retain(|&field, edit| matches!(field, Field::Picks) || edit.value != [name.0]);
                }
                let links = self.pending.links.keys().filter(|pair| pair.0 == name || pair.1 == name);
                self.stale_links.extend(links);
            }
        }
        Ok(())
    }
}
