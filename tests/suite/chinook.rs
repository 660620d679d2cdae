#[path = "../../examples/chinook/entities.rs"]
pub mod entities;

use envelope_orm::Naming;
use rust_decimal::Decimal;

use crate::support::*;
use entities::*;

engine_tests!([sqlite postgres mariadb mysql] samples => the_shop_reads_as_it_is_known_to, one_commit_takes_changes_in_the_worst_order, a_shuffled_copy_equals_the_source, a_graph_costs_the_same_statements_for_ten_times_the_rows);

const TABLES: [&str; 11] = [
    "artist",
    "album",
    "track",
    "genre",
    "media_type",
    "playlist",
    "playlist_track",
    "employee",
    "customer",
    "invoice",
    "invoice_line",
];

pub fn script(t: &TestDb) -> String {
    let path =
        format!("{}/chinook/{}.sql", std::env::var("ENVELOPE_SAMPLES").unwrap(), t.pick("sqlite", "postgres", "mysql"));
    std::fs::read_to_string(path).unwrap()
}

pub async fn load(t: &TestDb) -> Database {
    t.execute(&script(t)).await;
    t.connect(entities::model(&t.url)).await
}

/// Runs SQL whose names are in snake case and whose keywords are in capitals, in the engine's own spelling.
async fn rows(t: &TestDb, sql: &str) -> Vec<String> {
    let capital =
        |part: &str| part.chars().take(1).flat_map(char::to_uppercase).chain(part.chars().skip(1)).collect::<String>();
    let pascal: String = sql.split_inclusive(['_', ' ', '(']).map(|part| capital(part.trim_end_matches('_'))).collect();
    t.rows(if t.engine == Engine::Postgres { sql } else { &pascal }).await
}

async fn the_shop_reads_as_it_is_known_to(t: TestDb) {
    let mut uow = load(&t).await.unit_of_work();
    let invoices = uow.query::<Invoice>().all().await.unwrap();
    assert_eq!(
        (invoices.len(), invoices.iter().map(|&invoice| uow[invoice].total).sum()),
        (412, Decimal::new(232_860, 2))
    );
    assert_eq!(uow.query::<InvoiceLine>().all().await.unwrap().len(), 2240);
    let mut links = 0;
    for playlist in uow.query::<Playlist>().all().await.unwrap() {
        links += uow.load(playlist, Playlist::TRACKS).await.unwrap().len();
    }
    let maiden = uow.query::<Artist>().filter(Artist::NAME.eq("Iron Maiden")).one().await.unwrap();
    let (albums, mut tracks) = (uow.load(maiden, Artist::ALBUMS).await.unwrap(), 0);
    for &album in &albums {
        tracks += uow.load(album, Album::TRACKS).await.unwrap().len();
    }
    assert_eq!((links, albums.len(), tracks, uow.statements()), (8715, 21, 213, 7));
}

async fn one_commit_takes_changes_in_the_worst_order(t: TestDb) {
    let mut uow = load(&t).await.unit_of_work();
    let (leaver, manager, playlist) = (
        found::<Customer>(&mut uow, 1).await,
        found::<Employee>(&mut uow, 2).await,
        found::<Playlist>(&mut uow, 2).await,
    );
    let staff = uow.load(manager, Employee::STAFF).await.unwrap();
    uow.remove(manager);
    uow.remove(leaver);
    staff.iter().for_each(|&employee| uow[employee].manager = Some(Ref::from_key(9)));
    let price = Decimal::new(99, 2);
    for n in 0..4 {
        uow.add(InvoiceLine {
            invoice_line_id: 3000 + n,
            invoice: Ref::from_key(500),
            track: Ref::from_key(4000 + n),
            unit_price: price,
            quantity: 1,
        });
        let track = uow.add(new!(Track {
            track_id: 4000 + n,
            album: Ref::from_key(400 + n / 2),
            media_type: Ref::from_key(1),
            unit_price: price
        }));
        uow.link(playlist, Playlist::TRACKS, track).unwrap();
    }
    uow.add(new!(Invoice { invoice_id: 500, customer: Ref::from_key(2), total: price * Decimal::from(4) }));
    let albums = [400, 401].map(|id| uow.add(new!(Album { album_id: id, title: "Drafts" })));
    let artist = uow.add(new!(Artist { artist_id: 300, name: "Envelopes".to_owned() }));
    albums.iter().for_each(|&album| uow.link(artist, Artist::ALBUMS, album).unwrap());
    uow.add(new!(Employee { employee_id: 9, last_name: "Successor", manager: Ref::from_key(1) }));
    assert_eq!(commit(&mut uow).await[..3], [13, 3, 47]);

    let sold = "SELECT COUNT(*), MAX(total) FROM album JOIN track USING (album_id) JOIN playlist_track USING (track_id) JOIN invoice_line \
                USING (track_id) JOIN invoice USING (invoice_id) JOIN artist USING (artist_id) WHERE artist_id = 300 AND playlist_id = 2";
    assert_eq!(rows(&t, sold).await, ["4|3.96"]);
    let counts =
        "SELECT (SELECT COUNT(*) FROM customer), (SELECT COUNT(*) FROM invoice), (SELECT COUNT(*) FROM invoice_line)";
    assert_eq!(rows(&t, counts).await, ["58|406|2206"]);
    let reports =
        rows(&t, "SELECT employee_id, reports_to FROM employee WHERE employee_id IN (2, 3, 4, 5, 9) ORDER BY 1").await;
    assert_eq!(reports, ["3|9", "4|9", "5|9", "9|1"]);
}

