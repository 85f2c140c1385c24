//! The macros that `edgehost-sdk` re-exports.

use proc_macro::TokenStream;
use proc_macro2::TokenStream as Tokens;
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{Data, DeriveInput, Error, FnArg, Ident, Index, ItemFn, LitStr, Result, Type, parse_macro_input};

/// The fields of a struct, as parallel lists for `quote!`.
#[derive(Default)]
struct Fields {
    idents: Vec<Ident>,
    columns: Vec<String>,
    types: Vec<Type>,
    places: Vec<Index>,
}

fn fields(input: &DeriveInput) -> Result<Fields> {
    let not_a_row = || Error::new_spanned(&input.ident, "a row is a struct with named fields");
    let Data::Struct(data) = &input.data else { return Err(not_a_row()) };
    let mut fields = Fields::default();
    for (place, field) in data.fields.iter().enumerate() {
        let ident = field.ident.clone().ok_or_else(not_a_row)?;
        let renamed = field.attrs.iter().find(|attribute| attribute.path().is_ident("column"));
        fields.columns.push(match renamed {
            Some(attribute) => attribute.parse_args::<LitStr>()?.value(),
            None => ident.unraw().to_string(),
        });
        fields.idents.push(ident);
        fields.types.push(field.ty.clone());
        fields.places.push(place.into());
    }
    Ok(fields)
}

fn expand(tokens: Result<Tokens>) -> TokenStream {
    tokens.unwrap_or_else(Error::into_compile_error).into()
}

