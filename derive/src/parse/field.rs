//! The attributes of one field.

use std::collections::BTreeMap;

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::{Attribute, Error, Ident, LitBool, LitInt, Meta, Result, Type, Visibility};

use super::options;

/// Each attribute, the kind of mapping that it picks, and its options.
const ATTRIBUTES: [(&str, Option<Kind>, &str); 12] = [
    ("id", None, "generated"),
    ("version", Some(Kind::Column), ""),
    ("change_indicator", None, ""),
    ("created_at", Some(Kind::Column), ""),
    ("updated_at", Some(Kind::Column), ""),
    (
        "column",
        Some(Kind::Column),
        "name unique index sql_type length precision scale default generated read_only park fetch skip table",
    ),
    ("embedded", Some(Kind::Embedded), "prefix fetch table"),
    (
        "many_to_one",
        Some(Kind::Reference),
        "column columns references on_delete deferrable constraint cascade fetch table",
    ),
    (
        "one_to_one",
        Some(Kind::Reference),
        "mapped_by column columns references on_delete deferrable constraint cascade orphan_removal fetch table",
    ),
    (
        "one_to_many",
        Some(Kind::Many),
        "mapped_by column columns references on_delete deferrable constraint cascade orphan_removal order_by descending fetch",
    ),
    (
        "many_to_many",
        Some(Kind::Many),
        "mapped_by table column columns target_column target_columns constraint cascade order_by descending fetch",
    ),
    (
        "element_collection",
        Some(Kind::Elements),
        "table column columns value_column key_column order_column prefix length precision scale fetch",
    ),
];

/// The options that describe a foreign key or link table, and so belong on the side that owns it.
const OWNING: [&str; 7] = ["columns", "target_columns", "table", "references", "on_delete", "deferrable", "constraint"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Column,
    Embedded,
    Reference,
    Many,
    One,
    Elements,
}

pub(crate) struct Field {
    pub(crate) ident: Ident,
    pub(crate) visibility: Visibility,
    pub(crate) ty: Type,
    pub(crate) kind: Kind,
    /// The fields of the library's `AttributeDescriptor` that differ from their defaults.
    pub(crate) settings: BTreeMap<&'static str, TokenStream>,
    pub(crate) sets_null: bool,
}

impl Field {
    /// Reads the mapping attributes and removes them from the field.
    pub(super) fn take(field: &mut syn::Field) -> Result<Self> {
        let entry = |attribute: &Attribute| ATTRIBUTES.iter().find(|(name, ..)| attribute.path().is_ident(name));
        let ours: Vec<Attribute> = field.attrs.extract_if(.., |attribute| entry(attribute).is_some()).collect();
        let ident = field.ident.clone().ok_or_else(|| Error::new_spanned(&*field, "expected a named field"))?;
        let (visibility, ty) = (field.vis.clone(), field.ty.clone());
        let mut mapped =
            Self { ident, visibility, ty, kind: Kind::Column, settings: BTreeMap::new(), sets_null: false };

        let mut picked: Option<&str> = None;
        for (attribute, &(name, kind, known)) in
            ours.iter().filter_map(|attribute| Some((attribute, entry(attribute)?)))
        {
            if let Some(kind) = kind {
                if let Some(other) =
                    picked.replace(name).filter(|_| kind != Kind::Column || mapped.kind != Kind::Column)
                {
                    return Err(Error::new_spanned(
                        attribute,
                        format!("`#[{name}]` and `#[{other}]` exclude each other"),
                    ));
                }
                mapped.kind = kind;
            }
            if matches!(name, "id" | "version" | "change_indicator" | "created_at" | "updated_at") {
                mapped.settings.insert(name, quote!(true));
            }
            if !matches!(attribute.meta, Meta::Path(_)) {
                let known: Vec<&'static str> = known.split_whitespace().collect();
                attribute.parse_nested_meta(|meta| match known.iter().find(|option| meta.path.is_ident(option)) {
                    Some(option) => mapped.set(name, option, &meta),
                    None => Err(options::unknown(&meta, name, &known)),
                })?;
            }
        }
        match picked {
            Some("one_to_one") if mapped.has("mapped_by") => mapped.kind = Kind::One,
            Some("one_to_one") => _ = mapped.settings.insert("unique", quote!(true)),
            Some("many_to_many") => _ = mapped.settings.insert("linked", quote!(true)),
            _ => {}
        }
        mapped.check()?;
        Ok(mapped)
    }

