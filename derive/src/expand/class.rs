//! The code that ties a subclass to its parent.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::Ident;

use super::optional;
use crate::parse::{Class, Struct};

pub(super) fn descriptor(class: &Class) -> TokenStream {
    let Class { is_abstract, mapped_superclass, key_columns, .. } = class;
    let parent = optional(class.parent.as_ref().map(|(_, ty)| quote!(<#ty as ::envelope_orm::Entity>::descriptor)));
    let strategy = optional(class.strategy.map(|variant| {
        let variant = Ident::new(variant, Span::call_site());
        quote!(::envelope_orm::__private::Strategy::#variant)
    }));
    let (column, value) = (optional(class.discriminator_column.as_ref()), optional(class.discriminator_value.as_ref()));
    quote! {
        ::envelope_orm::__private::Heritage {
            parent: #parent,
            strategy: #strategy,
            is_abstract: #is_abstract,
            mapped_superclass: #mapped_superclass,
            discriminator_column: #column,
            discriminator_value: #value,
            key_columns: &[#(#key_columns),*],
            lineage: ::std::sync::OnceLock::new(),
        }
    }
}

/// The methods of `Object` that reach the parent's struct.
pub(super) fn object_methods(entity: &Struct) -> Option<TokenStream> {
    let (field, _) = entity.class.parent.as_ref()?;
    Some(quote! {
        fn parent(&self) -> ::core::option::Option<&dyn ::envelope_orm::__private::Object> {
            ::core::option::Option::Some(&self.#field)
        }

        fn parent_mut(&mut self) -> ::core::option::Option<&mut dyn ::envelope_orm::__private::Object> {
            ::core::option::Option::Some(&mut self.#field)
        }

        fn into_parent(self: ::std::boxed::Box<Self>) -> ::core::option::Option<::std::boxed::Box<dyn ::envelope_orm::__private::Object>> {
            ::core::option::Option::Some(::std::boxed::Box::new(self.#field))
        }
    })
}

pub(super) fn implementations(entity: &Struct) -> Option<TokenStream> {
    let (ident, (field, parent)) = (&entity.ident, entity.class.parent.as_ref()?);
    Some(quote! {
        impl ::core::ops::Deref for #ident {
            type Target = #parent;

            fn deref(&self) -> &#parent {
                &self.#field
            }
        }

        impl ::core::ops::DerefMut for #ident {
            fn deref_mut(&mut self) -> &mut #parent {
                &mut self.#field
            }
        }

        #[diagnostic::do_not_recommend]
        impl<__Ancestor> ::envelope_orm::Is<__Ancestor> for #ident where #parent: ::envelope_orm::Is<__Ancestor> {}

        #[diagnostic::do_not_recommend]
        impl<__Ancestor> ::envelope_orm::__private::Below<__Ancestor> for #ident where #parent: ::envelope_orm::Is<__Ancestor> {}

        ::envelope_orm::__private::inventory::submit! {
            ::envelope_orm::__private::Subclass(<#ident as ::envelope_orm::Entity>::descriptor)
        }
    })
}

/// Lends a class's constants to its subclasses, as `Dog::NAME`, wherever the items of its module are in scope.
pub(super) fn inherited_constants(entity: &Struct) -> Option<TokenStream> {
    let (ident, class, visibility) = (&entity.ident, &entity.class, &entity.visibility);
    let lender = format_ident!("__{}Constants", entity.name());
    let constants = entity.fields.iter().map(|field| {
        let (name, ty) = (Ident::new(&field.name().to_uppercase(), field.ident.span()), &field.ty);
        quote!(const #name: ::envelope_orm::Attribute<Self, #ty> = #ident::#name.of::<Self>();)
    });
    (class.strategy.is_some() || class.parent.is_some() || class.mapped_superclass).then(|| {
        quote! {
            impl ::envelope_orm::__private::Extensible for #ident {}

            #[doc(hidden)]
            #[allow(dead_code, private_interfaces)]
            #visibility trait #lender: ::envelope_orm::Is<#ident> + ::core::marker::Sized { #(#constants)* }

            impl<__Sub: ::envelope_orm::Is<#ident>> #lender for __Sub {}
        }
    })
}
