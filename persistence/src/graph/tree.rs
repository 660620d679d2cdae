//! A graph without its types.

use std::collections::BTreeMap;

use crate::model::{Descriptor, Owner, Path};
use crate::query::{Condition, Sort};

/// The named attributes of one entity or embeddable, by their positions.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tree(pub(super) BTreeMap<usize, Branch>);

#[derive(Debug, Clone)]
pub(crate) struct Branch {
    /// It was named without a subgraph, which in a fetch graph stands for the target's default one.
    pub(crate) bare: bool,
    pub(crate) inner: Tree,
    pub(crate) keys: Option<Tree>,
    pub(crate) filter: Condition,
    pub(crate) order: Vec<Sort>,
    /// The subclasses for which it was named. Empty if it holds for all.
    pub(crate) only: Vec<&'static Descriptor>,
}

impl Default for Branch {
    fn default() -> Self {
        Self {
            bare: false,
            inner: Tree::default(),
            keys: None,
            filter: Condition::TRUE,
            order: Vec::new(),
            only: Vec::new(),
        }
    }
}

impl Branch {
    pub(crate) fn holds_for(&self, class: &Descriptor) -> bool {
        self.only.is_empty() || self.only.iter().any(|only| class.is_a(only))
    }
}

impl Tree {
    pub(crate) fn empty() -> &'static Self {
        static EMPTY: Tree = Tree(BTreeMap::new());
        &EMPTY
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn get(&self, attribute: usize) -> Option<&Branch> {
        self.0.get(&attribute)
    }

    /// The branch of an attribute, if it holds for an entity of this class or for an embeddable.
    pub(crate) fn get_for(&self, attribute: usize, class: Option<&Descriptor>) -> Option<&Branch> {
        self.get(attribute).filter(|branch| class.is_none_or(|class| branch.holds_for(class)))
    }

    pub(super) fn only_for(mut self, class: &'static Descriptor) -> Self {
        self.0.values_mut().filter(|branch| branch.only.is_empty()).for_each(|branch| branch.only.push(class));
        self
    }

    /// Changes the branch at the end of a path, which is added if need be.
    pub(crate) fn change(&mut self, path: Path, change: impl FnOnce(&mut Branch)) {
        let Some((last, way)) = path.steps().split_last() else { return };
        let tree = way.iter().fold(self, |tree, &step| &mut tree.0.entry(step.into()).or_default().inner);
        change(tree.0.entry(usize::from(*last)).or_default());
    }

    pub(crate) fn unite(&mut self, other: Self) {
        other.0.into_iter().for_each(|(attribute, branch)| self.add(attribute, branch));
    }

    pub(super) fn add(&mut self, attribute: usize, other: Branch) {
        let Some(branch) = self.0.get_mut(&attribute) else {
            self.0.insert(attribute, other);
            return;
        };
        match branch.only.is_empty() || other.only.is_empty() {
            true => branch.only.clear(),
            false => branch
                .only
                .extend(other.only.into_iter().filter(|class| !branch.only.contains(class)).collect::<Vec<_>>()),
        }
        branch.bare |= other.bare;
        branch.inner.unite(other.inner);
        other.keys.into_iter().for_each(|keys| branch.keys.get_or_insert_default().unite(keys));
        let unfiltered = branch.filter.is_true() || other.filter.is_true();
        branch.filter = if unfiltered { Condition::TRUE } else { branch.filter.clone().or(other.filter) };
        branch.order.extend(other.order);
    }

    /// The path of the first attribute that `allowed` does not name. A key or a version needs no naming.
    pub(super) fn first_outside(&self, allowed: &Self, owner: Owner) -> Option<String> {
        let implicit = Branch::default();
        self.0.iter().find_map(|(&index, branch)| {
            let (attribute, shape) = (&owner.attributes[index], (owner.attributes[index].shape)());
            let everyone = attribute.subclass.filter(|&class| class.inherits(owner.class)).or(owner.class);
            let covers = |limit: &&Branch| {
                branch
                    .only
                    .iter()
                    .copied()
                    .chain(everyone.filter(|_| branch.only.is_empty()))
                    .all(|class| limit.holds_for(class))
            };
            let Some(limit) =
                allowed.get(index).filter(covers).or((attribute.id || attribute.version).then_some(&implicit))
            else {
                return Some(attribute.name.to_owned());
            };
            let inner = shape.inside().and_then(|inside| branch.inner.first_outside(&limit.inner, inside));
            let keys = || {
                branch.keys.as_ref()?.first_outside(limit.keys.as_ref().unwrap_or(Self::empty()), shape.inside_keys()?)
            };
            inner.or_else(keys).map(|rest| format!("{}.{rest}", attribute.name))
        })
    }

    pub(super) fn text(&self, owner: Owner) -> String {
        let branch = |(&index, branch): (&usize, &Branch)| {
            let (name, shape) = (owner.attributes[index].name, (owner.attributes[index].shape)());
            let keys = branch
                .keys
                .as_ref()
                .zip(shape.inside_keys())
                .map(|(keys, inside)| format!("[{}]", keys.text(inside)))
                .unwrap_or_default();
            let text = match shape.inside().map(|inside| branch.inner.text(inside)) {
                Some(inner) if !inner.is_empty() && branch.bare => format!("{name}, {name}{keys} {{ {inner} }}"),
                Some(inner) if !inner.is_empty() => format!("{name}{keys} {{ {inner} }}"),
                Some(_) if !branch.bare => format!("{name}{keys} {{}}"),
                _ => format!("{name}{keys}"),
            };
            let casts: Vec<String> =
                branch.only.iter().map(|class| format!("as {} {{ {text} }}", class.name)).collect();
            if casts.is_empty() { text } else { casts.join(", ") }
        };
        self.0.iter().map(branch).collect::<Vec<String>>().join(", ")
    }
}