    fn set(&mut self, attribute: &str, option: &'static str, meta: &ParseNestedMeta<'_>) -> Result<()> {
        let some_text = || options::text(meta).map(|text| quote!(::core::option::Option::Some(#text)));
        let one_name = || options::text(meta).map(|name| quote!(&[#name]));
        let (setting, value) = match option {
            "name" | "column" => ("columns", one_name()?),
            "target_column" | "value_column" => ("target_columns", one_name()?),
            "columns" | "target_columns" | "references" => {
                (option, options::list(meta).map(|names| quote!(&[#(#names),*]))?)
            }
            "generated" if attribute == "column" => ("computed", some_text()?),
            "order_column" => ("key_column", some_text()?),
            "sql_type" | "default" | "park" | "mapped_by" | "table" | "order_by" | "prefix" | "key_column" => {
                (option, some_text()?)
            }
            "length" | "precision" | "scale" => {
                let number: u32 = meta.value()?.parse::<LitInt>()?.base10_parse()?;
                (if option == "scale" { option } else { "length" }, quote!(::core::option::Option::Some(#number)))
            }
            "fetch" => (
                "eager",
                options::choice(meta, &["eager", "lazy"]).map(|choice| choice == 0).map(|eager| quote!(#eager))?,
            ),
            "on_delete" => {
                let choice = options::choice(meta, &["cascade", "set_null", "no_action"])?;
                let variant = [quote!(Cascade), quote!(SetNull), quote!(NoAction)][choice].clone();
                self.sets_null = choice == 1;
                (option, quote!(::envelope_orm::__private::OnDelete::#variant))
            }
            "constraint" => (option, meta.value()?.parse::<LitBool>().map(|value| quote!(#value))?),
            _ => (option, quote!(true)),
        };
        match self.settings.insert(setting, value) {
            Some(_) => Err(Error::new_spanned(&meta.path, format!("`{option}` repeats an earlier option"))),
            None => Ok(()),
        }
    }

    fn check(&self) -> Result<()> {
        let any = |options: &[&str]| options.iter().any(|option| self.has(option));
        let unconstrained = self.settings.get("constraint").is_some_and(|value| value.to_string() == "false");
        let has_columns = matches!(self.kind, Kind::Column | Kind::Embedded | Kind::Reference);
        let problem = if self.has("skip") && self.settings.len() > 1 {
            "a skipped field takes no other option"
        } else if self.has("mapped_by") && any(&OWNING) {
            "with `mapped_by`, the columns and constraints are declared on the other side"
        } else if self.kind == Kind::Many && !any(&["mapped_by", "linked", "columns"]) {
            "`#[one_to_many]` needs `mapped_by = field`, or `column = \"…\"` if the child has no such field"
        } else if any(&["id", "change_indicator"]) && !has_columns {
            "this field has no column, so it cannot be a key or a change indicator"
        } else if self.has("table") && any(&["id", "version"]) {
            "a key or a version belongs in the entity's own table"
        } else if self.has("generated") && self.kind != Kind::Column {
            "only a plain column can be a generated key"
        } else if self.has("id") && any(&["version", "read_only", "computed", "default"]) {
            "a key is written as given, unless it is `#[id(generated)]`"
        } else if self.has("version") && any(&["read_only", "computed"]) {
            "Envelope writes the version. Mark a column that the database maintains `#[change_indicator]`"
        } else if any(&["created_at", "updated_at"])
            && (any(&["id", "read_only", "computed", "default"]) || self.has("created_at") && self.has("updated_at"))
        {
            "Envelope writes this time, so it cannot also be a key, the other time, or supplied by the database"
        } else if unconstrained && any(&["on_delete", "deferrable"]) {
            "`on_delete` and `deferrable` describe a constraint, and `constraint = false` says there is none"
        } else {
            return Ok(());
        };
        Err(self.error(problem))
    }

    pub(crate) fn has(&self, setting: &str) -> bool {
        self.settings.contains_key(setting)
    }

    pub(crate) fn name(&self) -> String {
        self.ident.unraw().to_string()
    }

    pub(crate) fn error(&self, message: &str) -> Error {
        Error::new(self.ident.span(), message)
    }
}
