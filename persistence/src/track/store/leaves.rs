//! Reads and replaces the leaves of a tracked entity.

use std::borrow::Cow;
use std::cell::Cell;

use super::{Slot, Store};
use crate::error::Result;
use crate::model::{Datum, Object, RawRef};
use crate::value::Value;

thread_local! {
    /// Saves an allocation for each leaf that is read. It is empty between uses.
    static SCRATCH: Cell<Vec<Datum>> = const { Cell::new(Vec::new()) };
}

impl Store {
    /// Every leaf of an entity.
    pub(crate) fn data(&self, slot: Slot) -> Vec<Datum> {
        let mut data = Vec::with_capacity(self.map(slot).leaves.len());
        self.read_into(slot, &mut data);
        data
    }

    /// The leaves as they were read, which for a clean or a new entity are its own.
    pub(crate) fn read_state(&self, slot: Slot) -> Vec<Datum> {
        self.envelope(slot).snapshot().map_or_else(|| self.data(slot), <[Datum]>::to_vec)
    }

    pub(in crate::track) fn read_into(&self, slot: Slot, data: &mut Vec<Datum>) {
        let envelope = self.envelope(slot);
        let map = self.map(slot);
        data.clear();
        if envelope.stub {
            return data.resize(map.leaves.len(), Datum::Absent);
        }
        map.write_all(&*envelope.object, data);
        if map.hidden < map.leaves.len() {
            data.extend(envelope.details.iter().flat_map(|details| details.hidden.iter().cloned()));
            data.resize(map.leaves.len(), Datum::NULL);
        }
    }

    pub(crate) fn leaf(&self, slot: Slot, leaf: usize) -> Datum {
        self.with_leaf(slot, leaf, |datum| std::mem::replace(datum, Datum::Absent))
    }

    /// A leaf that is an integer.
    #[inline]
    pub(in crate::track) fn number(&self, slot: Slot, leaf: usize) -> Option<i64> {
        self.with_leaf(
            slot,
            leaf,
            |datum| if let Datum::Value(Value::Int(number)) = datum { Some(*number) } else { None },
        )
    }

    /// Lends a copy of a leaf.
    #[inline]
    fn with_leaf<T>(&self, slot: Slot, leaf: usize, look: impl FnOnce(&mut Datum) -> T) -> T {
        let envelope = self.envelope(slot);
        let map = self.map(slot);
        if envelope.stub {
            return look(&mut Datum::Absent);
        }
        let Some(member) = map.attributes.get(map.leaves[leaf].attribute) else {
            let hidden = envelope.details.as_ref().and_then(|details| details.hidden.get(leaf - map.hidden).cloned());
            return look(&mut hidden.unwrap_or(Datum::NULL));
        };
        let mut data = SCRATCH.try_with(Cell::take).unwrap_or_default();
        map.write(&*envelope.object, map.leaves[leaf].attribute, &mut data);
        let seen = look(&mut data[leaf - member.leaves.start]);
        data.clear();
        let _ = SCRATCH.try_with(|scratch| scratch.set(data));
        seen
    }

    /// The reference that a leaf holds, if it is set.
    #[inline]
    pub(in crate::track) fn reference(&self, slot: Slot, leaf: usize) -> Option<Cow<'_, RawRef>> {
        match self.envelope(slot).object.reference(self.map(slot).leaves[leaf].attribute) {
            Some(reference) => reference.is_set().then_some(Cow::Borrowed(reference)),
            None => {
                if let Datum::Reference(reference) = self.leaf(slot, leaf) {
                    Some(Cow::Owned(reference))
                } else {
                    None
                }
            }
        }
    }

    /// The caller keeps the indexes right.
    #[inline]
    pub(in crate::track) fn object_mut(&mut self, slot: Slot) -> &mut dyn Object {
        &mut *self.envelopes[slot].object
    }

    /// Replaces leaves, which are in ascending order. The caller keeps the indexes right.
    pub(in crate::track) fn overwrite(
        &mut self,
        slot: Slot,
        leaves: impl IntoIterator<Item = (usize, Datum)>,
    ) -> Result<()> {
        let envelope = &mut self.envelopes[slot];
        let map = &self.mapping.entities[envelope.entity()];
        let mut leaves = leaves.into_iter().peekable();
        let mut data = Vec::new();
        while let Some(&(first, _)) = leaves.peek() {
            let attribute = map.leaves[first].attribute;
            let Some(member) = map.attributes.get(attribute) else {
                let hidden = &mut envelope.details.get_or_insert_default().hidden;
                if hidden.is_empty() {
                    *hidden = vec![Datum::NULL; map.leaves.len() - map.hidden].into();
                }
                leaves.by_ref().for_each(|(leaf, datum)| hidden[leaf - map.hidden] = datum);
                break;
            };
            data.clear();
            map.write(&*envelope.object, attribute, &mut data);
            while let Some((leaf, datum)) = leaves.next_if(|(leaf, _)| member.leaves.contains(leaf)) {
                data[leaf - member.leaves.start] = datum;
            }
            map.assign(&mut *envelope.object, attribute, &data)?;
        }
        Ok(())
    }
}
