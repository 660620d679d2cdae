//! The code for one field.
//!
//! Whatever depends on the field's type is spanned at that type, so that the compiler reports a mismatch there.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::Ident;
use syn::spanned::Spanned;

use crate::parse::{Field, Kind, Struct};

/// The path of the `Field` implementation that the attribute asks for.
pub(super) fn mapping(field: &Field) -> TokenStream {
    let kind = match field.kind {
        Kind::Column => quote!(Column),
        Kind::Embedded => quote!(Embedded),
        Kind::Reference => quote!(Reference),
        Kind::Many => quote!(Many),
        Kind::One => quote!(One),
        Kind::Elements => quote!(ElementCollection<_>),
    };
    let ty = &field.ty;
    quote!(<#ty as ::envelope_orm::__private::Field<::envelope_orm::__private::kind::#kind>>)
}

pub(super) fn read(field: &Field) -> TokenStream {
    let mapping = mapping(field);
    quote!(#mapping::read(reader)?)
}

pub(super) fn write(field: &Field) -> TokenStream {
    let (mapping, ident) = (mapping(field), &field.ident);
    quote!(#mapping::write(&self.#ident, out))
}

pub(super) fn key_type(field: &Field) -> TokenStream {
    let ty = &field.ty;
    match field.kind {
        Kind::Reference => quote!(<<#ty as ::envelope_orm::Association>::Target as ::envelope_orm::Entity>::Key),
        _ => quote!(#ty),
    }
}

pub(super) fn constant(mapped: &Struct, index: usize, field: &Field) -> TokenStream {
    let owner = &mapped.ident;
    let subclass =
        super::optional(mapped.class.parent.as_ref().map(|_| quote!(<#owner as ::envelope_orm::Entity>::descriptor)));
    let Field { visibility, ty, .. } = field;
    let ident = Ident::new(&field.name().to_uppercase(), field.ident.span());
    let doc = format!("The attribute `{}`.", field.name());
    quote! {
        #[doc = #doc]
        #visibility const #ident: ::envelope_orm::Attribute<#owner, #ty> = ::envelope_orm::Attribute::__new(#index, #subclass);
    }
}

pub(super) fn descriptor(owner: &str, field: &Field) -> TokenStream {
    let (name, mapping, ty) = (field.name(), mapping(field), &field.ty);
    let settings = field.settings.iter().map(|(setting, value)| {
        let setting = Ident::new(setting, Span::call_site());
        quote!(#setting: #value,)
    });
    let may_be_blank = field.has("generated") || field.has("default") && !field.has("read_only");
    let blank =
        may_be_blank.then(|| quote!(blank: ::core::option::Option::Some(::envelope_orm::__private::blank::<#ty>),));
    quote! {
        ::envelope_orm::__private::AttributeDescriptor {
            #(#settings)*
            #blank
            ..::envelope_orm::__private::AttributeDescriptor::new(#owner, #name, #mapping::shape)
        }
    }
}

/// Assertions on the field's type that its mapping alone does not make.
pub(super) fn checks(field: &Field) -> TokenStream {
    let (mapping, ty) = (mapping(field), &field.ty);
    let integer = quote!(::envelope_orm::__private::is_counter::<#ty>());
    let rules = [
        (field.has("version"), integer, "a `#[version]` has to be an integer"),
        (
            field.has("created_at") || field.has("updated_at"),
            quote!(::envelope_orm::__private::is_instant::<#ty>()),
            "this field has to be a date and time, such as `Option<SystemTime>`",
        ),
        (field.has("id") && !field.has("generated"), quote!(!#mapping::OPTIONAL), "a key cannot be an `Option`"),
        (
            field.sets_null && field.kind == Kind::Reference,
            quote!(#mapping::OPTIONAL),
            "`on_delete = set_null` needs an `Option<Ref<T>>`",
        ),
    ];
    let assertions = rules
        .into_iter()
        .filter(|(applies, ..)| *applies)
        .map(|(_, holds, message)| quote_spanned!(ty.span()=> const _: () = ::core::assert!(#holds, #message);));
    quote!(#(#assertions)*)
}
