//! The macros of `envelope-orm`. Depend on that crate, which re-exports them.
//!
//! Each macro parses its input into a small model and expands that into descriptors and field access. Persistence
//! logic stays in the library, so it is compiled once however many entities there are.

mod column_type;
mod expand;
mod graph;
mod parse;

use proc_macro::TokenStream;
use quote::quote;
use syn::{DeriveInput, parse_macro_input};

use parse::Struct;

/// Maps a struct to a table, and gives each field a typed constant such as `Author::NAME`.
///
/// The manual's page on mapping lists the options of the struct and of its fields.
#[proc_macro_attribute]
pub fn entity(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut item = parse_macro_input!(item as DeriveInput);
    let generated = Struct::entity(options.into(), &mut item).map(|entity| expand::entity(&entity));
    with_item(&item, generated)
}

/// Marks a struct as a group of columns, for a field that is `#[embedded]` or an `#[element_collection]`.
#[proc_macro_attribute]
pub fn embeddable(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut item = parse_macro_input!(item as DeriveInput);
    let generated = Struct::embeddable(options.into(), &mut item).map(|embeddable| expand::embeddable(&embeddable));
    with_item(&item, generated)
}

/// Stores a newtype as its inner type, or an enum without fields as the name of its variant.
///
/// On an enum, `#[column(rename_all = "snake_case")]` respells the names and `#[column(integer)]` stores the
/// discriminants instead. On a variant, `#[column(name = "…")]` sets its name.
#[proc_macro_derive(ColumnType, attributes(column))]
pub fn column_type(item: TokenStream) -> TokenStream {
    let item = parse_macro_input!(item as DeriveInput);
    column_type::expand(&item).unwrap_or_else(syn::Error::into_compile_error).into()
}

/// A `Graph` that is checked at compile time: `graph!(Author { name, books { title } })`.
///
/// Braces hold the subgraph of an association, an embeddable or the elements of a collection. Brackets hold that of a
/// map's keys: `stock[name] { quantity }`.
#[proc_macro]
pub fn graph(input: TokenStream) -> TokenStream {
    parse_macro_input!(input as graph::Literal).expand().into()
}

/// The struct is kept after a mistake, so that its uses do not add errors of their own.
fn with_item(item: &DeriveInput, generated: syn::Result<proc_macro2::TokenStream>) -> TokenStream {
    let generated = generated.unwrap_or_else(syn::Error::into_compile_error);
    quote!(#item #generated).into()
}
