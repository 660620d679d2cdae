//! The 11 tables of Chinook, the sample music shop by Luis Rocha.

use chrono::NaiveDateTime;
use envelope_orm::Naming;
use envelope_orm::prelude::*;
use rust_decimal::Decimal;

/// Chinook spells its names in snake case on PostgreSQL, and in Pascal case on the other engines.
pub fn model(url: &str) -> Model {
    let model = model![Artist, Album, Track, Genre, MediaType, Playlist, Employee, Customer, Invoice, InvoiceLine];
    if url.starts_with("postgres") { model } else { model.rename_all(Naming::PascalCase) }
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct Artist {
    #[id]
    pub artist_id: i32,
    pub name: Option<String>,
    #[one_to_many(mapped_by = artist)]
    pub albums: Many<Album>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct Album {
    #[id]
    pub album_id: i32,
    pub title: String,
    #[many_to_one]
    pub artist: Ref<Artist>,
    #[one_to_many(mapped_by = album)]
    pub tracks: Many<Track>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct Track {
    #[id]
    pub track_id: i32,
    pub name: String,
    #[many_to_one]
    pub album: Option<Ref<Album>>,
    #[many_to_one]
    pub media_type: Ref<MediaType>,
    #[many_to_one]
    pub genre: Option<Ref<Genre>>,
    pub composer: Option<String>,
    pub milliseconds: i32,
    pub bytes: Option<i32>,
    #[column(precision = 10, scale = 2)]
    pub unit_price: Decimal,
    #[many_to_many(mapped_by = tracks)]
    pub playlists: Many<Playlist>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct Genre {
    #[id]
    pub genre_id: i32,
    pub name: Option<String>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct MediaType {
    #[id]
    pub media_type_id: i32,
    pub name: Option<String>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct Playlist {
    #[id]
    pub playlist_id: i32,
    pub name: Option<String>,
    #[many_to_many(table = "playlist_track")]
    pub tracks: Many<Track>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct Employee {
    #[id]
    pub employee_id: i32,
    pub last_name: String,
    pub first_name: String,
    pub title: Option<String>,
    #[many_to_one(column = "reports_to")]
    pub manager: Option<Ref<Employee>>,
    pub birth_date: Option<NaiveDateTime>,
    pub hire_date: Option<NaiveDateTime>,
    #[embedded(prefix = "")]
    pub home: Address,
    pub phone: Option<String>,
    pub fax: Option<String>,
    pub email: Option<String>,
    #[one_to_many(mapped_by = manager)]
    pub staff: Many<Employee>,
    #[one_to_many(mapped_by = support_rep)]
    pub customers: Many<Customer>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct Customer {
    #[id]
    pub customer_id: i32,
    pub first_name: String,
    pub last_name: String,
    pub company: Option<String>,
    #[embedded(prefix = "")]
    pub home: Address,
    pub phone: Option<String>,
    pub fax: Option<String>,
    pub email: String,
    #[many_to_one]
    pub support_rep: Option<Ref<Employee>>,
    #[one_to_many(mapped_by = customer, cascade)]
    pub invoices: Many<Invoice>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct Invoice {
    #[id]
    pub invoice_id: i32,
    #[many_to_one]
    pub customer: Ref<Customer>,
    pub invoice_date: NaiveDateTime,
    #[embedded]
    pub billing: Address,
    #[column(precision = 10, scale = 2)]
    pub total: Decimal,
    #[one_to_many(mapped_by = invoice, cascade, orphan_removal)]
    pub lines: Many<InvoiceLine>,
}

#[entity]
#[derive(Debug, Clone, Default)]
pub struct InvoiceLine {
    #[id]
    pub invoice_line_id: i32,
    #[many_to_one]
    pub invoice: Ref<Invoice>,
    #[many_to_one]
    pub track: Ref<Track>,
    #[column(precision = 10, scale = 2)]
    pub unit_price: Decimal,
    pub quantity: i32,
}

#[embeddable]
#[derive(Debug, Clone, Default)]
pub struct Address {
    pub address: Option<String>,
    pub city: Option<String>,
    pub state: Option<String>,
    pub country: Option<String>,
    pub postal_code: Option<String>,
}
