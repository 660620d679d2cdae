//! Many values in few allocations, as a large statement carries them.

use super::{Value, ValueRef, push_with};

#[derive(Debug, Clone, Default)]
pub(crate) struct Packed {
    items: Vec<Item>,
    /// All texts, one after the other.
    text: String,
    others: Vec<Value>,
}

#[derive(Debug, Clone, Copy)]
#[repr(u64)] // As for `Value`.
enum Item {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    /// Where it starts and ends.
    Text(u32, u32),
    Other(usize),
}

impl Packed {
    pub(crate) fn with_capacity(count: usize) -> Self {
        Self { items: Vec::with_capacity(count), ..Self::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    #[inline]
    pub(crate) fn push(&mut self, value: &Value) {
        match value {
            Value::Null => self.items.push(Item::Null),
            &Value::Bool(value) => self.items.push(Item::Bool(value)),
            &Value::Int(number) => push_with(&mut self.items, || Item::Int(number)),
            &Value::Float(number) => push_with(&mut self.items, || Item::Float(number)),
            Value::Text(text) if self.text.len() + text.len() <= u32::MAX as usize => {
                let start = self.text.len() as u32;
                self.text.push_str(text);
                push_with(&mut self.items, || Item::Text(start, self.text.len() as u32));
            }
            _ => self.push_owned(value.clone()),
        }
    }

    pub(crate) fn push_owned(&mut self, value: Value) {
        self.items.push(Item::Other(self.others.len()));
        self.others.push(value);
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> ValueRef<'_> {
        match self.items[index] {
            Item::Null => ValueRef::Null,
            Item::Bool(value) => ValueRef::Bool(value),
            Item::Int(number) => ValueRef::Int(number),
            Item::Float(number) => ValueRef::Float(number),
            Item::Text(start, end) => ValueRef::Text(&self.text[start as usize..end as usize]),
            Item::Other(index) => self.others[index].as_ref(),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = ValueRef<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }
}

impl FromIterator<Value> for Packed {
    fn from_iter<I: IntoIterator<Item = Value>>(values: I) -> Self {
        let mut packed = Self::default();
        values.into_iter().for_each(|value| packed.push(&value));
        packed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_as_they_went_in() {
        let [empty, accented] = ["", "né"].map(|text| Value::Text(text.into()));
        let values =
            [accented.clone(), Value::Null, empty, Value::Int(-1), Value::Date(3), accented, Value::Bool(true)];
        let packed: Packed = values.iter().cloned().collect();
        assert_eq!(packed.iter().map(ValueRef::to_value).collect::<Vec<_>>(), values);
    }
}