/// The columns that a step reads: one field each, named as the column or by `#[column("Name")]`.
///
/// A row in which a field that is no `Option` is null goes to `rejects`.
#[proc_macro_derive(Input, attributes(column))]
pub fn derive_input(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    expand(fields(&input).map(|Fields { idents, columns, types, places }| {
        let name = &input.ident;
        let (_, generics, _) = input.generics.split_for_impl();
        let batch = input.generics.lifetimes().next().map_or(quote!('batch), |it| quote!(#it));
        let readers: Vec<Ident> = places.iter().map(|place| format_ident!("read_{}", place.index)).collect();
        let field = quote!(::edgehost_sdk::row::ReadField<#batch>);
        quote! {
            impl<#batch> ::edgehost_sdk::row::Input<#batch> for #name #generics {
                const FIELDS: &'static [(&'static str, ::edgehost_sdk::Kind)] =
                    &[#((#columns, <#types as #field>::KIND)),*];

                #[inline]
                fn reader(
                    _columns: &#batch [::edgehost_sdk::Column],
                ) -> impl Fn(usize) -> ::core::result::Result<Self, &'static str> {
                    #(let #readers = <#types as #field>::reader(&_columns[#places]);)*
                    move |_row| Ok(Self { #(#idents: #readers(_row).ok_or(#columns)?),* })
                }
            }
        }
    }))
}

/// The columns that a step adds or replaces: one field each, named as for `Input`.
#[proc_macro_derive(Output, attributes(column))]
pub fn derive_output(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    expand(fields(&input).map(|Fields { idents, columns, types, places }| {
        let (name, count) = (&input.ident, idents.len());
        let (bounds, generics, _) = input.generics.split_for_impl();
        let field = quote!(::edgehost_sdk::row::WriteField);
        quote! {
            impl #bounds ::edgehost_sdk::row::Output for #name #generics {
                const FIELDS: &'static [(&'static str, ::edgehost_sdk::Kind)] =
                    &[#((#columns, <#types as #field>::KIND)),*];
                type Builders = [::edgehost_sdk::Builder; #count];

                fn builders(_rows: usize) -> Self::Builders {
                    [#(::edgehost_sdk::Builder::new(<#types as #field>::KIND, _rows)),*]
                }

                #[inline(always)]
                fn put(this: Option<Self>, row: usize, builders: &mut Self::Builders) {
                    match this {
                        Some(_this) => { #(builders[#places].put(row, #field::value(&_this.#idents));)* }
                        None => builders.iter_mut().for_each(|it| it.put(row, ::edgehost_sdk::Value::Null)),
                    }
                }

                fn finish(builders: Self::Builders) -> Vec<::edgehost_sdk::Column> {
                    builders.map(::edgehost_sdk::Builder::finish).into()
                }
            }
        }
    }))
}

fn parameter_types(function: &ItemFn) -> impl Iterator<Item = &Type> {
    function.sig.inputs.iter().filter_map(|parameter| match parameter {
        FnArg::Typed(typed) => Some(&*typed.ty),
        FnArg::Receiver(_) => None,
    })
}

/// Makes a function the crate's step plugin. It returns a `Verdict` and takes, in any order:
///
/// - the row, by value: a struct that derives `Input`;
/// - optionally `&Settings`, deserialised from the step's `with` table;
/// - optionally `&mut State`, a `Default` serde value that survives restarts and reloads.
#[proc_macro_attribute]
pub fn step(_: TokenStream, function: TokenStream) -> TokenStream {
    expand(expand_step(&parse_macro_input!(function as ItemFn)))
}

fn expand_step(function: &ItemFn) -> Result<Tokens> {
    let (mut settings, mut state, mut row, mut arguments) = (None, None, None, Vec::new());
    let wrong =
        || Error::new_spanned(&function.sig, "a step takes one row, and at most one &Settings and one &mut State");
    for parameter in parameter_types(function) {
        let (slot, ty, argument) = match parameter {
            Type::Reference(it) if it.mutability.is_some() => (&mut state, &*it.elem, quote!(&mut this.state)),
            Type::Reference(it) => (&mut settings, &*it.elem, quote!(&this.settings)),
            other => (&mut row, other, quote!(row)),
        };
        if slot.replace(quote!(#ty)).is_some() {
            return Err(wrong());
        }
        arguments.push(argument);
    }
    row.ok_or_else(wrong)?;
    let name = &function.sig.ident;
    let stateful = state.is_some();
    let settings = settings.unwrap_or(quote!(::edgehost_sdk::settings::NoSettings));
    let state = state.unwrap_or(quote!(()));
    Ok(quote! {
        #function

        const _: () = {
            #[allow(dead_code)]
            struct RowStep { settings: #settings, state: #state, doubles: Vec<usize> }

            impl ::edgehost_sdk::Step for RowStep {
                type Settings = #settings;

                fn configure(settings: #settings, plan: &mut ::edgehost_sdk::Planner) -> ::core::result::Result<Self, String> {
                    if #stateful {
                        plan.stateful();
                    }
                    let mut this = Self { settings, state: Default::default(), doubles: Vec::new() };
                    this.doubles = ::edgehost_sdk::row::plan(plan, |row| self::#name(#(#arguments),*))?;
                    Ok(this)
                }

                fn process(&mut self, mut batch: ::edgehost_sdk::Batch) -> ::core::result::Result<::edgehost_sdk::Outcome, String> {
                    let this = self;
                    this.doubles.iter().for_each(|place| batch.columns[*place].widen());
                    Ok(::edgehost_sdk::row::process(&batch, |row| self::#name(#(#arguments),*)))
                }

                fn save(&self) -> Vec<u8> {
                    ::edgehost_sdk::save_state(&self.state)
                }

                fn restore(&mut self, state: &[u8]) -> ::core::result::Result<(), String> {
                    ::edgehost_sdk::restore_state(state).map(|state| self.state = state)
                }
            }

            ::edgehost_sdk::export_step!(RowStep);
        };
    })
}

/// Makes a function the crate's decoder plugin.
///
/// It takes `&Message`, optionally after `&Settings`, and returns `Result<T, E>`: `T` serialises to
/// a JSON object, and `E` is shown as the reason in `rejects`.
#[proc_macro_attribute]
pub fn decoder(_: TokenStream, function: TokenStream) -> TokenStream {
    let function = parse_macro_input!(function as ItemFn);
    let name = &function.sig.ident;
    let (settings, call) = match parameter_types(&function).collect::<Vec<_>>().as_slice() {
        [_] => (quote!(::edgehost_sdk::settings::NoSettings), quote!(self::#name(message))),
        [Type::Reference(syn::TypeReference { elem, .. }), _] => {
            (quote!(#elem), quote!(self::#name(_settings, message)))
        }
        _ => {
            return expand(Err(Error::new_spanned(
                &function.sig,
                "a decoder takes (&Message) or (&Settings, &Message)",
            )));
        }
    };
    expand(Ok(quote! {
        #function

        const _: () = {
            struct Function;

            impl ::edgehost_sdk::decoder::Decoder for Function {
                type Settings = #settings;

                fn decode(_settings: &#settings, message: &::edgehost_sdk::Message) -> ::core::result::Result<String, String> {
                    ::edgehost_sdk::decoder::to_json(#call)
                }
            }

            type Exported = ::edgehost_sdk::decoder::Export<Function>;
            #[cfg(target_arch = "wasm32")]
            ::edgehost_sdk::bindings::decoder::export_decoder_world!(Exported with_types_in ::edgehost_sdk::bindings::decoder);
            // Native builds export nothing; this keeps the function from counting as dead code there.
            let _ = <Exported as ::edgehost_sdk::bindings::decoder::exports::edgehost::plugin::decoder::Guest>::decode;
        };
    }))
}
