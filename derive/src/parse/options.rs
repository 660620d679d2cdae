//! The forms that an option's value can take.

use quote::ToTokens;
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::parse::ParseStream;
use syn::{Error, Ident, LitStr, Result, Token};

pub(crate) fn name(meta: &ParseNestedMeta<'_>) -> String {
    meta.path.to_token_stream().to_string()
}

pub(crate) fn unknown(meta: &ParseNestedMeta<'_>, attribute: &str, known: &[&str]) -> Error {
    let takes = if known.is_empty() { "none".to_owned() } else { format!("`{}`", known.join("`, `")) };
    Error::new_spanned(&meta.path, format!("`#[{attribute}]` has no option `{}`; it takes {takes}", name(meta)))
}

/// A name, with or without quotes.
fn word(input: ParseStream<'_>) -> Result<LitStr> {
    if input.peek(LitStr) {
        return input.parse();
    }
    let ident = Ident::parse_any(input).map_err(|error| Error::new(error.span(), "expected a name or a string"))?;
    Ok(LitStr::new(&ident.unraw().to_string(), ident.span()))
}

/// `option = name` or `option = "name"`.
pub(crate) fn text(meta: &ParseNestedMeta<'_>) -> Result<LitStr> {
    word(meta.value()?)
}

/// `option(a, "b")`.
pub(crate) fn list(meta: &ParseNestedMeta<'_>) -> Result<Vec<LitStr>> {
    let content;
    syn::parenthesized!(content in meta.input);
    let names: Vec<LitStr> = content.parse_terminated(word, Token![,])?.into_iter().collect();
    if names.is_empty() { Err(meta.error("expected at least one name")) } else { Ok(names) }
}

/// `option = choice`, as the position of the choice.
pub(crate) fn choice(meta: &ParseNestedMeta<'_>, choices: &[&str]) -> Result<usize> {
    let given = text(meta)?;
    let message = || format!("`{}` takes `{}`", name(meta), choices.join("` or `"));
    choices.iter().position(|choice| *choice == given.value()).ok_or_else(|| Error::new(given.span(), message()))
}
