//! Writes the descriptors, the typed constants and the field access of a struct.

mod class;
mod field;

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Ident, LitStr};

use crate::parse::{Field, Kind, Struct};

pub(crate) fn entity(entity: &Struct) -> TokenStream {
    let (ident, name) = (&entity.ident, entity.name());
    let (constants, attributes, construct) = (constants(entity), attributes(entity), construct(entity));
    let parts: Vec<TokenStream> = entity.with("id").map(field::key_type).collect();
    let key = match (parts.as_slice(), &entity.class.parent) {
        ([], Some((_, parent))) => quote!(<#parent as ::envelope_orm::Entity>::Key),
        // A mapped superclass may leave the key to its subclasses.
        ([], None) => quote!(i64),
        ([only], _) => only.clone(),
        _ => quote!((#(#parts),*)),
    };
    let (heritage, methods) = (class::descriptor(&entity.class), class::object_methods(entity));
    let (implementations, inherited) = (class::implementations(entity), class::inherited_constants(entity));
    let (table, schema) = (optional(entity.table.as_ref()), optional(entity.schema.as_ref()));
    let naming = optional(entity.naming.map(|naming| {
        let variant = Ident::new(naming.variant, Span::call_site());
        quote!(::envelope_orm::Naming::#variant)
    }));
    let (uniques, indexes) = (lists(&entity.uniques), lists(&entity.indexes));
    let consistency = optional(entity.consistency.map(|variant| {
        let variant = Ident::new(variant, Span::call_site());
        quote!(::envelope_orm::Consistency::#variant)
    }));
    let graphs = entity
        .graphs
        .iter()
        .map(|(name, tree)| (name.to_string(), tree.to_string()))
        .map(|(name, text)| quote!((#name, #text)));
    let graph_checks = entity.graphs.iter().map(|(_, tree)| tree.check(ident));
    let references = references(entity);
    let positions: Vec<usize> = (0..entity.fields.len()).collect();
    let idents = entity.fields.iter().map(|field| &field.ident);
    let writes: Vec<TokenStream> = entity.fields.iter().map(field::write).collect();
    let reads = entity.fields.iter().map(field::read);

    quote! {
        #constants
        #implementations
        #inherited
        #(const _: () = { #graph_checks };)*

        impl ::envelope_orm::Entity for #ident {
            type Key = #key;

            fn descriptor() -> &'static ::envelope_orm::__private::Descriptor {
                static DESCRIPTOR: ::envelope_orm::__private::Descriptor = ::envelope_orm::__private::Descriptor {
                    name: #name,
                    type_id: ::core::any::TypeId::of::<#ident>(),
                    table: #table,
                    schema: #schema,
                    naming: #naming,
                    declared: #attributes,
                    heritage: #heritage,
                    uniques: #uniques,
                    indexes: #indexes,
                    graphs: &[#(#graphs),*],
                    consistency: #consistency,
                    default: || {
                        use ::envelope_orm::__private::DefaultProbe as _;
                        (&&::envelope_orm::__private::Probe::<#ident>(::core::marker::PhantomData)).default_object()
                    },
                    read: |reader| ::core::result::Result::Ok(::std::boxed::Box::new(<#ident as ::envelope_orm::Entity>::read(reader)?)),
                };
                &DESCRIPTOR
            }

            #[inline]
            fn read(reader: &mut ::envelope_orm::__private::Reader<'_>) -> ::envelope_orm::Result<Self> {
                ::core::result::Result::Ok(#construct)
            }
        }

        impl ::envelope_orm::__private::Object for #ident {
            #methods
            #references

            fn class(&self) -> ::core::option::Option<&'static ::envelope_orm::__private::Descriptor> {
                ::core::option::Option::Some(<Self as ::envelope_orm::Entity>::descriptor())
            }

            fn write(&self, attribute: usize, out: &mut ::std::vec::Vec<::envelope_orm::__private::Datum>) {
                match attribute {
                    #(#positions => #writes,)*
                    _ => {}
                }
            }

            fn write_all(&self, _: usize, out: &mut ::std::vec::Vec<::envelope_orm::__private::Datum>) {
                #(#writes;)*
            }

            fn assign(&mut self, attribute: usize, reader: &mut ::envelope_orm::__private::Reader<'_>) -> ::envelope_orm::Result<()> {
                match attribute {
                    #(#positions => self.#idents = #reads,)*
                    _ => {}
                }
                ::core::result::Result::Ok(())
            }
        }
    }
}

pub(crate) fn embeddable(embeddable: &Struct) -> TokenStream {
    let (ident, name) = (&embeddable.ident, embeddable.name());
    let (constants, attributes, construct) = (constants(embeddable), attributes(embeddable), construct(embeddable));
    let (mappings, writes) = (embeddable.fields.iter().map(field::mapping), embeddable.fields.iter().map(field::write));

    quote! {
        #constants

        impl ::envelope_orm::Embeddable for #ident {
            const LEAVES: usize = #(#mappings::LEAVES)+*;

            fn descriptor() -> &'static ::envelope_orm::__private::EmbeddableDescriptor {
                static DESCRIPTOR: ::envelope_orm::__private::EmbeddableDescriptor =
                    ::envelope_orm::__private::EmbeddableDescriptor { name: #name, attributes: #attributes };
                &DESCRIPTOR
            }

            fn read(reader: &mut ::envelope_orm::__private::Reader<'_>) -> ::envelope_orm::Result<Self> {
                ::core::result::Result::Ok(#construct)
            }

            fn write(&self, out: &mut ::std::vec::Vec<::envelope_orm::__private::Datum>) {
                #(#writes;)*
            }
        }

        ::envelope_orm::__embeddable_key!(#ident);
    }
}

/// A subclass numbers its attributes after its parent's, so it does without these short cuts.
fn references(entity: &Struct) -> Option<TokenStream> {
    let fields = || entity.fields.iter().enumerate().filter(|(_, field)| field.kind == Kind::Reference);
    let arms = |method: TokenStream, borrow: TokenStream| {
        let arms = fields().map(|(position, field)| {
            let (mapping, ident) = (field::mapping(field), &field.ident);
            quote!(#position => #mapping::#method(#borrow self.#ident),)
        });
        quote!(match attribute { #(#arms)* _ => ::core::option::Option::None })
    };
    let (shared, exclusive) = (arms(quote!(reference), quote!(&)), arms(quote!(reference_mut), quote!(&mut)));
    (entity.class.parent.is_none() && fields().next().is_some()).then(|| {
        quote! {
            fn reference(&self, attribute: usize) -> ::core::option::Option<&::envelope_orm::__private::RawRef> {
                #shared
            }

            fn reference_mut(&mut self, attribute: usize) -> ::core::option::Option<&mut ::envelope_orm::__private::RawRef> {
                #exclusive
            }
        }
    })
}

fn constants(mapped: &Struct) -> TokenStream {
    let owner = &mapped.ident;
    let constants = mapped.fields.iter().enumerate().map(|(index, field)| field::constant(mapped, index, field));
    let checks = mapped.fields.iter().map(field::checks);
    // An application need not use every constant.
    quote!(#[allow(dead_code)] impl #owner { #(#constants)* } #(#checks)*)
}

fn attributes(mapped: &Struct) -> TokenStream {
    let descriptors = mapped.fields.iter().map(|field: &Field| field::descriptor(&mapped.name(), field));
    quote!(&[#(#descriptors),*])
}

/// A struct literal that takes its fields from `reader`, in the order of their declaration.
fn construct(mapped: &Struct) -> TokenStream {
    let ident = &mapped.ident;
    let (idents, reads) = (mapped.fields.iter().map(|field| &field.ident), mapped.fields.iter().map(field::read));
    let skipped = mapped.skipped.iter().map(
        |syn::Field { ident, ty, .. }| quote_spanned!(ty.span()=> #ident: <#ty as ::core::default::Default>::default()),
    );
    let parent = mapped.class.parent.as_ref().map(|(field, ty)| quote!(#field: reader.parent::<#ty, #ident>()?,));
    quote!(#ident { #parent #(#idents: #reads,)* #(#skipped,)* })
}

fn optional(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or_else(|| quote!(::core::option::Option::None), |value| quote!(::core::option::Option::Some(#value)))
}

fn lists(lists: &[Vec<LitStr>]) -> TokenStream {
    quote!(&[#(&[#(#lists),*]),*])
}
