//! What the manual says that a flush leaves in the database: the application's edits on top of the rows as they are now,
//! with their cascades and orphans.

use std::collections::BTreeSet;

use super::client::{HIDDEN, LISTENER_STEP};
use super::intents::Intents;
use super::shops::Shop;
use super::world::{Field, Kind, Name, Pair, Row, World};

/// The end state breaks a constraint at this row.
#[derive(Debug, Clone, Copy)]
pub struct Refusal(pub Name, pub Field);

pub struct Flush<'a> {
    pub shop: &'a Shop,
    pub has_listener: bool,
    pub before: &'a World,
    pub intents: &'a Intents,
    /// The rows and pairs that another user has changed, perhaps since they were read.
    pub stale: &'a BTreeSet<Name>,
    pub stale_links: &'a BTreeSet<Pair>,
}

/// Where the outcome depends on what the unit of work happens to have read, each answer is allowed.
struct Choices {
    answers: Vec<bool>,
    asked: usize,
}

impl Choices {
    fn either(&mut self) -> bool {
        self.asked += 1;
        self.answers.resize(self.answers.len().max(self.asked), false);
        self.answers[self.asked - 1]
    }
}

impl Flush<'_> {
    pub fn outcomes(&self) -> Vec<Result<World, Refusal>> {
        let mut outcomes = Vec::new();
        let mut choices = Choices { answers: Vec::new(), asked: 0 };
        loop {
            outcomes.push(self.outcome(&mut choices));
            let Some(last) = choices.answers.iter().rposition(|answer| !answer) else { return outcomes };
            choices.answers.truncate(last);
            choices.answers.push(true);
            choices.asked = 0;
        }
    }

    fn outcome(&self, choices: &mut Choices) -> Result<World, Refusal> {
        let mut world = self.edited(choices)?;
        let removed = self.removed(&world, choices);
        self.refuse_lost_targets(&removed, choices)?;
        for &name in &removed {
            world.rows.remove(&name);
        }
        world.links.retain(|(cart, tag)| !removed.contains(cart) && !removed.contains(tag));
        for (&name, row) in &mut world.rows {
            for (&field, value) in
                row.fields.iter_mut().filter(|(field, _)| matches!(field, Field::Cart | Field::Cover))
            {
                let rules = self.shop.rules(if field == Field::Cart { name.kind() } else { Kind::Picture });
                let is_cleared = |target: &i64| rules.on_delete_clears && removed.contains(&Name(*target));
                // A reference that was empty, was set, and is cleared again has not changed.
                if value.iter().any(is_cleared)
                    && self.intents.edit(name, field).is_some_and(|edit| edit.read == Some(Vec::new()))
                {
                    value.clone_from(&self.before.rows[&name].fields[&field]);
                }
                value.retain(|target| !is_cleared(target));
            }
            if self.has_listener && name.kind() == Kind::Picture && self.intents.is(name, |intent| intent.is_new) {
                row.fields.entry(Field::Number).and_modify(|number| number[0] += LISTENER_STEP);
                world.audits += 1;
            }
        }
        check_constraints(&world).map(|()| world)
    }

    /// A reference that was pointed at a row which is gone may be refused, even where a cascade or a conflict would follow.
    fn refuse_lost_targets(&self, removed: &BTreeSet<Name>, choices: &mut Choices) -> Result<(), Refusal> {
        for (&name, intent) in &self.intents.entities {
            for (&field, value) in &intent.assigned {
                let is_by_key = intent.edits.get(&field).is_some_and(|edit| edit.is_by_key);
                let is_lost = |target: Name| match self.before.has(target) {
                    true => removed.contains(&target) && !intent.is_new && !self.before.has(name),
                    false => self.stale.contains(&target) || is_by_key && removed.contains(&target),
                };
                if value.iter().copied().map(Name).any(is_lost) && choices.either() {
                    return Err(Refusal(name, field));
                }
            }
        }
        Ok(())
    }

    fn edited(&self, choices: &mut Choices) -> Result<World, Refusal> {
        let mut world = self.before.clone();
        for (&name, intent) in &self.intents.entities {
            if intent.is_new && !(intent.replaces && intent.is_removed) {
                if world.has(name) && !intent.replaces {
                    return Err(Refusal(name, Field::Number));
                }
                world.rows.insert(name, Row::blank(name.kind()));
            }
            for (&field, edit) in &intent.edits {
                let Some(row) = world.rows.get_mut(&name) else { continue };
                row.fields.insert(field, edit.value.clone());
            }
        }
        for (&pair, &wanted) in &self.intents.links {
            if world.links.contains(&pair) != wanted && !(self.stale_links.contains(&pair) && choices.either()) {
                _ = if wanted { world.links.insert(pair) } else { world.links.remove(&pair) };
            }
        }
        // An entity that is inserted again gets back those links that were loaded.
        for &pair in self.stale_links.iter().filter(|pair| !self.intents.links.contains_key(pair)) {
            let is_back = |name| self.intents.is(name, |intent| intent.is_inserted_again);
            if (is_back(pair.0) || is_back(pair.1)) && choices.either() {
                world.links.insert(pair);
            }
        }
        Ok(world)
    }

    fn removed(&self, world: &World, choices: &mut Choices) -> BTreeSet<Name> {
        let mut removed = BTreeSet::new();
        // The pictures that go unless some cart keeps them.
        let mut released = BTreeSet::new();
        for (&name, intent) in &self.intents.entities {
            let is_hidden = name.kind() == Kind::Item && self.before.field(name, Field::Number) == Some(&vec![HIDDEN]);
            if intent.is_removed && !(intent.stays_if_hidden && is_hidden) {
                removed.insert(name);
            }
            let stored = self.before.rows.get(&name).filter(|_| !intent.is_new);
            let now = world.rows.get(&name);
            match name.kind() {
                Kind::Cart => {
                    let rules = self.shop.rules(Kind::Picture);
                    let former = stored.and_then(|row| row.target(Field::Cover));
                    if rules.removes_orphans
                        && intent.edits.contains_key(&Field::Cover)
                        && !self.misses_cover(name, choices)
                    {
                        released.extend(former);
                    }
                    // The former cover may be one that is inserted again.
                    let read =
                        intent.edits.get(&Field::Cover).and_then(|edit| edit.read.as_ref()?.first().copied()).map(Name);
                    let is_back = |&picture: &Name| self.intents.is(picture, |picture| picture.is_inserted_again);
                    released.extend(read.filter(is_back).filter(|_| rules.removes_orphans && choices.either()));
                    // Another user has deleted the cart that was given this picture.
                    let given = intent.edits.get(&Field::Cover).and_then(|edit| edit.value.first());
                    if given.is_some() && now.is_none() && rules.cascades && choices.either() {
                        released.extend(given.copied().map(Name));
                    }
                }
                Kind::Tag => {}
                _ if !self.shop.rules(name.kind()).removes_orphans => {}
                Kind::Picture => released.extend((intent.is_new && intent.was_let_go).then_some(name)),
                _ => {
                    let had_cart = stored.map_or(intent.was_let_go, |row| row.target(Field::Cart).is_some());
                    if had_cart && now.is_some_and(|row| row.target(Field::Cart).is_none()) {
                        removed.insert(name);
                    }
                }
            }
        }
        let mut done = BTreeSet::new();
        loop {
            let count = removed.len();
            for name in Vec::from_iter(removed.difference(&done).copied()) {
                self.cascade(world, name, &mut removed, &mut released, choices);
                done.insert(name);
            }
            let is_kept =
                |&picture: &Name| world.holders(Field::Cover, picture).iter().any(|cart| !removed.contains(cart));
            removed.extend(Vec::from_iter(released.iter().copied().filter(|picture| !is_kept(picture))));
            if removed.len() == count {
                self.displace_receipts(world, &mut removed);
                return removed;
            }
        }
    }

    fn cascade(
        &self,
        world: &World,
        name: Name,
        removed: &mut BTreeSet<Name>,
        released: &mut BTreeSet<Name>,
        choices: &mut Choices,
    ) {
        if name.kind() == Kind::Picture && self.shop.rules(Kind::Picture).on_delete_cascades {
            removed.extend(world.holders(Field::Cover, name));
            // A cart that another user has deleted may still show this cover.
            let deleted = self.stale.iter().filter(|&&cart| cart.kind() == Kind::Cart && !world.has(cart));
            removed.extend(deleted.filter(|_| choices.either()));
        }
        if name.kind() != Kind::Cart {
            return;
        }
        for child in world.holders(Field::Cart, name) {
            let rules = self.shop.rules(child.kind());
            removed.extend((rules.cascades || rules.on_delete_cascades).then_some(child));
        }
        if self.shop.rules(Kind::Tag).cascades {
            let tags = world.links.iter().filter(|(cart, _)| *cart == name).map(|&(_, tag)| tag);
            removed.extend(tags.filter(|_| world.has(name) || choices.either()));
        }
        if let Some(cover) = world.rows.get(&name).and_then(|cart| cart.target(Field::Cover))
            && self.shop.rules(Kind::Picture).cascades
            && !self.misses_cover(name, choices)
        {
            released.insert(cover);
        }
    }

    /// Nothing guards the delete of a cart that has no version and had no cover when it was read.
    fn misses_cover(&self, cart: Name, choices: &mut Choices) -> bool {
        !self.shop.is_versioned() && self.stale.contains(&cart) && choices.either()
    }

    fn displace_receipts(&self, world: &World, removed: &mut BTreeSet<Name>) {
        for &cart in world.rows.keys().filter(|_| self.shop.rules(Kind::Receipt).removes_orphans) {
            let mut receipts = world.holders(Field::Cart, cart);
            receipts.retain(|receipt| receipt.kind() == Kind::Receipt && !removed.contains(receipt));
            let claim = |receipt: &Name| self.intents.entities.get(receipt).and_then(|intent| intent.claim);
            receipts.sort_by_key(claim);
            if receipts.pop().is_some_and(|last| claim(&last).is_some()) {
                removed.extend(receipts);
            }
        }
    }
}

fn check_constraints(world: &World) -> Result<(), Refusal> {
    let mut taken = BTreeSet::new();
    for (&name, row) in &world.rows {
        for (&field, value) in row.fields.iter().filter(|(field, _)| field.target().is_some()) {
            let is_unique = field == Field::Cover || name.kind() == Kind::Receipt;
            if value.iter().any(|&target| !world.has(Name(target)) || is_unique && !taken.insert(target)) {
                return Err(Refusal(name, field));
            }
        }
    }
    match world.links.iter().find(|&&(cart, tag)| !world.has(cart) || !world.has(tag)) {
        Some(&(cart, _)) => Err(Refusal(cart, Field::Number)),
        None => Ok(()),
    }
}
