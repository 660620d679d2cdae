//! `#[derive(ColumnType)]`, for newtypes and for enums without fields.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::{Attribute, Data, DataEnum, DeriveInput, Error, Fields, Result};

use crate::parse::naming::Naming;
use crate::parse::options;

pub(crate) fn expand(item: &DeriveInput) -> Result<TokenStream> {
    let body = match &item.data {
        Data::Struct(data) if data.fields.len() == 1 => newtype(&data.fields),
        Data::Enum(data) if !data.variants.is_empty() => enumeration(item, data)?,
        _ => {
            let message = "`ColumnType` is derived for a struct with one field, or an enum without fields. \
                           For a group of columns, use `#[embeddable]`";
            return Err(Error::new(item.ident.span(), message));
        }
    };
    let ident = &item.ident;
    let (parameters, arguments, bounds) = item.generics.split_for_impl();
    Ok(quote! {
        impl #parameters ::envelope_orm::ColumnType for #ident #arguments #bounds { #body }
        impl #parameters ::envelope_orm::Scalar for #ident #arguments #bounds { type Plain = Self; }
    })
}

fn newtype(fields: &Fields) -> TokenStream {
    let parts = fields.iter().zip(fields.members()).map(|(field, member)| {
        let ty = &field.ty;
        let inner = quote!(<#ty as ::envelope_orm::ColumnType>);
        let functions = functions(
            &quote!(#inner::to_value(&self.#member)),
            &quote!(#inner::from_value(value).map(|inner| Self { #member: inner })),
        );
        quote! {
            const SQL_TYPE: ::envelope_orm::SqlType = #inner::SQL_TYPE;
            const NULLABLE: bool = #inner::NULLABLE;
            const VARIANTS: &'static [&'static str] = #inner::VARIANTS;
            #functions
        }
    });
    quote!(#(#parts)*)
}

fn enumeration(item: &DeriveInput, data: &DataEnum) -> Result<TokenStream> {
    let (mut naming, mut integer) = (None, false);
    each_option(&item.attrs, |meta| {
        match options::name(&meta).as_str() {
            "rename_all" => naming = Some(Naming::parse(&options::text(&meta)?)?),
            "integer" => integer = true,
            _ => return Err(options::unknown(&meta, "column", &["rename_all", "integer"])),
        }
        Ok(())
    })?;

    let mut names: Vec<String> = Vec::new();
    for variant in &data.variants {
        let plain = variant.ident.unraw().to_string();
        let mut name = naming.map_or_else(|| plain.clone(), |naming| (naming.apply)(&plain));
        each_option(&variant.attrs, |meta| match options::name(&meta).as_str() {
            "name" => options::text(&meta).map(|given| name = given.value()),
            _ => Err(options::unknown(&meta, "column", &["name"])),
        })?;
        if !variant.fields.is_empty() {
            return Err(Error::new_spanned(
                &variant.fields,
                "a variant with fields has no column value. Store it as `Json<T>`",
            ));
        }
        if names.contains(&name) {
            return Err(Error::new(variant.ident.span(), format!("another variant is stored as {name:?} too")));
        }
        names.push(name);
    }

    let variants: Vec<_> = data.variants.iter().map(|variant| &variant.ident).collect();
    let (stored, values, listed): (TokenStream, Vec<TokenStream>, &[String]) = if integer {
        (quote!(i32), variants.iter().map(|variant| quote!(Self::#variant as i32)).collect(), &[])
    } else {
        (quote!(::std::string::String), names.iter().map(|name| quote!(#name)).collect(), &names)
    };
    let expected = format!("`{}`, whose variants are {}", item.ident, names.join(", "));
    let stored_as = quote!(<#stored as ::envelope_orm::ColumnType>);
    let functions = functions(
        &quote!(#stored_as::to_value(&<#stored>::from(match self { #(Self::#variants => #values,)* }))),
        &quote! {
            match #stored_as::from_value(value) {
                #(::core::result::Result::Ok(stored) if stored == #values => ::core::result::Result::Ok(Self::#variants),)*
                _ => ::core::result::Result::Err(value.mismatch(#expected)),
            }
        },
    );
    Ok(quote! {
        const SQL_TYPE: ::envelope_orm::SqlType = #stored_as::SQL_TYPE;
        const VARIANTS: &'static [&'static str] = &[#(#listed),*];
        #functions
    })
}

fn functions(to_value: &TokenStream, from_value: &TokenStream) -> TokenStream {
    quote! {
        fn to_value(&self) -> ::envelope_orm::Value {
            #to_value
        }

        fn from_value(value: ::envelope_orm::ValueRef<'_>) -> ::envelope_orm::Result<Self> {
            #from_value
        }
    }
}

fn each_option(attributes: &[Attribute], mut read: impl FnMut(ParseNestedMeta<'_>) -> Result<()>) -> Result<()> {
    let mut ours = attributes.iter().filter(|attribute| attribute.path().is_ident("column"));
    ours.try_for_each(|attribute| attribute.parse_nested_meta(&mut read))
}
