//! Reads a struct and its attributes, and refuses what one struct shows to be wrong.

mod class;
mod field;
pub(crate) mod naming;
pub(crate) mod options;

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::Parser;
use syn::{Data, DeriveInput, Error, Fields, Ident, LitStr, Result};

use crate::graph::Tree;
pub(crate) use class::Class;
pub(crate) use field::{Field, Kind};
use naming::Naming;

/// An entity or an embeddable.
pub(crate) struct Struct {
    pub(crate) ident: Ident,
    pub(crate) visibility: syn::Visibility,
    pub(crate) fields: Vec<Field>,
    /// The fields marked `#[column(skip)]`.
    pub(crate) skipped: Vec<syn::Field>,
    pub(crate) table: Option<LitStr>,
    pub(crate) schema: Option<LitStr>,
    pub(crate) naming: Option<Naming>,
    pub(crate) uniques: Vec<Vec<LitStr>>,
    pub(crate) indexes: Vec<Vec<LitStr>>,
    pub(crate) graphs: Vec<(Ident, Tree)>,
    /// The variant of the library's `Consistency`.
    pub(crate) consistency: Option<&'static str>,
    pub(crate) class: Class,
}

impl Struct {
    pub(crate) fn entity(options: TokenStream, item: &mut DeriveInput) -> Result<Self> {
        let mut entity = Self::of(item)?;
        let parser = syn::meta::parser(|meta| {
            match options::name(&meta).as_str() {
                "table" => entity.table = Some(options::text(&meta)?),
                "schema" => entity.schema = Some(options::text(&meta)?),
                "rename_all" => entity.naming = Some(Naming::parse(&options::text(&meta)?)?),
                "unique" => entity.uniques.push(options::list(&meta)?),
                "index" => entity.indexes.push(options::list(&meta)?),
                "graph" => {
                    let content;
                    syn::parenthesized!(content in meta.input);
                    entity.graphs.push((content.parse()?, Tree::braced(&content)?));
                }
                "consistency" => {
                    let choice = options::choice(&meta, &["all_attributes", "indicators", "overlapping", "unchecked"])?;
                    entity.consistency = Some(["AllAttributes", "Indicators", "Overlapping", "Unchecked"][choice]);
                }
                option if class::OPTIONS.contains(&option) => entity.class.set(option, &meta)?,
                _ => {
                    let known = ["table", "schema", "rename_all", "unique", "index", "graph", "consistency"];
                    return Err(options::unknown(&meta, "entity", &[known.as_slice(), &class::OPTIONS].concat()));
                }
            }
            Ok(())
        });
        parser.parse2(options)?;
        entity.check_keys()?;
        Ok(entity)
    }

    pub(crate) fn embeddable(options: TokenStream, item: &mut DeriveInput) -> Result<Self> {
        let embeddable = Self::of(item)?;
        if !options.is_empty() {
            return Err(Error::new_spanned(options, "`#[embeddable]` takes no options"));
        }
        if let Some((field, _)) = &embeddable.class.parent {
            return Err(Error::new(field.span(), "an embeddable extends nothing. Use `#[embedded]`"));
        }
        let foreign = |field: &&Field| {
            matches!(field.kind, Kind::Many | Kind::One | Kind::Elements)
                || ["id", "version", "change_indicator", "created_at", "updated_at"]
                    .iter()
                    .any(|option| field.has(option))
        };
        match embeddable.fields.iter().find(foreign) {
            Some(field) => Err(field.error("an embeddable holds columns, references and other embeddables only")),
            None if embeddable.fields.is_empty() => Err(Error::new(item.ident.span(), "an embeddable needs a column")),
            None => Ok(embeddable),
        }
    }

    /// Takes the mapping attributes off the fields, even if some are wrong.
    fn of(item: &mut DeriveInput) -> Result<Self> {
        let Data::Struct(syn::DataStruct { fields: Fields::Named(named), .. }) = &mut item.data else {
            return Err(Error::new(item.ident.span(), "expected a struct with named fields"));
        };
        let (mut fields, mut skipped, mut errors) = (Vec::new(), Vec::new(), Vec::new());
        let mut class = Class::default();
        for field in &mut named.named {
            if field.attrs.extract_if(.., |attribute| attribute.path().is_ident("extends")).count() > 0 {
                let earlier = std::mem::replace(&mut class.parent, field.ident.clone().zip(Some(field.ty.clone())));
                errors.extend(earlier.map(|_| Error::new_spanned(&field.ident, "an entity extends at most one other")));
                continue;
            }
            match Field::take(field) {
                Ok(mapped) if mapped.has("skip") => skipped.push(field.clone()),
                Ok(mapped) => fields.push(mapped),
                Err(error) => errors.push(error),
            }
        }
        if !item.generics.params.is_empty() {
            errors.push(Error::new_spanned(&item.generics, "a mapped struct cannot be generic"));
        }
        let combine = |mut all: Error, next: Error| {
            all.combine(next);
            all
        };
        errors.into_iter().reduce(combine).map_or(Ok(()), Err)?;
        let (ident, uniques, indexes) = (item.ident.clone(), Vec::new(), Vec::new());
        Ok(Self {
            ident,
            visibility: item.vis.clone(),
            fields,
            skipped,
            table: None,
            schema: None,
            naming: None,
            uniques,
            indexes,
            graphs: Vec::new(),
            consistency: None,
            class,
        })
    }

    pub(crate) fn name(&self) -> String {
        self.ident.unraw().to_string()
    }

    pub(crate) fn with(&self, option: &'static str) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(move |field| field.has(option))
    }

    fn check_keys(&self) -> Result<()> {
        let parts = self.with("id").count();
        if parts == 0 && self.class.parent.is_none() && !self.class.mapped_superclass {
            return Err(Error::new(
                self.ident.span(),
                "an entity needs a key: mark a field `#[id]` or `#[id(generated)]`",
            ));
        }
        if let Some(field) = self.with("generated").find(|_| parts > 1) {
            return Err(field.error("a generated key cannot be part of a composite key"));
        }
        if let Some(field) = self.with("version").nth(1) {
            return Err(field.error("an entity has at most one `#[version]`"));
        }
        for name in self.uniques.iter().chain(&self.indexes).flatten().filter(|_| self.class.parent.is_none()) {
            let has_columns = |field: &Field| matches!(field.kind, Kind::Column | Kind::Reference | Kind::Embedded);
            if !self.fields.iter().any(|field| field.name() == name.value() && has_columns(field)) {
                let message = format!("`{}` has no field `{}` that maps a column", self.ident, name.value());
                return Err(Error::new(name.span(), message));
            }
        }
        Ok(())
    }
}
