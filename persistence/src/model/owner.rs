//! Finds attributes and subclasses by name, as graph text and JSON give them.

use super::{AttributeDescriptor, Descriptor};

/// An entity or an embeddable.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Owner {
    pub(crate) name: &'static str,
    /// Of an entity, those of its whole hierarchy.
    pub(crate) attributes: &'static [AttributeDescriptor],
    pub(crate) class: Option<&'static Descriptor>,
}

impl Owner {
    pub(crate) fn of(class: &'static Descriptor) -> Self {
        Self { name: class.name, attributes: class.attributes(), class: Some(class) }
    }

    pub(crate) fn has(self, attribute: &AttributeDescriptor) -> bool {
        self.class.is_none_or(|class| class.inherits(attribute.subclass))
    }

    /// The position of an attribute, or a sentence that names the nearest one.
    pub(crate) fn position(self, name: &str) -> Result<usize, String> {
        if let Some(index) = self.attributes.iter().rposition(|known| known.name == name && self.has(known)) {
            return Ok(index);
        }
        let below = |known: &&AttributeDescriptor| {
            known.name == name && known.subclass.is_some_and(|subclass| subclass.inherits(self.class))
        };
        let own = self.attributes.iter().filter(|known| self.has(known)).map(|known| known.name);
        Err(match self.attributes.iter().find(below) {
            Some(known) => {
                format!("`{}` has no attribute `{name}`. Name its subclass `{}` first.", self.name, known.owner)
            }
            None => self.unknown("attribute", name, own),
        })
    }

    /// The class itself or one below it, or a sentence that names the nearest one.
    pub(crate) fn subclass(self, name: &str) -> Result<Self, String> {
        let family = self.class.map_or(&[][..], Descriptor::family);
        let found = family.iter().find(|class| class.name == name).map(|class| Self::of(class));
        found.ok_or_else(|| self.unknown("subclass", name, family.iter().skip(1).map(|class| class.name)))
    }

    fn unknown(self, what: &str, name: &str, known: impl Iterator<Item = &'static str>) -> String {
        let name: String = name.chars().take(64).collect();
        let nearest = known.min_by_key(|known| strsim::damerau_levenshtein(known, &name));
        let hint = nearest.map(|nearest| format!(" Did you mean `{nearest}`?")).unwrap_or_default();
        format!("`{}` has no {what} `{}`.{hint}", self.name, name.escape_debug())
    }
}