type Addition = Box<dyn FnOnce(&mut UnitOfWork)>;

async fn additions<T: Entity + Clone>(source: &mut UnitOfWork) -> Vec<Addition> {
    let handles = source.query::<T>().all().await.unwrap();
    handles
        .into_iter()
        .map(|handle| source[handle].clone())
        .map(|entity| Box::new(|uow: &mut UnitOfWork| _ = uow.add(entity)) as Addition)
        .collect()
}

async fn a_shuffled_copy_equals_the_source(t: TestDb) {
    let mut source = load(&t).await.unit_of_work();
    let (mut all, mut links, mut rng) = (Vec::new(), Vec::new(), fastrand::Rng::with_seed(1));
    macro_rules! collect {
        ($($entity:ty),*) => { $(all.extend(additions::<$entity>(&mut source).await);)* };
    }
    collect!(Artist, Album, Track, Genre, MediaType, Playlist, Employee, Customer, Invoice, InvoiceLine);
    for playlist in source.query::<Playlist>().all().await.unwrap() {
        let tracks = source.load(playlist, Playlist::TRACKS).await.unwrap();
        links.extend(tracks.into_iter().map(|track| (source[playlist].playlist_id, source[track].track_id)));
    }
    rng.shuffle(&mut all);
    rng.shuffle(&mut links);

    TestDb::with(t.engine, async |copy| {
        let naming = t.pick(Naming::PascalCase, Naming::SnakeCase, Naming::PascalCase);
        let mut uow = copy.create_with(entities::model(&t.url).rename_all(naming), "").await.unit_of_work();
        all.into_iter().for_each(|add| add(&mut uow));
        for (playlist, track) in links {
            let (playlist, track) =
                (found::<Playlist>(&mut uow, playlist).await, found::<Track>(&mut uow, track).await);
            uow.link(playlist, Playlist::TRACKS, track).unwrap();
        }
        assert_eq!(commit(&mut uow).await, [6892, 0, 0, 11]);
        let mut total = 0;
        for table in TABLES {
            let select = format!("SELECT * FROM {table} ORDER BY 1, 2");
            // The copy's timestamps have room for microseconds.
            let copied: Vec<String> =
                rows(&copy, &select).await.iter().map(|row| row.replace(":00.000000", ":00")).collect();
            assert!(copied == rows(&t, &select).await, "{table} differs");
            total += copied.len();
        }
        assert_eq!(total, 15_607);
    })
    .await;
}

async fn a_graph_costs_the_same_statements_for_ten_times_the_rows(t: TestDb) {
    let db = load(&t).await;
    for scale in [1, 10] {
        for copy in 1..scale {
            let shift = copy * 10_000;
            let copies = format!(
                "INSERT INTO artist SELECT artist_id + {shift}, name FROM artist WHERE artist_id < 10000; \
                 INSERT INTO album SELECT album_id + {shift}, title, artist_id + {shift} FROM album WHERE album_id < 10000; \
                 INSERT INTO track SELECT track_id + {shift}, name, album_id + {shift}, media_type_id, genre_id, composer, milliseconds, \
                 bytes, unit_price FROM track WHERE track_id < 10000"
            );
            rows(&t, &copies).await;
        }
        let mut uow = db.unit_of_work();
        let artists =
            uow.query::<Artist>().load_graph(graph!(Artist { albums { tracks { genre } } })).all().await.unwrap();
        let albums = artists.iter().flat_map(|&artist| uow.related(artist, Artist::ALBUMS).unwrap());
        let tracks = albums.flat_map(|album| uow.related(album, Album::TRACKS).unwrap());
        let with_genre = tracks.filter_map(|track| uow.related(track, Track::GENRE).unwrap()).count();
        assert_eq!((artists.len(), with_genre, uow.statements()), (275 * scale, 3503 * scale, 4));

        let mut uow = db.unit_of_work();
        for artist in uow.query::<Artist>().all().await.unwrap() {
            uow.load(artist, Artist::ALBUMS).await.unwrap();
        }
        assert_eq!(uow.statements(), 2);
    }
    assert_eq!(db.query::<Invoice>().select(Invoice::TOTAL.sum()).one().await.unwrap(), Some(Decimal::new(232_860, 2)));
    assert_eq!(
        db.query::<Customer>()
            .filter(Customer::INVOICES.any(Invoice::TOTAL.gt(Decimal::from(20))))
            .count()
            .await
            .unwrap(),
        4
    );
}
