//! `graph!`, and the graphs that are named on an entity.
//!
//! A graph expands to its text, beside a closure that names each field. The compiler checks that closure, so a
//! misspelt attribute gets its usual error and suggestion.

use std::fmt;

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::{Ident, Path, Result, Token, token};

pub(crate) struct Literal {
    entity: Path,
    tree: Tree,
}

#[derive(Default)]
pub(crate) struct Tree {
    branches: Vec<Branch>,
    /// Each `as Subclass { … }`.
    casts: Vec<(Path, Tree)>,
}

struct Branch {
    field: Ident,
    keys: Option<Tree>,
    inner: Option<Tree>,
}

impl Parse for Literal {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        Ok(Self { entity: input.parse()?, tree: if input.is_empty() { Tree::default() } else { Tree::braced(input)? } })
    }
}

impl Parse for Tree {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let mut tree = Self::default();
        while !input.is_empty() {
            match input.parse::<Option<Token![as]>>()? {
                Some(_) => tree.casts.push((input.parse()?, Self::braced(input)?)),
                None => tree.branches.push(input.parse()?),
            }
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        Ok(tree)
    }
}

impl Parse for Branch {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let (field, mut keys) = (input.parse()?, None);
        if input.peek(token::Bracket) {
            let content;
            syn::bracketed!(content in input);
            keys = Some(content.parse()?);
        }
        Ok(Self { field, keys, inner: input.peek(token::Brace).then(|| Tree::braced(input)).transpose()? })
    }
}

impl Literal {
    pub(crate) fn expand(&self) -> TokenStream {
        let (entity, check, text) = (&self.entity, self.tree.check(&self.entity), self.tree.to_string());
        quote!({ #check ::envelope_orm::Graph::<#entity>::__checked(#text) })
    }
}

impl Tree {
    pub(crate) fn braced(input: ParseStream<'_>) -> Result<Self> {
        let content;
        syn::braced!(content in input);
        content.parse()
    }

    /// A statement that compiles only if every attribute exists.
    pub(crate) fn check(&self, entity: &impl ToTokens) -> TokenStream {
        let fields = self.fields();
        quote!(let _: fn(&#entity) = |_owner| { #fields };)
    }

    fn fields(&self) -> TokenStream {
        let owner = quote!(_owner);
        let branches = self.branches.iter().map(|Branch { field, keys, inner }| {
            let subgraphs = [(quote!(inside_keys), keys), (quote!(inside), inner)].into_iter().filter_map(|(step, tree)| {
                let fields = tree.as_ref()?.fields();
                Some(quote_spanned!(field.span()=> if let ::core::option::Option::Some(#owner) = ::envelope_orm::__private::#step(&#owner.#field) { #fields }))
            });
            quote!(let _ = &#owner.#field; #(#subgraphs)*)
        });
        let casts = self.casts.iter().map(|(class, tree)| {
 let fields = tree.fields();
 quote!(if let ::core::option::Option::Some(#owner) = ::envelope_orm::__private::cast::<#class, _>(#owner) { #fields })
 });
        quote!(#(#branches)* #(#casts)*)
    }
}

impl fmt::Display for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (class, tree) in &self.casts {
            class.segments.last().iter().try_for_each(|class| write!(f, "as {}{{{tree}}},", class.ident.unraw()))?;
        }
        for Branch { field, keys, inner } in &self.branches {
            write!(f, "{}", field.unraw())?;
            keys.iter().try_for_each(|keys| write!(f, "[{keys}]"))?;
            inner.iter().try_for_each(|inner| write!(f, "{{{inner}}}"))?;
            f.write_str(",")?;
        }
        Ok(())
    }
}
