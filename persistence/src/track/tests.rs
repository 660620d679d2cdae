//! The tracker without a database. Rows arrive as structs, and a flush is taken to have succeeded.

use std::sync::Arc;

use super::{Arrival, Conflicts, Consequences, Removal, Resolution, Slot, Tracker};
use crate::model::{Cell, Entity, Handle, Mapping, Ref};
use crate::prelude::{Many, entity, model};
use crate::value::{Key, Value};

#[entity]
#[derive(Default)]
struct Cart {
    #[id(generated)]
    id: i64,
    #[one_to_many(mapped_by = cart, orphan_removal)]
    items: Many<Item>,
}

#[entity]
#[derive(Default)]
struct Item {
    #[id]
    id: i64,
    amount: i64,
    #[many_to_one]
    cart: Option<Ref<Cart>>,
}

fn tracker() -> Tracker {
    Tracker::new(Arc::new(Mapping::new(&model![Cart, Item]).unwrap()))
}

fn read_item(tracker: &mut Tracker, amount: i64, cart: Option<i64>) -> Slot {
    let entity = tracker.mapping.entity_of(Item::descriptor()).unwrap();
    let object = Box::new(Item { id: 1, amount, cart: cart.map(Ref::from_key) });
    let mut conflicts = Conflicts::default();
    let slots = tracker.arrive(entity, vec![Arrival { key: Key::Int(1), object, hidden: None }], &mut conflicts);
    tracker.report_conflicts(conflicts);
    slots.unwrap()[0]
}

fn item(tracker: &mut Tracker, slot: Slot) -> &mut Item {
    tracker.lend(slot).part_mut().unwrap()
}

/// Returns the kind of each write. Every generated key is 7.
fn flush(tracker: &mut Tracker) -> Vec<&'static str> {
    let schema = tracker.mapping.schema.clone();
    let mut consequences = Consequences::default();
    tracker.log_edits();
    while !tracker.imply(&schema, &mut consequences).unwrap().is_empty() {}
    let mut set = tracker.changes(&schema).unwrap();
    let cells = set.changes.iter_mut().flat_map(|change| change.new.iter_mut().flatten());
    cells.filter(|cell| cell.is_pending()).for_each(|cell| *cell = Cell::Value(Value::Int(7)));
    tracker.flushed(&set, &consequences, &[]).unwrap();
    tracker.check_invariants().unwrap();
    let kinds = set.changes.iter().map(|change| match (&change.old, &change.new) {
        (None, _) => "insert",
        (_, None) => "delete",
        _ => "update",
    });
    kinds.collect()
}

#[test]
fn only_the_two_states_make_a_stored_entity_an_orphan() {
    for (stored_cart, expected) in [(None, vec![]), (Some(1), vec!["delete"])] {
        let mut tracker = tracker();
        let slot = read_item(&mut tracker, 0, stored_cart);
        item(&mut tracker, slot).cart = Some(Ref::from_key(2));
        item(&mut tracker, slot).cart = None;
        assert_eq!(flush(&mut tracker), expected);
    }
}

#[test]
fn a_revert_takes_back_a_generated_key_and_keeps_the_edits() {
    let mut tracker = tracker();
    let cart = tracker.add(Cart::descriptor(), Box::new(Cart::default()));
    let slot = read_item(&mut tracker, 0, None);
    assert_eq!(flush(&mut tracker), ["insert"]);
    item(&mut tracker, slot).cart = Some(Ref::from_key(7));

    tracker.revert();
    tracker.check_invariants().unwrap();
    assert_eq!(tracker.object(cart).part::<Cart>().unwrap().id, 0);
    let handle = Handle::<Cart>::new(tracker.handle(cart));
    assert_eq!(item(&mut tracker, slot).cart, Some(handle.into()));
    assert_eq!(flush(&mut tracker), ["insert", "update"]);
}

#[test]
fn a_savepoint_restores_what_was_flushed_before_it() {
    let mut tracker = tracker();
    let slot = read_item(&mut tracker, 0, None);
    item(&mut tracker, slot).amount = 1;
    flush(&mut tracker);
    tracker.add_savepoint();
    tracker.remove(slot, Removal::Asked);
    assert_eq!(flush(&mut tracker), ["delete"]);

    tracker.discard_since(0);
    assert_eq!(item(&mut tracker, slot).amount, 1);
    tracker.discard();
    assert_eq!(item(&mut tracker, slot).amount, 0);
    assert!(flush(&mut tracker).is_empty());
}

#[test]
fn a_resolution_keeps_what_only_one_side_changed() {
    for (resolution, amount, expected) in [(Resolution::Ours, 1, vec!["update"]), (Resolution::Theirs, 2, vec![])] {
        let mut tracker = tracker();
        let slot = read_item(&mut tracker, 0, None);
        item(&mut tracker, slot).amount = 1;
        read_item(&mut tracker, 2, Some(5));
        assert_eq!(tracker.conflicted(), [slot]);

        tracker.resolve_conflict(slot, resolution).unwrap();
        let resolved = item(&mut tracker, slot);
        assert_eq!((resolved.amount, resolved.cart.as_ref().and_then(Ref::key)), (amount, Some(5)));
        assert_eq!(flush(&mut tracker), expected);
    }
}

#[test]
fn an_entity_is_evicted_only_when_no_rollback_needs_it() {
    let mut tracker = tracker();
    let slot = read_item(&mut tracker, 0, None);
    item(&mut tracker, slot).amount = 1;
    flush(&mut tracker);
    assert!(tracker.evict(slot).is_err());
    tracker.committed();
    let handle = tracker.handle(slot);
    tracker.evict(slot).unwrap();
    assert_eq!(read_item(&mut tracker, 1, None), slot);
    assert!(tracker.slot(handle).is_err());
}
